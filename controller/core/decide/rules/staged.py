"""The baseline of conventional relays: fixed shares at fixed frequencies."""

from controller.core.decide.rules.rule import Context
from controller.core.decide.rules.stages import Stages
from controller.core.discover.picture import Picture


class Staged(Stages):
    def __init__(self, context: Context) -> None:
        super().__init__(context, "staged", context.plan.site.protection.stages)

    def allowed(self, picture: Picture) -> bool:
        return not picture.on_grid
