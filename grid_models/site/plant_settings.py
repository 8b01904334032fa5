"""The site file's tables for the test plant. No controller reads them."""

from typing import Literal

from pydantic import Field

from grid_models.site.governors import Governor
from grid_models.site.machines import Engine
from grid_models.site.table import BusName, Label, Table, unused

Event = Literal["island", "generator-trip", "load-step", "motor-start"]


class Disturbance(Table):
    """The event that `simulate`, `hil` and `plant` apply."""

    event: Event | None = None
    """By default `island` if there is a tie, otherwise `load-step`."""
    deficit_kw: float | None = Field(default=None, ge=0)
    """Power lost. By default a quarter of the load."""
    generator: Label | None = None
    """The source of a `generator-trip`."""
    bus: BusName | None = None
    """The place of a `load-step`; by default the first."""
    ties: tuple[BusName, ...] = Field(default=(), exclude_if=unused)
    """The buses that an `island` disconnects; by default all."""
    load: Label | None = Field(default=None, exclude_if=unused)
    """The load of a `motor-start`; with `bus`, if in doubt."""


class TrueSource(Table):
    """A source's truth, where the controller is told otherwise."""

    engine: Engine | None = None
    """A typical machine of this kind."""
    governor: Governor | None = None
    """Its standard model."""
    droop_percent: float | None = Field(default=None, ge=0, le=20)
    """By default the generator's, or this `governor`'s R."""
    inertia_s: float | None = Field(default=None, gt=0, le=100)
    """Its inertia constant."""
    step_percent: float | None = Field(default=None, gt=0, le=100)
    """The step for which it has air at once."""
    turbo_lag_s: float | None = Field(default=None, gt=0, le=100)
    """The lag with which more air comes."""
    soc_percent: float | None = Field(default=None, ge=0, le=100)
    """Its charge at the start; by default 80."""


class PlantSettings(Table):
    """The OpenDSS stand-in for the field."""

    model: str | None = None
    """An OpenDSS script, in place of a circuit built from the lines."""
    line_elements: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """By line, as `from-to`: the elements that `open-line` opens."""
    frequency_damping: float = Field(default=1, ge=0, le=10)
    """The true `load_damping`."""
    voltage_dependence: float = Field(default=1, ge=0, le=2)
    """The exponent of voltage in load."""
    frequency_noise_hz: float = Field(default=0.003, ge=0)
    """A reading's standard deviation."""
    power_noise: float = Field(default=0.005, ge=0, le=0.5)
    """Likewise, as a share."""
    demand: float = Field(default=1, gt=0, le=1, exclude_if=lambda share: share == 1)
    """Loads' mean draw, as a share of their ratings."""
    wander: float = Field(default=0, ge=0, le=0.5, exclude_if=lambda share: share == 0)
    """Standard deviation of their slow drift, likewise. None passes its rating."""
    synchrophasor: Literal["tcp", "udp"] | None = Field(default=None, exclude_if=unused)
    """`hil` takes frequency and voltage from such a stream."""
    generators: dict[str, TrueSource] = Field(default_factory=dict, exclude_if=unused)
    """The truth about sources, by name."""
