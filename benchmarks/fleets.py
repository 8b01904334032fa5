"""Random real sites whose machines were learnt from a step test, and the least that an event there could cost."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from benchmarks.common import in_parallel
from benchmarks.fitting import LEVELS
from controller.core.decide.choice import least_overshoot
from grid_models.errors import InputError
from grid_models.plant.island import connected_buses, normally_open_lines
from grid_models.plant.load_bank import step_test
from grid_models.plant.open_loop import excursion
from grid_models.site.schema import Site
from hil.bench.scenario import EVENT_S, Scenario
from hil.campaign.real_sites import real_site
from hil.fitting import learn, with_learnt
from hil.virtual.simulation import simulate

SITES = 40
"""The controller was developed on so many sites. As many more, from this seed on, are kept for measuring alone."""
SHARES = (0.25, 0.4, 0.55)
"""Of the load, that each site loses."""
EVENT_LASTS_S = 12.0
# A gas engine or a water turbine stalls under the usual test's steps, so it is given these.
_GENTLE_LEVELS = (0.3, 0.4, 0.55, 0.3, 0.55, 0.8)

Lessons = dict[str, dict[str, Any]]
"""The keys of the site file, by generator."""
Breaker = tuple[str, str, int, float]
"""Bus, load, grade and rated kW."""


@dataclass(frozen=True)
class Outcome:
    shed_kw: float
    below_safety_hz: float
    above_unsafe_hz: float
    peak_percent: float
    lost_a_source: bool


def lessons(seed: int) -> Lessons:
    """What ``fit`` makes of one noisy load-bank test of each engine of a random site."""
    site, found = real_site(seed), {}
    for generator in [each for each in site.generators if each.engine]:
        try:
            rows = step_test(site, generator.name, LEVELS, seed=seed)
        except InputError:
            rows = step_test(site, generator.name, _GENTLE_LEVELS, seed=seed)
        found[generator.name] = learn(site, generator.name, *np.array(rows).T).keys
    return found


@cache
def all_lessons(first: int = 0) -> list[Lessons]:
    return in_parallel(lessons, zip(range(first, first + SITES)))


def taught(site: Site, learnt: Lessons) -> Site:
    for name, keys in learnt.items():
        site = with_learnt(site, name, keys)
    return site


def outcome(site: Site, seed: int, *faults: str) -> Outcome:
    scenario = Scenario(seed=seed, duration_s=EVENT_S + EVENT_LASTS_S, faults=faults)
    summary, protection = simulate(site, scenario).summary, site.protection
    return Outcome(
        summary["shed_kw"],
        protection.safety_hz - summary["nadir_hz"],
        summary["nadir_hz"] - protection.unsafe_hz,
        100 * (summary["peak_hz"] / site.nominal_hz - 1),
        bool(summary["blackout"] or summary["tripped_sources"]),
    )


def _earliest_s(site: Site) -> float:
    """Until contacts can part: the quickest device shows the event, half a refresh and half a poll later on average."""
    timing = site.timing
    status_s = timing.status_delay_s + (timing.status_refresh_s + timing.status_poll_s) / 2
    return status_s + timing.breaker_ms / 1000


def unaided_hz(site: Site) -> float:
    found = excursion(site, duration_s=EVENT_LASTS_S, give_up_hz=site.protection.unsafe_hz)
    return 0.0 if found.trips or found.blackout else found.nadir_hz


def least_kw(site: Site) -> float:
    """The least whole loads, lowest priority first, that hold the safety threshold if they open at the earliest.

    Each island is held by its own loads. Infinite if nothing holds one.
    """
    open_lines = normally_open_lines(site)
    return sum(_least_in_island_kw(site, island) for island in connected_buses(site, open_lines))


def _least_in_island_kw(site: Site, island: list[int]) -> float:
    floor_hz, after_s = site.protection.safety_hz, _earliest_s(site)
    buses = [site.buses[number] for number in island]
    sources = {generator.name for bus in buses for generator in bus.generators}
    loads = [(bus.name, x.name, x.grade, x.kw) for bus in buses for x in bus.blocks if x.grade > 1]
    choices = sorted(sorted({by_priority(loads, kw) for kw in range(math.ceil(_kw(tuple(loads))) + 1)}), key=_kw)
    # Another island's fall must not cut this one's run short.
    give_up_hz = floor_hz if len(buses) == len(site.buses) else 0.0

    @cache
    def holds(chosen: tuple[Breaker, ...]) -> bool:
        opened = [(bus, name) for bus, name, _, _ in chosen]
        found = excursion(site, opened, after_s, duration_s=EVENT_LASTS_S, give_up_hz=give_up_hz)
        too_much = found.peak_hz >= site.unsafe_high_hz
        lost = any(trip.source in sources for trip in found.trips) if found.trips else found.blackout
        return too_much or (min(found.bus_nadir_hz[number] for number in island) >= floor_hz and not lost)

    place = 0 if holds(()) else bisect_left(choices, True, key=holds)
    return _kw(choices[place]) if place < len(choices) else math.inf


def by_priority(loads: list[Breaker], need_kw: float) -> tuple[Breaker, ...]:
    chosen: list[Breaker] = []
    for grade in sorted({load[2] for load in loads}, reverse=True):
        if need_kw > _kw(tuple(chosen)):
            of_grade = [load for load in loads if load[2] == grade]
            picked = least_overshoot([load[3] for load in of_grade], need_kw - _kw(tuple(chosen)))
            chosen += [of_grade[n] for n in picked]
    return tuple(sorted(chosen))


def _kw(chosen: tuple[Breaker, ...]) -> float:
    return sum(load[3] for load in chosen)
