"""The physical limit: the least load that holds the safety threshold when it opens at the instant of the event."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

from controller.core.decide.choice import least_overshoot
from controller.core.plan import plan_of
from grid_models.plant.island import connected_buses, normally_open_lines
from grid_models.site.schema import Site
from hil.bench.bench import Bench
from hil.bench.faults import FORMS
from hil.bench.scenario import MAX_DURATION_S, Scenario

Breaker = tuple[str, str, float]
"""Bus, load and rated kW."""
Openings = dict[float, tuple[Breaker, ...]]
"""By the time of an upset: all that is open from then on."""
_PLANT_FAULTS = ("inertia", "ramp", "weak", "extra-load", "trip", "upstream", "open-line", "motor", "grid", "hand")
_RESOLUTION = 2e-4
_LONGEST_S = 30.0
_PAST_NADIR_HZ = 0.02
# Setpoints go by where frequency is heading this far on, so that it is back at nominal, not swinging, at a later upset.
_LEAD_S = 1.0


def plant_faults(faults: Iterable[str]) -> tuple[str, ...]:
    """Those that move the limit, since they befall the machines or the demand and not the scheme."""
    return tuple(fault for fault in faults if re.split("[=@]", fault.strip())[0] in _PLANT_FAULTS)


def physical_limit_kw(site: Site, scenario: Scenario) -> float:
    """Rated kW, lowest priority first and evenly from an island's buses; infinite if all that may go is too little.

    Sources that follow a setpoint are told at once to give all they have. A fault that upsets the plant at another time
    than the event is met in the same way, at its own instant and without foresight.
    """
    site = scenario.configure(site)
    scenario = replace(scenario, faults=plant_faults(scenario.faults))
    open_lines = normally_open_lines(site)
    return round(sum(_of_island(site, scenario, island) for island in connected_buses(site, open_lines)), 6)


def _of_island(site: Site, scenario: Scenario, island: Sequence[int]) -> float:
    faults, event_s = scenario.parsed_faults(site), Bench(site, scenario).event_s
    # Until an islanding the grid takes every upset.
    first_s = event_s if site.event == "island" else 0.0
    timed_s = {fault.at_s for fault in faults if FORMS[fault.kind].span != "run"}
    openings: Openings = {}
    for t_s in sorted({event_s} | {t_s for t_s in timed_s if first_s <= t_s < scenario.duration_s}):
        so_far = tuple(text for text, fault in zip(scenario.faults, faults, strict=True) if fault.at_s <= t_s)
        end_s = event_s if t_s < event_s else min(t_s + _LONGEST_S, MAX_DURATION_S)
        opened = _least(site, replace(scenario, faults=so_far, duration_s=end_s), island, openings, t_s)
        if opened is None:
            return math.inf
        openings[t_s] = opened
    return max(map(_rated_kw, openings.values()))


def _least(
    site: Site, scenario: Scenario, island: Sequence[int], earlier: Openings, t_s: float
) -> tuple[Breaker, ...] | None:
    grades = _sheddable(site, island)

    @cache
    def enough(opened: tuple[Breaker, ...]) -> bool:
        return _nadir_hz(site, scenario, island, earlier | {t_s: opened}) >= site.protection.safety_hz

    already = max(earlier.values(), key=_rated_kw, default=())
    low_kw, high_kw = _rated_kw(already), sum(map(_rated_kw, grades))
    if enough(already):
        return already
    if not enough(_cover(grades, high_kw)):
        return None
    while high_kw - low_kw > _RESOLUTION * site.load_kw:
        middle_kw = (low_kw + high_kw) / 2
        low_kw, high_kw = (low_kw, middle_kw) if enough(_cover(grades, middle_kw)) else (middle_kw, high_kw)
    return _cover(grades, high_kw)


def _rated_kw(breakers: Iterable[Breaker]) -> float:
    return sum((kw for _, _, kw in breakers), 0.0)


def _sheddable(site: Site, island: Sequence[int]) -> list[list[Breaker]]:
    """By grade, lowest priority first; within a grade, taking from each bus in turn."""
    grades: list[list[tuple[int, Breaker]]] = [[] for _ in range(site.grades)]
    for bus in (site.buses[number] for number in sorted(island)):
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


def _nadir_hz(site: Site, scenario: Scenario, island: Sequence[int], openings: Openings) -> float:
    bench = Bench(site, scenario)
    plant, last_s = bench.plant, max(openings)

    def now_hz() -> float:
        return min(plant.state.frequency_hz[bus] for bus in island)

    def nadir_hz() -> float:
        return min(plant.bus_nadir_hz[bus] for bus in island)

    bench.advance(min(openings) - plant.step_s)
    opened: set[Breaker] = set()
    for t_s, until_s in pairwise([*openings, scenario.duration_s]):
        for breaker in sorted(opened.symmetric_difference(openings[t_s])):
            plant.switch(breaker[0], breaker[1], breaker in opened)
        opened, before_hz, lowest_hz = set(openings[t_s]), math.inf, math.inf
        while plant.t_s < until_s - 1.5 * plant.step_s and nadir_hz() > site.protection.unsafe_hz - 0.5:
            hz = now_hz()
            short = hz + (hz - before_hz) * _LEAD_S / plant.step_s < site.nominal_hz
            for generator in site.generators:
                if generator.control == "setpoint":
                    plant.setpoint(generator.name, generator.limit_kw if short else generator.min_kw)
            bench.advance(plant.t_s + plant.step_s)
            before_hz, lowest_hz = hz, min(lowest_hz, now_hz())
            if t_s == last_s and now_hz() > lowest_hz + _PAST_NADIR_HZ:
                break
    return nadir_hz()
