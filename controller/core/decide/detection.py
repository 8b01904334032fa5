"""Whether there is an event. No single reading can start one."""

import math
from itertools import pairwise

from controller.core.decide.lost_supplies import recent_losses
from controller.core.decide.low_timer import LowTimer
from controller.core.decide.swing import swing_of
from controller.core.discover.grid_watch import ISLAND_ROCOF_HZ_S
from controller.core.discover.picture import Picture
from controller.core.measure.series import USUAL_S, Series
from controller.core.plan import Plan

# A power reading counts only if, within this span, frequency fell at least this fraction as fast as it implies.
_SLOPE_AGREEMENT = 0.6
_EVIDENCE_SPAN_S = 0.6
# Between a slow meter's readings the governors may have taken this many times as much off the slope.
_GOVERNED = 3
# A fall of less than this, beyond this many of the meter's steps, is noise.
_FIRST_FALL_HZ = 0.03
_FALL_STEPS = 1.5
# A supply that opens on less than this share of the load was opened on purpose.
_SLIGHT_LOSS = 0.01
# Frequency that is low but not seen to fall must stay low for this many pickup times, and outlast any phase jump.
_RESTING_PICKUPS = 3
_RESTING_S = 0.3
# An event ends this far from the trigger towards nominal, so that noise at the trigger does not start the next.
_HYSTERESIS = 0.1
# It goes on while frequency falls faster than this, and for a second after.
_STILL_FALLING_HZ_S = 0.2
_RECOVERED_S = 1.0
# It is kept open through this long without a frequency, which outlasts a meter's restart.
_BLIND_S = 10.0


def recovered_hz(picture: Picture) -> float:
    return picture.lasting_hz + _HYSTERESIS * picture.plan.band_hz


def power_evidence(picture: Picture) -> tuple[str, float] | None:
    """The deficit according to a breaker that opened or to the machines' outputs, if frequency bears it out."""
    totals, series = picture.totals, picture.series
    if series is None or not (totals.lost_kw > 0 or totals.jump_kw > 0):
        return None
    inertia = picture.island.inertia - totals.lost_inertia
    most_kw = inertia * series.steepest_fall(_EVIDENCE_SPAN_S) / _SLOPE_AGREEMENT
    if picture.plan.slow_meters and picture.local.reads_low and len(series.samples) > 1:
        # A slow meter's first low reading may have caught any part of the fall, so only a second one can deny it.
        window = series.last(0, 3)
        if window[0][1] - window[-2][1] < _FIRST_FALL_HZ + picture.site.timing.frequency_step_hz:
            most_kw = picture.island.load_kw
        most_kw *= _GOVERNED
    for evidence, kw in (("breaker", totals.lost_kw), ("machine output", totals.jump_kw)):
        if 0 < kw <= most_kw:
            return evidence, kw
    return None


class Detector:
    low: LowTimer
    low_t: float
    seen_t: float
    began_t: float
    was_islanded: bool

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.protection = plan.site.protection
        self.pickup_s = self.protection.pickup_ms / 1000
        self.resting_s = max(_RESTING_PICKUPS * self.pickup_s, _RESTING_S)
        self.fall_hz = _FIRST_FALL_HZ + _FALL_STEPS * plan.site.timing.frequency_step_hz
        self.low = LowTimer(plan.site)
        self.low_t = self.seen_t = self.began_t = -math.inf
        self.was_islanded = False

    def cause(self, picture: Picture, in_event: bool) -> str | None:
        """Why an event starts now, if one does."""
        series, grid, plan = picture.series, picture.grid, self.plan
        if grid != "unknown":
            self.was_islanded = grid == "islanded"
        low_s = self.low.low_for_s(series, picture.lasting_hz)
        if in_event or picture.on_grid:
            return None
        for loss in recent_losses(picture) if picture.roster.recently_lost else ():
            if loss.sure and loss.t > self.seen_t and loss.kw > _SLIGHT_LOSS * picture.island.load_kw:
                return f"{plan.supplies[loss.supply].called} opened on {loss.kw:.0f} kW"
        if series is None or not (picture.local.reads_low and picture.corroborated):
            return None
        power = power_evidence(picture)
        if power and (power[0] == "breaker" or self.was_islanded) and self._could_pass_trigger(picture, power[1]):
            what = "a breaker opened on" if power[0] == "breaker" else "machine output jumped by"
            return f"{what} {power[1]:.0f} kW and frequency is falling"
        if picture.hz >= self.protection.trigger_hz:
            return None
        rocof = self._falling(picture, series)
        if rocof is not None and (self.was_islanded or rocof < -ISLAND_ROCOF_HZ_S):
            return f"frequency is below the trigger and falling at {-rocof:.2f} Hz/s"
        if low_s >= self.resting_s and (self.was_islanded or picture.hz < self.protection.safety_hz):
            return f"frequency has been below {picture.lasting_hz:g} Hz for {low_s:.1f} s"
        return None

    def _could_pass_trigger(self, picture: Picture, kw: float) -> bool:
        """This counts on ramps alone, so a real machine's event starts early, and may come to nothing."""
        return swing_of(picture, 0, 0).dip_hz(kw - picture.totals.fast_kw) > self.plan.band_hz

    def _falling(self, picture: Picture, series: Series) -> float | None:
        """The slope, if the fall is one that no step or spike could feign."""
        if self.plan.slow_meters:
            window = series.last(self.pickup_s, 3)
            steady = len(window) > 2 and all(a[1] > b[1] for a, b in pairwise(window))
        else:
            steady = series.falling_throughout(self.pickup_s)
        # Within the band in which it may settle, noise can look like a steady fall.
        if not steady or (picture.hz >= picture.lasting_hz and not self._fell(series)):
            return None
        return series.slope(self.pickup_s)

    def _fell(self, series: Series) -> bool:
        window = series.last(_RECOVERED_S)
        return max(hz for _, hz in window) - window[-1][1] > self.fall_hz

    def _still_news(self, picture: Picture) -> bool:
        """Slow meters go on telling of a step for seconds, and it must not be taken for the start of another event."""
        totals, plan = picture.totals, self.plan
        jumped = totals.jump_kw > 0 and picture.t - self.began_t < 2 * plan.news_s
        return plan.tracked and (totals.lost_kw > 0 or jumped)

    def begin(self, t: float) -> None:
        self.low_t = self.seen_t = self.began_t = t

    def ending(self, picture: Picture, still_low_hz: float) -> str | None:
        """Follow the event in progress; why it ends now, if it does."""
        t, series = picture.t, picture.series
        if series is None:
            return None if t - self.seen_t < _BLIND_S else "there is no frequency to act on"
        self.seen_t = t
        falling = series.slope(USUAL_S) < -_STILL_FALLING_HZ_S
        if self.plan.tracked:
            # Time counts as far as the readings reach, and a water turbine's fall is too slow for a short slope.
            t, falling = series.samples[-1][0], self._fell(series)
        if falling or picture.hz < max(recovered_hz(picture), still_low_hz):
            self.low_t = max(self.low_t, t)
        if t - self.low_t < _RECOVERED_S or self._still_news(picture):
            return None
        verb = "recovered to" if picture.hz > self.protection.trigger_hz else "settled at"
        return f"frequency has {verb} {picture.hz:.2f} Hz"
