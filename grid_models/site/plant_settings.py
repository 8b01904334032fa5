"""The site file's tables for the test plant. No controller reads them."""

from typing import Literal

from pydantic import Field

from grid_models.site.table import BusName, Label, Table


class Disturbance(Table):
    """The event that `simulate`, `hil` and `plant` apply."""

    event: Literal["island", "generator-trip", "load-step"] | None = None
    """By default `island` where the site has a tie, otherwise `load-step`."""
    deficit_kw: float | None = Field(default=None, ge=0)
    """Power lost. By default a quarter of the load."""
    generator: Label | None = None
    """The source that a `generator-trip` trips, while it gives the deficit."""
    bus: BusName | None = None
    """Where a `load-step` appears. By default the first bus."""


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
