"""What a solved model holds, as plain data that can leave the process that ran it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grid_models.plant.engine import Engine
from grid_models.plant.terminals import model_terminal

# These watch or command other elements, and carry no current.
_CONTROLS = frozenset({
    "regcontrol", "capcontrol", "gendispatcher", "storagecontroller", "relay", "recloser", "fuse", "swtcontrol",
    "upfccontrol", "espvlcontrol", "invcontrol", "expcontrol", "monitor", "energymeter", "sensor",
})  # fmt: skip
_SOURCES = ("generator", "pvsystem", "storage")


@dataclass(frozen=True, slots=True)
class Element:
    name: str
    enabled: bool
    buses: tuple[str, ...]
    """Of each terminal; none for a control or a meter."""
    open_terminals: tuple[int, ...]
    """Those with every phase open, from 1."""

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0].lower()

    @property
    def in_series(self) -> bool:
        return len(set(self.buses)) > 1

    @property
    def closed_pairs(self) -> list[tuple[str, str]]:
        closed = [bus for number, bus in enumerate(self.buses, 1) if number not in self.open_terminals]
        return [(closed[0], bus) for bus in closed[1:] if bus != closed[0] and self.enabled]


@dataclass(frozen=True, slots=True)
class ModelBus:
    meter_v: float
    """What the plant's meter would read here."""
    base_v: float
    """The model's base voltage to earth; 0 if it sets none."""


@dataclass(frozen=True, slots=True)
class ModelLoad:
    name: str
    bus: str
    kw: float
    """Its rating."""
    expected_kw: float
    """That, times the load multiplier if it follows it."""
    solved_kw: float


@dataclass(frozen=True, slots=True)
class ModelSource:
    element: str
    bus: str
    kva: float
    rated_kw: float
    kw: float
    """Its output in the solved circuit."""
    inertia_s: float
    """0 for an inverter."""
    kwh: float
    """A store's capacity; 0 for any other source."""
    soc_percent: float


@dataclass(frozen=True, slots=True)
class Survey:
    """Only what is enabled. ``branches`` are the closed ones: the element and two of its buses."""

    buses: dict[str, ModelBus]
    branches: list[tuple[str, str, str]]
    loads: list[ModelLoad]
    sources: list[ModelSource]
    other_kw: dict[str, float]
    """What each element draws that is no load, source or branch."""
    source_bus: str
    source_kv: float
    import_kw: float
    losses_kw: float
    load_multiplier: float
    year: int
    """Of load growth; 0 for none."""
    controls_settled: bool


def elements(engine: Engine) -> list[Element]:
    """Every element of the circuit, enabled or not."""
    dss = engine.dss
    found = []
    for name in dss.Circuit.AllElementNames():
        engine.select(name)
        buses = () if name.partition(".")[0].lower() in _CONTROLS else tuple(_buses(dss))
        opened = tuple(number for number in range(1, len(buses) + 1) if not _closed(dss, number))
        found.append(Element(name, dss.CktElement.Enabled(), buses, opened))
    return found


def grid_sources(engine: Engine) -> list[str]:
    """The enabled Vsources that stand for the grid, in lower case. One between two buses is a series device."""
    dss = engine.dss
    named = ((f"vsource.{source.Name()}".lower(), len(set(_buses(dss)))) for source in dss.Vsources)
    return [name for name, buses in named if buses == 1 or name == "vsource.source"]


def survey(engine: Engine, found: list[Element], controls_settled: bool) -> Survey:
    dss = engine.dss
    loads = [_load(dss) for _ in dss.Loads]
    sources = [_source(dss) for kind in (dss.Generators, dss.PVsystems, dss.Storages) for _ in kind]
    grid = grid_sources(engine)
    branches = [(element.name, *pair) for element in found for pair in element.closed_pairs]
    import_kw, other_kw = 0.0, {}
    for element in found:
        shunt = element.enabled and element.buses and not element.in_series and element.kind not in ("load", *_SOURCES)
        if element.name.lower() in grid:
            engine.select(element.name)
            import_kw -= dss.CktElement.TotalPowers()[0]
        elif shunt or (element.enabled and element.kind in ("vsource", "isource", "fault")):
            engine.select(element.name)
            other_kw[element.name] = sum(dss.CktElement.TotalPowers()[::2])
    engine.select("vsource.source")
    source_bus, source_kv = _buses(dss)[0], float(dss.Properties.Value("basekv"))
    return Survey(
        _survey_buses(engine),
        branches,
        loads,
        sources,
        other_kw,
        source_bus,
        source_kv,
        import_kw,
        dss.Circuit.Losses()[0] / 1000,
        dss.Solution.LoadMult(),
        dss.Solution.Year(),
        controls_settled,
    )


def _survey_buses(engine: Engine) -> dict[str, ModelBus]:
    engine.watch([])
    numbers, voltages = engine.node_numbers(), np.array(engine.node_voltages())
    buses = {}
    for name in engine.dss.Circuit.AllBusNames():
        terminal = model_terminal(engine, name)
        if terminal:
            one, other = (voltages[numbers.get(node, 0)] for node in terminal.measured)
            buses[name.lower()] = ModelBus(float(abs(one - other)) * terminal.scale, engine.dss.Bus.kVBase() * 1000)
    return buses


def _buses(dss: Any) -> list[str]:
    return [name.partition(".")[0].lower() for name in dss.CktElement.BusNames()]


def _closed(dss: Any, terminal: int) -> bool:
    return not all(dss.CktElement.IsOpen(terminal, phase + 1) for phase in range(dss.CktElement.NumPhases()))


def _load(dss: Any) -> ModelLoad:
    kw, follows = dss.Loads.kW(), dss.Loads.Status() == 0
    expected_kw = kw * dss.Solution.LoadMult() if follows else kw
    return ModelLoad(dss.Loads.Name(), _buses(dss)[0], kw, expected_kw, dss.CktElement.TotalPowers()[0])


def _source(dss: Any) -> ModelSource:
    element = dss.CktElement.Name()
    kind = element.partition(".")[0].lower()

    def value(name: str) -> float:
        return float(dss.Properties.Value(name))

    # Generator model 7 is OpenDSS's current-limited inverter.
    inertia_s = value("h") if kind == "generator" and value("model") != 7 else 0.0
    rated_kw = value({"generator": "kw", "pvsystem": "pmpp", "storage": "kwrated"}[kind])
    stored = (value("kwhrated"), value("%stored")) if kind == "storage" else (0.0, 0.0)
    # A generator that absorbs power, and is given no rating, gets a negative one.
    kva, kw = abs(value("kva")), -dss.CktElement.TotalPowers()[0]
    return ModelSource(element, _buses(dss)[0], kva, rated_kw, kw, inertia_s, *stored)


def some(names: list[str]) -> str:
    """The first few, for a note."""
    return ", ".join(names[:5]) + ", ..." * (len(names) > 5)
