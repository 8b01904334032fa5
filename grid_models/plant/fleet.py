"""What each source really is: the site's word, overruled by ``plant.generators``, and typical where both are silent."""

import math
from dataclasses import dataclass

from grid_models.errors import InputError
from grid_models.plant.generation import Source
from grid_models.plant.prime_movers import DroopRamp, PrimeMover, Tuning, prime_mover
from grid_models.site.equipment import Generator
from grid_models.site.governors import Degov1, Gast, Ggov1, Hygov, StandardGovernor, Tgov1
from grid_models.site.machines import Engine
from grid_models.site.plant_settings import TrueSource
from grid_models.site.schema import Site

START_SOC_PERCENT = 80.0
# Far enough out that max_kw and the overload curve are a typical machine's only ceiling.
_WIDE = 10.0


@dataclass(frozen=True, slots=True)
class Typical:
    governor: StandardGovernor
    starting_s: float
    """The least 2·H, on ``max_kw``, with which those gains are well damped. A lighter machine's are turned down in
    proportion, as they would be at its commissioning."""
    step_percent: float = math.inf
    turbo_lag_s: float = 3.0


TYPICAL: dict[Engine, Typical] = {
    "diesel": Typical(Degov1(model="DEGOV1", Tmax=_WIDE, TE=1), 3.0, step_percent=60, turbo_lag_s=1.5),
    "gas-engine": Typical(Ggov1(model="GGOV1", Vmax=_WIDE), 4.0, step_percent=30),
    "gas-turbine": Typical(Gast(model="GAST", AT=_WIDE, Vmax=_WIDE), 5.0),
    "steam-turbine": Typical(Tgov1(model="TGOV1", Vmax=_WIDE), 2.5),
    "hydro": Typical(Hygov(model="HYGOV", Gmax=_WIDE), 10.0),
}


def true_source(
    site: Site, bus: int, generator: Generator, step_s: float, inertia: float = 1.0, ramp: float = 1.0
) -> Source:
    """``inertia`` and ``ramp`` make the machine lighter and its governor weaker than it was tuned to be."""
    truth = site.plant.generators.get(generator.name) or TrueSource()
    if truth.inertia_s:
        generator = generator.model_copy(update={"inertia_s": truth.inertia_s})
    source = Source(
        generator,
        bus,
        generator.inertia_kw_s_hz(site.nominal_hz) * inertia,
        generator.ramp_kw_s * ramp,
        generator.min_kw,
        generator.limit_kw,
        droop=true_droop(generator, truth),
    )
    if generator.kwh:
        percent = START_SOC_PERCENT if truth.soc_percent is None else truth.soc_percent
        source.stored_kwh = generator.kwh * percent / 100
    source.mover = mover = _mover(generator, truth, source.droop, step_s, ramp)
    if mover:
        least_kw, most_kw = (share * generator.limit_kw for share in mover.lasting)
        source.low_kw, source.high_kw = max(source.low_kw, least_kw), min(source.high_kw, most_kw)
        if source.low_kw > source.high_kw:
            raise InputError(f"generator {generator.name!r}: its governor's limits leave nothing of min_kw to max_kw")
    return source


def true_droop(generator: Generator, truth: TrueSource) -> float:
    if truth.droop_percent is not None:
        return truth.droop_percent / 100
    return truth.governor.droop_pu if truth.governor and generator.droop_percent is None else generator.droop_pu


def _mover(generator: Generator, truth: TrueSource, droop: float, step_s: float, ramp: float) -> PrimeMover | None:
    engine = truth.engine or generator.engine
    typical = TYPICAL[engine] if engine else None
    model = truth.governor or (None if truth.engine else generator.governor)
    base_kw, gain = generator.limit_kw, ramp
    if model is None and typical:
        model = typical.governor
        starting_s = typical.starting_s
        if isinstance(model, Gast | Tgov1) and droop:
            starting_s *= model.R / droop  # Their gain is 1 / droop.
        gain *= min(2 * generator.inertia_constant_s * generator.kva / base_kw / starting_s, 1.0)
    if model is None and generator.response and not generator.ramp_kw_s:
        raise InputError(
            f"generator {generator.name!r}: the test plant does not read response; give the generator an engine, or "
            f"give [plant.generators.{generator.name}] an engine or governor"
        )
    if model is None and not (droop and generator.control == "governor"):
        return None
    step_percent = truth.step_percent or generator.step_percent or (typical.step_percent if typical else math.inf)
    tuning = Tuning(
        droop,
        step_s,
        # With no min_kw an engine may brake, as far as its model lets it.
        least=generator.min_kw / base_kw or -math.inf,
        most=generator.peak_kw / base_kw,
        air_margin=step_percent / 100 * (ramp or 1.0),
        turbo_lag_s=truth.turbo_lag_s or (typical or TYPICAL["diesel"]).turbo_lag_s,
        gain=gain,
        pace=ramp,
    )
    return prime_mover(model, tuning) if model else DroopRamp(generator.ramp_kw_s / base_kw, tuning)
