"""The losses of supply that a site should be ready for, each as a scenario."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from grid_models.errors import InputError
from grid_models.plant import Plant
from grid_models.plant.island import connected_buses, normally_open_lines
from grid_models.site.equipment import Generator
from grid_models.site.schema import Site
from hil.bench.scenario import EVENT_S, Scenario
from hil.study.outcomes import usual_duration_s

MOST_OF_A_KIND = 8
"""Of inverters that follow the frequency, and of motors, only so many of the largest are tried."""
_HALVINGS = 7
# Where a loss cannot have its size, others are tried in so many steps of the whole load.
_SIZES = 32
# An island that is dispatched to the last kilowatt has no room for the wandering of its demand.
_ISLAND_HEADROOM = 0.98


@dataclass(frozen=True)
class Loss:
    name: str
    level: str
    """``heavy`` or ``light``."""
    load_kw: float
    """Demand before it."""
    bus: str
    """Where it shows first."""
    lost_kw: float | None
    scenario: Scenario | None
    """None where there is nothing to simulate, and ``note`` says why."""
    note: str = ""
    hopeless: bool = False
    """Whether it leaves an island with nothing to set its frequency."""


def event_name(site: Site) -> str:
    scenario = site.scenario
    match site.event:
        case "island" if len(site.opening_ties) < sum(bus.tie for bus in site.buses):
            return f"Loss of the grid tie at {', '.join(site.opening_ties)}"
        case "island":
            return "Loss of the grid tie" + "s" * (len(site.opening_ties) > 1)
        case "generator-trip":
            return f"Trip of {scenario.generator}"
        case "motor-start":
            return f"Start of {scenario.load}"
    return "Load step"


def credible_losses(site: Site, levels: dict[str, float]) -> list[Loss]:
    """Each loss at each level of ``plant.demand``, with the levels of one loss together."""
    by_level = [list(_Level(site, level, demand).losses()) for level, demand in levels.items()]
    return [loss for same in zip(*by_level, strict=True) for loss in same]


def left_out(site: Site) -> int:
    """How many small inverters and motors ``credible_losses`` passes over."""
    motors = sum(load.motor is not None for bus in site.buses for load in bus.loads)
    followers = sum(not _sets_frequency(generator) for generator in site.generators)
    return sum(max(count - MOST_OF_A_KIND, 0) for count in (motors, followers))


class _Level:
    def __init__(self, site: Site, level: str, demand: float) -> None:
        self.site, self.level, self.demand = site, level, demand
        self._open_lines = normally_open_lines(site)

    def losses(self) -> Iterator[Loss]:
        site = self.site
        ties = [bus.name for bus in site.buses if bus.tie]
        yield self._own_event()
        if ties and set(site.opening_ties) != set(ties):
            yield self._islanding(ties)
        yield from self._in_the_island()

    def _own_event(self) -> Loss:
        site = self.site
        at = [bus.name for bus in site.buses for g in bus.generators if g.name == site.scenario.generator]
        places = {
            "island": site.opening_ties,
            "generator-trip": at,
            "motor-start": [b.name for b, _ in site.starting_motors],
        }
        bus = next(iter(places.get(site.event, ())), site.scenario.bus or site.buses[0].name)
        # A step or a motor is the same whatever else is on. What a tie or a source gives follows the load.
        follows = site.event in ("island", "generator-trip")
        wanted_kw = site.deficit_kw * (self.demand / site.plant.demand if follows else 1)
        return self._sized(f"{event_name(site)}, as in [scenario]", bus, wanted_kw, {})

    def _islanding(self, ties: list[str]) -> Loss:
        site = self.site
        settings: dict[str, Any] = {"scenario.event": "island"}
        settings |= {"scenario.ties": []} if site.scenario.ties else {}
        name = "Loss of the grid tie" + "s" * (len(ties) > 1)
        loss = self._sized(name, ties[0], site.load_kw * self.demand / 4, settings)
        return replace(loss, note=loss.note or "The site file gives no import, so a quarter of the load is assumed.")

    def _sized(self, name: str, bus: str, wanted_kw: float, settings: dict[str, Any]) -> Loss:
        """As near to the wanted size as the sources can be dispatched."""
        base = self._scenario(self.demand, settings)
        steps = range(1, _SIZES + 1)
        nearby_kw = (wanted_kw + sign * n * self.site.load_kw / len(steps) for n in steps for sign in (-1, 1))
        for kw in (wanted_kw, *(round(kw, 1) for kw in nearby_kw if kw > 0)):
            if self._plant(scenario := replace(base, deficit_kw=round(kw, 3))):
                note = "" if kw == wanted_kw else f"No dispatch at this load gives a loss of {wanted_kw:,.0f} kW."
                return self._loss(name, bus, scenario, note)
        return self._loss(name, bus, None, "The sources cannot be dispatched for this load.")

    def _in_the_island(self) -> Iterator[Loss]:
        """With the grid there, these move no frequency."""
        site = self.site
        no_ties: dict[str, Any] = {f"bus.{n}.tie": False for n, bus in enumerate(site.buses) if bus.tie}
        no_ties |= {"scenario.ties": []} if site.scenario.ties else {}

        def steady(demand: float) -> Scenario:
            return replace(self._scenario(demand, no_ties | {"scenario.event": "load-step"}), deficit_kw=0.0)

        demand = _most(self.demand, lambda share: self._plant(steady(share)) is not None)
        base = steady(demand or self.demand)
        plant = self._plant(base)
        note = "" if demand == self.demand else "The island can carry no more load than this."
        where = ", islanded" if no_ties else ""

        def loss(name: str, bus: str, kw: float | None, hopeless: bool = False, **changes: Any) -> Loss:
            if plant is None:
                return self._loss(name + where, bus, None, "The sources cannot carry an island at this load.")
            found = replace(self._loss(name + where, bus, replace(base, **changes), note), lost_kw=kw)
            if hopeless:
                return replace(found, scenario=None, hopeless=True, note="Nothing else sets the island's frequency.")
            return found

        output_kw = {source.generator.name: source.output_kw for source in plant.sources} if plant else {}
        sources = [(bus.name, generator) for bus in site.buses for generator in bus.generators]
        followers = sorted((g for _, g in sources if not _sets_frequency(g)), key=lambda g: -g.limit_kw)
        for bus, generator in sources:
            name = generator.name
            if generator in followers[MOST_OF_A_KIND:]:
                continue
            if generator.kind == "inverter" and not generator.grid_forming:
                # Sun and wind do not follow the load, so it gives all that the others can make room for.
                trip = base.settings | {"scenario.event": "generator-trip", "scenario.generator": name}
                kw = self._most_kw(generator.kw or generator.limit_kw, replace(base, settings=trip))
                yield loss(f"Trip of {name}", bus, kw, deficit_kw=kw, settings=trip)
            else:
                # As a fault, so that it gives its share of the load, and not what an event would ask of it.
                kw = float(f"{round(output_kw.get(name, 0), 1) + 0.0:.3g}")
                alone = self._unheld(self._open_lines, without=name)
                yield loss(f"Trip of {name}", bus, kw, alone, faults=(f"trip={name}@{EVENT_S:g}",))
        motors = [(bus, load) for bus in site.buses for load in bus.loads if load.motor]
        for at, load in sorted(motors, key=lambda motor: -motor[1].motor_start_kw)[:MOST_OF_A_KIND]:
            fault = f"motor={at.name}:{load.name}{'-1' * (load.count > 1)}@{EVENT_S:g}"
            yield loss(f"Start of {load.name}", at.name, load.motor_start_kw, faults=(fault,))
        for number, line in enumerate(site.lines):
            if line.breaker and not line.normally_open:
                cut_off = self._unheld(self._open_lines | {number})
                fault = f"open-line={line.name}@{EVENT_S:g}"
                yield loss(f"Opening of line {line.name}", line.from_bus, None, cut_off, faults=(fault,))

    def _most_kw(self, wanted_kw: float, scenario: Scenario) -> float:
        return _most(max(wanted_kw, 0.0), lambda kw: self._plant(replace(scenario, deficit_kw=kw)) is not None)

    def _unheld(self, open_lines: set[int], without: str | None = None) -> bool:
        """Whether this leaves buses with no source that sets frequency, which had one before."""

        def held(lines: set[int], lost: str | None) -> set[int]:
            buses = self.site.buses
            holding = {
                n for n, bus in enumerate(buses) for g in bus.generators if _sets_frequency(g) and g.name != lost
            }
            return {n for island in connected_buses(self.site, lines) if holding.intersection(island) for n in island}

        return held(open_lines, without) < held(self._open_lines, None)

    def _scenario(self, demand: float, settings: dict[str, Any]) -> Scenario:
        level = {} if demand == self.site.plant.demand else {"plant.demand": demand}
        return Scenario(duration_s=usual_duration_s(self.site), settings=settings | level)

    def _loss(self, name: str, bus: str, scenario: Scenario | None, note: str) -> Loss:
        demand = scenario.settings.get("plant.demand", self.demand) if scenario else self.demand
        load_kw = round(self.site.load_kw * demand, 1)
        return Loss(name, self.level, load_kw, bus, scenario.deficit_kw if scenario else None, scenario, note)

    def _plant(self, scenario: Scenario) -> Plant | None:
        site = scenario.configure(self.site)
        try:
            return Plant(site)
        except InputError:
            return None


def _sets_frequency(generator: Generator) -> bool:
    return generator.kind == "rotating" or generator.grid_forming


def _most(wanted: float, possible: Callable[[float], bool]) -> float:
    """What is wanted or, failing that, about the highest below it that is possible; 0 if none is found."""
    if possible(wanted):
        return wanted
    low, high = 0.0, wanted
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if possible(middle) else (low, middle)
    return math.floor(low * _ISLAND_HEADROOM * 1000) / 1000
