"""The site file's description of an IEEE C37.118.2 stream."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, model_validator

from grid_models.site.table import Address, Table

MAX_CHANNELS = 2000
# A name as the stream's configuration gives it, or a number.
Selector = Annotated[str, Field(min_length=1, max_length=16)] | Annotated[StrictInt, Field(ge=1, le=65535)]


class Channel(Table):
    """Where a stream carries one signal. A channel is given by its name, or by its number among its kind from 1."""

    signal: str = Field(min_length=1, max_length=200)
    """As for a point. `frequency_hz` needs no channel. A power that is given several times is the sum."""
    station: Selector | None = None
    """By default the stream's `station`."""
    phasor: Selector | None = None
    """A voltage phasor, for `voltage_v` or a power. By default the station's first."""
    current: Selector | None = None
    """A current phasor. With `phasor` it gives one phase's kW, so a positive sequence needs `scale = 3`."""
    analog: Selector | None = None
    """An analog value, as it is sent."""
    digital: Selector | None = None
    """A digital channel, for a status."""
    scale: float = 1
    """The value times this is in V, kW or per cent."""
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
    """A stream from a relay, a PMU or a concentrator."""

    idcode: int = Field(default=1, ge=1, le=65534)
    """The stream's IDCODE. A device ignores commands that have another."""
    transport: Literal["tcp", "udp"] = "tcp"
    """How commands go to `address`, and how frames come back."""
    listen: Address | None = None
    """The `host:port` of this PC to which the device is set to send UDP. Other senders are ignored."""
    station: Selector | None = None
    """The station's name or IDCODE, if the stream has several."""
    listed: tuple[Channel, ...] = Field(default=(), alias="channel", max_length=MAX_CHANNELS)
    """What it supplies. By default `frequency_hz` and `voltage_v`."""

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.listed or (Channel(signal="frequency_hz"), Channel(signal="voltage_v"))
