"""One recording in, one source's keys for the site file out; or the reason why it shows too little."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controller.core.decide.machines.governor import Model
from grid_models.errors import InputError
from grid_models.site.equipment import Generator
from grid_models.site.machines import Response
from grid_models.site.schema import Site
from hil.fitting.caution import cautious
from hil.fitting.comparison import Comparison
from hil.fitting.droop_line import droop_line
from hil.fitting.evidence import usable_steps, usable_stretches
from hil.fitting.load_steps import Step
from hil.fitting.lone_machine import Rotor
from hil.fitting.matching import best_match
from hil.fitting.sampling import Measured, measured
from hil.playback.channels import Values

_ROUGH_STRIDE = 3
# As a share of a dip. The standard governor models come within a third of this.
_WORST_ERROR = 0.08
# Likewise, but over the whole recording, where the recoveries count in full.
_WORST_RMS = 0.15
# No machine has an inertia constant outside these, so the recording is of something else.
_INERTIA_S = (0.12, 25.0)
# The least step that makers allow any engine. A model that is held below it costs load for nothing.
_USUAL_STEP_SHARE = 0.25
_INERTIA_SURPRISE = 1.5
# A machine that recovered from a load had something in hand, whatever the site file says.
_IN_HAND = 1.08
_SAME_CEILING = 0.96


@dataclass(frozen=True)
class Learnt:
    keys: dict[str, Any]
    """The generator's keys that change."""
    rms_hz: float
    """Between the recording and the model that fits it best."""
    largest_step_kw: float
    """The largest step that the source was seen to take."""
    margin: float
    """The share by which the gains in ``keys`` are below the best fit's."""
    steps: list[Step]
    frequency: Measured
    power: Measured
    t_s: Values
    """The readings that were used."""
    model_hz: Values
    """What the model in ``keys`` gives at each."""
    notes: list[str]


def learn(site: Site, generator_name: str, t_s: ArrayLike, hz: ArrayLike, kw: ArrayLike) -> Learnt:
    """From the source's frequency and electrical power, either of which is NaN at a time when it was not read.

    Raises InputError, with a sentence about the recording, if that shows too little.
    """
    generator = learnable(site, generator_name)
    times, order = np.asarray(t_s, float), np.argsort(t_s, kind="stable")
    frequency, power = (measured(times[order], np.asarray(values, float)[order]) for values in (hz, kw))
    steps = usable_steps(generator, frequency, power)
    return (_inverter if generator.grid_forming else _machine)(site, generator, steps, frequency, power)


def learnable(site: Site, name: str | None) -> Generator:
    """The source of that name or, with none, the only one that could be meant."""
    able = [g for g in site.generators if g.grid_forming or (g.kind, g.control) == ("rotating", "governor")]
    able = [generator for generator in able if generator.limit_kw > 0]
    chosen = [generator for generator in able if name in (None, generator.name)]
    if len(chosen) == 1:
        return chosen[0]
    names = ", ".join(generator.name for generator in able[:12]) + ", ..." * (len(able) > 12) or "none"
    if name is None:
        raise InputError(f"give --generator NAME; the sources of site {site.name!r} that can be learnt are: {names}")
    if name not in (generator.name for generator in site.generators):
        raise InputError(f"site {site.name!r} has no generator {name!r}; those that can be learnt are: {names}")
    raise InputError(
        f"generator {name!r} does not regulate frequency, by the site file, so it has no response to learn; if it "
        'does, give it an engine, control = "governor" or grid_forming = true'
    )


