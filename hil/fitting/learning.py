"""One recording in, one source's keys for the site file out; or the reason why it shows too little."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grid_models.errors import InputError
from grid_models.site.equipment import Generator
from grid_models.site.machines import Response
from grid_models.site.schema import Site
from hil.fitting.caution import cautious
from hil.fitting.comparison import Comparison
from hil.fitting.load_steps import find_steps, stretches
from hil.fitting.matching import best_match
from hil.fitting.sampling import measured

_ROUGH_STRIDE = 3
# Less droop than this is an isochronous governor that had not quite settled.
_LEAST_DROOP = 0.005


@dataclass(frozen=True)
class Learnt:
    keys: dict[str, Any]
    """The generator's keys that change."""
    rms_hz: float
    largest_step_kw: float


def learn(site: Site, generator_name: str, t_s: ArrayLike, hz: ArrayLike, kw: ArrayLike) -> Learnt:
    generator = find_generator(site, generator_name)
    base_kw, times = generator.limit_kw, np.asarray(t_s, float)
    frequency = measured(times, np.asarray(hz, float), held=True)
    power = measured(times, np.asarray(kw, float), held=True)
    found = stretches(find_steps(frequency, power, base_kw), frequency)
    fine, rough = (Comparison(found, frequency, power, base_kw, site.nominal_hz, n) for n in (1, _ROUGH_STRIDE))
    least, most = generator.min_kw / base_kw, generator.peak_kw / base_kw
    match = best_match(fine, rough, generator.droop_pu, least, most, 0.3)
    rotor = match.rotor
    droop = rotor.model.droop if rotor.model.droop >= _LEAST_DROOP else 0.0
    rotor = cautious(match, fine, replace(rotor, model=replace(rotor.model, droop=droop, least=least, most=most)))
    rms_hz = float(np.sqrt(np.mean((fine.shown(fine.speeds(match.rotor), match.meter) - fine.hz) ** 2)))
    largest_kw = max(step.kw for step in fine.steps)
    figures = {"tested_kw": largest_kw, "rms_hz": rms_hz}
    response = {key: _rounded(figures.get(key) or getattr(rotor.model, key)) for key in Response.model_fields}
    keys = {
        "inertia_s": _rounded(rotor.starting_s / 2 * base_kw / generator.kva),
        "droop_percent": _rounded(100 * droop),
        "response": response,
    }
    return Learnt(keys, rms_hz, largest_kw)


def find_generator(site: Site, name: str) -> Generator:
    for generator in site.generators:
        if generator.name == name:
            return generator
    names = ", ".join(generator.name for generator in site.generators[:12]) + ", ..." * (len(site.generators) > 12)
    raise InputError(f"site {site.name!r} has no generator {name!r}; its generators are {names}")


def _rounded(value: float) -> float:
    return round(float(f"{value:.4g}"), 4) + 0.0
