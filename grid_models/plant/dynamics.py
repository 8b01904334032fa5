"""The plant in time: an OpenDSS snapshot at every step, and the swing equation between steps."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from grid_models.errors import InputError
from grid_models.plant.circuit import Circuit
from grid_models.plant.consumption import Consumption, LoadKey
from grid_models.plant.fleet import true_source
from grid_models.plant.generation import Source, share_out, usual_kw
from grid_models.plant.island import Island, connected_buses, normally_open_lines
from grid_models.plant.self_trips import SourceProtection, Trip
from grid_models.site.schema import Site

STEP_S = 0.005
LARGE_STEP_S = 0.01
LARGE_LOADS = 300
COLLAPSE_PU = 0.1
# An injection is left alone until it is this far out, as a share of its rating. The swing equation counts the
# difference, so only the losses feel it.
_INJECTION_TOLERANCE = 1e-4


@dataclass(slots=True)
class State:
    """The plant at one instant. Lists are by bus number unless they say otherwise, and never change."""

    t_s: float
    frequency_hz: list[float]
    """A dead bus keeps its last frequency."""
    volts: list[float]
    demand_kw: list[float]
    """By number in ``Circuit.demands``."""
    source_kw: list[float]
    """Electrical output, in the order of ``Site.generators``."""
    tie_kw: dict[int, float]
    soc_percent: dict[int, float] = field(default_factory=dict)
    """By place in ``Site.generators``, for those with ``kwh``."""


class Plant:
    """A site, steady and dispatched for its scenario. Changes show from the next ``step``.

    ``inertia`` and ``ramp`` are the true values as multiples of the site file's. ``seed`` is for the wandering of
    demand. ``idle_motors`` wait for ``start_motor``. ``weak`` has a further ``ramp`` for single sources.
    """

    def __init__(
        self,
        site: Site,
        inertia: float = 1.0,
        ramp: float = 1.0,
        seed: int = 0,
        idle_motors: Iterable[LoadKey] = (),
        weak: Mapping[str, float] | None = None,
    ) -> None:
        self.site = site
        self.circuit = circuit = Circuit(site)
        self.step_s = LARGE_STEP_S if len(circuit.demands) > LARGE_LOADS else STEP_S
        self.steps = 0
        self.grid_hz = float(site.nominal_hz)
        """Where the grid's frequency is heading."""
        self.collapsed = False
        self.dead_buses: set[int] = set()
        self.open_loads: set[tuple[str, str]] = set()
        self.bus_nadir_hz = [float(site.nominal_hz)] * len(site.buses)
        self.peak_hz = float(site.nominal_hz)
        """The highest that any island has reached."""
        self.trips: list[Trip] = []
        """The sources that have tripped themselves, in order."""
        self.sources = [
            true_source(site, number, generator, self.step_s, inertia, ramp * (weak or {}).get(generator.name, 1.0))
            for number, bus in enumerate(site.buses)
            for generator in bus.generators
        ]
        self._injections = {source: circuit.add_injection(source.bus, source.generator) for source in self.sources}
        self._protections = [each for each in map(SourceProtection, self.sources) if each.needed]
        self._stores = [(n, s, s.generator.kwh) for n, s in enumerate(self.sources) if s.generator.kwh]
        waiting = [(bus.name, load.name) for bus, load in site.starting_motors]
        self._consumption = Consumption(site, circuit, seed, [*waiting, *idle_motors])
        self._by_name = {source.generator.name: source for source in self.sources}
        self._nominal_hz = float(site.nominal_hz)
        self._damping_per_hz = site.plant.frequency_damping / site.nominal_hz
        self._open_lines = normally_open_lines(site)
        for number in self._open_lines:
            circuit.open_line(number)
        self._ties = self._connect_ties()
        self._formers: dict[str, list[str]] = {}
        self._islands: list[Island] = []
        self._changed = True
        self._last_hz = self._nominal_hz
        count = len(site.buses)
        self.state = State(0.0, [self._nominal_hz] * count, [0.0] * count, [], [], {})
        self._dispatch()
        for source in self.sources:
            source.release()

    @property
    def t_s(self) -> float:
        return self.state.t_s

    @property
    def frequency_hz(self) -> float:
        """The lowest among the live islands; after a blackout, the last there was."""
        islands = self._islands
        if len(islands) == 1:
            return islands[0].frequency_hz
        return min((island.frequency_hz for island in islands), default=self._last_hz)

    @property
    def nadir_hz(self) -> float:
        return min(self.bus_nadir_hz)

    @property
    def blackout(self) -> bool:
        """Whether an island has collapsed, or none is live."""
        return self.collapsed or not self._islands

    @property
    def about_to_trip(self) -> list[str]:
        """The running sources that will trip themselves if nothing changes."""
        running = [each for each in self._protections if each.source.closed and each.source.bus not in self.dead_buses]
        return [each.source.generator.name for each in running if each.picked_up]

    @property
    def trip_time_used(self) -> float:
        """How near any source has come to tripping itself, from 0 to 1."""
        return max((protection.used for protection in self._protections), default=0.0)

    def disturb(self) -> None:
        """Apply the site's event."""
        site = self.site
        if site.event == "island":
            self.open_ties(site.opening_ties)
        elif site.event == "motor-start":
            for bus, load in site.starting_motors:
                self.start_motor(bus.name, load.name, site.deficit_kw / load.motor_start_kw)
        elif site.event == "generator-trip":
            self.trip(str(site.scenario.generator))
        else:
            self.add_load(site.deficit_kw)

    def open_ties(self, buses: Iterable[str]) -> None:
        numbers = sorted({self.site.index[bus] for bus in buses})
        opened = [self._ties.pop(bus) for bus in numbers if bus in self._ties]
        if self._ties and not any(self._ties.values()):
            # One grid source stood for all the ties, so it passes to one that is still closed.
            self._ties[min(self._ties)] = [name for names in opened for name in names]
        self._regroup()

    def trip(self, generator: str) -> None:
        source = self._by_name[generator]
        if source.closed:
            source.closed = False
            self._disconnect(source)
            self._regroup()

    def add_load(self, kw: float) -> None:
        """Unsheddable demand at the scenario's bus."""
        bus = self.site.index[self.site.scenario.bus or self.site.buses[0].name]
        if bus not in self.dead_buses:
            self.circuit.add_step(bus, kw)
            self._changed = True

    def start_motor(self, bus: str, load: str, size: float = 1.0) -> None:
        """``size`` is the motor's, as a multiple of the site file's."""
        self._consumption.start_motor((bus, load), self.t_s, size)
        self._changed = True

    def open_line(self, bus: str, other_bus: str) -> None:
        for number, line in enumerate(self.site.lines):
            if {line.from_bus, line.to_bus} == {bus, other_bus}:
                self._open_lines.add(number)
                self.circuit.open_line(number)
        self._regroup()

    def switch(self, bus: str, load: str, close: bool) -> bool:
        """Move a load's breaker at once. False if it was there already."""
        if close != ((bus, load) in self.open_loads):
            return False
        self._consumption.switch((bus, load), close, self.t_s)
        self.open_loads ^= {(bus, load)}
        self._changed = True
        return True

    def setpoint(self, generator: str, kw: float) -> None:
        """Only a source with ``control = "setpoint"`` heeds it."""
        self._by_name[generator].setpoint_kw = kw

    def step(self) -> None:
        self.steps += 1
        step_s, nominal_hz = self.step_s, self._nominal_hz
        if self._consumption.step(self.steps * step_s):
            self._changed = True
        if self._protections:
            self._protect()
        failing = []
        for island in self._islands:
            island.advance(step_s, self.grid_hz)
            error_hz = nominal_hz - island.frequency_hz
            if not island.ties and abs(error_hz) >= COLLAPSE_PU * nominal_hz:
                island.frequency_hz = nominal_hz - math.copysign(COLLAPSE_PU * nominal_hz, error_hz)
                failing.append(island)
        frequency_hz = self._spread_frequency()
        if failing:
            self._collapse(failing)
        if not self._solve(frequency_hz):
            # No voltages can carry this load. The engine does not say in which island.
            self._collapse(self._islands)
            self._solve(frequency_hz)

    def _protect(self) -> None:
        # All are judged before any trips, since each trip changes what the others carry.
        causes = [
            (protection.source, protection.step(self.state.frequency_hz[protection.source.bus], self.step_s))
            for protection in self._protections
            if protection.source.closed and protection.source.bus not in self.dead_buses
        ]
        for source, cause in causes:
            if cause:
                self.trips.append(Trip(round(self.steps * self.step_s, 6), source.generator.name, cause))
                was_dead = len(self.dead_buses)
                self.trip(source.generator.name)
                self.collapsed |= len(self.dead_buses) > was_dead

    def _spread_frequency(self) -> list[float]:
        frequency_hz = self.state.frequency_hz.copy()
        nadir_hz = self.bus_nadir_hz
        for island in self._islands:
            hz = island.frequency_hz
            if hz > self.peak_hz:
                self.peak_hz = hz
            for bus in island.buses:
                frequency_hz[bus] = hz
                if hz < nadir_hz[bus]:
                    nadir_hz[bus] = hz
        return frequency_hz

    def _solve(self, frequency_hz: list[float]) -> bool:
        circuit, islands, last = self.circuit, self._islands, self.state
        t_s = self.steps * self.step_s
        if not islands:
            self._publish(t_s, frequency_hz, [0.0] * len(last.volts), [0.0] * len(circuit.demands), {})
            return True
        for island in islands:
            for source in island.injecting:
                kw = island.expected_kw(source)
                if abs(kw - source.injected_kw) > _INJECTION_TOLERANCE * source.generator.kva:
                    self._inject(source, kw)
        if frequency_hz != last.frequency_hz:
            self._changed = True
            damping, nominal_hz = self._damping_per_hz, self._nominal_hz
            by_bus = [max(1 + damping * (hz - nominal_hz), 0.01) for hz in frequency_hz] if len(islands) > 1 else None
            circuit.scale_demand(max(1 + damping * (islands[0].frequency_hz - nominal_hz), 0.01), by_bus)
        demand_kw, volts, tie_kw = last.demand_kw, last.volts, last.tie_kw
        if self._changed:
            solved = circuit.solve()
            if solved is None:
                return False
            self._changed = False
            demand_kw, slack_kw, volts = solved
            for island in islands:
                island.slack_kw = sum(slack_kw[island.slacks])
            for bus in self.dead_buses:
                volts[bus] = 0.0
            tie_kw = {bus: sum(slack_kw[place]) for bus, place in self._tie_slacks.items()}
        for island in islands:
            island.balance()
        self._publish(t_s, frequency_hz, volts, demand_kw, tie_kw)
        return True

    def _publish(
        self,
        t_s: float,
        frequency_hz: list[float],
        volts: list[float],
        demand_kw: list[float],
        tie_kw: dict[int, float],
    ) -> None:
        source_kw = [source.output_kw for source in self.sources]
        soc_percent = {number: 100 * source.stored_kwh / kwh for number, source, kwh in self._stores}
        self.state = State(t_s, frequency_hz, volts, demand_kw, source_kw, tie_kw, soc_percent)

    def _inject(self, source: Source, kw: float) -> None:
        source.injected_kw = kw
        self.circuit.inject(self._injections[source], kw)
        self._changed = True

    def _disconnect(self, source: Source) -> None:
        source.driven_kw = source.injected_kw = source.output_kw = 0.0
        self.circuit.remove(self._injections[source])

    def _connect_ties(self) -> dict[int, list[str]]:
        buses = [number for number, bus in enumerate(self.site.buses) if bus.tie]
        if self.circuit.model_sources:
            return {bus: self.circuit.model_sources if bus == buses[0] else [] for bus in buses}
        if not self.site.lines:
            return {bus: self.circuit.add_tie(bus) if bus == buses[0] else [] for bus in buses}
        return {bus: self.circuit.add_tie(bus) for bus in buses}

    def _collapse(self, islands: list[Island]) -> None:
        self.collapsed = True
        for island in islands:
            self._kill(island)
        self._regroup()

    def _kill(self, island: Island) -> None:
        self.dead_buses.update(island.buses)
        for source in island.sources:
            self._disconnect(source)
        self.circuit.isolate(self.dead_buses)

    def _regroup(self) -> None:
        """Find the live islands, and give each its slack."""
        before = {bus: island for island in self._islands for bus in island.buses}
        self._last_hz = self.frequency_hz
        self._islands = []
        self._tie_slacks: dict[int, slice] = {}
        slacks: list[str] = []
        for buses in connected_buses(self.site, self._open_lines):
            members = set(buses)
            if members <= self.dead_buses:
                continue
            sources = [source for source in self.sources if source.closed and source.bus in members]
            ties = [bus for bus in buses if bus in self._ties] if any(map(self._ties.get, buses)) else []
            parent = before.get(buses[0])
            island = Island(buses, sources, ties, parent.frequency_hz if parent else self._nominal_hz, self._nominal_hz)
            if not island.live:
                self._kill(island)
                continue
            island.rocof_hz_s = parent.rocof_hz_s if parent else 0.0
            first = len(slacks)
            for bus in ties:
                self._tie_slacks[bus] = slice(len(slacks), len(slacks) + len(self._ties[bus]))
                slacks += self._ties[bus]
            if island.former:
                slacks += self._form(island.former)
            island.slacks = slice(first, len(slacks))
            self._islands.append(island)
        self.circuit.use_slacks(slacks)
        self._changed = True

    def _form(self, source: Source) -> list[str]:
        """The Vsources that stand for this machine from now on."""
        generator = source.generator
        if generator.name not in self._formers:
            self._formers[generator.name] = self.circuit.form(self._injections[source])
            source.injected_kw = 0.0
        return self._formers[generator.name]

    def _dispatch(self) -> None:
        """Schedule the sources so that all is steady, with the deficit flowing where the event will take it away."""
        site = self.site
        held = self._by_name[str(site.scenario.generator)] if site.event == "generator-trip" else None
        for source in self.sources:
            source.scheduled_kw = usual_kw(source)
        if held:
            if not held.low_kw <= site.deficit_kw <= held.high_kw:
                raise InputError(
                    f"a deficit of {site.deficit_kw:g} kW is impossible: generator {held.generator.name!r} gives "
                    f"{max(held.low_kw, 0):g} to {held.high_kw:g} kW"
                )
            held.scheduled_kw = site.deficit_kw
        self._regroup()
        opening = {site.index[bus] for bus in site.opening_ties}
        importing = [island for island in self._islands if opening.intersection(island.ties)]
        import_kw = {i: site.deficit_kw / len(importing) if i in importing else 0.0 for i in self._islands}
        free = {island: [s for s in island.sources if s is not held] for island in self._islands}
        # A first guess without losses, since the slack alone may be unable to carry the whole load.
        needed_kw = {i: self.circuit.demand_kw(i.buses) - import_kw[i] for i in self._islands}
        unmet_kw: dict[Island, float] = {}
        for _ in range(30):
            for island in self._islands:
                for source in free[island]:
                    source.scheduled_kw = usual_kw(source)
                change_kw = needed_kw[island] - sum(source.scheduled_kw for source in island.sources)
                unmet_kw[island] = share_out(free[island], change_kw)
                for source in island.sources:
                    source.driven_kw = source.output_kw = source.setpoint_kw = source.scheduled_kw
                for source in island.injecting:
                    self._inject(source, source.driven_kw)
                island.rocof_hz_s = 0.0
            self._changed = True
            if not self._solve(self.state.frequency_hz):
                raise InputError(f"site {site.name!r}: the power flow before the event does not converge")
            before_kw = needed_kw
            needed_kw = {
                i: i.slack_kw + sum(source.injected_kw for source in i.sources) - import_kw[i] for i in self._islands
            }
            if all(abs(needed_kw[island] - before_kw[island]) < 1e-8 * site.load_kw for island in self._islands):
                break
        for island, kw in unmet_kw.items():
            if abs(kw) > 1e-4 * site.load_kw + 1e-6 and (island in importing or not island.ties):
                raise InputError(
                    f"a deficit of {site.deficit_kw:g} kW is impossible: before the event the sources would have to "
                    f"give {abs(kw):.1f} kW {'more than they can' if kw > 0 else 'less than their least'}"
                )
