"""Point maps of known devices. Each gives ``voltage`` (phase to neutral), ``frequency`` and ``power`` (total, in W).

Which voltages a device has depends on its wiring, so each profile lists them all as choices, the best first.
"""

import math
import struct
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from comms.modbus.protocol import BadReply, Busy, NoAnswer, NotDelivered, Refused
from comms.modbus.registers import Point

Read = Callable[[int, int], Awaitable[bytes]]
"""Reads holding registers, given an address and a count."""

_LINE_TO_PHASE = 1 / math.sqrt(3)
_SPLIT_LINE_TO_PHASE = 0.5

SDM630 = (
    Point("voltage", "input", 0x0000, "float32"),
    # Wired with three wires, the meter gives 0 for its phase voltages. This is the mean between lines.
    Point("voltage", "input", 0x00CE, "float32", scale=_LINE_TO_PHASE, choice=1),
    Point("power", "input", 0x0034, "float32"),
    Point("frequency", "input", 0x0046, "float32"),
)

SUNSPEC_BASES = (40000, 0, 50000)
_SUNSPEC_END = 0xFFFF
_MAX_MODELS = 100
# Between 50 and 60 Hz, for a meter that leaves out the optional Hz_SF.
_MAINS_HZ = 55
# "Not implemented" is the first for an int16 and the second for a uint16. Neither is a voltage or a frequency.
_UNIMPLEMENTED = (0x8000, 0xFFFF)


@dataclass(frozen=True, slots=True)
class _Layout:
    """Offsets from a model's identifier, as in the SunSpec Alliance's model definitions."""

    phase_volts: tuple[int, ...]
    line_volts: tuple[int, ...]
    hertz: int
    watts: int
    factors: tuple[int, int, int] | None = None
    """The scale factors of voltage, frequency and power. Without them, the points are floats."""
    hertz_type: str = "uint16"


_DER, _DER_WIRING, _DER_PHASE_WATTS = 701, 2, (41, 64, 87)
_LAYOUTS = {
    **dict.fromkeys((101, 102, 103), _Layout((10, 11, 12), (7, 8, 9), 16, 14, (13, 17, 15))),
    **dict.fromkeys((111, 112, 113), _Layout((16, 18, 20), (10, 12, 14), 24, 22)),
    **dict.fromkeys((201, 202, 203, 204), _Layout((7, 8, 9, 10), (11, 12, 13, 14), 16, 18, (15, 17, 22))),
    **dict.fromkeys((211, 212, 213, 214), _Layout((10, 12, 14, 16), (18, 20, 22, 24), 26, 28)),
    _DER: _Layout((16, 47, 70, 93), (15, 46, 69, 92), 17, 10, (114, 115, 116), "uint32"),
}
# A model's last digit is its wiring: 1 single phase, 2 split phase, 3 wye, 4 delta.
_SPLIT, _WYE, _DELTA = 2, 3, 4


@dataclass(frozen=True, slots=True)
class SunspecModel:
    """One link of a device's chain. ``at`` is the address of its identifier."""

    id: int
    at: int
    length: int = 0xFFFF

    @property
    def is_known(self) -> bool:
        return self.id in _LAYOUTS

    @property
    def is_meter(self) -> bool:
        return self.is_known and self.id // 100 == 2

    def __str__(self) -> str:
        return f"model {self.id} at {self.at}"

    def points(self, wiring: int | None = None) -> tuple[Point, ...]:
        layout, wiring = _LAYOUTS[self.id], wiring or self.id % 10
        volts_factor, hertz_factor, watts_factor = layout.factors or (None, None, None)

        def point(name: str, offset: int, kind: str, factor: int | None) -> Point:
            if factor is None:
                return Point(name, "holding", self.at + offset, "float32")
            # Meters call these int16, and then overflow it with 400.00 V or 50.000 Hz.
            marks = _UNIMPLEMENTED if kind == "uint16" else None
            return Point(name, "holding", self.at + offset, kind, scale_factor=self.at + factor, no_value=marks)

        to_phase = _SPLIT_LINE_TO_PHASE if wiring == _SPLIT else _LINE_TO_PHASE
        phases, lines = [(at, 1.0) for at in layout.phase_volts], [(at, to_phase) for at in layout.line_volts]
        volts = [
            replace(point("voltage", offset, "uint16", volts_factor), scale=scale, choice=choice)
            for choice, (offset, scale) in enumerate(lines + phases if wiring == _DELTA else phases + lines)
        ]
        watts = [point("power", layout.watts, "int16", watts_factor)]
        if self.id == _DER:  # The only model whose total is optional.
            for part, offset in enumerate(_DER_PHASE_WATTS[:wiring]):
                watts.append(replace(point("power", offset, "int16", watts_factor), choice=1, part=part))
        hertz = replace(point("frequency", layout.hertz, layout.hertz_type, hertz_factor), about=_MAINS_HZ)
        return (*volts, hertz, *watts)

    async def read_points(self, read: Read) -> tuple[Point, ...]:
        """Its points for the device's own wiring, checked against the length that the device gave."""
        wiring = None
        if self.id == _DER:  # ACType counts from 0: single, split and three phases.
            wiring = min(int.from_bytes(await read(self.at + _DER_WIRING, 1)) + 1, _WYE)
        points = self.points(wiring)
        if max(point.span[1] for point in points) > min(self.at + 2 + self.length, 0x10000):
            raise BadReply(f"SunSpec model {self.id} is too short, at {self.length} registers")
        return points


async def walk_sunspec(read: Read, first_base: int = SUNSPEC_BASES[0]) -> list[SunspecModel]:
    """The device's whole chain of models."""
    at = await _find_marker(read, first_base) + 2
    chain: list[SunspecModel] = []
    while len(chain) < _MAX_MODELS and at < 0xFFFF:
        model, length = await _header(read, at, may_end=any(model.is_known for model in chain))
        if model in (_SUNSPEC_END, 0):
            break
        chain.append(SunspecModel(model, at, length))
        at += 2 + length
    return chain


def sunspec_candidates(chain: list[SunspecModel], model_id: int | None) -> list[SunspecModel]:
    """The models of that id; or the meters; or else the inverters, which may each appear under several ids."""
    known = [model for model in chain if model.is_known]
    if model_id is None and (meters := [model for model in known if model.is_meter]):
        return meters
    return [model for model in known if model.id == (model_id or known[0].id)]


def _bases(first: int) -> Iterator[int]:
    yield first
    yield from (base for base in SUNSPEC_BASES if base != first)


async def _find_marker(read: Read, first_base: int) -> int:
    silences: list[NoAnswer] = []
    for base in _bases(first_base):
        try:
            if await read(base, 2) == b"SunS":
                return base
        except (NotDelivered, Busy):
            raise
        except NoAnswer as error:  # Some devices meet an address that they do not have with silence.
            silences.append(error)
        except (Refused, BadReply):
            continue
    if len(silences) == len(SUNSPEC_BASES):
        raise silences[0]
    raise BadReply("no SunSpec marker at holding register 40000, 0 or 50000")


async def _header(read: Read, at: int, may_end: bool) -> tuple[int, int]:
    """Some devices leave the end marker out, and refuse or ignore a read of it. One lost reply ends no chain."""
    try:
        with suppress(NoAnswer):
            return struct.unpack(">HH", await read(at, 2))
        return struct.unpack(">HH", await read(at, 2))
    except (NotDelivered, Busy):
        raise
    except (NoAnswer, BadReply):
        if not may_end:
            raise
    except Refused:
        pass
    return _SUNSPEC_END, 0
