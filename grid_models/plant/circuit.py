"""A site's equipment as elements of an OpenDSS circuit: the user's model, or one built from the site's lines."""

import cmath
import math
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from grid_models.errors import InputError
from grid_models.plant.engine import Engine
from grid_models.plant.model import load_model
from grid_models.plant.survey import grid_sources
from grid_models.plant.terminals import Terminal, build_from_lines, model_terminal, model_terminals
from grid_models.site.equipment import Generator, Load
from grid_models.site.schema import Site

MODEL_SOURCE = "vsource.source"
_WIDE_BAND = "vminpu=0.5 vmaxpu=1.5 vlowpu=0.3"


@dataclass(slots=True)
class Demand:
    """One OpenDSS load, which stands for one or more of the site's loads. ``bus`` is None for one it leaves out."""

    name: str
    index: int
    bus: int | None
    kw: float = 0.0
    kvar: float = 0.0
    follows_multiplier: bool = True
    applied: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, slots=True)
class Injection:
    """A source as a negative load. Beside a model's own ``element`` it carries only the change from ``base_kw``.

    One that stands ``behind`` a model's Vsource is no element at all: it supplies part of that source's power, so
    the model's flows stay just as they are.
    """

    terminal: Terminal
    name: str = ""
    index: int = 0
    kvar_per_kw: float = 0.0
    element: str | None = None
    base_kw: float = 0.0
    behind: str | None = None


@dataclass(frozen=True, slots=True)
class Block:
    """The part of demand number ``demand`` that is behind one breaker."""

    demand: int
    kw: float
    kvar: float


