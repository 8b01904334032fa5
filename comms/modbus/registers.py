"""Values in registers and bits: how they are encoded, and which requests fetch them."""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from comms.modbus.protocol import MAX_COUNT, READ_FUNCTION, Request, Table, holds_bits

ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
_FORMATS = {
    name: struct.Struct(">" + code)
    for name, code in {
        "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q", "uint64": "Q",
        "float32": "f", "float64": "d", "signmag16": "H", "signmag32": "I",
    }.items()
}  # fmt: skip
# Besides NaN and infinity, devices use the largest float for "no value".
_LARGEST = 1e30
# SunSpec's scale factors run from -10 to 10.
_MAX_EXPONENT = 10

Value = float | bool | None


@dataclass(frozen=True, slots=True)
class Codes:
    """What a register holds for true and for false, under ``mask``. Anything else is no value."""

    true: tuple[int, ...]
    false: tuple[int, ...]
    size: int = 1
    mask: int = -1


@dataclass(frozen=True, slots=True)
class Point:
    """One value. Addresses are as on the wire.

    A ``bool`` in a register is one of its ``codes``, or its ``bit``, or whether it is not 0.
    """

    name: str
    table: Table
    address: int
    type: str = "bool"
    order: str = "ABCD"
    scale: float = 1.0
    scale_factor: int | None = None
    no_value: tuple[int, ...] | None = None
    bit: int | None = None
    invert: bool = False
    codes: Codes | None = None
    part: int = 0
    """Points of one name and ``choice`` are added up."""
    choice: int = 0
    """Of several ways to the same value, the lowest that gives one is used."""
    about: float | None = None
    """Where the device has no scale factor, the one is taken that brings the value nearest to this."""

    @property
    def key(self) -> str:
        """Tells it from the other points of its name."""
        return f"{self.name}\0{self.choice}.{self.part}" if self.part or self.choice else self.name

    @property
    def size(self) -> int:
        """How many addresses it takes."""
        if self.type == "bool":
            return self.codes.size if self.codes else 1
        return _FORMATS[self.type].size // 2

    @property
    def span(self) -> tuple[int, int]:
        """The first address, and the one after the last, that one request must cover."""
        if self.scale_factor is None:
            return self.address, self.address + self.size
        return min(self.address, self.scale_factor), max(self.address + self.size, self.scale_factor + 1)

    @property
    def wire_mask(self) -> int:
        """Its ``bit`` in the register as that is sent."""
        return int.from_bytes(_reorder((1 << (self.bit or 0)).to_bytes(2), self.order))

    def raw(self, data: bytes, start: int) -> bytes:
        """Its registers in the reply to a read from address ``start``, most significant byte first."""
        at = 2 * (self.address - start)
        return _reorder(data[at : at + 2 * self.size], self.order)

    def decode(self, data: bytes, start: int) -> Value:
        """Its value in the reply to a read from address ``start``, or None if the device has none."""
        if holds_bits(self.table):
            at = self.address - start
            return bool(data[at >> 3] >> (at & 7) & 1) != self.invert
        raw = self.raw(data, start)
        if self.type == "bool":
            return self._flag(int.from_bytes(raw))
        marks = _no_value(self.type) if self.no_value is None else self.no_value
        if marks and int.from_bytes(raw) in marks:
            return None
        value: float = _FORMATS[self.type].unpack(raw)[0]
        if self.type.startswith("signmag") and raw[0] & 0x80:
            value = 2 ** (8 * len(raw) - 1) - value
        if not abs(value) < _LARGEST:
            return None
        if self.scale_factor is not None:
            at = 2 * (self.scale_factor - start)
            exponent = int.from_bytes(_reorder(data[at : at + 2], self.order), signed=True)
            if abs(exponent) > _MAX_EXPONENT:
                if not (self.about and value > 0):
                    return None
                exponent = round(math.log10(self.about / value))
            value = value * 10**exponent if exponent >= 0 else value / 10**-exponent
        return float(value * self.scale)

    def _flag(self, pattern: int) -> bool | None:
        if self.no_value and pattern in self.no_value:
            return None
        if codes := self.codes:
            pattern &= codes.mask
            return (pattern in codes.true) != self.invert if pattern in codes.true + codes.false else None
        if self.bit is not None:
            # No mark is assumed, since sixteen closed breakers also make 0xFFFF.
            return bool(pattern >> self.bit & 1) != self.invert
        return None if self.no_value is None and pattern in (0xFFFF, 0x8000) else bool(pattern) != self.invert

    def encode(self, value: float) -> tuple[int, ...]:
        """The registers that hold a number, or the code of a ``bool``. ValueError means that it does not fit."""
        if self.codes:
            packed = (self.codes.true if value else self.codes.false)[0].to_bytes(2 * self.size)
        else:
            try:
                packed = self._pack(value / self.scale)
            except (struct.error, OverflowError, ValueError):
                raise ValueError(f"{value:g} does not fit {self.type} at a scale of {self.scale:g}") from None
        return struct.unpack(f">{self.size}H", _reorder(packed, self.order))

    def _pack(self, raw: float) -> bytes:
        if self.type.startswith("signmag"):
            magnitude = abs(round(raw)).to_bytes(2 * self.size, signed=True)
            return bytes([magnitude[0] | (0x80 if round(raw) < 0 else 0)]) + magnitude[1:]
        return _FORMATS[self.type].pack(raw if self.type.startswith("float") else round(raw))


