"""This bus's load breakers: their commands, statuses and timers, and what is remembered of them."""

import math
from collections.abc import Iterable

from controller.core import wording
from controller.core.measure.breaker import ALARMS, MOVING, OURS, Breaker, Cause, State
from controller.core.plan import Plan
from controller.messages import Memory, Value
from grid_models.site import signals

# On top of the site file's times, for a busy computer and a busy gateway.
_READ_BACK_MARGIN_S = 0.1
# The pause before a write that failed is tried again.
_RETRY_S = 0.5
# A breaker that opens this long after its read-back was due is slow. Nobody's hand is that quick.
_SLOW_S = 0.5
# With its status out of sight, an opening is still the trip's own for this long: enough for a daemon or a gateway to
# restart, and too little for anyone to reach the switchboard.
_UNSEEN_CUE_S = 5.0
# Once this many breakers have failed and none has opened, the fault is common to the bus.
_COMMON_FAILURES = 2
# A status may have no value for this long while a breaker travels, or a gateway retries.
_UNREAD_S = 1.0
_UNSENT = (State.TRIP_UNSENT, State.CLOSE_UNSENT)
_TEXTS = {
    "open": "did not open when told to.",
    "close": "did not close when told to.",
    "left-open": "is open, perhaps through a trip that was never confirmed, and will not be closed unasked.",
    "reclosed": "was shed, and reads closed without a command.",
}


