"""The test plant's point map, which its server and the daemon both work from."""

import math
from dataclasses import dataclass

from comms.modbus.registers import Point
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site


@dataclass(frozen=True, slots=True)
class PlantMap:
    """Each table starts at address 0 and has no gaps.

    ``packed`` repeats the statuses, sixteen to an input register, straight after the measurements, so that one
    request reads the whole bus. Second contacts and states of charge come last, so that they move no other address.
    """

    measurements: list[Point]
    statuses: list[Point]
    packed: list[Point]
    breakers: list[Point]
    setpoints: list[Point]


def plant_map(site: Site, bus: Bus) -> PlantMap:
    measured = signals.measurements(bus)
    statuses = signals.statuses(site, bus) + signals.wired_second_contacts(site, bus)
    followers = [generator for generator in bus.generators if generator.control == "setpoint"]
    end = 2 * len(measured) + math.ceil(len(statuses) / 16)
    return PlantMap(
        [Point(name, "input", 2 * n, "float32") for n, name in enumerate(measured)]
        + [Point(name, "input", end + 2 * n, "float32") for n, name in enumerate(signals.wired_charges(bus))],
        [Point(name, "discrete", n) for n, name in enumerate(statuses)],
        [Point(name, "input", 2 * len(measured) + n // 16, bit=n % 16) for n, name in enumerate(statuses)],
        [Point(signals.load_breaker(load.name), "coil", n) for n, load in enumerate(bus.blocks)],
        [Point(signals.generator_setpoint(g.name), "holding", 2 * n, "float32") for n, g in enumerate(followers)],
    )
