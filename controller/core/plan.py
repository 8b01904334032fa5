"""What every agent works out from the site file alone, and so agrees on without asking."""

import json
import zlib
from dataclasses import dataclass
from functools import cached_property

from comms.slots import build_schedule, hops_from, seniority
from controller.core.tolerances import NOTHING_KW
from grid_models.site.equipment import Generator, Load
from grid_models.site.schema import Site

# A source that crosses its whole range within this has answered before a breaker could matter.
_FAST_S = 0.5
# A governor that nobody can see may be near its limit, so it is not hoped to cross its range sooner than this.
_UNSEEN_RANGE_S = 4
# A meter votes low this far from nominal towards the trigger, so that the votes are in before the trigger is.
_LOW_SHARE = 0.4
# Islands are remembered for this many arrangements of the line breakers.
_ARRANGEMENTS_KEPT = 8


@dataclass(frozen=True)
class Island:
    """Rated totals of a set of buses that are electrically joined. Lists are by grade, grade 1 first."""

    buses: tuple[int, ...]
    mask: int
    load_kw: float
    grade_kw: tuple[float, ...]
    sheddable_kw: tuple[float, ...]
    inertia: float
    governor_ramp_kw_s: float
    ramping_sources: int
    setpoint_kva: float
    fast_setpoint_kva: float
    ties: int


def is_fast(generator: Generator) -> bool:
    """Whether a source answers at once, as storage does."""
    return generator.limit_kw - generator.min_kw < generator.ramp_kw_s * _FAST_S


def governor_ramp_kw_s(generator: Generator) -> float:
    """The ramp that a source can be hoped to give when nobody can see it."""
    return min(generator.ramp_kw_s, generator.limit_kw / _UNSEEN_RANGE_S) if generator.control == "governor" else 0.0


class Plan:
    """Derived once per site; the agents of a simulation share one."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.names = [bus.name for bus in site.buses]
        self.slot_s = site.radio.slot_ms / 1000
        self.schedule = build_schedule(site.neighbours, site.radio.protocol)
        self.frame_s = self.schedule.slots * self.slot_s
        self.rank, self.diameter = seniority(site.neighbours)
        self.switched_lines = [line for line in site.lines if line.breaker]
        self.largest_bus_kw = max(max(bus.load_kw for bus in site.buses), NOTHING_KW)
        self.band_hz = site.nominal_hz - site.protection.trigger_hz
        self.low_hz = site.nominal_hz - _LOW_SHARE * self.band_hz
        self._islands: dict[tuple[int, int], Island] = {}

    def sheddable(self, load: Load) -> bool:
        return not load.never_shed and (load.grade > 1 or self.site.protection.shed_vital)

    @cached_property
    def sheddable_kw(self) -> list[list[float]]:
        """Rated kW by bus and grade."""
        table = [[0.0] * self.site.grades for _ in self.site.buses]
        for row, bus in zip(table, self.site.buses, strict=True):
            for load in filter(self.sheddable, bus.loads):
                row[load.grade - 1] += load.kw * load.count
        return table

    @cached_property
    def rounding_kw(self) -> float:
        """The most that is shed in excess if every bus rounds its part up to a whole load."""
        return sum(max((load.kw for load in bus.loads if self.sheddable(load)), default=0) for bus in self.site.buses)

    @cached_property
    def meshed(self) -> bool:
        neighbours = self.site.neighbours
        parts = sum(all(self.rank[near] > self.rank[bus] for near in heard) for bus, heard in enumerate(neighbours))
        return sum(map(len, neighbours)) // 2 > len(neighbours) - parts

    @property
    def longest_way(self) -> int:
        """The most hops that data may take. Round a dead bus of a mesh, that is more than the diameter."""
        return min(2 * self.diameter + 2, len(self.names)) if self.meshed else self.diameter

    @cached_property
    def digests(self) -> tuple[int, int]:
        """Of what fixes a frame's meaning, and of the settings that ought to be the same at every bus."""
        site = self.site
        switched = [line.name for line in self.switched_lines]
        layout = [self.names, site.neighbours, site.grades, switched, site.radio.protocol, site.radio.slot_ms]
        shared = {"nominal_hz", "protection", "restoration", "timing", "lines"}
        settings = site.model_dump(mode="json", include=shared)
        settings["buses"] = [bus.model_dump(mode="json", include={"tie", "loads", "generators"}) for bus in site.buses]
        return zlib.crc32(json.dumps(layout).encode()), zlib.crc32(json.dumps(settings, sort_keys=True).encode())

    def island(self, bus: int, open_lines: int = 0) -> Island:
        """The island of a bus, where bit n of ``open_lines`` says that ``switched_lines[n]`` is open."""
        if (bus, open_lines) not in self._islands:
            if len(self._islands) > _ARRANGEMENTS_KEPT * len(self.names):
                self._islands.clear()
            island = self._measure(self._joined(bus, open_lines))
            self._islands.update({(member, open_lines): island for member in island.buses})
        return self._islands[bus, open_lines]

    def _joined(self, bus: int, open_lines: int) -> tuple[int, ...]:
        site = self.site
        if not site.lines:
            return tuple(range(len(site.buses)))
        opened = {line.name for n, line in enumerate(self.switched_lines) if open_lines >> n & 1}
        graph: list[list[int]] = [[] for _ in site.buses]
        for line in site.lines:
            if not (line.breaker and line.name in opened):
                graph[site.index[line.from_bus]].append(site.index[line.to_bus])
                graph[site.index[line.to_bus]].append(site.index[line.from_bus])
        return tuple(sorted(hops_from(graph, bus)))

    def _measure(self, numbers: tuple[int, ...]) -> Island:
        buses = [self.site.buses[number] for number in numbers]
        generators = [generator for bus in buses for generator in bus.generators]
        grades = range(self.site.grades)
        loads = [load for bus in buses for load in bus.loads]
        return Island(
            buses=numbers,
            mask=sum(1 << number for number in numbers),
            load_kw=sum(bus.load_kw for bus in buses),
            grade_kw=tuple(sum(load.kw * load.count for load in loads if load.grade == g + 1) for g in grades),
            sheddable_kw=tuple(sum(self.sheddable_kw[number][g] for number in numbers) for g in grades),
            inertia=sum(generator.inertia_kw_s_hz(self.site.nominal_hz) for generator in generators),
            governor_ramp_kw_s=sum(map(governor_ramp_kw_s, generators)),
            ramping_sources=sum(g.control != "fixed" and not is_fast(g) for g in generators),
            setpoint_kva=sum(generator.kva for generator in generators if generator.control == "setpoint"),
            fast_setpoint_kva=sum(g.kva for g in generators if g.control == "setpoint" and is_fast(g)),
            ties=sum(bus.tie for bus in buses),
        )


_latest: list[Plan] = []


def plan_of(site: Site) -> Plan:
    """The site's plan. The last one is kept, since hundreds of agents may ask for it in a row."""
    if not _latest or _latest[0].site is not site:
        _latest[:] = [Plan(site)]
    return _latest[0]
