"""Predictive shedding: the least load that holds the nadir a margin above the safety threshold."""

from controller.core.decide.decisions import Trip
from controller.core.decide.event import Event
from controller.core.decide.rules.rule import Demand, Strategy
from controller.core.discover.picture import Picture


class Predictive(Strategy):
    pre_arms = True

    def demand(self, picture: Picture, event: Event) -> Demand | None:
        if event.forecast is None or event.forecast.extra_kw <= 0:
            return None
        aim_hz = picture.plan.aim_hz if picture.plan.tracked else self.protection.safety_hz + self.protection.margin_hz
        return Demand(event.forecast.extra_kw, "predictive", f"the nadir must be held at {aim_hz:.2f} Hz")

    def follow_up(self, picture: Picture) -> Trip | None:
        # Loads that go by name may be out of order on purpose.
        names = [] if picture.plan.named else self.context.allocation.stragglers(picture)
        return Trip(names, "predictive", "load of higher priority is off elsewhere") if names else None
