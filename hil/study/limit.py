"""The physical limit: the least load that holds the safety threshold when it opens at the instant of the event."""

import math
from functools import cache

from controller.core.decide.choice import least_overshoot
from controller.core.plan import plan_of
from grid_models.site.schema import Site
from hil.bench.bench import faulted_plant
from hil.bench.scenario import Scenario

Breaker = tuple[str, str, float]
"""Bus, load and rated kW."""
PLANT_FAULTS = ("inertia=", "ramp=", "weak=")
"""The faults that move the limit, since they change the machines and not the scheme."""
_RESOLUTION = 2e-4
_SETTLE_S = 0.1
_LONGEST_S = 30.0
_PAST_NADIR_HZ = 0.02


def physical_limit_kw(site: Site, scenario: Scenario) -> float:
    """Rated kW, taken lowest priority first and evenly from all buses; infinite if all that may go is too little.

    Sources that follow a setpoint are told at once to give all they have. Of the scenario's faults only those that
    shape the plant from the start count: see ``PLANT_FAULTS``.
    """
    site = scenario.configure(site)
    grades = _sheddable(site)

    @cache
    def enough(opened: tuple[Breaker, ...]) -> bool:
        return _nadir_hz(site, scenario, opened) >= site.protection.safety_hz

    low_kw, high_kw = 0.0, sum(kw for grade in grades for _, _, kw in grade)
    if enough(()):
        return 0.0
    if not enough(_cover(grades, high_kw)):
        return math.inf
    while high_kw - low_kw > _RESOLUTION * site.load_kw:
        middle_kw = (low_kw + high_kw) / 2
        low_kw, high_kw = (low_kw, middle_kw) if enough(_cover(grades, middle_kw)) else (middle_kw, high_kw)
    return round(sum(kw for _, _, kw in _cover(grades, high_kw)), 6)


def _sheddable(site: Site) -> list[list[Breaker]]:
    """By grade, lowest priority first; within a grade, taking from each bus in turn."""
    grades: list[list[tuple[int, Breaker]]] = [[] for _ in range(site.grades)]
    for bus in site.buses:
        for grade, loads in enumerate(grades, 1):
            blocks = [load for load in bus.blocks if load.grade == grade and plan_of(site).sheddable(load)]
            loads += [(place, (bus.name, load.name, load.kw)) for place, load in enumerate(blocks)]
    return [[breaker for _, breaker in sorted(loads)] for loads in reversed(grades)]


def _cover(grades: list[list[Breaker]], need_kw: float) -> tuple[Breaker, ...]:
    chosen: list[Breaker] = []
    for loads in grades:
        sizes_kw = [kw for _, _, kw in loads]
        chosen += [loads[n] for n in least_overshoot(sizes_kw, need_kw + 1e-9)]
        need_kw -= sum(sizes_kw) + 1e-6
    return tuple(chosen)


def _nadir_hz(site: Site, scenario: Scenario, opened: tuple[Breaker, ...]) -> float:
    plant = faulted_plant(site, scenario)
    while plant.t_s < _SETTLE_S:
        plant.step()
    plant.disturb()
    for bus, load, _ in opened:
        plant.switch(bus, load, False)
    for generator in site.generators:
        if generator.control == "setpoint":
            plant.setpoint(generator.name, generator.limit_kw)
    while plant.t_s < _LONGEST_S and plant.nadir_hz > site.protection.unsafe_hz - 0.5:
        plant.step()
        if plant.frequency_hz > plant.nadir_hz + _PAST_NADIR_HZ:
            break
    return plant.nadir_hz
