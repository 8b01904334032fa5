"""Sharing an amount among buses: strictly by grade, and within a grade in proportion.

All agents lay a grade's loads out in the same order, interleaved so that every stretch from the start holds each
bus's proportion. The amount is a point along that order. So the rounding of shares to whole loads cancels across
buses, and agents whose amounts differ a little still choose nearly the same loads.
"""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

from controller.core.discover.picture import bits
from controller.core.plan import Plan
from controller.core.tolerances import ROUNDING_KW

# Multiples of the golden ratio spread evenly over an interval, however many of them there are.
_GOLDEN = 0.6180339887498949
# A load takes its place when between a quarter and three quarters of it is due, so rounding is fair on average.
_EARLIEST_PHASE = 0.25
_PHASE_RANGE = 0.5


@dataclass(frozen=True, slots=True)
class _Order:
    """The loads of one grade in their order, with running sums so that a point along it is found without a walk."""

    loads: list[tuple[int, float]]
    """Each one's bus and kW."""
    ends_kw: list[float]
    smallest_kw: list[float]
    """Of the loads up to each."""
    places: dict[int, list[int]]
    """By bus."""


@lru_cache(maxsize=32)
def _order(plan: Plan, mask: int, grade: int, turns: int) -> _Order:
    buses = bits(mask)
    grade_kw = sum(plan.sheddable_kw[bus][grade] for bus in buses)
    keyed = []
    for bus in buses:
        blocks = plan.site.buses[bus].blocks
        # The phase differs by bus and moves on after each restoration, so no bus is always the first.
        phase = _EARLIEST_PHASE + _PHASE_RANGE * ((bus + turns) * _GOLDEN % 1)
        before_kw = 0.0
        for kw in sorted(load.kw for load in blocks if load.grade == grade + 1 and plan.sheddable(load)):
            # A load that is large against the whole grade waits, since it could overshoot by as much.
            keyed.append(((before_kw + phase * kw) / plan.sheddable_kw[bus][grade] + kw / grade_kw, bus, kw))
            before_kw += kw
    loads = [(bus, kw) for _, bus, kw in sorted(keyed)]
    places: dict[int, list[int]] = {}
    for place, (bus, _) in enumerate(loads):
        places.setdefault(bus, []).append(place)
    sizes_kw = [kw for _, kw in loads]
    return _Order(loads, list(accumulate(sizes_kw)), list(accumulate(sizes_kw, min)), places)


def quota_kw(plan: Plan, mask: int, grade: int, turns: int, share: float, of: Iterable[int]) -> float:
    """Rated kW for the buses ``of`` to have off, if those of ``mask`` shed ``share`` of the grade (0 is grade 1)."""
    order = _order(plan, mask, grade, turns)
    wanted_kw = share * order.ends_kw[-1] if order.loads else 0.0
    if wanted_kw <= ROUNDING_KW:
        return 0.0
    last = min(bisect_left(order.ends_kw, wanted_kw - ROUNDING_KW), len(order.loads) - 1)
    # The last load's overshoot may cover earlier ones.
    over_kw, covered, place = order.ends_kw[last] - wanted_kw, set(), last
    while place >= 0 and order.smallest_kw[place] <= over_kw:
        if order.loads[place][1] <= over_kw:
            over_kw -= order.loads[place][1]
            covered.add(place)
        place -= 1
    places = (place for bus in of for place in order.places.get(bus, ()))
    return sum(order.loads[place][1] for place in places if place <= last and place not in covered)
