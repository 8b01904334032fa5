"""Whether there is an event. No single reading can start one."""

import math

from controller.core.picture import Picture
from controller.core.stages import LowTimer
from grid_models.site.schema import Site

# A power reading counts only if frequency falls at least this fraction as fast as the reading implies.
_SLOPE_AGREEMENT = 0.6
_EVIDENCE_SPAN_S = 0.6
# With the tie out of sight but last seen closed, only a fall this fast is taken for an island's.
_ISLAND_ROCOF_HZ_S = 0.5
_RECOVERED_S = 1.0
_BLIND_S = 10.0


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
    started_t: float | None
    """When the event in progress was confirmed."""
    triggered_t: float | None
    """When, in this event, frequency was first below the trigger."""
    low: LowTimer
    low_t: float
    seen_t: float
    was_islanded: bool
    events: int

    def __init__(self, site: Site) -> None:
        self.protection = site.protection
        self.band_hz = site.nominal_hz - site.protection.trigger_hz
        self.recovered_hz = site.protection.trigger_hz + 0.1 * self.band_hz
        self.pickup_s = site.protection.pickup_ms / 1000
        self.started_t = self.triggered_t = None
        self.low = LowTimer(site)
        self.low_t = self.seen_t = -math.inf
        self.was_islanded = False
        self.events = 0

    def cause(self, picture: Picture, reads_low: bool) -> str | None:
        """Why an event starts now, if one does."""
        series, grid = picture.series, picture.grid
        if grid != "unknown":
            self.was_islanded = grid == "islanded"
        low_s = self.low.low_for_s(series, self.protection.trigger_hz)
        if self.started_t is not None or series is None or grid == "connected":
            return None
        if not (reads_low and picture.corroborated):
            return None
        power = power_evidence(picture)
        if power and (power[0] == "breaker" or self.was_islanded):
            swing = picture.swing(0, 0)
            if swing.dip_hz(power[1] - picture.totals.fast_kw) > self.band_hz:
                what = "a breaker opened on" if power[0] == "breaker" else "machine output jumped by"
                return f"{what} {power[1]:.0f} kW and frequency is falling"
        if picture.hz >= self.protection.trigger_hz:
            return None
        if series.falling_throughout(self.pickup_s):
            rocof = series.slope(self.pickup_s)
            if self.was_islanded or rocof < -_ISLAND_ROCOF_HZ_S:
                return f"frequency is below the trigger and falling at {-rocof:.2f} Hz/s"
        if low_s >= max(3 * self.pickup_s, 0.3) and (self.was_islanded or picture.hz < self.protection.safety_hz):
            return f"frequency has been below the trigger for {low_s:.1f} s"
        return None

    def begin(self, t: float) -> None:
        self.started_t = self.low_t = self.seen_t = t
        self.events += 1

    def follow(self, picture: Picture, still_low_hz: float) -> str | None:
        """Follow the event in progress; why it ends now, if it does."""
        t = picture.t
        if picture.series:
            self.seen_t = t
            if picture.hz < max(self.recovered_hz, still_low_hz) or picture.series.slope(0.1) < -0.2:
                self.low_t = t
            if picture.hz < self.protection.trigger_hz and self.triggered_t is None:
                self.triggered_t = t
            if t - self.low_t < _RECOVERED_S:
                return None
        elif t - self.seen_t < _BLIND_S:
            return None
        return (
            f"frequency has recovered to {picture.hz:.2f} Hz" if picture.series else "there is no frequency to act on"
        )
