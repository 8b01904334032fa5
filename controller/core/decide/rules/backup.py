"""The last resort: local stages below the safety threshold, which need no radio and no model."""

import math

from controller.core.decide.decisions import Trip
from controller.core.decide.rules.rule import Context
from controller.core.decide.rules.stages import Stages
from controller.core.discover.picture import Picture
from controller.core.measure.series import BRIEF_S, SHORT_S, Series

# A rise that stands out from noise. The brief span sees a sharp turn sooner, and needs a steeper one.
_RISING_HZ_S = 0.05
_SHARPLY_RISING_HZ_S = 6 * _RISING_HZ_S
# A slow meter's last fall overstates the present one, since the governors have gone on working. Load of this share of
# it is worth waiting one more reading for.
_ENOUGH = 0.5


class Backup(Stages):
    """They hold while frequency is rising, or is about to show that it is: more shedding would then only overshoot."""

    operated_t: float

    def __init__(self, context: Context) -> None:
        super().__init__(context, "backup", context.plan.site.protection.backup_stages)
        # A slow meter passes several stages between two readings.
        self.one_at_a_time = context.plan.slow_meters
        self.operated_t = -math.inf

    def alone(self, picture: Picture) -> Trip | None:
        trip = super().alone(picture)
        if trip and picture.series:
            self.operated_t = picture.series.samples[-1][0]
        return trip

    def allowed(self, picture: Picture) -> bool:
        series = picture.series
        assert series
        if picture.on_grid or (self.one_at_a_time and series.samples[-1][0] <= self.operated_t):
            return False
        if series.slope(SHORT_S) > _RISING_HZ_S or series.slope(BRIEF_S) > _SHARPLY_RISING_HZ_S:
            return False
        return not self._answered(picture, series)

    def _answered(self, picture: Picture, series: Series) -> bool:
        """Whether the last two readings rise, or load that went too late to show in them will turn the fall."""
        (early_t, early_hz), (late_t, late_hz) = series.samples[-2:][0], series.samples[-1]
        if not self.one_at_a_time or late_t <= early_t:
            return False
        inertia = max(picture.island.inertia - picture.totals.lost_inertia, 0)
        falling_kw = inertia * (early_hz - late_hz) / (late_t - early_t)
        steps = (step for step in self.context.ledger.steps if not step.assumed and step.t > early_t)
        unseen_kw = sum(step.kw * min((step.t - early_t) / (late_t - early_t), 1) for step in steps)
        return falling_kw < 0 or (unseen_kw > 0 and unseen_kw >= _ENOUGH * falling_kw)
