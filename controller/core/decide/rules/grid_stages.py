"""The only rule that applies while the site is connected to the grid."""

from controller.core.decide.rules.rule import Context
from controller.core.decide.rules.stages import Stages
from controller.core.discover.picture import Picture


class GridStages(Stages):
    def __init__(self, context: Context) -> None:
        super().__init__(context, "grid-stage", context.plan.site.protection.grid_stages)

    def allowed(self, picture: Picture) -> bool:
        return picture.on_grid
