"""Values in registers and bits: how they are encoded, and which requests fetch them."""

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
        "float32": "f", "float64": "d",
    }.items()
}  # fmt: skip
# Besides NaN and infinity, devices use the largest float for "no value".
_LARGEST = 1e30
_MAX_EXPONENT = 10

Value = float | bool | None


@dataclass(frozen=True, slots=True)
class Point:
    """One value. Addresses are as on the wire. A ``bool`` in a register is its ``bit``, or whether it is not 0."""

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

    @property
    def size(self) -> int:
        """How many addresses it takes."""
        return 1 if self.type == "bool" else _FORMATS[self.type].size // 2

    @property
    def span(self) -> tuple[int, int]:
        """The first address, and the one after the last, that one request must cover."""
        if self.scale_factor is None:
            return self.address, self.address + self.size
        return min(self.address, self.scale_factor), max(self.address + self.size, self.scale_factor + 1)

    def decode(self, data: bytes, start: int) -> Value:
        """Its value in the reply to a read from address ``start``, or None if the device has none."""
        at = self.address - start
        if holds_bits(self.table):
            return bool(data[at >> 3] >> (at & 7) & 1) != self.invert
        raw = _reorder(data[2 * at : 2 * (at + self.size)], self.order)
        pattern = int.from_bytes(raw)
        if pattern in (_no_value(self.type, self.bit) if self.no_value is None else self.no_value):
            return None
        if self.type == "bool":
            return bool(pattern if self.bit is None else pattern >> self.bit & 1) != self.invert
        value: float = _FORMATS[self.type].unpack(raw)[0]
        if not abs(value) < _LARGEST:
            return None
        if self.scale_factor is not None:
            at = 2 * (self.scale_factor - start)
            exponent = int.from_bytes(_reorder(data[at : at + 2], self.order), signed=True)
            if abs(exponent) > _MAX_EXPONENT:
                return None
            value = value * 10**exponent if exponent >= 0 else value / 10**-exponent
        return float(value * self.scale)

    def encode(self, value: float) -> tuple[int, ...]:
        """The registers that hold a number. ValueError means that it does not fit."""
        try:
            raw = value / self.scale
            packed = _FORMATS[self.type].pack(raw if self.type.startswith("float") else round(raw))
        except (struct.error, OverflowError, ValueError):
            raise ValueError(f"{value:g} does not fit {self.type} at a scale of {self.scale:g}") from None
        return struct.unpack(f">{self.size}H", _reorder(packed, self.order))


class Block:
    """Points that one request reads."""

    def __init__(self, unit: int, points: list[Point]) -> None:
        self.points = points
        self.table = points[0].table
        self.start = min(point.span[0] for point in points)
        self.end = max(point.span[1] for point in points)
        self.request = Request(unit, READ_FUNCTION[self.table], self.start, self.end - self.start)
        self._numbers = [point for point in points if point.type != "bool"]
        self._flags = [point for point in points if point.type == "bool"]
        self._flag_bytes = slice(None)
        if self._flags and not holds_bits(self.table):
            offsets = [2 * (point.address - self.start) for point in self._flags]
            self._flag_bytes = slice(min(offsets), max(offsets) + 2)
        self._last: bytes | None = None

    def __str__(self) -> str:
        return f"{self.table} {self.start}" + (f" to {self.end - 1}" if self.request.count > 1 else "")

    def numbers(self, data: bytes | None) -> dict[str, Value]:
        return {point.name: None if data is None else point.decode(data, self.start) for point in self._numbers}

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
def _no_value(kind: str, bit: int | None) -> tuple[int, ...]:
    if kind == "bool":
        # Sixteen closed breakers also make 0xFFFF.
        return (0xFFFF, 0x8000) if bit is None else ()
    bits = 8 * _FORMATS[kind].size
    return () if kind.startswith("float") else (2**bits - 1,) if kind.startswith("u") else (2 ** (bits - 1),)
