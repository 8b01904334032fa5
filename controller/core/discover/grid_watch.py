"""Whether low frequency is still the grid's, once the tie can no longer be heard."""

import math

from controller.core.discover.picture import Picture
from controller.core.measure.series import USUAL_S
from controller.core.plan import Plan

ISLAND_ROCOF_HZ_S = 0.5
"""Only a fall this much faster than the grid's is taken for an island's."""
# By this long after frequency went low, beyond the meters' own time, the tie's bus would have found an island.
_PROOF_S = 0.3
# Frequency this far below where the grid was last seen, and below the safety threshold, is no longer put down to it.
_FURTHER_HZ = 0.3


class GridWatch:
    """A grid that was seen to carry the site at low frequency is presumed to go on doing so, until there is news."""

    low_t: float
    seen: tuple[float, float] | None
    """Frequency and its slope, when the low grid was last seen."""

    def __init__(self, plan: Plan) -> None:
        timing = plan.site.timing
        self.low_hz, self.safety_hz = plan.low_hz, plan.site.protection.safety_hz
        self.proof_s = _PROOF_S + timing.power_delay_s + 2 * timing.power_refresh_s
        self.low_t = math.inf
        self.seen = None

    def follow(self, picture: Picture) -> None:
        series, grid = picture.series, picture.grid
        if series is None:
            return
        if picture.hz >= self.low_hz or grid == "islanded":
            self.low_t, self.seen = math.inf, None
        elif grid == "connected":
            self.low_t = min(self.low_t, picture.t)
            if picture.oldest_t > self.low_t + self.proof_s:
                self.seen = (picture.hz, min(series.slope(USUAL_S), 0))
        elif self.seen:
            hz, rocof = self.seen
            if series.slope(USUAL_S) < rocof - ISLAND_ROCOF_HZ_S or picture.hz < min(hz - _FURTHER_HZ, self.safety_hz):
                self.low_t, self.seen = math.inf, None
        picture.low_grid = self.seen is not None
