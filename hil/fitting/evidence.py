"""Whether a recording shows enough to learn from. Each refusal says what is lacking, and what to do."""

import numpy as np

from grid_models.errors import InputError
from grid_models.site.equipment import Generator
from hil.fitting.load_steps import LEAST_SHARE, Step, Stretch, answered, find_steps, stretches
from hil.fitting.sampling import Measured

LEAST_STEP_SHARE = 0.08
"""A smaller step tells less about an emergency than a preset does."""
MAX_SPAN_S = 86_400
MAX_STEPS = 30
_LEAST_READINGS = 10
_LEAST_AFTER_S = 3.0
_SLOWEST_REFRESH_S = 1.2
# With fewer readings on the way down, a light machine with a quick governor looks like a heavy one with a slow one.
_READINGS_TO_NADIR = 2.5
_RESOLUTIONS_IN_DIP = 6
_NOISES_IN_DIP = 15
# No set gives this much more than its rating for long.
_BEYOND_RATING = 1.3


def usable_steps(generator: Generator, hz: Measured, kw: Measured) -> list[Step]:
    """The steps of a recording that is plausibly this source's."""
    if min(len(hz.t_s), len(kw.t_s)) < _LEAST_READINGS:
        raise InputError(f"it has fewer than {_LEAST_READINGS} readings of frequency and power")
    if hz.t_s[-1] - hz.t_s[0] > MAX_SPAN_S:
        raise InputError(f"it is longer than the limit of {MAX_SPAN_S // 3600} hours; cut out the test")
    _check_power(generator, kw)
    for what, meter in (("frequency", hz), ("power", kw)):
        if meter.refresh_s > _SLOWEST_REFRESH_S:
            raise InputError(
                f"the meter is too slow: it gives {what} every {meter.refresh_s:.3g} s, and a machine answers a step "
                "within a few seconds; record ten or more readings a second"
            )
    steps = find_steps(hz, kw, generator.limit_kw)
    if not steps:
        raise InputError(
            f"it shows no step of load: power never changes by {LEAST_SHARE * generator.limit_kw:.3g} kW "
            f"({LEAST_SHARE:.0%} of max_kw) within a second or two, after the first readings"
        )
    largest = max(steps, key=lambda step: abs(step.kw))
    if abs(largest.kw) < LEAST_STEP_SHARE * generator.limit_kw:
        raise _too_small(generator, abs(largest.kw))
    return steps


def usable_stretches(generator: Generator, steps: list[Step], hz: Measured, kw: Measured) -> list[Stretch]:
    """The parts in which a machine is seen to take a fair step, from rest to past the nadir."""
    least_kw = LEAST_STEP_SHARE * generator.limit_kw
    fair = [step for step in steps if abs(step.kw) >= least_kw]
    if sum(step.backwards for step in fair) > len(fair) / 2:
        raise InputError(
            "frequency rises when the power does. Either the power has the wrong sign (--negate-power), or this source "
            "was not the one that met the steps of load"
        )
    if not any(answered(step, hz) for step in fair):
        step = max(fair, key=lambda step: abs(step.kw))
        raise InputError(
            f"frequency hardly moves ({max(step.dip_hz, 0):.2f} Hz) in a step of {abs(step.kw):.0f} kW: the source was "
            "tied to the grid, or the meter is stuck or too coarse; record it in an island"
        )
    found = stretches(steps, hz)
    if not found:
        raise InputError("no step starts from a steady frequency; record two quiet seconds before the first")
    kept = [step for stretch in found for step in stretch.steps]
    if len(kept) > MAX_STEPS:
        raise InputError(f"it has {len(kept)} steps, more than the limit of {MAX_STEPS}; cut out the largest")
    on = [step for step in kept if step.kw > 0]
    if not on:
        raise InputError("it shows only load going off, which does not tell what the machine can take on")
    if (most_kw := max(step.kw for step in on)) < least_kw:
        raise _too_small(generator, most_kw)
    followed = [step for stretch in found for step in stretch.steps if stretch.to_s - step.t_s >= _LEAST_AFTER_S]
    taken = [step for step in followed if step.taken and step.kw >= least_kw]
    if not taken:
        raise InputError(
            f"no step is followed for {_LEAST_AFTER_S:g} s, and until frequency has stopped falling; hold each for "
            "15 s, at a load that the machine can carry"
        )
    _check_meters(max(taken, key=lambda step: step.kw), hz, kw)
    return found


def _check_power(generator: Generator, kw: Measured) -> None:
    low_kw, high_kw = np.quantile(kw.values, (0.02, 0.98)).tolist()
    rating = f"generator {generator.name!r} has a max_kw of {generator.limit_kw:g}"
    size_kw = max(high_kw, -low_kw)
    most_kw = _BEYOND_RATING * max(generator.peak_kw, generator.kva)
    if size_kw > most_kw or np.abs(kw.values).max() < LEAST_SHARE * generator.limit_kw:
        raise InputError(
            f"its power reaches {size_kw:.4g} kW, but {rating}: the unit is wrong (--power-unit), or it is another "
            "source's (--power-column)"
        )
    if low_kw < generator.min_kw - LEAST_STEP_SHARE * generator.limit_kw and -low_kw > high_kw:
        raise InputError(f"its power is negative, down to {low_kw:.4g} kW; if the meter's sign is, give --negate-power")


def _check_meters(step: Step, hz: Measured, kw: Measured) -> None:
    what, refresh_s = ("power", kw.refresh_s) if kw.refresh_s > 1.1 * hz.refresh_s else ("frequency", hz.refresh_s)
    if step.nadir_s < _READINGS_TO_NADIR * refresh_s:
        raise InputError(
            f"the meter is too slow for this machine: it gives {what} every {1000 * refresh_s:.0f} ms, and the nadir "
            f"comes within {step.nadir_s:.1f} s; record 20 or more readings a second"
        )
    if step.dip_hz < max(_RESOLUTIONS_IN_DIP * hz.resolution, _NOISES_IN_DIP * hz.noise):
        raise InputError(
            f"the dip of {step.dip_hz:.2f} Hz is too small for a meter that is good to "
            f"{max(hz.resolution, hz.noise):.2g} Hz; take a larger step, or use a finer meter"
        )


def _too_small(generator: Generator, step_kw: float) -> InputError:
    return InputError(
        f"its largest lasting step, of {step_kw:.3g} kW, is too small: it takes "
        f"{LEAST_STEP_SHARE * generator.limit_kw:.4g} kW ({LEAST_STEP_SHARE:.0%} of max_kw), and better one as large "
        "as the machine will meet"
    )
