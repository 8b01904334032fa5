"""The site's event with no controller: what follows if given loads open at a given time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from grid_models.plant.consumption import LoadKey
from grid_models.plant.dynamics import Plant
from grid_models.plant.self_trips import Trip
from grid_models.site.schema import Site


@dataclass(frozen=True, slots=True)
class Excursion:
    nadir_hz: float
    peak_hz: float
    final_hz: float
    blackout: bool
    trips: tuple[Trip, ...]
    """Timed from the event."""
    bus_nadir_hz: tuple[float, ...]


def excursion(
    site: Site,
    opened: Iterable[LoadKey] = (),
    after_s: float = 0.0,
    *,
    duration_s: float = 10.0,
    give_up_hz: float = 0.0,
    inertia: float = 1.0,
    ramp: float = 1.0,
    seed: int = 0,
) -> Excursion:
    """The contacts of ``opened`` part ``after_s`` after the event. The run ends early below ``give_up_hz``."""
    plant = Plant(site, inertia, ramp, seed)
    plant.disturb()
    opening = round(after_s / plant.step_s)
    for step in range(math.ceil(duration_s / plant.step_s)):
        if step == opening:
            for bus, load in opened:
                plant.switch(bus, load, False)
        plant.step()
        if plant.collapsed or plant.frequency_hz < give_up_hz:
            break
    trips, bus_nadir_hz = tuple(plant.trips), tuple(plant.bus_nadir_hz)
    return Excursion(plant.nadir_hz, plant.peak_hz, plant.frequency_hz, plant.blackout, trips, bus_nadir_hz)
