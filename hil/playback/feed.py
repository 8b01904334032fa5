"""A recording as a continuous signal, and the stretches of it in which a controller could act."""

import numpy as np

from grid_models.site.schema import Site
from hil.playback import hertz
from hil.playback.channels import Values
from hil.playback.recording import Recording

GAP_STEPS = 5
# Measuring a waveform pauses for up to this long at each step in voltage. No fall can come and go in that time.
BRIEF_S = 0.12
# Far below what any meter is believed at, so that the controllers, not this module, judge the doubtful readings.
_FLOOR_PU = 0.6


class Feed:
    """Between two valid readings the signal is a straight line. Any other reading is held for one usual step.

    So no line is ever drawn to a dropout or to a dead bus's reading, which would invent a fall of frequency.
    """

    def __init__(self, recording: Recording, site: Site) -> None:
        protection = site.protection
        stages = protection.stages + protection.grid_stages
        self.watch_hz = max(protection.trigger_hz, *(s.hz for s in stages), 0) + site.timing.frequency_step_hz
        """Without power readings no rule starts at or above this."""
        known = np.isfinite(recording.hz)
        t_s, hz, pu = recording.timeline.t_s[known], recording.hz[known], _filled(recording.voltage_pu)[known]
        self.step_s = float(np.median(np.diff(t_s))) if len(t_s) > 1 else 0.0
        pace_s = np.maximum(_pace(np.diff(t_s)), self.step_s)
        slow = np.r_[pace_s[:1], pace_s] > 1.5 * site.timing.poll_ms / 1000 if len(pace_s) else np.zeros(len(t_s), bool)
        self.slowest_s = float(pace_s.max()) if slow.any() else None
        """The longest regular step between samples, if that is longer than a poll."""
        dead = pu < protection.undervoltage_pu
        plausible = hertz.plausible(hz, site.nominal_hz)
        lone = np.zeros(len(hz), bool)
        lone[plausible] = self._lone(hz[plausible], dead[plausible], (site.nominal_hz - protection.trigger_hz) / 2)
        valid = plausible & ~dead
        self.valid = int((valid & ~lone).sum())
        self.min_hz = float(hz[valid & ~lone].min()) if self.valid else None
        self.lone = list(zip(t_s[lone & slow].tolist(), hz[lone & slow].tolist(), strict=True))
        self.dead_t_s = t_s[dead]
        self.implausible = int((~plausible & ~dead).sum())

        whole_s, last_dead = recording.timeline.t_s, _filled(recording.voltage_pu) < protection.undervoltage_pu
        unknown = ~known & ~last_dead
        brief = unknown & (_span_s(whole_s, unknown) <= BRIEF_S)
        self.briefly_unknown = int(brief.sum())
        self.unknown_t_s = whole_s[unknown & ~brief]
        """When there is no frequency on a bus that is not known to be dead."""

        played = ~(lone & slow)
        self.t_s, self.hz, self.pu, dead, valid = t_s[played], hz[played], pu[played], dead[played], valid[played]
        steps = np.diff(self.t_s)
        gap = steps > GAP_STEPS * np.maximum(_pace(steps), self.step_s) + 1e-6
        self.gaps_s = steps[gap]
        absent = np.searchsorted(whole_s, self.t_s[1:]) - np.searchsorted(whole_s, self.t_s[:-1]) == 1
        self.holes = [
            (float(self.t_s[n]), float(self.t_s[n + 1]))
            for n in np.flatnonzero(gap & absent & ~last_dead[np.searchsorted(whole_s, self.t_s[:-1])])
        ]
        """The gaps in which the file has no samples at all, and the bus was last seen live."""
        self._joined = np.r_[valid[:-1] & valid[1:] & ~gap, False]
        self._until_s = self.t_s + np.r_[np.where(gap, self.step_s, steps), 0]
        self._changed_s = _filled(np.where(np.diff(self.hz, prepend=np.nan) != 0, self.t_s, np.nan))
        self.patience_s = max(60, 2 * protection.ride_through_s) + protection.delay_ms / 1000
        """By then every timer has run out on a reading that does not change."""
        self.patience_s += max((stage.delay_ms for stage in stages + protection.backup_stages), default=0) / 1000
        self.low_from_s, self.low_to_s = self._low_spans(dead, _FLOOR_PU * site.nominal_hz)

    def at(self, t_s: float) -> tuple[float | None, float | None]:
        """Frequency and per-unit voltage. Before the recording they are its first, unless that is already low."""
        n = int(self.t_s.searchsorted(t_s, "right")) - 1
        if n < 0:
            return (float(self.hz[0]) if self.hz[0] >= self.watch_hz else None), None
        hz, pu = self.hz[n], self.pu[n]
        if self._joined[n]:
            share = (t_s - self.t_s[n]) / (self.t_s[n + 1] - self.t_s[n])
            hz, pu = hz + share * (self.hz[n + 1] - hz), pu + share * (self.pu[n + 1] - pu)
        # A bus stays dead through a gap.
        return (float(hz) if t_s <= self._until_s[n] else None), (None if np.isnan(pu) else float(pu))

    def stuck(self, t_s: float) -> bool:
        n = max(int(self.t_s.searchsorted(t_s, "right")) - 1, 0)
        return bool(self.t_s[n] - self._changed_s[n] > self.patience_s)

    def next_low(self, t_s: float) -> float | None:
        """The first time from ``t_s`` on that has to be played."""
        n = int(self.low_to_s.searchsorted(t_s))
        return max(float(self.low_from_s[n]), t_s) if n < len(self.low_to_s) else None

    def last_low(self, t_s: float) -> float:
        """The latest such time up to ``t_s``."""
        n = int(self.low_from_s.searchsorted(t_s, "right")) - 1
        return min(float(self.low_to_s[n]), t_s) if n >= 0 else -np.inf

    def _lone(self, hz: Values, dead: np.ndarray, depth_hz: float) -> np.ndarray:
        """Low readings whose neighbours show nothing of it."""
        good = np.where(dead, 0, hz)
        around = np.minimum(np.r_[np.inf, good[:-1]], np.r_[good[1:], 0]) if len(hz) else hz
        lone: np.ndarray = ~dead & (hz < self.watch_hz) & (around >= self.watch_hz) & (around - hz > depth_hz)
        return lone

    def _low_spans(self, dead: np.ndarray, floor_hz: float) -> tuple[Values, Values]:
        t_s, hz = self.t_s, self.hz
        low = (hz < self.watch_hz) & (hz > floor_hz)
        # The controllers are shown the start of each dead spell, and block it themselves; the rest is more of the same.
        low &= ~(dead & np.r_[False, (dead & low)[:-1]])
        moves_on = np.r_[hz[1:] != hz[:-1], False]
        low &= (t_s - self._changed_s <= self.patience_s) | moves_on
        from_s, to_s = t_s.copy(), self._until_s.copy()
        crossing = np.flatnonzero(self._joined[:-1] & ((hz[:-1] < self.watch_hz) != (hz[1:] < self.watch_hz)))
        share = (self.watch_hz - hz[crossing]) / (hz[crossing + 1] - hz[crossing])
        crossed_s, falling = t_s[crossing] + share * (t_s[crossing + 1] - t_s[crossing]), hz[crossing] >= self.watch_hz
        from_s[crossing[falling] + 1], to_s[crossing[~falling]] = crossed_s[falling], crossed_s[~falling]
        to_s = np.where(dead, np.minimum(to_s, from_s + self.patience_s), to_s)
        from_s, to_s = from_s[low], to_s[low]
        apart = from_s[1:] > to_s[:-1] + 1e-6
        return (from_s[np.r_[True, apart]], to_s[np.r_[apart, True]]) if low.any() else (from_s, to_s)


def _span_s(t_s: Values, within: np.ndarray) -> Values:
    """For each sample, the time between the nearest ones on either side that are not ``within``."""
    bounds_s = np.r_[t_s[0], t_s[~within], t_s[-1]]
    after = np.cumsum(~within) + 1
    span_s: Values = bounds_s[after] - bounds_s[after - 1]
    return span_s


def _pace(steps: Values) -> Values:
    """A recorder may change its rate, so each step is judged by the two beside it, before it or after it."""
    padded = np.r_[0, 0, steps, 0, 0]
    far_before, before, after, far_after = padded[:-4], padded[1:-3], padded[3:-1], padded[4:]
    pairs = (np.minimum(far_before, before), np.minimum(before, after), np.minimum(after, far_after))
    pace: Values = np.minimum(steps, np.maximum.reduce(pairs))
    return pace


def _filled(values: Values) -> Values:
    """Each NaN replaced by the last value before it."""
    filled: Values = values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))]
    return filled
