"""The alarms for what happened to the supply, as against faults of the scheme: islanding, shed load, low frequency."""

import math

from controller.core import wording
from controller.core.decide.decisions import OPERATOR
from controller.core.discover.picture import Picture
from controller.core.measure.breaker import OURS, State
from controller.core.measure.breakers import Breakers
from controller.core.operate.alarms import Alarms

_SEEN_OFF = OURS - {State.TRIPPING, State.TRIP_UNSEEN}


class Annunciator:
    had_grid: bool
    """Whether the grid has been seen connected. A site that starts as an island has not lost it."""
    lowest_hz: float
    """Since ``unsafe-frequency`` was raised."""
    looked_t: float
    shed: dict[str, float]
    """The loads that protection was seen to open, with what each drew then."""

    def __init__(self, breakers: Breakers, alarms: Alarms) -> None:
        self.breakers, self.alarms = breakers, alarms
        self.had_grid = False
        self.lowest_hz = math.inf
        self.looked_t = -math.inf
        self.shed = {}
        self._revision = -1

    def causes(self, picture: Picture) -> dict[str, str]:
        found = {}
        self.had_grid |= picture.grid == "connected"
        if self.had_grid and picture.grid == "islanded":
            found["islanded"] = "the grid was lost, leaving an island."
        self._follow_shed(picture)
        if self.shed:
            found["shed"] = f"protection shed {sum(self.shed.values()):.0f} kW: {wording.listed(list(self.shed))}."
        if picture.series and picture.hz > picture.site.unsafe_high_hz:
            found["over-frequency"] = f"frequency is above {picture.site.unsafe_high_hz:g} Hz."
        if self._unsafe(picture):
            limit_hz = picture.site.protection.unsafe_hz
            found["unsafe-frequency"] = f"frequency fell to {self.lowest_hz:.2f} Hz; below {limit_hz:g} Hz is unsafe."
        return found

    def _follow_shed(self, picture: Picture) -> None:
        """Keep the loads that went until the last is back, so that the alarm still names them afterwards."""
        if self._revision == self.breakers.revision:
            return
        self._revision = self.breakers.revision
        by_load = self.breakers.by_load
        off = [name for name, b in by_load.items() if b.state in _SEEN_OFF and b.rule != OPERATOR and not b.held]
        if more := {name: picture.loads.kw[name] for name in off if name not in self.shed}:
            self.alarms.renew("shed")
        self.shed = self.shed | more if off else {}

    def _unsafe(self, picture: Picture) -> bool:
        """Every sample since the last look counts, since a nadir can pass between two."""
        series = picture.series
        if series is None:
            return False
        since_t, self.looked_t = self.looked_t, series.samples[-1][0]
        hz = min((hz for t, hz in series.samples if t > since_t), default=picture.hz)
        if hz >= picture.site.protection.unsafe_hz or not picture.corroborated:
            return False
        self.lowest_hz = min(hz, self.lowest_hz) if "unsafe-frequency" in self.alarms.active else hz
        return True
