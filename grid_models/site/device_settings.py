"""The site file's description of a bus's devices."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from grid_models.site.synchrophasor_settings import Synchrophasor
from grid_models.site.table import Label, Table, split_address, unused

MAX_POINTS = 8000
ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
_MODICON_DIGIT = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}
# RTU's broadcast address: every unit on the line obeys, and none answers.
_BROADCAST = 0
NumberType = Literal[
    "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "signmag16", "signmag32"
]
SunspecId = Literal[101, 102, 103, 111, 112, 113, 201, 202, 203, 204, 211, 212, 213, 214, 701]


def _device_address(value: str) -> str:
    if value.startswith("/") and value.isprintable():
        return value
    try:
        split_address(value)
    except ValueError as error:
        raise ValueError(f"{error}, or the path of a serial port, such as /dev/ttyUSB0") from None
    return value


class Tls(Table):
    """Modbus over TLS 1.2 or later, with PEM files. The device's certificate is always checked."""

    ca_file: str
    """The authority that signed it."""
    cert_file: str | None = None
    """The daemon's own, if the device asks."""
    key_file: str | None = None
    """Its private key, without a password, unless `cert_file` holds it."""
    server_name: str | None = Field(default=None, min_length=1)
    """The certificate's name; by default the host of `address`."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class Point(Table):
    """Where a device keeps one signal."""

    signal: str = Field(min_length=1, max_length=200)
    """A load with a `count` takes consecutive addresses."""
    table: Literal["input", "holding", "coil", "discrete"]
    """The Modbus table."""
    address: int = Field(ge=0, le=465_536)
    """Counted from `address_base`."""
    type: NumberType | None = None
    """How registers hold the value."""
    order: ByteOrder | None = None
    """By default the device's `order`."""
    scale: float = 1
    """Gives Hz, V or kW; negative turns the sign."""
    scale_factor: int | None = Field(default=None, ge=0, le=465_536)
    """The address of a power of ten, read in the same request."""
    no_value: tuple[int, ...] | None = None
    """Raw marks for no value; by default 0x8000... if signed, otherwise 0xFFFF..."""
    bit: int | None = Field(default=None, ge=0, le=15)
    """A status or breaker's bit, 0 the least significant."""
    open_value: int | tuple[int, ...] | None = None
    """The code that opens a breaker, or those that mean open."""
    close_value: int | tuple[int, ...] | None = None
    """Likewise. Other codes are no value; without it, closing is by hand."""
    mask: int | None = Field(default=None, gt=0, lt=2**32)
    """The bits compared with the codes."""
    invert: bool = False
    """1 means open, or a pulsed coil rests at 1."""
    pulse_ms: float | None = Field(default=None, ge=10, le=10_000)
    """The output is a pulse. A pulsed code is followed by 0."""
    close_address: int | None = Field(default=None, ge=0, le=465_536)
    """What closes, if another. A pulsed coil without it is closed by hand."""
    close_bit: int | None = Field(default=None, ge=0, le=15)
    """The bit that closes, if another."""
    rewrite_ms: float | None = Field(default=None, ge=50, le=3_600_000)
    """How often a setpoint that lapses is repeated."""
    checked: bool = Field(default=False, exclude_if=unused)
    """You compared it with the display, so `commission` offers no other reading."""

    @property
    def is_coded(self) -> bool:
        return self.open_value is not None or self.close_value is not None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if self.close_address is not None and self.pulse_ms is None and self.close_value is None:
            raise ValueError("close_address needs pulse_ms, or close_value")
        if self.close_bit is not None and None in (self.pulse_ms, self.bit):
            raise ValueError("close_bit needs bit and pulse_ms")
        if self.is_coded and (self.bit is not None or self.invert):
            raise ValueError("open_value and close_value take the place of bit and invert")
        if self.mask and not self.is_coded:
            raise ValueError("mask needs open_value and close_value; for one bit, give bit")
        if self.table in ("coil", "discrete") and (self.type or self.bit is not None or self.is_coded):
            raise ValueError(f"type, bit and codes are for registers, not for the {self.table} table")
        return self


