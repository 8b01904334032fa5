"""Whether there is an event. No single reading can start one."""

import math

from controller.core.decide.low_timer import LowTimer
from controller.core.decide.swing import swing_of
from controller.core.discover.grid_watch import ISLAND_ROCOF_HZ_S
from controller.core.discover.picture import Picture
from controller.core.measure.series import USUAL_S
from grid_models.site.schema import Site

# A power reading counts only if, within this span, frequency fell at least this fraction as fast as it implies.
_SLOPE_AGREEMENT = 0.6
_EVIDENCE_SPAN_S = 0.6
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


def recovered_hz(site: Site) -> float:
    trigger_hz = site.protection.trigger_hz
    return trigger_hz + _HYSTERESIS * (site.nominal_hz - trigger_hz)


def power_evidence(picture: Picture) -> tuple[str, float] | None:
    """The deficit according to a breaker that opened or to the machines' outputs, if frequency bears it out."""
    totals = picture.totals
    if picture.series is None or not (totals.lost_kw > 0 or totals.jump_kw > 0):
        return None
    inertia = picture.island.inertia - totals.lost_inertia
    most_kw = inertia * picture.series.steepest_fall(_EVIDENCE_SPAN_S) / _SLOPE_AGREEMENT
    for evidence, kw in (("breaker", totals.lost_kw), ("machine output", totals.jump_kw)):
        if 0 < kw <= most_kw:
            return evidence, kw
    return None


class Detector:
    low: LowTimer
    low_t: float
    seen_t: float
    was_islanded: bool

    def __init__(self, site: Site) -> None:
        self.protection = site.protection
        self.band_hz = site.nominal_hz - site.protection.trigger_hz
        self.recovered_hz = recovered_hz(site)
        self.pickup_s = site.protection.pickup_ms / 1000
        self.resting_s = max(_RESTING_PICKUPS * self.pickup_s, _RESTING_S)
        self.low = LowTimer(site)
        self.low_t = self.seen_t = -math.inf
        self.was_islanded = False

    def cause(self, picture: Picture, in_event: bool) -> str | None:
        """Why an event starts now, if one does."""
        series, grid = picture.series, picture.grid
        if grid != "unknown":
            self.was_islanded = grid == "islanded"
        low_s = self.low.low_for_s(series, self.protection.trigger_hz)
        if in_event or series is None or picture.on_grid:
            return None
        if not (picture.local.reads_low and picture.corroborated):
            return None
        power = power_evidence(picture)
        if power and (power[0] == "breaker" or self.was_islanded):
            swing = swing_of(picture, 0, 0)
            if swing.dip_hz(power[1] - picture.totals.fast_kw) > self.band_hz:
                what = "a breaker opened on" if power[0] == "breaker" else "machine output jumped by"
                return f"{what} {power[1]:.0f} kW and frequency is falling"
        if picture.hz >= self.protection.trigger_hz:
            return None
        if series.falling_throughout(self.pickup_s):
            rocof = series.slope(self.pickup_s)
            if self.was_islanded or rocof < -ISLAND_ROCOF_HZ_S:
                return f"frequency is below the trigger and falling at {-rocof:.2f} Hz/s"
        if low_s >= self.resting_s and (self.was_islanded or picture.hz < self.protection.safety_hz):
            return f"frequency has been below the trigger for {low_s:.1f} s"
        return None

    def begin(self, t: float) -> None:
        self.low_t = self.seen_t = t

    def ending(self, picture: Picture, still_low_hz: float) -> str | None:
        """Follow the event in progress; why it ends now, if it does."""
        t, series = picture.t, picture.series
        if series is None:
            return None if t - self.seen_t < _BLIND_S else "there is no frequency to act on"
        self.seen_t = t
        if picture.hz < max(self.recovered_hz, still_low_hz) or series.slope(USUAL_S) < -_STILL_FALLING_HZ_S:
            self.low_t = t
        return None if t - self.low_t < _RECOVERED_S else f"frequency has recovered to {picture.hz:.2f} Hz"
