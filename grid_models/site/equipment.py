"""The site file's buses, and what is connected to them."""

from collections import Counter
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from grid_models.site.device_settings import Device
from grid_models.site.governors import Governor
from grid_models.site.listener_settings import Listeners
from grid_models.site.machines import (
    GRID_FORMING_DROOP_PERCENT,
    PRESET_INERTIA_S,
    Engine,
    FrequencyLimit,
    Motor,
    Overload,
    Response,
)
from grid_models.site.table import Address, BusName, Label, Table, unused

MAX_GRADES = 12
MAX_LOADS_PER_BUS = 1900
MAX_KW = 500_000


class Load(Table):
    """A load with its own breaker, or `count` equal ones."""

    name: Label
    """Unique at its bus. With `count`, the loads are `name-1`, `name-2`, ..."""
    grade: int = Field(ge=1, le=MAX_GRADES)
    """Priority: grade 1 is vital, and the highest grade is shed first."""
    kw: float = Field(gt=0, le=MAX_KW)
    """Rated power of one load."""
    count: int = Field(default=1, ge=1, le=MAX_LOADS_PER_BUS)
    """How many such loads there are."""
    power_factor: float = Field(default=0.95, gt=0, le=1)
    """Lagging. Only the test plant uses it."""
    metered: bool = False
    """Whether the load has a power meter of its own, which then counts in place of `kw`."""
    never_shed: bool = False
    """Keeps the load on whatever its grade: for the controller's own supply, say."""
    element: str | None = None
    """The element of `plant.model` that this stands for, such as `Load.671`."""
    motor: Motor | None = Field(default=None, exclude_if=unused)
    """What it draws at each start."""

    @property
    def motor_kw(self) -> float:
        return 0.0 if self.motor is None else self.motor.kw or self.kw

    @property
    def motor_start_kw(self) -> float:
        return self.motor.start_factor * self.motor_kw if self.motor else 0.0

    @property
    def start_kw(self) -> float:
        """What the load draws just after its breaker closes."""
        return self.kw - self.motor_kw + self.motor_start_kw

    @model_validator(mode="after")
    def _motor_fits(self) -> Self:
        if self.motor_kw > self.kw:
            raise ValueError("motor.kw is above the load's kw")
        return self


