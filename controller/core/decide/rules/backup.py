"""The last resort: local stages below the safety threshold, which need no radio and no model."""

from controller.core.decide.rules.rule import Context
from controller.core.decide.rules.stages import Stages
from controller.core.discover.picture import Picture
from controller.core.measure.series import BRIEF_S, SHORT_S

# A rise that stands out from noise. The brief span sees a sharp turn sooner, and needs a steeper one.
_RISING_HZ_S = 0.05
_SHARPLY_RISING_HZ_S = 6 * _RISING_HZ_S


class Backup(Stages):
    """They hold while frequency is already rising, since more shedding would then only overshoot."""

    def __init__(self, context: Context) -> None:
        super().__init__(context, "backup", context.plan.site.protection.backup_stages)

    def allowed(self, picture: Picture) -> bool:
        series = picture.series
        assert series
        rising = series.slope(SHORT_S) > _RISING_HZ_S or series.slope(BRIEF_S) > _SHARPLY_RISING_HZ_S
        return not picture.on_grid and not rising