class Block:
    """Points that one request reads. Values come under each point's ``key``."""

    def __init__(self, unit: int, points: list[Point]) -> None:
        self.points = points
        self.table = points[0].table
        self.start = min(point.span[0] for point in points)
        self.end = max(point.span[1] for point in points)
        self.request = Request(unit, READ_FUNCTION[self.table], self.start, self.end - self.start)
        self._numbers = [(point.key, point) for point in points if point.type != "bool"]
        self._flags = [point for point in points if point.type == "bool"]
        self._flag_bytes = slice(None)
        if self._flags and not holds_bits(self.table):
            first, after = min(point.address for point in self._flags), max(point.span[1] for point in self._flags)
            self._flag_bytes = slice(2 * (first - self.start), 2 * (after - self.start))
        self._last: bytes | None = None

    def __str__(self) -> str:
        return f"{self.table} {self.start}" + (f" to {self.end - 1}" if self.request.count > 1 else "")

    def numbers(self, data: bytes | None) -> dict[str, Value]:
        return {key: None if data is None else point.decode(data, self.start) for key, point in self._numbers}

    def flags(self, data: bytes | None) -> dict[str, Value]:
        """Every ``bool`` point, or none if their bytes are as in the last call: there may be thousands."""
        seen = b"" if data is None else data[self._flag_bytes]
        if seen == self._last:
            return {}
        self._last = seen
        return {point.name: None if data is None else point.decode(data, self.start) for point in self._flags}


def plan_reads(unit: int, points: Iterable[Point], max_gap: int = 0, max_registers: int = 125) -> list[Block]:
    """Few requests that read the points. None splits a value, or parts it from its scale factor."""
    groups: list[list[Point]] = []
    start = end = 0
    for point in sorted(points, key=lambda point: (point.table, point.span)):
        first, after = point.span
        limit = MAX_COUNT[1] if holds_bits(point.table) else max_registers
        if groups and groups[-1][0].table == point.table and first <= end + max_gap and after - start <= limit:
            groups[-1].append(point)
            end = max(end, after)
        else:
            groups.append([point])
            start, end = first, after
    return [Block(unit, group) for group in groups]


def _reorder(raw: bytes, order: str) -> bytes:
    """Between the wire's order and most significant byte first; each of the four is its own inverse."""
    if order in ("CDAB", "DCBA"):
        raw = raw[::-1]
    if order in ("CDAB", "BADC"):
        raw = bytes(raw[at ^ 1] for at in range(len(raw)))
    return raw


@cache
def _no_value(kind: str) -> tuple[int, ...]:
    """As in SunSpec. With a sign bit, 0x8000 is merely minus zero."""
    bits = 8 * _FORMATS[kind].size
    return () if kind.startswith("float") else (2 ** (bits - 1),) if kind.startswith("int") else (2**bits - 1,)
