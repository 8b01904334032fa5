"""What every agent works out from the site file alone, and so agrees on without asking."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from comms.slots import build_schedule, hops_from, seniority
from controller.core.supplies import Supply, is_real_machine, regulates, supplies_of
from controller.core.tolerances import NOTHING_KW
from grid_models.site import signals
from grid_models.site.equipment import Generator, Load
from grid_models.site.schema import Site

# A source that crosses its whole range within this has answered before a breaker could matter.
_FAST_S = 0.5
# A governor that nobody can see may be near its limit, so it is not hoped to cross its range sooner than this.
_UNSEEN_RANGE_S = 4
# A meter votes low this far from nominal towards the trigger, so that the votes are in before the trigger is.
_LOW_SHARE = 0.4
# Frequency has moved once that is more than noise, and more than this many steps of a coarse meter.
_MOVED_HZ = 0.03
_MOVED_STEPS = 1.5
# With real machines frequency may by default settle this far from the safety threshold towards the trigger.
_CONTINUOUS_SHARE = 0.25
# A model of real machines is less exact than a ramp, so its aim is higher by this share of the fall to the safety
# threshold, unless every machine was fitted, which leaves a margin of its own. It acts once half of the site's own
# margin would be used.
_MODEL_MARGIN = 0.02
# Beyond these, a slope takes too many samples to be of use, and the event is followed on a model instead.
_SLOW_REFRESH_S = 0.05
_SLOW_DELAY_S = 0.15
# Loads go by name where there are no more than a frame has bits for, and the largest is this share of the site.
_MOST_NAMED = 48
_LARGE_LOAD = 0.04
# Every bus has an entry in the roster only on a site of at most this many.
_MOST_LISTED = 24
# A lost or jumping power is news for at least this long. By then frequency tells the deficit better.
_NEWS_S = 1.0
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


@dataclass(frozen=True, slots=True)
class NamedLoad:
    number: int
    name: str
    grade: int


def is_fast(generator: Generator) -> bool:
    """Whether a source answers at once, as storage does."""
    return generator.limit_kw - generator.min_kw < generator.ramp_kw_s * _FAST_S and not generator.modelled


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
        self.moved_hz = max(_MOVED_HZ, _MOVED_STEPS * site.timing.frequency_step_hz)
        self.supplies_at = supplies_of(site)
        self.supplies = [supply for own in self.supplies_at for supply in own]
        self.real_machines = any(map(is_real_machine, site.generators))
        self._plan_timing()
        self._plan_thresholds()
        self._name_loads()
        self._machines: dict[int, list[Supply]] = {}
        self._islands: dict[tuple[int, int], Island] = {}

    def _plan_timing(self) -> None:
        site, timing = self.site, self.site.timing
        poll_s, refresh_s = timing.poll_ms / 1000, timing.meter_refresh_ms / 1000
        self.frequency_interval_s = max(refresh_s, poll_s)
        self.sample_jitter_s = min(refresh_s, poll_s) / 3
        """How far out the time of a frequency sample may be, as one deviation."""
        frequency_lag_s = timing.meter_delay_ms / 1000 + refresh_s + poll_s
        power_lag_s = timing.power_delay_s + timing.power_refresh_s + poll_s
        status_lag_s = timing.status_delay_s + timing.status_refresh_s + timing.status_poll_s
        self.news_s = max(_NEWS_S, 2 * max(power_lag_s, status_lag_s))
        self.look_back_s = max(self.news_s, 2 * frequency_lag_s) + self.frequency_interval_s
        """How far back the onset of an event is sought."""
        self.slow_meters = self.frequency_interval_s > _SLOW_REFRESH_S or timing.meter_delay_ms / 1000 > _SLOW_DELAY_S
        contacts = any(signals.wired_second_contacts(site, bus) for bus in site.buses)
        self.tracked = self.real_machines or self.slow_meters or contacts
        """Whether events are followed on a model of the fleet."""

    def _plan_thresholds(self) -> None:
        protection = self.site.protection
        default_hz = protection.safety_hz + _CONTINUOUS_SHARE * (protection.trigger_hz - protection.safety_hz)
        self.continuous_hz = protection.continuous_hz or (default_hz if self.real_machines else protection.trigger_hz)
        self.has_band = self.continuous_hz < protection.trigger_hz
        fitted = all(generator.response for generator in self.site.generators if regulates(generator))
        model_hz = 0.0 if fitted else _MODEL_MARGIN * (self.site.nominal_hz - protection.safety_hz)
        self.aim_hz = protection.safety_hz + protection.margin_hz + model_hz
        self.act_hz = protection.safety_hz + protection.margin_hz / 2

    def _name_loads(self) -> None:
        site = self.site
        sizes_kw = [load.kw for bus in site.buses for load in bus.blocks if self.sheddable(load)]
        small = len(site.buses) <= _MOST_LISTED
        by_name = (
            self.tracked and small and 0 < len(sizes_kw) <= _MOST_NAMED and max(sizes_kw) > _LARGE_LOAD * site.load_kw
        )
        self.named: list[NamedLoad] = []
        self.named_at: list[list[NamedLoad]] = []
        for bus in site.buses:
            loads = filter(self.sheddable, bus.blocks if by_name else ())
            self.named_at.append([NamedLoad(len(self.named) + n, x.name, x.grade) for n, x in enumerate(loads)])
            self.named += self.named_at[-1]
        self.lists_buses = small and (self.tracked or bool(self.switched_lines))

    def infeeds_of(self, island: Island) -> Iterator[Supply]:
        """The island's ties and generators."""
        return (supply for bus in island.buses for supply in self.supplies_at[bus] if supply.line is None)

    def machines_of(self, island: Island) -> list[Supply]:
        """The island's generators that regulate or have inertia."""
        if island.mask not in self._machines:
            if len(self._machines) > _ARRANGEMENTS_KEPT * len(self.names):
                self._machines.clear()
            own = self.infeeds_of(island)
            self._machines[island.mask] = [
                s for s in own if s.generator and (regulates(s.generator) or s.generator.kind == "rotating")
            ]
        return self._machines[island.mask]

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
