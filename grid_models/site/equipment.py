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
    """1 is vital; the highest is shed first."""
    kw: float = Field(gt=0, le=MAX_KW)
    """Rated power of one load."""
    count: int = Field(default=1, ge=1, le=MAX_LOADS_PER_BUS)
    """How many there are."""
    power_factor: float = Field(default=0.95, gt=0, le=1)
    """Lagging; for the test plant."""
    metered: bool = False
    """It has a power meter, which counts in place of `kw`."""
    never_shed: bool = False
    """It stays on, whatever its grade."""
    element: str | None = None
    """In `plant.model`, such as `Load.671`."""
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

    @property
    def block_names(self) -> list[str]:
        """The name of each of its breakers."""
        return [self.name] if self.count == 1 else [f"{self.name}-{n + 1}" for n in range(self.count)]


class Generator(Table):
    """A generator or a store."""

    name: Label
    """Unique in the site."""
    kind: Literal["rotating", "inverter", "storage"]
    """`engine`, `governor` and `response` imply `rotating`."""
    kva: float = Field(gt=0, le=MAX_KW)
    """Rating, and the base of `inertia_s`."""
    kw: float | None = Field(default=None, ge=-MAX_KW, le=MAX_KW)
    """Usual output. In the test plant, those without balance the rest."""
    max_kw: float | None = Field(default=None, ge=0, le=MAX_KW)
    """By default `kw` if `fixed` without droop, otherwise `kva`."""
    min_kw: float = Field(default=0, ge=-MAX_KW, le=MAX_KW)
    """Negative for a store that charges."""
    inertia_s: float = Field(default=0, ge=0, le=100)
    """The inertia constant H, if `rotating`. `engine` has a low guess."""
    control: Literal["fixed", "governor", "setpoint"] = "fixed"
    """It holds its output, regulates frequency, or follows the daemon."""
    ramp_kw_s: float = Field(default=0, ge=0)
    """For a `setpoint` source, or a `governor` with no model."""
    droop_kw_hz: float = Field(default=0, ge=0)
    """An inverter's extra output per hertz below nominal."""
    metered: bool = True
    """Its output and status can be read."""
    element: str | None = None
    """In `plant.model`, such as `Generator.g1`."""
    engine: Engine | None = Field(default=None, exclude_if=unused)
    """A preset, which implies `control = "governor"`. A `diesel` is turbocharged."""
    droop_percent: float | None = Field(default=None, ge=0, le=20, exclude_if=unused)
    """Over `max_kw`; 0 is isochronous. By default `governor`'s R, 1 if grid-forming, otherwise 0."""
    step_percent: float | None = Field(default=None, gt=0, le=100, exclude_if=unused)
    """The largest load step, as a share of `max_kw`."""
    governor: Governor | None = Field(default=None, exclude_if=unused)
    """A standard model, in place of `engine`'s preset."""
    response: Response | None = Field(default=None, exclude_if=unused)
    """A measured response, which the controller prefers to `governor` and `engine`."""
    grid_forming: bool = Field(default=False, exclude_if=unused)
    """This inverter or store sets frequency."""
    overload: tuple[Overload, ...] = Field(default=(), max_length=8, exclude_if=unused)
    """What it carries above `max_kw`, and for how long."""
    kwh: float | None = Field(default=None, gt=0, le=1e7, exclude_if=unused)
    """Its energy when full."""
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
    """One daemon's part of the microgrid. Buses keep the same order on every PC."""

    name: BusName
    """Unique in the site."""
    peer: Address | None = None
    """The daemon's UDP address."""
    tie: bool = False
    """A grid tie is here, with a status and a power meter."""
    nominal_v: float | None = Field(default=None, gt=0)
    """Its voltage reading at 1 pu; by default `nominal_kv`'s phase voltage."""
    model_bus: str | None = None
    """Its meter's bus in `plant.model`."""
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
            load if load.count == 1 else load.model_copy(update={"name": name, "count": 1})
            for load in self.loads
            for name in load.block_names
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
    """A cable. Buses with no closed path between them are different islands; a site without lines is one."""

    from_bus: BusName = Field(alias="from")
    """One end."""
    to_bus: BusName = Field(alias="to")
    """The other end."""
    length_m: float = Field(default=50, gt=0)
    """For the test plant, as is impedance."""
    r_ohm_km: float = Field(default=0.04, ge=0)
    """Resistance."""
    x_ohm_km: float = Field(default=0.04, gt=0)
    """Reactance."""
    breaker: bool = False
    """It can open. The daemon at `from` reads its status."""
    normally_open: bool = Field(default=False, exclude_if=unused)
    """The test plant starts with it open."""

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