class Breakers:
    by_load: dict[str, Breaker]
    due_t: dict[str, float]
    """When time is up for each breaker that waits for a read-back or a retry."""
    unread_t: dict[str, float]
    """Since when the status of each sheddable load has had no value."""
    turns: dict[str, int]
    """How often each load has been shed and has returned."""
    inhibited: list[str]
    moved_t: float
    obeyed: bool
    """Whether any breaker has followed a command in this event."""

    def __init__(self, plan: Plan, me: int) -> None:
        timing = plan.site.timing
        self.by_load = {load.name: Breaker() for load in plan.site.buses[me].blocks}
        self._by_status = {signals.load_status(name): name for name in self.by_load}
        late_s = timing.status_delay_s + timing.status_refresh_s + 2 * max(timing.status_poll_s, timing.poll_ms / 1000)
        self._read_back_s = timing.breaker_ms / 1000 + late_s + _READ_BACK_MARGIN_S
        self._sheddable = {load.name for load in plan.site.buses[me].blocks if plan.sheddable(load)}
        self.due_t, self.unread_t = {}, {}
        self.turns = {}
        self.inhibited = []
        self.obeyed = False
        self.moved_t = -math.inf
        self.revision = 0
        """Goes up at every change, for those who keep sums of the breakers."""
        self._faults: tuple[int, dict[str, str]] = (-1, {})

    @property
    def moving(self) -> bool:
        return any(self.by_load[name].state in MOVING for name in self.due_t)

    @property
    def distrusted(self) -> bool:
        stuck = sum(each.state in (State.FAILED_TO_OPEN, State.TRIP_UNSEEN) for each in self.by_load.values())
        return stuck >= _COMMON_FAILURES and not self.obeyed

    def recall(self, t: float, memory: Memory, utc_offset_s: float) -> None:
        for name, breaker in self.by_load.items():
            if name in memory.opened:
                breaker.state, breaker.rule = State.SHED, memory.opened[name]
            elif name in memory.commanded:
                breaker.rule, until_utc_s = memory.commanded[name]
                breaker.tripped_t = until_utc_s - utc_offset_s - _UNSEEN_CUE_S
                # A trip that lies ahead shows that the clock was set back, and may be of any age.
                breaker.cue_t = breaker.tripped_t + _UNSEEN_CUE_S if breaker.tripped_t <= t else -math.inf
            elif name in memory.switched_off:
                breaker.state = State.OPEN
            breaker.held = name in memory.held
        self.turns = {name: count for name, count in memory.turns.items() if name in self.by_load}
        self.inhibited = [name for name in memory.inhibited if name in self.by_load]
        self.revision += 1

    def memory(self, utc_offset_s: float) -> Memory:
        """A breaker that was told to close is no longer ours: it may have closed, and been opened by another."""
        memory = Memory(turns=dict(self.turns), inhibited=list(self.inhibited))
        for name, breaker in self.by_load.items():
            if breaker.state in (State.SHED, State.CLOSE_UNSENT):
                memory.opened[name] = breaker.rule
            elif breaker.state is State.OPEN:
                memory.switched_off.append(name)
            elif breaker.state in (State.TRIPPING, State.TRIP_UNSEEN, State.TRIP_UNSENT) and breaker.cue_t > -math.inf:
                memory.commanded[name] = (breaker.rule, breaker.tripped_t + _UNSEEN_CUE_S + utc_offset_s)
            if breaker.held and (name in memory.opened or name in memory.commanded):
                memory.held.append(name)
        return memory

    def trip(self, t: float, names: list[str], rule: str, executed: bool, hold: bool = False) -> None:
        for name in names:
            breaker = self.by_load[name]
            breaker.held = hold
            if executed:
                breaker.rule, breaker.tripped_t, breaker.cue_t = rule, t, t + self._read_back_s + _SLOW_S
            self._apply(t, name, Cause.TRIP if executed else Cause.PRETEND)

    def close(self, t: float, names: list[str]) -> None:
        self._apply_to(t, names, Cause.CLOSE)

    def tell(self, t: float, name: str, cause: Cause) -> None:
        self._apply(t, name, cause)

    def hold(self, name: str) -> None:
        self.by_load[name].held = True
        self.revision += 1

    def write_failed(self, t: float, name: str, maybe_done: bool) -> None:
        breaker = self.by_load.get(name)
        if breaker is None:
            return
        if breaker.state is State.TRIPPING and not maybe_done:
            breaker.cue_t = -math.inf
        elif breaker.cue_t > -math.inf and breaker.state not in (State.SHED, State.RECLOSED):
            # The device may have acted as late as now.
            breaker.cue_t = max(breaker.cue_t, min(t + self._read_back_s + _SLOW_S, breaker.tripped_t + _UNSEEN_CUE_S))
        self._apply(t, name, Cause.UNANSWERED if maybe_done else Cause.REFUSED)

    def inhibit(self, name: str, inhibited: bool) -> None:
        self.inhibited = [other for other in self.inhibited if other != name] + [name] * inhibited
        self.revision += 1

    def tell_all(self, t: float, cause: Cause, subject: str | None = None) -> None:
        """A cause for every breaker, or for those under one subject of the ``breaker`` alarm."""
        names = [name for name, each in self.by_load.items() if subject in (None, ALARMS.get(each.state))]
        if cause is Cause.OPERATOR_RESTORE:
            names = [name for name in names if not self.by_load[name].held]
        self._apply_to(t, names, cause)
        if cause is not Cause.STAND_DOWN:
            self.obeyed = False

    def has_news(self, values: dict[str, Value]) -> bool:
        return not self._by_status.keys().isdisjoint(values)

    def dropped_out(self, values: dict[str, Value]) -> bool:
        """Whether a breaker that nobody told to reads open in this poll, as all do when their module restarts."""
        opened = (self._by_status.get(signal) for signal, value in values.items() if value is False)
        return any(name and self.by_load[name].state is State.CLOSED for name in opened)

    def read(self, t: float, values: dict[str, Value]) -> list[tuple[str, bool, bool]]:
        """Take in statuses. For each that has changed: the load, whether it closed, and whether on our command."""
        moved, rebooting = [], self.dropped_out(values)
        for signal in [signal for signal in values if signal in self._by_status]:
            name, status = self._by_status[signal], values[signal]
            breaker = self.by_load[name]
            was, before = breaker.contact, breaker.state
            breaker.contact = None if status is None else bool(status)
            if rebooting and status is False and before not in (State.SHED, State.RECLOSED):
                breaker.cue_t = -math.inf
            elif status is None and t <= breaker.cue_t and before not in (State.SHED, State.RECLOSED):
                breaker.cue_t = breaker.tripped_t + _UNSEEN_CUE_S
            elif status and was is None:
                breaker.cue_t = min(breaker.cue_t, max(t, breaker.tripped_t + self._read_back_s) + _SLOW_S)
            self._apply(t, name, None)
            if status is not None:
                self.unread_t.pop(name, None)
            elif name in self._sheddable:
                self.unread_t.setdefault(name, t)
            if was is not None and status is not None and was != breaker.contact:
                self.moved_t = t
                moved.append(
                    (
                        name,
                        bool(status),
                        (before in OURS and breaker.state is State.CLOSED) or breaker.state is State.SHED,
                    )
                )
        return moved

    def expire(self, t: float) -> bool:
        """Give up on commands that were not read back in time, and end pauses; True if any command was overdue."""
        due = [name for name, due_t in self.due_t.items() if t >= due_t]
        overdue = any(self.by_load[name].state in MOVING for name in due)
        self._apply_to(t, due, Cause.TIME_UP)
        return overdue

    def faults(self) -> dict[str, str]:
        if self._faults[0] != self.revision:
            names: dict[str, list[str]] = {}
            for name, breaker in self.by_load.items():
                if breaker.state in ALARMS:
                    names.setdefault(ALARMS[breaker.state], []).append(name)
            texts = {f"breaker:{key}": _sentence(each, _TEXTS[key]) for key, each in names.items()}
            self._faults = (self.revision, texts)
        return self._faults[1]

    def unread(self, t: float) -> dict[str, str]:
        names = [name for name, since_t in self.unread_t.items() if t - since_t > _UNREAD_S]
        text = "cannot be read, and so will be neither opened nor closed."
        return {"breaker:unread": _sentence(names, text)} if names else {}

    def _apply_to(self, t: float, names: Iterable[str], cause: Cause) -> None:
        for name in names:
            self._apply(t, name, cause)

    def _apply(self, t: float, name: str, cause: Cause | None) -> None:
        breaker = self.by_load[name]
        before = breaker.state
        breaker.apply(t, cause)
        self.revision += 1
        after = breaker.state
        if after is before:
            return
        self.due_t.pop(name, None)
        if after in MOVING or after in _UNSENT:
            self.due_t[name] = t + (self._read_back_s if after in MOVING else _RETRY_S)
        if after is State.SHED:
            breaker.cue_t = min(breaker.cue_t, t + _SLOW_S)  # What is left of it covers the contact's bounce.
        elif after in (State.CLOSING, State.CLOSING_AS_ASKED):
            breaker.cue_t = -math.inf
        if after in MOVING:
            breaker.told_t, breaker.took_s = t, None
        if cause is None and (after is State.SHED or before in (State.CLOSING, State.CLOSING_AS_ASKED)):
            self.obeyed = True
            breaker.took_s = None if breaker.told_t is None else t - breaker.told_t
        if before in OURS and after in (State.CLOSED, State.RECLOSED):
            self.turns[name] = self.turns.get(name, 0) + 1


def _sentence(names: list[str], text: str) -> str:
    if len(names) > 1:
        text = text.replace("is open", "are open").replace("was shed, and reads", "were shed, and read")
    return f"the {wording.breakers(names)} {text}"
