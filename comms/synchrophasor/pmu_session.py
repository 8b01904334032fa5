"""A client's side of a stream, with no socket or clock: which frames to believe, how old they are, what to ask."""

import math
from typing import NamedTuple

from comms.synchrophasor.pmu_frames import VERSIONS, Command, Frame, Kind, StreamError
from comms.synchrophasor.stations import CONFIGURATION_CHANGE, Configuration, decode_configuration

# A command over UDP may be lost, so one that has had no effect is sent again after this long.
ASK_AGAIN_S = 0.1
# While a station announces a change, its configuration is fetched this often.
RECHECK_S = 1.0
# A reordered frame is a little late. Older stamps that go on advancing for this many periods are a clock set back.
_PERIODS_FOR_STEP = 2.5
# The device's clock may run this much slower than ours without its frames seeming to age: ten times a poor crystal.
_DRIFT = 0.001


class Snapshot(NamedTuple):
    """A data frame that is newer than all before it."""

    configuration: Configuration
    body: bytes
    stamp_s: float
    """On the device's clock."""
    age_s: float
    """How much longer it took to arrive than the quickest frames have. Neither clock need be right."""


class Session:
    def __init__(self, idcode: int) -> None:
        self.idcode = idcode
        self.configuration: Configuration | None = None
        self.complaint: str | None = None
        """Why the last frame was of no use."""
        self.lost = self.out_of_order = 0
        self._encoded = b""
        self._outdated = True
        self._changing: tuple[int, ...] | None = None
        self._asked_at = self._started_at = self._heard_at = -math.inf
        self._newest_s = -math.inf
        self._quickest_s = math.inf
        self._behind: tuple[float, float] | None = None
        """The first and the latest stamp of a run of frames that are older than the newest."""

    def commands(self, now: float) -> list[Command]:
        """What to send now."""
        if self._outdated or self.configuration is None:
            wait_s = ASK_AGAIN_S
        elif now > max(self._heard_at + 2 * self.configuration.period_s, self._started_at) + ASK_AGAIN_S:
            self._started_at = now
            return [Command.START]
        else:
            wait_s = RECHECK_S if any(self._changing or ()) else math.inf
        if now - self._asked_at < wait_s:
            return []
        self._asked_at = now
        return [Command.SEND_CONFIGURATION_2]

    def forget_time(self) -> None:
        """After a silence: the device may have restarted, or the network's delay may have changed for good."""
        self._quickest_s = math.inf

    def receive(self, frame: Frame, now: float) -> Snapshot | None:
        if frame.kind not in (Kind.DATA, Kind.CONFIGURATION_2):
            return None
        try:
            if frame.version not in VERSIONS:
                raise StreamError(f"its frames are of version {frame.version}, and not of 2005's or 2011's edition")
            if frame.idcode != self.idcode:
                raise StreamError(f"its frames have IDCODE {frame.idcode}, where idcode is {self.idcode}")
            if frame.kind == Kind.DATA:
                return self._data(frame, now)
            self._configure(frame.body)
        except StreamError as error:
            self.complaint = str(error)
        return None

    def _configure(self, body: bytes) -> None:
        if body != self._encoded:
            self.configuration, self._encoded, self._changing = None, b"", None
            self.configuration, self._encoded = decode_configuration(body), body
        self._outdated = False
        self.complaint = "it sends its configuration, but no data"

    def _data(self, frame: Frame, now: float) -> Snapshot:
        configuration = self.configuration
        if configuration is None:
            raise StreamError(self.complaint or "it sends data, but no configuration (CFG-2)")
        if len(frame.body) != configuration.offsets[-1]:
            self._outdate()
            raise StreamError("its data frames do not fit its configuration")
        stamp_s = frame.second + frame.fraction / configuration.time_base
        self._check_order(stamp_s, configuration.period_s, now)
        self._quickest_s = min(self._quickest_s + _DRIFT * min(now - self._heard_at, 1), now - stamp_s)
        self._heard_at = now
        # The 2005 edition sets the flag after a change, and the 2011 edition clears it at one. Either edge counts.
        changing = tuple(frame.body[at] << 8 & CONFIGURATION_CHANGE for at in configuration.offsets[:-1])
        if self._changing not in (None, changing):
            self._outdate()
        self._changing = changing
        if self._outdated:
            raise StreamError("its configuration has changed, and it has not sent the new one")
        self.complaint = None
        return Snapshot(configuration, frame.body, stamp_s, now - stamp_s - self._quickest_s)

    def _outdate(self) -> None:
        if not self._outdated:
            self._outdated, self._asked_at = True, -math.inf

    def _check_order(self, stamp_s: float, period_s: float, now: float) -> None:
        if stamp_s <= self._newest_s:
            first_s = self._behind[0] if self._behind and self._behind[1] <= stamp_s else stamp_s
            self._behind = first_s, stamp_s
            # A burst that was sent twice takes no time, and catches up with the newest.
            if min(stamp_s - first_s, now - self._heard_at, self._newest_s - stamp_s) < _PERIODS_FOR_STEP * period_s:
                self.out_of_order += 1
                raise StreamError("its time stamps do not advance")
            self.forget_time()
        elif math.isfinite(self._quickest_s):
            self.lost += max(round((stamp_s - self._newest_s) / period_s) - 1, 0)
        self._newest_s, self._behind = stamp_s, None
