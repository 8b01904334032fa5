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
        allowed_s, trigger_hz = self.protection.ride_through_s, self.protection.trigger_hz
        low_s = 0.0 if event.triggered_t is None else picture.t - event.triggered_t
        if low_s < allowed_s / 2 or picture.hz > recovered_hz(self.site):
            return None
        found = self.context.predictor.unaided(picture)
        if found is None:
            return None
        _, then, swing = found
        rise_hz = trigger_hz + _AIM_SHARE * (self.site.nominal_hz - trigger_hz) - then.hz
        within_s = max(_AIM_TIME * allowed_s - low_s, _LEAST_TIME * allowed_s)
        why = f"frequency has been low for {low_s:.1f} s of the {allowed_s:g} s allowed"
        return Demand(then.deficit_kw + swing.lifting_kw(rise_hz, within_s), "ride-through", why)
