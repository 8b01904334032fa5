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
    """By default `island` where the site has a tie, otherwise `load-step`."""
    deficit_kw: float | None = Field(default=None, ge=0)
    """Power lost. By default a quarter of the load."""
    generator: Label | None = None
    """The source that a `generator-trip` trips, while it gives the deficit."""
    bus: BusName | None = None
    """Where a `load-step` appears. By default the first bus."""
    ties: tuple[BusName, ...] = Field(default=(), exclude_if=unused)
    """The buses whose ties an `island` opens. By default all."""
    load: Label | None = Field(default=None, exclude_if=unused)
    """The load whose motor stands idle until a `motor-start`. Give `bus` too if several have that name."""


class TrueSource(Table):
    """What a source really is, where that differs from what the controller is told."""

    engine: Engine | None = None
    """A typical machine of this kind."""
    governor: Governor | None = None
    """Its standard model."""
    droop_percent: float | None = Field(default=None, ge=0, le=20)
    """By default the generator's own, or else this `governor`'s R."""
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
    """An OpenDSS script, relative to the site file, to solve in place of a circuit built from the lines."""
    line_elements: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """For each line, as `from-to`, the elements of `model` that the `open-line` fault opens."""
    frequency_damping: float = Field(default=1, ge=0, le=10)
    """The loads' true κf."""
    voltage_dependence: float = Field(default=1, ge=0, le=2)
    """The loads' true κv."""
    frequency_noise_hz: float = Field(default=0.003, ge=0)
    """Standard deviation of a frequency reading."""
    power_noise: float = Field(default=0.005, ge=0, le=0.5)
    """Standard deviation of a power reading, as a share of it."""
    demand: float = Field(default=1, gt=0, le=1, exclude_if=lambda share: share == 1)
    """What loads draw on average, as a share of their ratings."""
    wander: float = Field(default=0, ge=0, le=0.5, exclude_if=lambda share: share == 0)
    """Standard deviation of each load's slow drift about `demand`, as a share of its rating, which it never passes."""
    synchrophasor: Literal["tcp", "udp"] | None = Field(default=None, exclude_if=unused)
    """Has the daemons of `hil` take frequency and voltage from an IEEE C37.118.2 stream, over this transport."""
    generators: dict[str, TrueSource] = Field(default_factory=dict, exclude_if=unused)
    """The truth about sources, by name."""
