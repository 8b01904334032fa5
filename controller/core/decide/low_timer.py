"""The definite-time delay of an under-frequency element."""

import math

from controller.core.measure.meter import COARSE_HZ
from controller.core.measure.series import Series
from controller.core.tolerances import INSTANT_S
from grid_models.site.schema import Site

# Frequency that comes to rest has crept there: its last change was a few of the meter's steps at most.
_RESTING_STEPS = 3


class LowTimer:
    """How long frequency has been below a threshold. A reading that went low and never moved again is not timed."""

    first: tuple[float, float] | None
    moved: bool

    def __init__(self, site: Site) -> None:
        self.may_rest = site.timing.frequency_step_hz >= COARSE_HZ or not site.timing.frozen_ms
        self.creep_hz = (
            _RESTING_STEPS * max(site.timing.frequency_step_hz, COARSE_HZ) if site.timing.frozen_ms else math.inf
        )
        self.first = None
        self.moved = False

    def _crept(self, series: Series) -> bool:
        window = series.samples[-2:]
        return window[0][1] - window[-1][1] <= self.creep_hz

    def low_for_s(self, series: Series | None, threshold_hz: float) -> float:
        """Negative while it is not low."""
        if series is None or series.samples[-1][1] >= threshold_hz:
            self.first = None
            return -1
        t, hz = series.samples[-1]
        if self.first is None:
            self.first, self.moved = (t, hz), self.may_rest and self._crept(series)
        self.moved |= hz != self.first[1]
        return t - self.first[0] + INSTANT_S if self.moved else -1
