"""Random sites under random faults, against what must always hold."""

import random
from dataclasses import replace

from controller.core.plan import plan_of
from grid_models.site.schema import Site
from hil.bench.bench import Bench
from hil.bench.scenario import EVENT_S, Scenario
from hil.campaign.random_sites import random_faults, random_site
from hil.virtual.simulation import Result, simulate

DURATION_S = 6.0
REACTION_S = 0.3
"""What a bus on its own needs: 100 ms of falling readings, each 60 ms old, a poll, a breaker, and time to fall."""


def draw(seed: int) -> tuple[Site, Scenario]:
    """Up to three faults and up to 30 % frame loss. One draw in six has no deficit, and one fault."""
    rng = random.Random(f"campaign {seed}")
    site = random_site(seed)
    quiet = rng.random() < 1 / 6
    faults = random_faults(site, seed, 1 if quiet else rng.randint(1, 3))
    scenario = Scenario(loss=rng.choice((0, 0, 0.1, 0.3)), seed=seed, duration_s=DURATION_S, faults=faults)
    if quiet:
        faults = tuple(fault for fault in faults if not fault.startswith("extra-load"))
        # The tie or generator opens while it carries nothing, unless the site cannot do without it.
        enough = sum(g.limit_kw for g in site.generators if g.name != site.scenario.generator) > 1.05 * site.load_kw
        settings = {} if enough else {"scenario.event": "load-step"}
        scenario = replace(scenario, deficit_kw=0, faults=faults, settings=settings)
    return site, scenario


def trial(seed: int) -> list[str]:
    """The invariants that this seed breaks, in words."""
    site, scenario = draw(seed)
    return broken_invariants(site, scenario, simulate(site, scenario))


def broken_invariants(site: Site, scenario: Scenario, result: Result) -> list[str]:
    summary, broken = result.summary, []
    if summary["vital_shed_kw"]:
        broken.append(f"{summary['vital_shed_kw']:g} kW of vital load was shed")
    if summary["reclosed"]:
        broken.append("a breaker closed during the event")
    first_ms = summary["first_trip_ms"]
    if first_ms is not None and (first_ms < 0 or not summary["deficit_kw"]):
        broken.append("load was shed without cause")
    unsafe_hz = site.protection.unsafe_hz
    if summary["nadir_hz"] < unsafe_hz and (possible_hz := best_nadir_hz(site, scenario)) >= unsafe_hz:
        broken.append(f"the nadir was {summary['nadir_hz']:.2f} Hz, where {possible_hz:.2f} Hz was possible")
    return broken


def best_nadir_hz(site: Site, scenario: Scenario) -> float:
    """The nadir if every bus that can act sheds all that it may, ``REACTION_S`` into the event."""
    site = scenario.configure(site)
    faults = scenario.parsed_faults(site)
    dead = {fault.bus for fault in faults if fault.kind in ("kill", "restart", "modbus-down")}
    blind = {fault.bus for fault in faults if fault.kind == "meter"}
    cuts = [{fault.bus, fault.other_bus} for fault in faults if fault.kind == "cut"]
    radio = not any(fault.kind == "radio-off" for fault in faults)

    def has_frequency(number: int) -> bool:
        name = site.buses[number].name
        heard = [site.buses[near].name for near in site.neighbours[number]] if radio else []
        return name not in blind or any(near not in dead and {name, near} not in cuts for near in heard)

    bench = Bench(site, scenario)
    bench.advance(EVENT_S + REACTION_S - site.timing.breaker_ms / 1000)
    for number, bus in enumerate(site.buses):
        if bus.name not in dead and has_frequency(number):
            for load in filter(plan_of(site).sheddable, bus.blocks):
                bench.switch(bus.name, load.name, close=False)
    bench.advance(scenario.duration_s)
    return bench.plant.nadir_hz
