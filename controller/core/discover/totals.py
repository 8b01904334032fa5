"""The quantities that agents add up, and their form on the radio.

A whole set is one integer: a bit per bus whose data it holds, then a 32-bit lane per quantity, in thousandths. So
adding or subtracting two sets is one exact operation, and a total always names the buses that it covers.
"""

import struct
from dataclasses import dataclass, field, fields
from operator import attrgetter

# Added to each lane, so that a negative value borrows nothing from the next.
_HALF = 1 << 31


@dataclass(slots=True)
class Totals:
    """One bus's contribution, or the sum over several. Lists are by grade, grade 1 first."""

    load_kw: float = 0.0
    """Connected load, counting what has been shed."""
    meters: float = 0.0
    """Frequency meters that are fit to vote."""
    low_meters: float = 0.0
    """Those of them that read low or falling."""
    ties_closed: float = 0.0
    ties_open: float = 0.0
    lost_kw: float = 0.0
    """What ties and sources carried, whose breakers opened within the last second."""
    jump_kw: float = 0.0
    """Sudden rise in the output of machines within the last second."""
    lost_inertia: float = 0.0
    ramp_kw_s: float = 0.0
    headroom_kw: float = 0.0
    """What ramping sources can still add."""
    fast_kw: float = 0.0
    """What sources can add at once, such as storage."""
    droop_kw: float = 0.0
    """What inverter droop will add by the time frequency is at the safety threshold."""
    seen_ramp_kw_s: float = 0.0
    """The part of ``Island.governor_ramp_kw_s`` that belongs to sources whose state is known."""
    turns: float = 0.0
    """Changes whenever load has returned, which moves the next event on to other buses."""
    dlss_deficit_kw: float = 0.0
    dlss_weighted_kw: float = 0.0
    dlss_shed_kw: float = 0.0
    pool_kw: list[float] = field(default_factory=list)
    """Load of armed buses that is shed or could be."""
    shed_kw: list[float] = field(default_factory=list)
    """The part of the pool that is off, or commanded off."""
    monitor_pool_kw: list[float] = field(default_factory=list)
    monitor_shed_kw: list[float] = field(default_factory=list)
    """The same for buses in monitor mode, on which armed buses must not rely."""
    members: int = 0


_SCALARS = [each.name for each in fields(Totals) if each.type is float]
_scalars_of = attrgetter(*_SCALARS)


class Packing:
    """Between ``Totals`` and the integer, for one site."""

    def __init__(self, buses: int, grades: int) -> None:
        self.buses = buses
        self.grades = grades
        lanes = len(_SCALARS) + 4 * grades
        self._lanes = struct.Struct(f"<{lanes}I")
        self._bias = int.from_bytes(self._lanes.pack(*[_HALF] * lanes), "little")
        self._lane_mask = (1 << 32 * lanes) - 1
        self.member_mask = (1 << buses) - 1
        self.size_bytes = (buses + 7) // 8 + 4 * lanes
        self.mask = (1 << 8 * self.size_bytes) - 1

    def pack(self, totals: Totals) -> int:
        none = [0.0] * self.grades
        values = [
            *_scalars_of(totals),
            *(totals.pool_kw or none),
            *(totals.shed_kw or none),
            *(totals.monitor_pool_kw or none),
            *(totals.monitor_shed_kw or none),
        ]
        lanes = self._lanes.pack(*[round(value * 1000) + _HALF & 0xFFFFFFFF if value else _HALF for value in values])
        return (int.from_bytes(lanes, "little") - self._bias << self.buses | totals.members) & self.mask

    def unpack(self, packed: int) -> Totals:
        lanes = ((packed >> self.buses) + self._bias & self._lane_mask).to_bytes(self._lanes.size, "little")
        values = [(lane - _HALF) / 1000 for lane in self._lanes.unpack(lanes)]
        at, grades = len(_SCALARS), self.grades
        lists = [values[start : start + grades] for start in range(at, len(values), grades)]
        return Totals(*values[:at], *lists, packed & self.member_mask)  # type: ignore[call-arg]
