"""The safety threshold: the whole remaining deficit goes, whatever the strategy is doing."""

from controller.core.decide.event import Event
from controller.core.decide.rules.rule import Demand, Rule
from controller.core.discover.picture import Picture

# It sheds a little over the deficit, so that frequency turns rather than rests.
_TURN_HZ_S = 0.1
# There is no time for a second try. Unheard buses may be dead, or only cut off and shedding: counting on them for
# half bounds both the shortfall and the excess.
_UNHEARD_TRUST = 0.5
# Further above the threshold than this, the fit is not worth making.
_NEAR_HZ = 0.5


class Safety(Rule):
    def demand(self, picture: Picture, event: Event) -> Demand | None:
        safety_hz, predictor = self.protection.safety_hz, self.context.predictor
        if event.forecast and min(event.forecast.hz, picture.hz) > safety_hz + _NEAR_HZ:
            return None
        extra_kw = predictor.turning_kw(picture, _TURN_HZ_S, _UNHEARD_TRUST)
        if extra_kw is None:
            return None
        return Demand(extra_kw, "safety", f"frequency is at the safety threshold of {safety_hz:g} Hz", urgent=True)
