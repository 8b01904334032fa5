"""The deficit that the frequency slope proves, given what has been shed and when.

Shedding cannot be taken back, so the answer is a lower bound: noise, doubt about when other buses' breakers opened
and doubt about inertia all count against it. It tightens as clean samples come in.
"""

import math
from dataclasses import dataclass

from controller.core.decide.ledger import Step
from controller.core.decide.swing import Swing
from controller.core.measure.series import Sample

# Samples in each fit. The first is the fewest that show their own scatter, and each is half as long again.
_WINDOWS = (5, 8, 12, 18, 26, 36)
# The bound is wrong about once in 160 fits, and then by little.
_SIGMAS = 2.5
# How far a datasheet's inertia may be out.
_INERTIA_DOUBT = 0.3
# A few samples can agree by chance, so no meter is taken for quieter than this, or than a third of its step.
_LEAST_NOISE_HZ = 0.003
_STEPS_PER_SIGMA = 3


@dataclass(slots=True)
class Moment:
    t: float
    hz: float
    deficit_kw: float
    """Net of what is off by ``t``, and of the load's response to frequency."""


def observe(samples: list[Sample], steps: list[Step], swing: Swing, step_hz: float) -> Moment | None:
    """Frequency and deficit at the last sample, from the longest window that agrees with all shorter ones."""
    if len(samples) < _WINDOWS[0]:
        return None
    end_t, end_hz = samples[-1]
    inertia = swing.inertia
    past = [step for step in steps if step.t < end_t]
    noise_hz = max(_LEAST_NOISE_HZ, step_hz / _STEPS_PER_SIGMA)
    best, low_kw, high_kw = None, -math.inf, math.inf
    sum_x = sum_y = sum_xx = sum_xy = sum_yy = area = 0.0
    later_t, later_hz = end_t, end_hz
    for count, (t, hz) in enumerate(reversed(samples), 1):
        # Take off all that is known to have bent the curve; what is left is a line of slope deficit / inertia.
        x = end_t - t
        area += (later_t - t) * ((hz + later_hz) / 2 - end_hz)
        later_t, later_hz = t, hz
        bent = swing.ramp_kw_s * x * x / 2 + swing.damping_kw_hz * area
        for step in past:
            if step.t > t:
                bent += step.kw * (step.t - t)
        y = hz - end_hz - bent / inertia
        sum_x, sum_y, sum_xx, sum_xy, sum_yy = sum_x + x, sum_y + y, sum_xx + x * x, sum_xy + x * y, sum_yy + y * y
        if count not in _WINDOWS:
            continue
        spread = sum_xx - sum_x * sum_x / count
        slope = (sum_xy - sum_x * sum_y / count) / spread
        scatter = max(sum_yy - sum_y * sum_y / count - slope * slope * spread, 0) / (count - 2)
        doubt_kw = _SIGMAS * inertia * max(math.sqrt(scatter), noise_hz) / math.sqrt(spread)
        doubt_kw += sum(_doubt_kw(step, t, end_t) for step in steps)
        least_kw, high_kw = inertia * slope - doubt_kw, min(high_kw, inertia * slope + doubt_kw)
        if least_kw > high_kw or inertia * slope + doubt_kw < low_kw:
            break
        if least_kw > low_kw:
            low_kw = least_kw
            best = Moment(end_t, end_hz + (sum_y - slope * sum_x) / count, least_kw)
    return best


def _doubt_kw(step: Step, start_t: float, end_t: float) -> float:
    """How far one step could throw the fit of a window."""
    span_s = end_t - start_t
    if step.t + step.doubt_s <= start_t or step.t - step.doubt_s >= end_t:
        return 0.0

    def weight(t: float) -> float:
        """The part of a least-squares slope that comes from before ``t``."""
        x = min(max((t - start_t) / span_s, 0), 1)
        return x * x * (3 - 2 * x)

    expected = weight(step.t)
    timing = max(weight(step.t + step.doubt_s) - expected, expected - weight(step.t - step.doubt_s))
    return step.kw * (timing + _INERTIA_DOUBT * expected)


def project(moment: Moment, to_t: float, steps: list[Step], swing: Swing) -> Moment:
    """Carry a moment forward to ``to_t``, with every step that it does not hold yet taken off the deficit."""
    span_s = to_t - moment.t
    coming = [step for step in steps if step.t >= moment.t]
    given_kw = min(swing.ramp_kw_s * span_s, swing.headroom_kw)
    energy = (moment.deficit_kw - given_kw / 2) * span_s - sum(step.kw * max(to_t - step.t, 0) for step in coming)
    fall_hz = energy / (swing.inertia + swing.damping_kw_hz * span_s / 2)
    deficit_kw = moment.deficit_kw - given_kw - swing.damping_kw_hz * fall_hz - sum(step.kw for step in coming)
    return Moment(to_t, moment.hz - fall_hz, deficit_kw)
