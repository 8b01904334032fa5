"""Frequency that lingers low: the generators get half of the time allowed, and then load goes to end it in time."""

from controller.core.decide.detection import recovered_hz
from controller.core.decide.event import Event
from controller.core.decide.rules.rule import Demand, Rule
from controller.core.discover.picture import Picture

# It aims this far from the trigger towards nominal, and this far into the time allowed, so that a model a little out
# still gets there. However late it is, it allows this share of the time, or the amount would grow without bound.
_AIM_SHARE = 0.3
_AIM_TIME = 0.8
_LEAST_TIME = 0.2


class RideThrough(Rule):
    def demand(self, picture: Picture, event: Event) -> Demand | None:
        if event.forecast is None or event.forecast.extra_kw > 0 or not event.strategy_started(picture.t):
            return None
        allowed_s, lasting_hz = self.protection.ride_through_s, picture.lasting_hz
        low_t = event.triggered_t if lasting_hz == self.protection.trigger_hz else event.below_band_t
        low_s = 0.0 if low_t is None else picture.t - low_t
        if low_s < allowed_s / 2 or picture.hz > recovered_hz(picture):
            return None
        within_s = max(_AIM_TIME * allowed_s - low_s, _LEAST_TIME * allowed_s)
        extra_kw = self.context.predictor.lifting_kw(picture, lasting_hz + _AIM_SHARE * picture.plan.band_hz, within_s)
        why = f"frequency has been low for {low_s:.1f} s of the {allowed_s:g} s allowed"
        return Demand(extra_kw, "ride-through", why) if extra_kw else None
