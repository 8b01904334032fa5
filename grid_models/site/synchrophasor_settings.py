"""The site file's description of an IEEE C37.118.2 stream."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, model_validator

from grid_models.site.table import Address, Table

MAX_CHANNELS = 2000
# A name as the stream's configuration gives it, or a number.
Selector = Annotated[str, Field(min_length=1, max_length=16)] | Annotated[StrictInt, Field(ge=1, le=65535)]


class Channel(Table):
    """A signal's channel, by name or number among its kind. With none, frequency and voltage are read."""

    signal: str = Field(min_length=1, max_length=200)
    """As for a point. `frequency_hz` needs no channel."""
    station: Selector | None = None
    """By default the stream's `station`."""
    phasor: Selector | None = None
    """A voltage; by default the first."""
    current: Selector | None = None
    """With `phasor`, one phase's kW: a positive sequence needs `scale = 3`."""
    analog: Selector | None = None
    """An analog value, as it is sent."""
    digital: Selector | None = None
    """A digital channel, for a status."""
    scale: float = 1
    """Gives V, kW or per cent."""
    invert: bool = False
    """Turns a status round."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if sum(map(bool, (self.phasor or self.current, self.analog, self.digital))) > 1:
            raise ValueError("give phasors, or analog, or digital")
        return self


class Synchrophasor(Table):
    """An IEEE C37.118.2 stream. Of the device's keys, `name`, `address`, `poll_ms` and `timeout_ms` apply."""

    idcode: int = Field(default=1, ge=1, le=65534)
    """The stream's IDCODE."""
    transport: Literal["tcp", "udp"] = "tcp"
    """For commands and frames."""
    listen: Address | None = None
    """The address to which the device sends UDP. Other senders are ignored."""
    station: Selector | None = None
    """Its name or IDCODE, if there are several."""
    listed: tuple[Channel, ...] = Field(default=(), alias="channel", max_length=MAX_CHANNELS)
    """What it supplies. By default `frequency_hz` and `voltage_v`."""

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.listed or (Channel(signal="frequency_hz"), Channel(signal="voltage_v"))
