"""What a solved model holds, as plain data that can leave the process that ran it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grid_models.plant.engine import Engine
from grid_models.plant.terminals import model_terminal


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


@dataclass(frozen=True, slots=True)
class Survey:
    """Only what is enabled. ``branches`` are the closed ones: the element and two of its buses."""

    buses: dict[str, ModelBus]
    branches: list[tuple[str, str, str]]
    loads: list[ModelLoad]
    sources: list[ModelSource]
    source_bus: str
    source_kv: float
    import_kw: float
    losses_kw: float
    load_multiplier: float
    controls_settled: bool


def survey(engine: Engine, controls_settled: bool) -> Survey:
    dss = engine.dss
    loads = [ModelLoad(dss.Loads.Name(), _buses(dss)[0], dss.Loads.kW()) for _ in dss.Loads]
    sources = [_source(dss) for kind in (dss.Generators, dss.PVsystems, dss.Storages) for _ in kind]
    import_kw = -sum(dss.CktElement.TotalPowers()[0] for _ in dss.Vsources)
    branches = []
    more = dss.PDElements.First()
    while more:
        first, *others = _buses(dss)
        branches += [
            (dss.CktElement.Name(), first, bus)
            for terminal, bus in enumerate(others, 2)
            if bus != first and _closed(dss, 1) and _closed(dss, terminal)
        ]
        more = dss.PDElements.Next()
    engine.select("vsource.source")
    source_bus, source_kv = _buses(dss)[0], float(dss.Properties.Value("basekv"))
    return Survey(
        _survey_buses(engine),
        branches,
        loads,
        sources,
        source_bus,
        source_kv,
        import_kw,
        dss.Circuit.Losses()[0] / 1000,
        dss.Solution.LoadMult(),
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


def _source(dss: Any) -> ModelSource:
    element = dss.CktElement.Name()
    kind = element.partition(".")[0].lower()

    def value(name: str) -> float:
        return float(dss.Properties.Value(name))

    # Generator model 7 is OpenDSS's current-limited inverter.
    inertia_s = value("h") if kind == "generator" and value("model") != 7 else 0.0
    rated_kw = value({"generator": "kw", "pvsystem": "pmpp", "storage": "kwrated"}[kind])
    return ModelSource(element, _buses(dss)[0], value("kva"), rated_kw, -dss.CktElement.TotalPowers()[0], inertia_s)
