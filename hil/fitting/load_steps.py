"""The steps of load in a recording, and the stretches around them that start from a steady machine."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import median_filter

from hil.fitting.sampling import STEP_S, Measured

LEAST_SHARE = 0.02
"""Of ``max_kw``: a smaller change is not taken for a step."""
# A change that takes much longer than this is a drift, which the governor simply follows.
_RISE_S = 1.0
_LEAD_IN_S = 2.0
_LEAST_LEAD_IN_S = 0.1
# Even a water turbine is past its nadir by the first, and has all but settled by the second.
_NADIR_S = 12.0
_SETTLING_S = 30.0
# Frequency is steady enough to start from if it has lately moved by less than this share of the dip that follows.
_STEADY_SHARE = 0.15
# Frequency has turned if it gets no lower for this multiple of the time that it took to the nadir.
_TURNED = 1.25
_TRADED_SHARE = 0.25
_GAP_REFRESHES = 4
# The grid's own frequency wanders by about this much in a few seconds.
_GRID_WANDER_HZ = 0.05


@dataclass(frozen=True)
class Step:
    t_s: float
    before_kw: float
    kw: float
    """Negative for load that went off."""
    before_hz: float
    dip_hz: float
    """How far frequency moved against the load."""
    nadir_s: float
    """From the step."""
    end_s: float
    """The next step, a gap, or the end of the recording."""
    steady: bool
    """Whether the machine was at rest before it."""
    backwards: bool
    """Whether frequency moved with the power instead."""

    @property
    def turned(self) -> bool:
        """Whether frequency was seen to stop running away."""
        return self.end_s - self.t_s > max(_TURNED * self.nadir_s, _RISE_S)

    @property
    def taken(self) -> bool:
        return self.kw > 0 and self.turned and not self.backwards


@dataclass
class Stretch:
    from_s: float
    to_s: float
    steps: list[Step] = field(default_factory=list)


def answered(step: Step, hz: Measured) -> bool:
    return not step.backwards and step.dip_hz >= _faintest_hz(hz)


def _faintest_hz(hz: Measured) -> float:
    """The least movement of frequency that is an answer to a step."""
    return max(6 * hz.noise, 1.5 * hz.resolution, _GRID_WANDER_HZ)


def find_steps(hz: Measured, kw: Measured, base_kw: float) -> list[Step]:
    steps: list[Step] = []
    gaps = np.flatnonzero(np.diff(hz.t_s) > max(_GAP_REFRESHES * hz.refresh_s, _RISE_S))
    for from_s, to_s in np.c_[hz.t_s[np.r_[0, gaps + 1]], hz.t_s[np.r_[gaps, -1]]].tolist():
        edges = _edges(kw, from_s, to_s, max(LEAST_SHARE * base_kw, 4 * kw.noise))
        while edges:
            t_s, sign = edges.pop(0)
            step = _step(hz, kw, from_s, t_s, edges[0][0] if edges else to_s, sign)
            # What changes before frequency has turned, such as load that is shed, is part of the same disturbance.
            while edges and not (step and step.turned):
                del edges[0]
                step = _step(hz, kw, from_s, t_s, edges[0][0] if edges else to_s, sign)
            if step and steps and _follows_from(step, steps[-1]):
                steps[-1] = replace(steps[-1], end_s=step.end_s)
            elif step:
                steps.append(step)
    return steps


def stretches(steps: list[Step], hz: Measured) -> list[Stretch]:
    """Steps that frequency did not answer are left out, as when the set was loaded beside the grid."""
    found: list[Stretch] = []
    for step in steps:
        follows = bool(found) and found[-1].to_s >= step.t_s
        if step.steady and not answered(step, hz):
            continue
        if not follows:
            if not step.steady:
                continue
            found.append(Stretch(step.t_s, step.t_s))
        found[-1].steps.append(step)
        found[-1].to_s = step.end_s if step.end_s < step.t_s + 1.5 * _SETTLING_S else step.t_s + _SETTLING_S
    for stretch in found:
        stretch.from_s -= _LEAST_LEAD_IN_S
    return found


def _follows_from(step: Step, last: Step) -> bool:
    """After a step, machines in parallel go on trading a little load."""
    soon = last.end_s == step.t_s < last.t_s + _NADIR_S
    return soon and abs(step.kw) < _TRADED_SHARE * abs(last.kw) and (not step.steady or step.backwards)


def _edges(kw: Measured, from_s: float, to_s: float, least_kw: float) -> list[tuple[float, int]]:
    """When each change began, and which way it went."""
    t_s = np.arange(from_s, to_s, STEP_S)
    level = median_filter(kw.at(t_s), 5, mode="nearest")
    span = round(max(_RISE_S, 2 * kw.refresh_s) / STEP_S)
    change = level[np.minimum(np.arange(len(level)) + span, len(level) - 1)] - level
    edges = []
    for sign in (1, -1):
        # With hysteresis, so that noise does not cut one change into several.
        bounds = np.flatnonzero(np.diff(np.r_[False, sign * change > least_kw / 2, False]))
        for first, last in bounds.reshape(-1, 2).tolist():
            if (sign * change[first:last]).max() < least_kw:
                continue
            course = sign * level[first : last + span]
            course = course[: int(np.argmax(course)) + 1]
            course = course - np.median(course[: max(min(span, len(course)) // 2, 1)])
            half = int(np.argmax(course > course[-1] / 2))
            if len(quiet := np.flatnonzero(course[:half] < course[-1] / 10)):
                edges.append((float(t_s[first + quiet[-1]]), sign))
    return sorted(set(edges))


def _step(hz: Measured, kw: Measured, from_s: float, t_s: float, end_s: float, sign: int) -> Step | None:
    lead_in_s = max(t_s - max(_LEAD_IN_S, 3 * hz.refresh_s), from_s)
    before, after = hz.values[hz.between(lead_in_s, t_s + 1e-6)], hz.between(t_s, min(end_s, t_s + _NADIR_S))
    if not len(before) or after.start == after.stop:
        return None
    before_hz = float(np.median(before))
    fall = sign * (before_hz - median_filter(hz.values[after], 3 if hz.refresh_s < 0.1 else 1, mode="nearest"))
    dip_hz = float(fall.max())
    nadir_s = float(hz.t_s[after][np.argmax(fall >= dip_hz - 2 * hz.noise)]) - t_s
    before_kw = float(np.median(kw.at(np.arange(lead_in_s, t_s + STEP_S / 2, STEP_S))))
    until_s = min(t_s + max(_TURNED * nadir_s, 3 * kw.refresh_s, _RISE_S), end_s)
    carried = sign * (kw.at(np.linspace(t_s + kw.refresh_s, until_s, 100)) - before_kw)
    moved_hz = float(np.abs(fall).max())
    stirring_hz = float(np.ptp(np.quantile(before, (0.1, 0.9))))
    steady = t_s - from_s >= _LEAST_LEAD_IN_S and stirring_hz < max(_STEADY_SHARE * moved_hz, _faintest_hz(hz))
    backwards = moved_hz > _faintest_hz(hz) and fall[np.argmax(np.abs(fall) > moved_hz / 2)] < 0
    # A load that was shed before the machine had caught up was not taken.
    size_kw = sign * float(min(np.median(carried), np.median(carried[-20:])))
    return Step(t_s, before_kw, size_kw, before_hz, dip_hz, nadir_s, end_s, steady, bool(backwards))