class Device(Table):
    """A device, or a unit behind a gateway. With only an `address`, it is the test plant."""

    name: Label = "device"
    """Names the device in alarms."""
    address: Annotated[str, AfterValidator(_device_address)]
    """Or a serial port's path. Equal addresses at a bus share a connection."""
    framing: Literal["tcp", "rtu"] | None = None
    """By default `rtu` on a serial port, otherwise `tcp`."""
    baud: int | None = Field(default=None, ge=300, le=1_000_000)
    """By default 9600."""
    parity: Literal["none", "even", "odd"] | None = None
    """By default `none`."""
    stop_bits: Literal[1, 2] | None = None
    """By default 1."""
    unit: int = Field(default=1, ge=0, le=255)
    """Modbus unit identifier."""
    profile: Literal["sunspec", "sdm630"] | None = None
    """A built-in point map."""
    sunspec_model: SunspecId | None = None
    """By default a meter, or else an inverter."""
    sunspec_index: int | None = Field(default=None, ge=1, le=100)
    """Which of several such models."""
    signals: tuple[str, ...] | None = None
    """What a profile supplies."""
    power_scale: float = 1
    """Multiplies a profile's power."""
    address_base: Literal[0, 1, 40000, 40001] | None = None
    """Its manual's number for holding register 0. Required with points."""
    order: ByteOrder = "ABCD"
    """Bytes on the wire, A the most significant."""
    points: tuple[Point, ...] = Field(default=(), alias="point", max_length=MAX_POINTS)
    """The point map."""
    poll_ms: float | None = Field(default=None, ge=1, le=1000)
    """By default as `timing` says."""
    timeout_ms: float = Field(default=250, ge=10, le=5000)
    """The wait for a reply."""
    pause_ms: float = Field(default=0, ge=0, le=1000)
    """Between a reply and the next request."""
    connect_pause_ms: float | None = Field(default=None, ge=0, le=10_000)
    """Between connecting and the first request."""
    connections: Literal[1, 2] = 1
    """With 2, writes have their own."""
    max_gap: int = Field(default=0, ge=0, le=123)
    """How many unmapped addresses one read may span."""
    max_registers: int = Field(default=125, ge=1, le=125)
    """The most in one read."""
    coil_function: Literal[5, 15] | None = None
    """By default 5 for one coil, and 15 for several."""
    register_function: Literal[6, 16] = 16
    """How registers are written."""
    mask_write: bool | None = None
    """Whether function 22 writes a `bit`. By default it is tried."""
    tls: Tls | None = None
    """Makes the connection Modbus over TLS."""
    synchrophasor: Synchrophasor | None = None
    """Makes it an IEEE C37.118.2 stream, to which only `name`, `address`, `poll_ms` and `timeout_ms` apply."""

    @property
    def is_test_plant(self) -> bool:
        return self.profile is None and not self.points and self.synchrophasor is None

    @property
    def is_serial(self) -> bool:
        return self.address.startswith("/")

    @property
    def is_rtu(self) -> bool:
        return self.is_serial or self.framing == "rtu"

    @property
    def way(self) -> tuple[str, int]:
        """Host and port, or a serial port's path and 0."""
        return (self.address, 0) if self.is_serial else split_address(self.address)

    @property
    def mapped_signals(self) -> set[str]:
        """What its points or channels name."""
        channels = self.synchrophasor.channels if self.synchrophasor else ()
        return {point.signal for point in self.points} | {channel.signal for channel in channels}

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
        if self.profile != "sunspec" and (self.sunspec_model or self.sunspec_index):
            raise ValueError('sunspec_model and sunspec_index need profile = "sunspec"')
        self._check_line()
        if self.synchrophasor:
            self._check_stream()
        return self

    def _check_line(self) -> None:
        if not self.is_serial and (self.baud or self.parity or self.stop_bits):
            raise ValueError("baud, parity and stop_bits are for a serial port; a gateway has its own settings")
        if self.is_serial and (self.framing == "tcp" or self.tls):
            raise ValueError('a serial port carries framing = "rtu", and no TLS')
        if self.is_rtu and self.connections == 2:
            raise ValueError("an RTU line takes one request at a time, so connections must be 1")
        if self.is_rtu and self.unit == _BROADCAST:
            raise ValueError("in RTU frames unit 0 is a broadcast, which every unit obeys and none answers")

    def _check_stream(self) -> None:
        if self.is_serial:
            raise ValueError("a synchrophasor stream comes from a host:port")
        for key, spec in Device.model_fields.items():
            applies = key in ("name", "address", "poll_ms", "timeout_ms", "synchrophasor")
            if not applies and getattr(self, key) != spec.default:
                raise ValueError(f"{spec.alias or key} is for Modbus, not for a synchrophasor stream")
