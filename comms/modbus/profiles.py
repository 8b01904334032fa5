"""Point maps of known meters. Each gives ``voltage`` (phase to neutral), ``frequency`` and ``power`` (total, in W)."""

import struct
from collections.abc import Awaitable, Callable

from comms.modbus.protocol import BadReply, Refused
from comms.modbus.registers import Point

SDM630 = (
    Point("voltage", "input", 0x0000, "float32"),
    Point("power", "input", 0x0034, "float32"),
    Point("frequency", "input", 0x0046, "float32"),
)

_SUNSPEC_BASES = (40000, 0, 50000)
_SUNSPEC_END = 0xFFFF
_MAX_MODELS = 100
# Single-phase, split-phase, wye and delta meters share one layout.
_INTEGER_METERS = range(201, 205)
_FLOAT_METERS = range(211, 215)


def sunspec_points(model: int, at: int) -> tuple[Point, ...]:
    """The points of a meter model whose identifier is at address ``at``."""
    if model in _INTEGER_METERS:
        return tuple(
            Point(name, "holding", at + offset, "int16", scale_factor=at + factor)
            for name, offset, factor in (("voltage", 7, 15), ("frequency", 16, 17), ("power", 18, 22))
        )
    return tuple(
        Point(name, "holding", at + offset, "float32")
        for name, offset in (("voltage", 10), ("frequency", 26), ("power", 28))
    )


async def find_sunspec_meter(read: Callable[[int, int], Awaitable[bytes]]) -> tuple[Point, ...]:
    """Walk the chain of models to the first meter. ``read`` takes a holding register's address and a count."""
    for base in _SUNSPEC_BASES:
        try:
            if await read(base, 2) == b"SunS":
                break
        except (Refused, BadReply):
            continue
    else:
        raise BadReply("no SunSpec marker at holding register 40000, 0 or 50000")
    at, seen = base + 2, list[str]()
    while len(seen) < _MAX_MODELS and at < 0xFFFF:
        try:
            model, length = struct.unpack(">HH", await read(at, 2))
        except Refused:
            break  # Some devices leave the end marker out.
        if model in (_SUNSPEC_END, 0):
            break
        if model in _INTEGER_METERS or model in _FLOAT_METERS:
            points = sunspec_points(model, at)
            if max(point.span[1] for point in points) > min(at + 2 + length, 0x10000):
                raise BadReply(f"SunSpec model {model} is too short, at {length} registers")
            return points
        seen.append(str(model))
        at += 2 + length
    raise BadReply(f"no SunSpec meter (201 to 204, 211 to 214) among its models: {', '.join(seen[:12]) or 'none'}")