class Circuit:
    """Switches and measures the circuit. It knows nothing of time or frequency.

    Each island needs a slack: Vsources that stand for the grid or for its grid-forming machine.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._engine = engine = Engine()
        self._made = 0
        self._slacks: list[str] = []
        self._rewired = True
        self._factor = 1.0
        self._uneven = False
        self.demands: list[Demand] = []
        self.blocks: list[dict[str, Block]] = [{} for _ in site.buses]
        self.model_sources: list[str] = []
        self._model_outputs: dict[str, tuple[Terminal, str, float]] = {}
        self._behind: dict[Injection, float] = {}
        self._nodes: dict[str, int] = {}
        self._voltages = np.zeros(0, np.complex128)
        if site.plant.model:
            load_model(engine, Path(site.plant.model), site.nominal_hz)
            self._terminals = model_terminals(engine, site)
        else:
            self._terminals = build_from_lines(engine, site)
        self._multiplier = engine.dss.Solution.LoadMult()
        self._scales = np.array([terminal.scale for terminal in self._terminals])
        if site.plant.model:
            self._adopt_model()
        self._nominal_v = [site.nominal_v(bus) for bus in site.buses]
        by_element = {demand.name: number for number, demand in enumerate(self.demands)}
        for number in range(len(site.buses)):
            self._connect_loads(number, by_element)
        engine.run("set tolerance=1e-6")

    @property
    def losses_kw(self) -> float:
        return float(self._engine.dss.Circuit.Losses()[0]) / 1000

    def node_voltages_v(self) -> dict[str, float]:
        return {name: float(abs(self._voltages[number])) for name, number in self._nodes.items()}

    def demand_kw(self, buses: list[int]) -> float:
        """What these buses draw at nominal voltage and frequency."""
        members = set(buses)
        return float(self._multiplier * sum(demand.kw for demand in self.demands if demand.bus in members))

    def add_demand(self, bus: int, connection: str | None = None) -> int:
        """A new load, as yet of 0 kW, with the site's dependence on voltage."""
        exponent = self._site.plant.voltage_dependence
        name, index = self._new_load(
            f"{connection or self._connection(bus)} model=4 cvrwatts={exponent} cvrvars={exponent}"
        )
        self.demands.append(Demand(name, index, bus))
        return len(self.demands) - 1

    def add_step(self, bus: int, kw: float) -> None:
        """Demand that no breaker can remove. At a model's tie it goes to the source, which can carry it."""
        connection = None
        if self.model_sources and self._site.buses[bus].tie:
            self._engine.select(MODEL_SOURCE)
            connection = self._connection_of_active("basekv")
        self.change_demand(Block(self.add_demand(bus, connection), kw / self._multiplier, 0.0), 1)

    def add_injection(self, bus: int, generator: Generator) -> Injection:
        terminal, element = self._terminals[bus], (generator.element or "").lower()
        if not element or not self.model_sources:
            # Sources share the loads' reactive power, which one slack could not push through a long feeder.
            kw, kvar = sum(d.kw for d in self.demands), sum(d.kvar for d in self.demands)
            kvar_per_kw = kvar / kw if kw and not self.model_sources else 0.0
            return Injection(terminal, *self._new_load(f"{self._connection(bus)} status=fixed"), kvar_per_kw)
        if element in self.model_sources:
            return Injection(terminal, behind=element)
        if element not in self._model_outputs:
            raise InputError(
                f"generator {generator.name!r}: {self._site.plant.model} has no enabled source {generator.element}"
            )
        terminal, connection, base_kw = self._model_outputs[element]
        return Injection(terminal, *self._new_load(f"{connection} status=fixed"), element=element, base_kw=base_kw)

    def remove(self, injection: Injection) -> None:
        self._behind.pop(injection, None)
        for element in filter(None, (injection.name, injection.element)):
            self.disconnect(element)

    def form(self, injection: Injection) -> list[str]:
        """Replace a machine's injection by a slack. One behind a model's Vsource takes that source over."""
        slack = [injection.behind] if injection.behind else self._add_slack(injection.terminal)
        self.remove(injection)
        return slack

    def add_tie(self, bus: int) -> list[str]:
        return self._add_slack(self._terminals[bus])

    def use_slacks(self, names: list[str]) -> None:
        """Connect just these Vsources; ``solve`` reports their power in this order."""
        for name in self._slacks:
            if name not in names:
                self.disconnect(name)
        for name in names:
            if name not in self._slacks:
                self._engine.run(f"enable {name}")
        self._slacks = names
        self._rewired = True

    def disconnect(self, element: str) -> None:
        self._engine.select(element)
        self._engine.dss.CktElement.Enabled(False)
        self._rewired = True

    def open_line(self, number: int) -> None:
        line = self._site.lines[number]
        elements = self._site.plant.line_elements.get(line.name) if self.model_sources else [f"line.l{number}"]
        if not elements:
            raise InputError(f"line {line.name}: it cannot be opened, since plant.line_elements does not list it")
        for element in elements:
            if not self._engine.select(element):
                raise InputError(f"line {line.name}: {self._site.plant.model} has no element {element}")
            self.disconnect(element)

    def isolate(self, buses: set[int]) -> None:
        """Take out what dead buses draw, and their lines, which would float and make the circuit singular."""
        for demand in self.demands:
            if demand.bus in buses:
                self.disconnect(demand.name)
        for number, line in enumerate(() if self.model_sources else self._site.lines):
            if self._site.index[line.from_bus] in buses:
                self.open_line(number)

    def change_demand(self, block: Block, times: float) -> None:
        demand = self.demands[block.demand]
        demand.kw += times * block.kw
        demand.kvar += times * block.kvar
        if abs(demand.kw) < 1e-9:
            demand.kw = demand.kvar = 0.0
        self._apply(demand, 1.0 if demand.follows_multiplier else self._factor)

    def inject(self, injection: Injection, kw: float) -> None:
        if injection.behind:
            self._behind[injection] = kw
            return
        extra_kw = kw - injection.base_kw
        self._engine.set_load(injection.index, -extra_kw, -extra_kw * injection.kvar_per_kw)

    def scale_demand(self, factor: float, by_bus: list[float] | None = None) -> None:
        """Multiply all demand by ``factor`` or, where islands differ, each bus's by its own."""
        self._factor = factor
        self._engine.scale_loads(self._multiplier * factor)
        if by_bus or self._uneven:
            for demand in self.demands:
                wanted = by_bus[demand.bus] if by_bus and demand.bus is not None else factor
                self._apply(demand, wanted / factor if demand.follows_multiplier else wanted)

    def solve(self) -> tuple[list[float], list[float], list[float]] | None:
        """The kW of each demand, the kW of each slack and the volts at each bus's meter; None if it diverges."""
        engine = self._engine
        if not engine.solve():
            return None
        if self._rewired:
            self._locate()
        powers = engine.powers_kw()
        self._voltages = voltages = engine.node_voltages().copy()
        volts = (np.abs(voltages[self._from_nodes] - voltages[self._to_nodes]) * self._scales).tolist()
        count = len(self.demands)
        # A Vsource has two terminals, and the second is earthed.
        slack_kw = [-kw for kw in powers[count::2]]
        for injection, kw in self._behind.items():
            if injection.behind in self._slacks:
                slack_kw[self._slacks.index(injection.behind)] -= kw
        # With a wrong base frequency the engine "converges" on zero everywhere.
        return (powers[:count], slack_kw, volts) if math.isfinite(sum(slack_kw)) and any(volts) else None

    def _add_slack(self, terminal: Terminal) -> list[str]:
        """Stiff sources that hold a bus at the voltage it has now, or at nominal if it has none yet."""
        names = []
        for node in terminal.nodes:
            number = self._nodes.get(f"{terminal.bus}.{node}")
            volts = complex(self._voltages[number] if number else self._site.nominal_kv * 1000) or 1.0
            # A millionth of a per unit, on the site's whole load.
            reactance_ohm = 1e-6 * abs(volts) ** 2 / (1000 * max(self._site.load_kw, 1))
            names.append(f"vsource.{self._new_name()}")
            self._engine.run(
                f"new {names[-1]} bus1={terminal.bus}.{node} phases=1 basekv={abs(volts) / 1000} pu=1 "
                f"angle={math.degrees(cmath.phase(volts))} r1=0 r0=0 x1={reactance_ohm} x0={reactance_ohm} enabled=no"
            )
        return names

    def _locate(self) -> None:
        self._engine.watch([demand.name for demand in self.demands] + self._slacks)
        self._nodes = self._engine.node_numbers()
        pairs = [[self._nodes.get(node, 0) for node in terminal.measured] for terminal in self._terminals]
        self._from_nodes, self._to_nodes = np.array(pairs).T.copy()
        self._rewired = False

    def _apply(self, demand: Demand, factor: float) -> None:
        wanted = (demand.kw * factor, demand.kvar * factor)
        if wanted != demand.applied:
            demand.applied = wanted
            self._engine.set_load(demand.index, *wanted)

    def _adopt_model(self) -> None:
        dss = self._engine.dss
        for _ in dss.Loads:
            rating = (dss.Loads.kW(), dss.Loads.kvar())
            variable = dss.Loads.Status() == 0
            self._uneven |= not variable
            self.demands.append(
                Demand(f"load.{dss.Loads.Name()}".lower(), dss.Loads.Idx(), None, *rating, variable, rating)
            )
        for _ in chain(dss.Generators, dss.PVsystems, dss.Storages):
            element = dss.CktElement
            name, connection, kw = element.Name().lower(), self._connection_of_active("kv"), -element.TotalPowers()[0]
            if terminal := model_terminal(self._engine, element.BusNames()[0].partition(".")[0]):
                self._model_outputs[name] = (terminal, connection, kw)
        self.model_sources = grid_sources(self._engine)
        self._slacks = list(self.model_sources)
        self.solve()

    def _connect_loads(self, number: int, by_element: dict[str, int]) -> None:
        bus = self._site.buses[number]
        groups: dict[str | None, list[Load]] = {}
        for load in bus.blocks:
            groups.setdefault(load.element.lower() if load.element and self.model_sources else None, []).append(load)
        for element, loads in groups.items():
            if element is None:
                shared = self.add_demand(number)
                # A load's meter reads its part of an element, which is fixed only while all draw alike.
                uneven = self._site.plant.wander or any(load.motor for load in loads)
                for load in loads:
                    own = self.add_demand(number) if uneven and load.metered else shared
                    kw = load.kw / self._multiplier
                    block = Block(own, kw, kw * math.tan(math.acos(load.power_factor)))
                    self.blocks[number][load.name] = block
                    self.change_demand(block, 1)
                continue
            place = f"bus {bus.name!r}, load {loads[0].name!r}"
            if element not in by_element:
                raise InputError(f"{place}: {self._site.plant.model} has no enabled load {loads[0].element}")
            demand = self.demands[by_element[element]]
            if demand.bus is not None:
                raise InputError(f"{place}: {loads[0].element} is also at bus {self._site.buses[demand.bus].name!r}")
            demand.bus = number
            rated_kw = sum(load.kw for load in loads)
            for load in loads:
                share = load.kw / rated_kw
                self.blocks[number][load.name] = Block(by_element[element], demand.kw * share, demand.kvar * share)

    def _connection(self, bus: int) -> str:
        return self._terminals[bus].connection(self._nominal_v[bus])

    def _connection_of_active(self, kv_property: str) -> str:
        dss = self._engine.dss
        element = dss.CktElement
        conn = "wye" if kv_property == "basekv" else dss.Properties.Value("conn")
        kv = dss.Properties.Value(kv_property)
        return f"bus1={element.BusNames()[0]} phases={element.NumPhases()} conn={conn} kv={kv}"

    def _new_name(self) -> str:
        self._made += 1
        return f"gridshed_{self._made}"

    def _new_load(self, properties: str) -> tuple[str, int]:
        name = f"load.{self._new_name()}"
        self._engine.run(f"new {name} {properties} kw=0 kvar=0 {_WIDE_BAND}")
        self._rewired = True
        return name, self._engine.dss.Loads.Count()
