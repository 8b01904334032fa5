"""The site file's description of a bus's Modbus devices."""

from typing import Literal, Self

from pydantic import Field, model_validator

from grid_models.site.table import Address, Label, Table

MAX_POINTS = 8000
ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
_MODICON_DIGIT = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}


class Tls(Table):
    """Modbus over TLS 1.2 or later. The device's certificate is always checked."""

    ca_file: str
    """The PEM certificate of the authority that signed the device's, relative to the site file."""
    cert_file: str | None = None
    """The daemon's own PEM certificate, for a device that asks for one."""
    key_file: str | None = None
    """Its private key, without a password, unless `cert_file` holds it."""
    server_name: str | None = Field(default=None, min_length=1)
    """The name in the device's certificate. By default the host of `address`."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class Point(Table):
    """Where a device keeps one signal."""

    signal: str = Field(min_length=1, max_length=200)
    """Such as `frequency_hz` or `load.pump.breaker`. A load with a `count` takes consecutive addresses."""
    table: Literal["input", "holding", "coil", "discrete"]
    """The Modbus table."""
    address: int = Field(ge=0, le=465_536)
    """As the device's manual gives it; see `address_base`."""
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"] | None = None
    """How registers hold a measurement or a setpoint."""
    order: ByteOrder | None = None
    """By default the device's `order`."""
    scale: float = 1
    """The raw number times this is in Hz, V or kW. A negative scale turns the sign."""
    scale_factor: int | None = Field(default=None, ge=0, le=465_536)
    """Address of a SunSpec scale factor, a power of ten, which is read in the same request."""
    no_value: tuple[int, ...] | None = None
    """Raw bit patterns that mean no value. By default 0x8000... if signed and 0xFFFF... if unsigned."""
    bit: int | None = Field(default=None, ge=0, le=15)
    """The bit, 0 the least significant, of a status in a register. Without it, any value but 0 is closed."""
    invert: bool = False
    """A status or latched coil is 1 while the breaker is open; a pulsed coil rests at 1."""
    pulse_ms: float | None = Field(default=None, ge=10, le=10_000)
    """Makes `address` a trip coil that is pulsed for this long."""
    close_address: int | None = Field(default=None, ge=0, le=465_536)
    """The coil that is pulsed to close. Without one, a pulsed breaker is closed by hand."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if self.close_address is not None and self.pulse_ms is None:
            raise ValueError("close_address needs pulse_ms")
        if self.table in ("coil", "discrete") and (self.type or self.bit is not None):
            raise ValueError(f"type and bit are for registers, not for the {self.table} table")
        return self


class Device(Table):
    """One Modbus TCP device, or one unit behind a gateway. With no profile and no points it is the test plant."""

    name: Label = "device"
    """Names the device in alarms."""
    address: Address
    """`host:port`. Devices of one bus with the same address share a connection."""
    unit: int = Field(default=1, ge=0, le=255)
    """Modbus unit identifier."""
    profile: Literal["sunspec", "sdm630"] | None = None
    """A built-in point map for a meter."""
    signals: tuple[str, ...] | None = None
    """What a profile supplies: `frequency_hz`, `voltage_v` and one power signal, by default `load_kw`."""
    power_scale: float = 1
    """Multiplies a profile's power: -1 for a meter that faces the other way."""
    address_base: Literal[0, 1, 40000, 40001] | None = None
    """The manual's number for the holding register that is 0 on the wire. Required with points."""
    order: ByteOrder = "ABCD"
    """Bytes on the wire, A the most significant: `CDAB` is low word first, `BADC` swaps each word's bytes."""
    points: tuple[Point, ...] = Field(default=(), alias="point", max_length=MAX_POINTS)
    """The point map."""
    poll_ms: float | None = Field(default=None, ge=1, le=1000)
    """By default `timing.poll_ms`."""
    timeout_ms: float = Field(default=250, ge=10, le=5000)
    """How long to wait for a reply."""
    pause_ms: float = Field(default=0, ge=0, le=1000)
    """The pause that the device needs between a reply and the next request."""
    connections: Literal[1, 2] = 1
    """With 2, writes have a connection of their own. With 1, a trip cuts off a stuck poll and reconnects."""
    max_gap: int = Field(default=0, ge=0, le=123)
    """How many unmapped addresses one read may span."""
    max_registers: int = Field(default=125, ge=1, le=125)
    """The most registers that the device gives in one read."""
    coil_function: Literal[5, 15] | None = None
    """By default 5 for one coil and 15 for neighbouring coils, and the other if the device refuses."""
    register_function: Literal[6, 16] = 16
    """How setpoints are written."""
    tls: Tls | None = None
    """Makes the connection Modbus over TLS."""

    @property
    def is_test_plant(self) -> bool:
        return self.profile is None and not self.points

    def wire_address(self, table: str, address: int) -> int:
        """The address on the wire of one that is written as the manual has it."""
        base = self.address_base or 0
        first: int = base
        if base >= 40000:
            # The leading digit names the table, in five figures or six.
            first = _MODICON_DIGIT[table] * (100_000 if address >= 100_000 else 10_000) + base - 40000
        last = first + (9999 if base >= 40000 and table != "coil" and address < 100_000 else 65535)
        if not first <= address <= last:
            raise ValueError(f"with address_base = {base}, {table} addresses run from {first} to {last}, not {address}")
        return address - first

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.points and self.address_base is None:
            raise ValueError("points need address_base: 0 for wire addresses, else 1, 40000 or 40001 as in the manual")
        if self.profile is None and (self.signals is not None or self.power_scale != 1):
            raise ValueError("signals and power_scale need a profile")
        if self.power_scale == 0:
            raise ValueError("power_scale cannot be 0")
        if self.signals == ():
            raise ValueError("signals cannot be empty")
        if self.pause_ms and self.connections == 2:
            raise ValueError("a device that needs pause_ms takes one request at a time, so connections must be 1")
        return self
