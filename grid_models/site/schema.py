"""The site: everything that one TOML file says about a microgrid."""

import math
from functools import cached_property
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from grid_models.site.equipment import MAX_KW, Bus, Generator, Line, Load, require_distinct
from grid_models.site.journal_settings import JournalSettings
from grid_models.site.plant_settings import Disturbance, Event, PlantSettings
from grid_models.site.settings import Mode, Protection, Radio, Restoration, Timing
from grid_models.site.table import Label, Table

FORMAT = 1
MAX_BUSES = 2000
MAX_NEIGHBOURS = 60
MAX_LINE_BREAKERS = 32
MAX_LOADS = 100_000
# 51.5 Hz, up to which European generators must stay connected. It is 61.8 Hz where IEEE 1547 trips them at 62 Hz.
_UNSAFE_HIGH_PU = 1.03


class Site(Table):
    """The top level of a site file."""

    format: Literal[1]
    """Version of the file format."""
    name: Label
    """Frames from a site of another name are dropped."""
    nominal_hz: Literal[50, 60] = 50
    """Nominal frequency."""
    nominal_kv: float = Field(default=0.4, gt=0)
    """Nominal voltage, line to line."""
    mode: Mode = "monitor"
    """`monitor` decides and logs but writes nothing; `off` only measures."""
    protection: Protection = Protection()
    """When and how load is shed."""
    restoration: Restoration = Restoration()
    """How load returns."""
    timing: Timing = Timing()
    """How quick the field devices are."""
    radio: Radio = Radio()
    """The network between daemons."""
    journal: JournalSettings = JournalSettings()
    """What each daemon keeps."""
    scenario: Disturbance = Disturbance()
    """The test plant's event."""
    plant: PlantSettings = PlantSettings()
    """The test plant."""
    buses: tuple[Bus, ...] = Field(alias="bus", min_length=1, max_length=MAX_BUSES)
    """The buses, in the same order at every daemon."""
    lines: tuple[Line, ...] = Field(default=(), alias="line")
    """The lines. A site that lists none is one island."""

    @cached_property
    def index(self) -> dict[str, int]:
        """Each bus's position, which is its number on the radio."""
        return {bus.name: number for number, bus in enumerate(self.buses)}

    def bus(self, name: str) -> Bus:
        return self.buses[self.index[name]]

    @cached_property
    def neighbours(self) -> tuple[tuple[int, ...], ...]:
        """The radio graph: for each bus, the sorted numbers of the buses that it hears."""
        links = self.radio.links
        if links is None:
            links = tuple((line.from_bus, line.to_bus) for line in self.lines)
        heard: list[set[int]] = [set() for _ in self.buses]
        for a, b in links:
            heard[self.index[a]].add(self.index[b])
            heard[self.index[b]].add(self.index[a])
        return tuple(tuple(sorted(numbers)) for numbers in heard)

    @cached_property
    def grades(self) -> int:
        return max((load.grade for bus in self.buses for load in bus.loads), default=1)

    @cached_property
    def load_kw(self) -> float:
        return sum(bus.load_kw for bus in self.buses)

    @cached_property
    def generators(self) -> tuple[Generator, ...]:
        return tuple(generator for bus in self.buses for generator in bus.generators)

    @property
    def event(self) -> Event:
        return self.scenario.event or ("island" if any(bus.tie for bus in self.buses) else "load-step")

    @property
    def opening_ties(self) -> tuple[str, ...]:
        """The buses whose ties the event opens."""
        if self.event != "island":
            return ()
        return self.scenario.ties or tuple(bus.name for bus in self.buses if bus.tie)

    @property
    def starting_motors(self) -> list[tuple[Bus, Load]]:
        """The motor that the event starts: one in a valid `motor-start`, and otherwise none."""
        scenario = self.scenario
        buses = [bus for bus in self.buses if scenario.bus in (None, bus.name)] if self.event == "motor-start" else []
        return [(bus, load) for bus in buses for load in bus.blocks if load.motor and load.name == scenario.load]

    @property
    def deficit_kw(self) -> float:
        if self.scenario.deficit_kw is None and self.event == "motor-start":
            return sum(load.motor_start_kw for _, load in self.starting_motors)
        return self.load_kw * self.plant.demand / 4 if self.scenario.deficit_kw is None else self.scenario.deficit_kw

    @property
    def unsafe_high_hz(self) -> float:
        return self.protection.unsafe_high_hz or round(_UNSAFE_HIGH_PU * self.nominal_hz, 3)

    def nominal_v(self, bus: Bus) -> float:
        return bus.nominal_v or self.nominal_kv * 1000 / math.sqrt(3)

    def document(self) -> dict[str, Any]:
        """The site as plain data under the file's keys, defaults written out; ``model_validate`` reads it back."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)

    @model_validator(mode="before")
    @classmethod
    def _bound_and_scale(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        # Counted before the buses are built, since each bus writes its loads out.
        try:
            loads = sum(load.get("count", 1) for bus in data["bus"] for load in bus.get("load", ()))
        except (AttributeError, KeyError, TypeError):
            loads = 0
        if loads > MAX_LOADS:
            raise ValueError(f"more than the limit of {MAX_LOADS} loads")
        if data.get("nominal_hz") in ("50", "60"):
            data = data | {"nominal_hz": int(data["nominal_hz"])}
        given = data.get("protection", {})
        if isinstance(given, dict):
            nominal_hz = 60 if data.get("nominal_hz") == 60 else 50
            return data | {"protection": Protection.defaults_beside(given, nominal_hz) | given}
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct("bus", [bus.name for bus in self.buses])
        require_distinct("generator", [generator.name for generator in self.generators])
        require_distinct("peer address", [bus.peer for bus in self.buses if bus.peer])
        require_distinct("line with a breaker", [line.name for line in self.lines if line.breaker])
        self._check_graphs()
        self._check_scenario()
        self._check_sources()
        protection = self.protection
        if protection.trigger_hz > self.nominal_hz - 0.1:
            raise ValueError(f"protection.trigger_hz must be at least 0.1 Hz below nominal_hz ({self.nominal_hz})")
        if self.unsafe_high_hz <= self.nominal_hz:
            raise ValueError(f"protection.unsafe_high_hz must be above nominal_hz ({self.nominal_hz})")
        if any(stage.hz >= self.nominal_hz for stage in protection.stages + protection.grid_stages):
            raise ValueError(f"protection: every stage must be below nominal_hz ({self.nominal_hz})")
        if protection.dlss.weights and len(protection.dlss.weights) < self.grades:
            raise ValueError(f"protection.dlss.weights needs a weight for each of the {self.grades} grades")
        if max(self.load_kw, sum(max(g.kva, g.limit_kw) for g in self.generators)) > MAX_KW:
            raise ValueError(f"load or generation is above the limit of {MAX_KW} kW")
        return self

    def _check_sources(self) -> None:
        if not any(generator.kind == "rotating" or generator.grid_forming for generator in self.generators):
            raise ValueError("no generator has inertia or sets frequency; give an inverter grid_forming = true")
        for generator in self.generators:
            if any(limit.hz >= self.nominal_hz for limit in generator.under_frequency):
                raise ValueError(f"generator {generator.name!r}: under_frequency must be below nominal_hz")
            if any(limit.hz <= self.nominal_hz for limit in generator.over_frequency):
                raise ValueError(f"generator {generator.name!r}: over_frequency must be above nominal_hz")
        by_name = {generator.name: generator for generator in self.generators}
        for name, truth in self.plant.generators.items():
            if name not in by_name:
                raise ValueError(f"plant.generators: there is no generator {name!r}")
            told = by_name[name]
            rotating, governed = told.kind == "rotating", bool(told.modelled or truth.engine or truth.governor)
            needs = {
                ("engine", "governor", "inertia_s"): (rotating and told.limit_kw > 0, "a rotating source"),
                ("step_percent", "turbo_lag_s"): (governed, "an engine or governor"),
                ("droop_percent",): (governed or told.control == "governor" or told.grid_forming, "a governor"),
                ("soc_percent",): (told.kwh is not None, "the generator's kwh"),
            }
            for keys, (met, what) in needs.items():
                for key in keys:
                    if getattr(truth, key) is not None and not met:
                        raise ValueError(f"plant.generators.{name}: {key} needs {what}")

    def _check_graphs(self) -> None:
        pairs = [("line", line.from_bus, line.to_bus) for line in self.lines]
        for what, a, b in pairs + [("radio link", a, b) for a, b in self.radio.links or ()]:
            for name in (a, b):
                if name not in self.index:
                    raise ValueError(f"{what} {a}-{b}: there is no bus {name!r}")
            if a == b:
                raise ValueError(f"{what} {a}-{b} joins a bus to itself")
        for bus, heard in zip(self.buses, self.neighbours, strict=True):
            if len(heard) > MAX_NEIGHBOURS:
                raise ValueError(f"bus {bus.name!r} has {len(heard)} radio links; the limit is {MAX_NEIGHBOURS}")
        if sum(line.breaker for line in self.lines) > MAX_LINE_BREAKERS:
            raise ValueError(f"more than the limit of {MAX_LINE_BREAKERS} lines with a breaker")

    def _check_scenario(self) -> None:
        scenario = self.scenario
        if self.event == "island" and not any(bus.tie for bus in self.buses):
            raise ValueError('scenario: event "island" needs a bus with tie = true')
        if self.event == "generator-trip" and scenario.generator not in [g.name for g in self.generators]:
            raise ValueError(f"scenario.generator: there is no generator {scenario.generator!r}")
        if scenario.bus is not None and scenario.bus not in self.index:
            raise ValueError(f"scenario.bus: there is no bus {scenario.bus!r}")
        for name in scenario.ties:
            if name not in self.index or not self.bus(name).tie:
                raise ValueError(f"scenario.ties: there is no bus {name!r} with tie = true")
        if self.event == "motor-start" and not self.starting_motors:
            raise ValueError(f"scenario.load: there is no load {scenario.load!r} with a motor")
        if len(self.starting_motors) > 1:
            raise ValueError(f"scenario.load: several buses have a motor {scenario.load!r}; give scenario.bus")
