"""The site file's buses, and what is connected to them."""

from collections import Counter
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, model_validator

from grid_models.site.device_settings import Device
from grid_models.site.listener_settings import Listeners
from grid_models.site.table import Address, BusName, Label, Table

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


class Generator(Table):
    """A generator or a store."""

    name: Label
    """Unique in the site."""
    kind: Literal["rotating", "inverter", "storage"]
    """Only a `rotating` source has inertia."""
    kva: float = Field(gt=0, le=MAX_KW)
    """Rating, and the base of `inertia_s`."""
    kw: float | None = Field(default=None, ge=-MAX_KW, le=MAX_KW)
    """Usual output. In the test plant, sources without one balance the rest."""
    max_kw: float | None = Field(default=None, ge=0, le=MAX_KW)
    """The most it can give. By default `kw` for a `fixed` source without droop, otherwise `kva`."""
    min_kw: float = Field(default=0, ge=-MAX_KW, le=MAX_KW)
    """The least it can give; negative for a store that charges."""
    inertia_s: float = Field(default=0, ge=0, le=100)
    """The inertia constant H."""
    control: Literal["fixed", "governor", "setpoint"] = "fixed"
    """`fixed` holds its output, `governor` regulates frequency itself, `setpoint` follows the daemon."""
    ramp_kw_s: float = Field(default=0, ge=0)
    """How fast a `governor` or `setpoint` source changes its output."""
    droop_kw_hz: float = Field(default=0, ge=0)
    """An inverter's extra output per hertz below nominal, up to `max_kw`: 2π/ξ in the paper."""
    metered: bool = True
    """Whether its output and its breaker's status can be read."""
    element: str | None = None
    """The element of `plant.model` that this stands for, such as `Generator.g1`."""

    @property
    def limit_kw(self) -> float:
        if self.max_kw is not None:
            return self.max_kw
        holds = self.control == "fixed" and not self.droop_kw_hz
        return self.kw if holds and self.kw is not None else self.kva

    def inertia_kw_s_hz(self, nominal_hz: float) -> float:
        """2·H·S/f0: the power that the machine gives while frequency falls at 1 Hz/s."""
        return 2 * self.inertia_s * self.kva / nominal_hz

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.kind == "rotating") != (self.inertia_s > 0):
            raise ValueError("a rotating source needs inertia_s, and no other kind has it")
        if self.kind == "rotating" and self.droop_kw_hz:
            raise ValueError('droop_kw_hz is for inverters and storage; use control = "governor"')
        if self.control != "fixed" and not self.ramp_kw_s:
            raise ValueError(f'control = "{self.control}" needs ramp_kw_s')
        if self.control == "setpoint" and not self.metered:
            raise ValueError('control = "setpoint" needs a metered source')
        if not self.min_kw <= (self.limit_kw if self.kw is None else self.kw) <= self.limit_kw:
            raise ValueError("min_kw <= kw <= max_kw must hold")
        return self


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

    @property
    def name(self) -> str:
        return f"{self.from_bus}-{self.to_bus}"


def require_distinct(what: str, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name!r} appears {count} times")