class Generator(Table):
    """A generator or a store."""

    name: Label
    """Unique in the site."""
    kind: Literal["rotating", "inverter", "storage"]
    """Only a `rotating` source has inertia. It goes without saying beside `engine`, `governor` or `response`."""
    kva: float = Field(gt=0, le=MAX_KW)
    """Rating, and the base of `inertia_s`."""
    kw: float | None = Field(default=None, ge=-MAX_KW, le=MAX_KW)
    """Usual output. In the test plant, sources without one balance the rest."""
    max_kw: float | None = Field(default=None, ge=0, le=MAX_KW)
    """The most it can give. By default `kw` for a `fixed` source without droop, otherwise `kva`."""
    min_kw: float = Field(default=0, ge=-MAX_KW, le=MAX_KW)
    """The least it can give; negative for a store that charges."""
    inertia_s: float = Field(default=0, ge=0, le=100)
    """The inertia constant H. With `engine` it may be left out, for a cautiously low guess."""
    control: Literal["fixed", "governor", "setpoint"] = "fixed"
    """`fixed` holds its output, `governor` regulates frequency itself, `setpoint` follows the daemon."""
    ramp_kw_s: float = Field(default=0, ge=0)
    """How fast a `setpoint` source changes its output, or a `governor` of which no more is said."""
    droop_kw_hz: float = Field(default=0, ge=0)
    """An inverter's extra output per hertz below nominal, up to `max_kw`: 2π/ξ in the paper."""
    metered: bool = True
    """Whether its output and its breaker's status can be read."""
    element: str | None = None
    """The element of `plant.model` that this stands for, such as `Generator.g1`."""
    engine: Engine | None = Field(default=None, exclude_if=unused)
    """The prime mover, for a preset response; a `diesel` is turbocharged. It implies `control = "governor"`."""
    droop_percent: float | None = Field(default=None, ge=0, le=20, exclude_if=unused)
    """Fall of frequency over `max_kw`; 0 is isochronous. By default `governor`'s R, 1 if grid-forming, otherwise 0."""
    step_percent: float | None = Field(default=None, gt=0, le=100, exclude_if=unused)
    """The datasheet's largest load step, as a share of `max_kw`."""
    governor: Governor | None = Field(default=None, exclude_if=unused)
    """A standard model, per unit on `max_kw`, in place of `engine`'s preset. Its keys may be in any case."""
    response: Response | None = Field(default=None, exclude_if=unused)
    """A measured response, which the controller prefers to `governor` and `engine`."""
    grid_forming: bool = Field(default=False, exclude_if=unused)
    """Whether an inverter or store sets frequency. Its reserve is `max_kw` less its output."""
    overload: tuple[Overload, ...] = Field(default=(), max_length=8, exclude_if=unused)
    """What it carries above `max_kw`, and for how long."""
    kwh: float | None = Field(default=None, gt=0, le=1e7, exclude_if=unused)
    """The energy that it stores when full."""
    under_frequency: tuple[FrequencyLimit, ...] = Field(default=(), max_length=8, exclude_if=unused)
    """Where it trips itself."""
    over_frequency: tuple[FrequencyLimit, ...] = Field(default=(), max_length=8, exclude_if=unused)
    """Likewise, above nominal."""

    @property
    def limit_kw(self) -> float:
        if self.max_kw is not None:
            return self.max_kw
        holds = self.control == "fixed" and not self.droop_kw_hz and not self.grid_forming
        return self.kw if holds and self.kw is not None else self.kva

    @property
    def peak_kw(self) -> float:
        """The most it gives for any time at all."""
        return self.limit_kw * max((step.share for step in self.overload), default=1.0)

    @property
    def modelled(self) -> bool:
        """Whether its governor is described by more than a ramp."""
        return bool(self.engine or self.governor or self.response)

    @property
    def droop_pu(self) -> float:
        """The droop that holds, from whichever key gives it; 0 is isochronous."""
        if self.droop_percent is not None:
            return self.droop_percent / 100
        if self.governor:
            return self.governor.droop_pu
        return GRID_FORMING_DROOP_PERCENT / 100 if self.grid_forming else 0.0

    @property
    def inertia_guessed(self) -> bool:
        return self.engine is not None and not self.inertia_s

    @property
    def inertia_constant_s(self) -> float:
        """``inertia_s``, or the engine's preset where that is left out."""
        return self.inertia_s or (PRESET_INERTIA_S[self.engine] if self.engine else 0.0)

    def inertia_kw_s_hz(self, nominal_hz: float) -> float:
        """2·H·S/f0: the power that the machine gives while frequency falls at 1 Hz/s."""
        return 2 * self.inertia_constant_s * self.kva / nominal_hz

    @model_validator(mode="before")
    @classmethod
    def _imply_governor(cls, data: Any) -> Any:
        if isinstance(data, dict) and any(data.get(key) for key in ("engine", "governor", "response")):
            return {"kind": "rotating", "control": "governor"} | data
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_machine()
        if (self.kind == "rotating") != (self.inertia_constant_s > 0):
            raise ValueError("a rotating source needs inertia_s or engine, and no other kind has them")
        if self.kind == "rotating" and self.droop_kw_hz:
            raise ValueError('droop_kw_hz is for inverters and storage; use control = "governor"')
        if self.control != "fixed" and not self.ramp_kw_s and not self.modelled:
            others = ", engine or governor" if self.control == "governor" and self.kind == "rotating" else ""
            raise ValueError(f'control = "{self.control}" needs ramp_kw_s{others}')
        if self.control == "setpoint" and not self.metered:
            raise ValueError('control = "setpoint" needs a metered source')
        if not self.min_kw <= (self.limit_kw if self.kw is None else self.kw) <= self.limit_kw:
            raise ValueError("min_kw <= kw <= max_kw must hold")
        return self

    def _check_machine(self) -> None:
        if self.modelled and (self.kind, self.control) != ("rotating", "governor"):
            raise ValueError('engine, governor and response are for kind = "rotating" with control = "governor"')
        if self.grid_forming and self.kind == "rotating":
            raise ValueError("grid_forming is for inverters and storage; a rotating source sets frequency anyway")
        if self.grid_forming and (self.control == "governor" or self.droop_kw_hz):
            raise ValueError('a grid-forming source takes droop_percent, not droop_kw_hz or control = "governor"')
        if self.droop_percent is not None and not (self.grid_forming or self.control == "governor"):
            raise ValueError('droop_percent needs engine, governor, control = "governor" or grid_forming = true')
        if 0 < (self.droop_percent or 0) < 0.1:
            raise ValueError("droop_percent is 0, or at least 0.1: write 4 for 4 %")
        if self.step_percent is not None and not self.modelled:
            raise ValueError("step_percent needs engine or governor")
        if self.kwh is not None and self.kind == "rotating":
            raise ValueError("kwh is for inverters and storage")
        if (self.modelled or self.grid_forming or self.overload or self.droop_percent) and self.limit_kw <= 0:
            raise ValueError("max_kw must be above 0, since it is the base of this source's response")
        steps = sorted(self.overload, key=lambda step: step.share)
        if any(low.share == high.share or low.s < high.s for low, high in pairwise(steps)):
            raise ValueError("overload: each share appears once, and a higher one cannot last longer")


