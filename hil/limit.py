"""The physical limit: the least load that holds the safety threshold when it opens at the instant of the event."""

import math

from grid_models.plant import Plant
from grid_models.site import Site
from hil.faults import plant_factors
from hil.scenario import Scenario

_SETTLE_S = 0.1
_LONGEST_S = 30.0
_PAST_NADIR_HZ = 0.02


def physical_limit_kw(site: Site, scenario: Scenario) -> float:
    """Rated kW, taken lowest priority first and evenly from all buses; infinite if all that may go is too little.

    Sources that follow a setpoint are told at once to give all they have. Of the scenario's faults only ``inertia``
    and ``ramp`` count.
    """
    site = scenario.configure(site)
    order = shedding_order(site)
    if nadir_hz(site, scenario, order) < site.protection.safety_hz:
        return math.inf
    low, high = -1, len(order)
    while high - low > 1:
        middle = (low + high) // 2
        enough = nadir_hz(site, scenario, order[:middle]) >= site.protection.safety_hz
        low, high = (low, middle) if enough else (middle, high)
    return round(sum(kw for _, _, kw in order[:high]), 6)


def shedding_order(site: Site) -> list[tuple[str, str, float]]:
    """Bus, load and kW of all that may be shed. Within a grade small loads lead, which keeps the steps fine."""
    keyed = [
        ((-load.grade, load.kw, place), (bus.name, load.name, load.kw))
        for bus in site.buses
        for place, load in enumerate(bus.blocks)
        if not load.never_shed and (load.grade > 1 or site.protection.shed_vital)
    ]
    return [entry for _, entry in sorted(keyed)]


def nadir_hz(site: Site, scenario: Scenario, opened: list[tuple[str, str, float]], after_s: float = 0.0) -> float:
    """The nadir with no controller, if these loads open ``after_s`` into the event."""
    plant = Plant(site, *plant_factors(scenario.parsed_faults(site)))
    while plant.t_s < _SETTLE_S:
        plant.step()
    plant.disturb()
    until_s = plant.t_s + after_s
    while plant.t_s < until_s - 1e-9:
        plant.step()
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
