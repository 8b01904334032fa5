"""A grid-forming inverter settles within a few cycles, so all that a step test shows of it is its droop line."""

from dataclasses import dataclass

import numpy as np

from grid_models.errors import InputError
from hil.fitting.load_steps import Step
from hil.fitting.sampling import Measured
from hil.playback.channels import Values

_SETTLED_S = 0.5
# Near enough to the step that a slow return to nominal, or a drift with charge, has done little.
_WINDOW_S = 2.5
_LEAST_FALL_HZ = 0.02
_WORST_ERROR = 0.15


@dataclass(frozen=True)
class DroopLine:
    hz_per_kw: float
    t_s: Values
    hz: Values
    """The line's frequency at each of those times, which are the settled ones around each step."""
    rms_hz: float


def droop_line(steps: list[Step], hz: Measured, kw: Measured) -> DroopLine:
    blur_s = _SETTLED_S + max(hz.refresh_s, kw.refresh_s)
    parts = []
    for step, last_s in zip(steps, [-np.inf, *(step.t_s for step in steps)], strict=False):
        before = hz.t_s[hz.between(max(step.t_s - blur_s - _WINDOW_S, last_s + blur_s), step.t_s - blur_s)]
        after = hz.t_s[hz.between(step.t_s + blur_s, min(step.t_s + blur_s + _WINDOW_S, step.end_s - blur_s))]
        if len(before) and len(after):
            parts.append(np.r_[before, after])
    if not parts:
        raise InputError("no step has settled readings before and after it; hold each load for 5 s")
    t_s = np.concatenate(parts)
    rise_kw, rise_hz = (np.concatenate([each.at(t) - each.at(t).mean() for t in parts]) for each in (kw, hz))
    hz_per_kw = -float(rise_kw @ rise_hz / max(rise_kw @ rise_kw, 1e-9))
    fall_hz, errors_hz = hz_per_kw * float(np.ptp(rise_kw)), rise_hz + hz_per_kw * rise_kw
    rms_hz = float(np.sqrt(np.mean(errors_hz**2)))
    if abs(fall_hz) < max(_LEAST_FALL_HZ, 2 * hz.resolution):
        raise InputError(
            "frequency hardly moves with the load: the source was tied to the grid, or it is isochronous. A recording "
            "cannot tell which; if it is isochronous, write droop_percent = 0"
        )
    if fall_hz < 0:
        raise InputError("frequency rises when the power does; if the meter's sign is wrong, give --negate-power")
    if rms_hz > _WORST_ERROR * fall_hz:
        raise InputError(f"the fit is poor: frequency is {rms_hz:.3f} Hz RMS from a line that falls {fall_hz:.3f} Hz")
    order = np.argsort(t_s)
    return DroopLine(hz_per_kw, t_s[order], (hz.at(t_s) - errors_hz)[order], rms_hz)