def _machine(site: Site, generator: Generator, steps: list[Step], hz: Measured, kw: Measured) -> Learnt:
    base_kw, found = generator.limit_kw, usable_stretches(generator, steps, hz, kw)
    fine, rough = (Comparison(found, hz, kw, base_kw, site.nominal_hz, stride) for stride in (1, _ROUGH_STRIDE))
    least, most = generator.min_kw / base_kw, generator.peak_kw / base_kw
    top = max(step.before_kw + max(step.kw, 0) for step in fine.steps) / base_kw
    told = Model(0, droop=generator.droop_pu, least=least, most=max(most, _IN_HAND * top))
    match = best_match(fine, rough, Rotor(told, 2 * generator.inertia_s * generator.kva / base_kw))
    errors_hz = fine.shown(fine.speeds(match.rotor), match.meter) - fine.hz
    rms_hz = float(np.sqrt(np.mean(errors_hz**2)))
    inertia_s = match.rotor.starting_s / 2 * base_kw / generator.kva
    astray = rms_hz > _WORST_RMS * max(step.dip_hz for step in fine.steps)
    if astray or match.error > _WORST_ERROR or not _INERTIA_S[0] < inertia_s < _INERTIA_S[1]:
        raise InputError(
            f"the fit is poor: the best model, with an inertia_s of {inertia_s:.2g}, is {rms_hz:.2f} Hz RMS from it, "
            f"and furthest at {fine.t_s[np.argmax(np.abs(errors_hz))]:.1f} s. Check that the power is this source's "
            "own, that it was in an island, and that nobody moved its setpoint"
        )
    # Only what the controller will be told: its limits are the site file's, whatever the fit made of them.
    learnt = {key: getattr(match.rotor.model, key) for key in Model.__slots__ if key in Response.model_fields}
    model = Model(**learnt, droop=match.rotor.model.droop, least=least, most=most)
    rotor, margin = cautious(match, fine, replace(match.rotor, model=model))
    largest_kw = max(step.kw for step in fine.steps if step.taken)
    figures = {"tested_kw": largest_kw, "rms_hz": rms_hz}
    response = {key: getattr(rotor.model, key) for key in learnt} | figures
    keys = {
        "inertia_s": _rounded(inertia_s),
        "droop_percent": _droop_percent(rotor.model.droop),
        "response": {key: _rounded(value) for key, value in response.items() if np.isfinite(value)},
    }
    notes = []
    if left := len(steps) - len(fine.steps):
        notes.append(f"Steps left out, since frequency was not at rest before them or did not answer: {left}.")
    if largest_kw < 0.95 * _USUAL_STEP_SHARE * base_kw:
        notes.append(f"The largest step is only {largest_kw / base_kw:.0%} of max_kw. A larger one may save load.")
    if (ceiling := match.rotor.model.most) < _SAME_CEILING * most:
        notes.append(f"It seems to give {ceiling * base_kw:.0f} kW at most. If so, lower max_kw and fit again.")
    if top > 1.02 * most:
        notes.append(f"It gave {top * base_kw:.0f} kW, but the controller counts on {most * base_kw:g} at most.")
    if generator.inertia_s and not 1 / _INERTIA_SURPRISE < inertia_s / generator.inertia_s < _INERTIA_SURPRISE:
        notes.append(f"The site had an inertia_s of {generator.inertia_s:g}. Check kva, and the scale of the power.")
    model_hz = fine.shown(fine.speeds(rotor), match.meter)
    return Learnt(keys, rms_hz, largest_kw, margin, fine.steps, hz, kw, fine.t_s, model_hz, notes)


def _inverter(site: Site, generator: Generator, steps: list[Step], hz: Measured, kw: Measured) -> Learnt:
    line = droop_line(steps, hz, kw)
    keys = {"droop_percent": _droop_percent(line.hz_per_kw * generator.limit_kw / site.nominal_hz)}
    notes = ["Only its droop is learnt. Its overload curve comes from the datasheet."]
    largest_kw = max(0.0, *(step.kw for step in steps))
    return Learnt(keys, line.rms_hz, largest_kw, 0.0, steps, hz, kw, line.t_s, line.hz, notes)


def _droop_percent(droop: float) -> float:
    return max(round(100 * droop, 2), 0.1) if droop else 0.0  # The site file has nothing between 0 and 0.1.


def _rounded(value: float) -> float:
    return round(float(f"{value:.4g}"), 4) + 0.0
