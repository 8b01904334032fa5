"""The roster's entries, and their form on the radio. A later release may add fields at the end of either."""

import math
import struct
from dataclasses import dataclass

from controller.core.discover.body import milliseconds

_SUPPLY = struct.Struct("!H ff HH ffff Q f")
_BUS = struct.Struct("!Bff")
_OPEN, _SURE, _ARMED, _OBEYS, _ANSWERED, _SURVIVABLE, _SPARED, _LOST, _PRESSING = (1 << bit for bit in range(9))
_ACTS, _MONITORS, _METERED = 1, 2, 4
# No quantity of a site is larger, so an entry that holds one is damaged.
_LARGEST = 1e7


@dataclass(slots=True)
class Answer:
    """What would follow if a supply went now."""

    kw: float
    """What it gave when this was worked out; for a line, from its ``from`` end to its ``to`` end."""
    shed_kw: float
    nadir_hz: float
    reserve_kw: float
    """Of the sources that would be left, before any load goes."""
    mask: int
    """A bit for each named load that would go; 0 where loads go by the common order."""
    survivable: bool
    spared: bool
    """Whether load of lower priority than some of that would stay on."""


@dataclass(slots=True)
class SupplyEntry:
    is_open: bool
    kw: float | None
    """What it usually gives or, if it has just been lost, gave. None if its meter cannot be read."""
    lasting_kw: float
    """What it can go on giving."""
    lost_t: float | None = None
    """When it was lost, while that is news."""
    doubt_s: float = 0.0
    sure: bool = False
    """Whether that loss needs no word from frequency."""
    armed: bool = False
    """Whether its contacts could show such a loss."""
    obeys: bool = False
    """Whether its daemon would send it setpoints."""
    answer: Answer | None = None
    pressing: bool = False
    """Whether the loss is worth a frame out of turn."""
    now_kw: float | None = None
    """What its meter reads. For a while after a sudden change, ``kw`` is still what it gave before."""


@dataclass(slots=True)
class BusEntry:
    acts: bool
    """Whether it has a frequency to act on, and is not off."""
    monitors: bool
    load_kw: float
    """What it draws now."""
    available_kw: list[float]
    """For each of its named loads; 0 for one that cannot be shed now."""
    metered: bool = False
    """Whether ``load_kw`` is a meter's reading, and not the ratings."""
    hz: float | None = None
    """By its own meter, if that works."""


def encode_supply(entry: SupplyEntry, t: float) -> bytes:
    answer = entry.answer or Answer(0, 0, 0, 0, 0, survivable=False, spared=False)
    flags = _OPEN * entry.is_open | _SURE * entry.sure | _ARMED * entry.armed | _OBEYS * entry.obeys
    flags |= _LOST * (entry.lost_t is not None) | _PRESSING * entry.pressing
    flags |= _ANSWERED * (entry.answer is not None) | _SURVIVABLE * answer.survivable | _SPARED * answer.spared
    return _SUPPLY.pack(
        flags,
        math.nan if entry.kw is None else entry.kw,
        entry.lasting_kw,
        0 if entry.lost_t is None else milliseconds(t - entry.lost_t),
        milliseconds(entry.doubt_s),
        answer.kw,
        answer.shed_kw,
        answer.nadir_hz,
        answer.reserve_kw,
        answer.mask,
        math.nan if entry.now_kw is None else entry.now_kw,
    )


def tells_of_loss(data: bytes) -> bool:
    return bool(int.from_bytes(data[:2]) & _LOST)


def decode_supply(data: bytes, t: float) -> SupplyEntry | None:
    if len(data) < _SUPPLY.size:
        return None
    flags, kw, lasting_kw, lost_ms, doubt_ms, *figures, mask, now_kw = _SUPPLY.unpack_from(data)
    if not _possible(lasting_kw, *figures):
        return None
    then_kw, shed_kw, nadir_hz, reserve_kw = figures
    answer = Answer(then_kw, shed_kw, nadir_hz, reserve_kw, mask, bool(flags & _SURVIVABLE), bool(flags & _SPARED))
    return SupplyEntry(
        is_open=bool(flags & _OPEN),
        kw=kw if _possible(kw) else None,
        lasting_kw=lasting_kw,
        lost_t=t - lost_ms / 1000 if flags & _LOST else None,
        doubt_s=doubt_ms / 1000,
        sure=bool(flags & _SURE and flags & _LOST),
        armed=bool(flags & _ARMED),
        obeys=bool(flags & _OBEYS),
        answer=answer if flags & _ANSWERED else None,
        pressing=bool(flags & _PRESSING and flags & _LOST),
        now_kw=now_kw if _possible(now_kw) else None,
    )


def encode_bus(entry: BusEntry) -> bytes:
    flags = _ACTS * entry.acts | _MONITORS * entry.monitors | _METERED * entry.metered
    head = _BUS.pack(flags, entry.load_kw, math.nan if entry.hz is None else entry.hz)
    return head + struct.pack(f"!{len(entry.available_kw)}f", *entry.available_kw)


def decode_bus(data: bytes, loads: int) -> BusEntry | None:
    try:
        flags, load_kw, hz = _BUS.unpack_from(data)
        available_kw = list(struct.unpack_from(f"!{loads}f", data, _BUS.size))
    except struct.error:
        return None
    if not _possible(load_kw, *available_kw):
        return None
    acts, monitors, metered = (bool(flags & flag) for flag in (_ACTS, _MONITORS, _METERED))
    return BusEntry(acts, monitors, load_kw, available_kw, metered, hz if _possible(hz) else None)


def _possible(*values: float) -> bool:
    return all(abs(value) < _LARGEST for value in values)