class Bus(Table):
    """One daemon's part of the microgrid."""

    name: BusName
    """Unique in the site."""
    peer: Address | None = None
    """The daemon's UDP `host:port`. `hil` and `simulate` need none."""
    tie: bool = False
    """Whether a grid tie, with a status point and a power meter, is at this bus."""
    nominal_v: float | None = Field(default=None, gt=0)
    """What the bus's voltage point reads at 1 pu. By default the phase voltage of the site's `nominal_kv`."""
    model_bus: str | None = None
    """The bus of `plant.model` at which this bus's meter sits."""
    loads: tuple[Load, ...] = Field(default=(), alias="load")
    """The bus's loads."""
    generators: tuple[Generator, ...] = Field(default=(), alias="generator")
    """The bus's generators and stores."""
    devices: tuple[Device, ...] = Field(default=(), alias="device")
    """The bus's Modbus devices. `hil` and `simulate` need none."""
    listen: Listeners = Listeners()
    """What the daemon serves."""

    @cached_property
    def blocks(self) -> tuple[Load, ...]:
        """One load per breaker: ``loads`` with every ``count`` written out."""
        return tuple(
            load if load.count == 1 else load.model_copy(update={"name": f"{load.name}-{n + 1}", "count": 1})
            for load in self.loads
            for n in range(load.count)
        )

    @property
    def load_kw(self) -> float:
        return sum(load.kw * load.count for load in self.loads)

    @model_validator(mode="after")
    def _distinct_loads(self) -> Self:
        if sum(load.count for load in self.loads) > MAX_LOADS_PER_BUS:
            raise ValueError(f"more than the limit of {MAX_LOADS_PER_BUS} loads at one bus")
        require_distinct("load", [load.name for load in self.blocks])
        require_distinct("device", [device.name for device in self.devices])
        return self


class Line(Table):
    """A cable between two buses. Buses with no closed path between them are in different islands."""

    from_bus: BusName = Field(alias="from")
    """One end."""
    to_bus: BusName = Field(alias="to")
    """The other end."""
    length_m: float = Field(default=50, gt=0)
    """Only the test plant uses length and impedance."""
    r_ohm_km: float = Field(default=0.04, ge=0)
    """Resistance."""
    x_ohm_km: float = Field(default=0.04, gt=0)
    """Reactance."""
    breaker: bool = False
    """Whether the line can be opened. The daemon at `from` reads its status."""
    normally_open: bool = Field(default=False, exclude_if=unused)
    """Whether the test plant starts with that breaker open."""

    @model_validator(mode="after")
    def _can_open(self) -> Self:
        if self.normally_open and not self.breaker:
            raise ValueError("normally_open needs breaker = true")
        return self

    @property
    def name(self) -> str:
        return f"{self.from_bus}-{self.to_bus}"


def require_distinct(what: str, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name!r} appears {count} times")
