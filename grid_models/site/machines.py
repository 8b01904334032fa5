"""The site file's tables for what a source can do and bear, and for motors."""

from typing import Literal

from pydantic import Field

from grid_models.site.table import Table

Engine = Literal["diesel", "gas-engine", "gas-turbine", "steam-turbine", "hydro"]

# The inertia constant H of a set whose own is not given: the low end for small sets of each kind, since too little
# inertia makes the controller shed early, and too much makes it shed late.
PRESET_INERTIA_S: dict[Engine, float] = {
    "diesel": 0.5,
    "gas-engine": 0.7,
    "gas-turbine": 1.5,
    "steam-turbine": 2.0,
    "hydro": 1.5,
}
GRID_FORMING_DROOP_PERCENT = 1.0


class Response(Table):
    """What `gridshed fit` learnt, per unit on `max_kw` and nominal frequency."""

    kp: float = Field(ge=0, le=1000)
    """Proportional gain."""
    ki: float = Field(default=0, ge=0, le=10_000)
    """Integral gain, 1/s."""
    kd: float = Field(default=0, ge=0, le=1000)
    """Derivative gain, s."""
    dead_s: float = Field(default=0, ge=0, le=5)
    """Dead time."""
    actuator_s: float = Field(default=0, ge=0, le=100)
    """The actuator's lag."""
    step_share: float = Field(default=1, gt=0, le=10)
    """The step that it takes at once."""
    recovery_s: float = Field(default=0, ge=0, le=1000)
    """The lag with which that limit moves up."""
    lead_s: float = Field(default=0, ge=-100, le=100)
    """The prime mover's lead; negative for a water column."""
    lag_s: float = Field(default=0, ge=0, le=1000)
    """The prime mover's lag."""
    sag: float = Field(default=0, ge=-2, le=2)
    """Power lost with speed: 1 where the governor sets torque."""
    rate: float | None = Field(default=None, gt=0, le=1000)
    """The actuator's fastest travel, per second."""
    tested_kw: float | None = Field(default=None, gt=0)
    """The largest step that the recording showed."""
    rms_hz: float | None = Field(default=None, ge=0)
    """How closely the fit followed the recording."""


class Overload(Table):
    """A step of the overload curve. Its time runs above the next lower `share`, or `max_kw`."""

    share: float = Field(gt=1, le=10)
    """It carries up to this share of `max_kw`."""
    s: float = Field(gt=0, le=86_400)
    """For so long, and then trips."""


class FrequencyLimit(Table):
    """A setting of the source's own frequency relay."""

    hz: float = Field(gt=30, lt=80)
    """The source trips beyond this frequency."""
    s: float = Field(default=0, ge=0, le=86_400)
    """After so long."""


class Motor(Table):
    """A motor that starts whenever the load's breaker closes."""

    start_factor: float = Field(default=2.5, ge=1, le=10)
    """Real power while starting, over running power."""
    start_s: float = Field(default=2, gt=0, le=120)
    """How long a start takes."""
    kw: float | None = Field(default=None, gt=0)
    """Its running power, if not the whole load."""
