"""When this agent's slot comes, on a clock that stays aligned with its neighbours'."""

import math
import zlib

from comms.slots import Schedule

# A frame may start this far into its slot; later, it could run into the next one.
LATEST_START = 0.6
# Transit only ever makes a neighbour's clock look slow, so one fast sample is proof and a slow one is not.
_AHEAD_SLOTS = 0.25
_BEHIND_SLOTS = 0.7
_BEHIND_SAMPLES = 10


class SlotClock:
    """The slot clock starts as UTC, runs on through steps of UTC, and follows a senior neighbour's."""

    offset_s: float
    """Slot clock minus the driver's clock."""
    utc_offset_s: float
    deadline: float
    index: int
    turn: int
    """``deadline`` is this turn of the agent's, in the TDMA frame of number ``index``."""
    behind: list[float]
    missed: int

    def __init__(self, schedule: Schedule, me: int, slot_s: float) -> None:
        self.me = me
        self.slot_s = slot_s
        self.frame_s = schedule.slots * slot_s
        self.turns = schedule.turns[me]
        self.offset_s = self.utc_offset_s = 0.0
        self.deadline = math.inf
        self.index = self.turn = self.missed = 0
        self.behind = []

    @property
    def correction_s(self) -> float:
        return self.offset_s - self.utc_offset_s

    def start(self, t: float, utc_offset_s: float) -> None:
        self.offset_s = self.utc_offset_s = utc_offset_s
        self._seek(t)

    def take_turn(self, t: float, probe_every: int) -> tuple[int, int | None] | None:
        """The frame number and receiver if it is time to send; None if it is too early, or too late.

        Two agents whose clocks are whole slots apart can collide for ever and so never learn of it. While a link
        is silent, ``probe_every`` therefore moves one send in so many to another place in its frame.
        """
        if t < self.deadline:
            return None
        due = (self.index, self.turns[self.turn][1])
        late = t - self.deadline > LATEST_START * self.slot_s
        if late:
            self.missed += 1 + int((t - self.deadline) / self.frame_s) * len(self.turns)
        self.turn += 1
        if self.turn == len(self.turns):
            self.index, self.turn = self.index + 1, 0
        self._aim()
        if self.deadline <= t:
            self._seek(t)
        if probe_every and len(self.turns) == 1:
            draw = zlib.crc32(f"{self.me} {self.index}".encode())
            if (draw >> 12) % probe_every == 0:
                self.deadline = max(t + self.slot_s, (self.index + draw % 997 / 997) * self.frame_s - self.offset_s)
        return None if late else due

    def follow(self, t: float, lead_s: float) -> None:
        """Take note that the senior neighbour's slot clock seemed ``lead_s`` ahead of this one."""
        if lead_s < -_BEHIND_SLOTS * self.slot_s:
            self.behind.append(lead_s)
            if len(self.behind) < _BEHIND_SAMPLES:
                return
            lead_s = max(self.behind)
        elif lead_s <= _AHEAD_SLOTS * self.slot_s:
            self.behind.clear()
            return
        self.behind.clear()
        self.offset_s += lead_s
        if abs(self.correction_s) < 2 * _AHEAD_SLOTS * self.slot_s and self.correction_s * lead_s <= 0:
            self.offset_s = self.utc_offset_s
        self._seek(t)

    def _aim(self) -> None:
        # The large terms cancel first, which keeps the deadline exact to a microsecond.
        self.deadline = (self.index * self.frame_s - self.offset_s) + self.turns[self.turn][0] * self.slot_s

    def _seek(self, t: float) -> None:
        first = math.floor((t + self.offset_s) / self.frame_s)
        for index in (first, first + 1, first + 2):
            for turn in range(len(self.turns)):
                self.index, self.turn = index, turn
                self._aim()
                if self.deadline > t:
                    return
