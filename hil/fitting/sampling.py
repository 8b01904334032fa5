"""What a meter really measured, whatever the rate at which a recorder wrote it down."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from hil.playback.channels import Values

STEP_S = 0.02
"""The controller's own step, and so the finest detail that is of use."""
# The median absolute second difference of white noise, in standard deviations.
_SECOND_DIFFERENCE = 0.6745 * 6**0.5


@dataclass(frozen=True)
class Measured:
    t_s: Values
    values: Values
    refresh_s: float
    resolution: float
    """The steps in which it reads; about 0 for a float."""
    noise: float
    """A standard deviation."""

    def at(self, t_s: Values) -> Values:
        return np.interp(t_s, self.t_s, self.values)

    def between(self, from_s: float, to_s: float) -> slice:
        return slice(*np.searchsorted(self.t_s, (from_s, to_s)).tolist())


def measured(t_s: Values, values: Values) -> Measured:
    """Without what is missing, and what only repeats the last value of a meter that is slower than the recorder."""
    known = np.isfinite(values)
    t_s, values = t_s[known], values[known]
    moves = np.abs(np.diff(values))
    resolution = float(moves[moves > 0].min()) if moves.any() else 0.0
    fresh = _fresh(t_s, moves, resolution)
    t_s, values = t_s[fresh], values[fresh]
    if len(t_s) > 1 and np.median(np.diff(t_s)) < 0.75 * STEP_S:
        _, slot, counts = np.unique(np.floor(t_s / STEP_S + 1e-6), return_inverse=True, return_counts=True)
        t_s, values = np.bincount(slot, t_s) / counts, np.bincount(slot, values) / counts
    if len(t_s) < 3:
        return Measured(t_s, values, np.inf, resolution, 0.0)
    noise = float(np.median(np.abs(np.diff(values, 2)))) / _SECOND_DIFFERENCE
    return Measured(t_s, values, float(np.median(np.diff(t_s))), resolution, noise)


def _fresh(t_s: Values, moves: Values, resolution: float) -> list[int] | slice:
    changes = np.flatnonzero(moves) + 1
    # A quick but coarse meter also repeats itself, but it moves one step at a time.
    leaps = moves[changes - 1][1:] > 1.5 * resolution
    if leaps.sum() < 3:
        return slice(None)
    refresh_s = float(np.quantile(np.diff(t_s[changes])[leaps], 0.25))
    if refresh_s < 1.5 * np.median(np.diff(t_s)):
        return slice(None)
    # A value that outlasts a refresh was measured again.
    kept, times = [0], t_s.tolist()
    for index, moved in enumerate(moves.tolist(), 1):
        if moved:
            kept.append(index)
        elif times[index] - times[kept[-1]] > 1.5 * refresh_s:
            kept.append(bisect_left(times, times[kept[-1]] + 0.99 * refresh_s))
    return kept
