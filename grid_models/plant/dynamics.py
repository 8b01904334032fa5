"""The plant in time: an OpenDSS snapshot at every step, and the swing equation between steps."""

import math
from dataclasses import dataclass

from grid_models.errors import InputError
from grid_models.plant.circuit import Circuit
from grid_models.plant.generation import Source, drive, share_out, usual_kw
from grid_models.plant.island import Island, connected_buses
from grid_models.site.schema import Site

STEP_S = 0.005
LARGE_STEP_S = 0.01
LARGE_LOADS = 300
COLLAPSE_PU = 0.1
GRID_SLEW_HZ_S = 1.0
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


class Plant:
    """A site, steady and dispatched for its scenario. Changes show from the next ``step``.

    ``inertia`` and ``ramp`` are the true values as multiples of the site file's.
    """

    def __init__(self, site: Site, inertia: float = 1.0, ramp: float = 1.0) -> None:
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
        self.sources = [
            Source(
                generator,
                number,
                circuit.add_injection(number, generator),
                generator.inertia_kw_s_hz(site.nominal_hz) * inertia,
                generator.ramp_kw_s * ramp,
                generator.min_kw,
                generator.limit_kw,
            )
            for number, bus in enumerate(site.buses)
            for generator in bus.generators
        ]
        self._by_name = {source.generator.name: source for source in self.sources}
        self._nominal_hz = float(site.nominal_hz)
        self._damping_per_hz = site.plant.frequency_damping / site.nominal_hz
        self._open_lines: set[int] = set()
        self._ties = self._connect_ties()
        self._formers: dict[str, list[str]] = {}
        self._islands: list[Island] = []
        self._changed = True
        self._last_hz = self._nominal_hz
        count = len(site.buses)
        self.state = State(0.0, [self._nominal_hz] * count, [0.0] * count, [], [], {})
        self._dispatch()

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

    def disturb(self) -> None:
        """Apply the site's event."""
        site = self.site
        if site.event == "island":
            self._ties = {}
            self._regroup()
        elif site.event == "generator-trip":
            self.trip(str(site.scenario.generator))
        else:
            self.add_load(site.deficit_kw)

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

    def open_line(self, bus: str, other_bus: str) -> None:
        for number, line in enumerate(self.site.lines):
            if {line.from_bus, line.to_bus} == {bus, other_bus}:
                self._open_lines.add(number)
                self.circuit.open_line(number)
        self._regroup()

    def switch(self, bus: str, load: str, close: bool) -> bool:
        """Move a load's breaker at once. False if it was there already."""
        block = self.circuit.blocks[self.site.index[bus]][load]
        if close != ((bus, load) in self.open_loads):
            return False
        self.open_loads ^= {(bus, load)}
        self.circuit.change_demand(block, 1 if close else -1)
        self._changed = True
        return True

    def setpoint(self, generator: str, kw: float) -> None:
        """Only a source with ``control = "setpoint"`` heeds it."""
        self._by_name[generator].setpoint_kw = kw

    def step(self) -> None:
        self.steps += 1
        step_s, nominal_hz = self.step_s, self._nominal_hz
        failing = []
        for island in self._islands:
            if island.ties:
                gap_hz = self.grid_hz - island.frequency_hz
                island.rocof_hz_s = min(max(gap_hz / step_s, -GRID_SLEW_HZ_S), GRID_SLEW_HZ_S)
            island.frequency_hz += island.rocof_hz_s * step_s
            error_hz = nominal_hz - island.frequency_hz
            if not island.ties:
                island.governor.step(error_hz, island.rocof_hz_s, step_s)
                if abs(error_hz) >= COLLAPSE_PU * nominal_hz:
                    island.frequency_hz = nominal_hz - math.copysign(COLLAPSE_PU * nominal_hz, error_hz)
                    failing.append(island)
            for source in island.followers:
                source.follow_setpoint(step_s)
            drive(island.sources, error_hz, nominal_hz)
        frequency_hz = self._spread_frequency()
        if failing:
            self._collapse(failing)
        if not self._solve(frequency_hz):
            # No voltages can carry this load. The engine does not say in which island.
            self._collapse(self._islands)
            self._solve(frequency_hz)

    def _spread_frequency(self) -> list[float]:
        frequency_hz = self.state.frequency_hz.copy()
        nadir_hz = self.bus_nadir_hz
        for island in self._islands:
            hz = island.frequency_hz
            for bus in island.buses:
                frequency_hz[bus] = hz
                if hz < nadir_hz[bus]:
                    nadir_hz[bus] = hz
        return frequency_hz

    def _solve(self, frequency_hz: list[float]) -> bool:
        circuit, islands, last = self.circuit, self._islands, self.state
        t_s = self.steps * self.step_s
        if not islands:
            self.state = State(
                t_s, frequency_hz, [0.0] * len(last.volts), [0.0] * len(circuit.demands), [0.0] * len(self.sources), {}
            )
            return True
        for island in islands:
            for source in island.injecting:
                kw = source.driven_kw - source.inertia_kw_s_hz * island.rocof_hz_s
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
        rocof_hz_s = [0.0] * len(volts)
        for island in islands:
            if not island.ties:
                island.rocof_hz_s = island.surplus_kw() / island.inertia_kw_s_hz
            for source in island.sources:
                rocof_hz_s[source.bus] = island.rocof_hz_s
        source_kw = [s.driven_kw - s.inertia_kw_s_hz * rocof_hz_s[s.bus] if s.closed else 0.0 for s in self.sources]
        self.state = State(t_s, frequency_hz, volts, demand_kw, source_kw, tie_kw)
        return True

    def _inject(self, source: Source, kw: float) -> None:
        source.injected_kw = kw
        self.circuit.inject(source.injection, kw)
        self._changed = True

    def _disconnect(self, source: Source) -> None:
        source.driven_kw = source.injected_kw = 0.0
        self.circuit.remove(source.injection)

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
        for demand in self.circuit.demands:
            if demand.bus in self.dead_buses:
                self.circuit.disconnect(demand.name)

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
            island = Island(buses, sources, ties, parent.frequency_hz if parent else self._nominal_hz)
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
            self._formers[generator.name] = self.circuit.form(source.injection)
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
        tied = [island for island in self._islands if island.ties]
        import_kw = site.deficit_kw / len(tied) if site.event == "island" and tied else 0.0
        free = {island: [s for s in island.sources if s is not held] for island in self._islands}
        # A first guess without losses, since the slack alone may be unable to carry the whole load.
        needed_kw = {i: self.circuit.demand_kw(i.buses) - (import_kw if i.ties else 0) for i in self._islands}
        unmet_kw: dict[Island, float] = {}
        for _ in range(30):
            for island in self._islands:
                for source in free[island]:
                    source.scheduled_kw = usual_kw(source)
                change_kw = needed_kw[island] - sum(source.scheduled_kw for source in island.sources)
                unmet_kw[island] = share_out(free[island], change_kw)
                for source in island.sources:
                    source.driven_kw = source.setpoint_kw = source.scheduled_kw
                for source in island.injecting:
                    self._inject(source, source.driven_kw)
                island.rocof_hz_s = 0.0
            self._changed = True
            if not self._solve(self.state.frequency_hz):
                raise InputError(f"site {site.name!r}: the power flow before the event does not converge")
            before_kw = needed_kw
            needed_kw = {
                i: i.slack_kw + sum(source.injected_kw for source in i.sources) - (import_kw if i.ties else 0)
                for i in self._islands
            }
            if all(abs(needed_kw[island] - before_kw[island]) < 1e-8 * site.load_kw for island in self._islands):
                break
        for island, kw in unmet_kw.items():
            if abs(kw) > 1e-4 * site.load_kw + 1e-6 and (site.event == "island" or not island.ties):
                raise InputError(
                    f"a deficit of {site.deficit_kw:g} kW is impossible: before the event the sources would have to "
                    f"give {abs(kw):.1f} kW {'more than they can' if kw > 0 else 'less than their least'}"
                )
