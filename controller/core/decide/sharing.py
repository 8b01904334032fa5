"""Sharing an amount among buses: strictly by grade, and within a grade in proportion.

All agents lay a grade's loads out in the same order, interleaved so that every stretch from the start holds each
bus's proportion. The amount is a point along that order. So the rounding of shares to whole loads cancels across
buses, and agents whose amounts differ a little still choose nearly the same loads.
"""

from functools import lru_cache

from controller.core.plan import Plan
from controller.core.tolerances import ROUNDING_KW

# Multiples of the golden ratio spread evenly over an interval, however many of them there are.
_GOLDEN = 0.6180339887498949
# A load takes its place when between a quarter and three quarters of it is due, so rounding is fair on average.
_EARLIEST_PHASE = 0.25
_PHASE_RANGE = 0.5


@lru_cache(maxsize=32)
def _order(plan: Plan, buses: tuple[int, ...], grade: int, turns: int) -> list[tuple[int, float]]:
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
    return [(bus, kw) for _, bus, kw in sorted(keyed)]


def quotas(plan: Plan, buses: tuple[int, ...], grade: int, turns: int, share: float) -> dict[int, float]:
    """Rated kW for each bus to have off, if ``share`` of the grade (0 is grade 1) is to go."""
    order = _order(plan, buses, grade, turns)
    left_kw = share * sum(kw for _, kw in order)
    taken = []
    for entry in order:
        if left_kw <= ROUNDING_KW:
            break
        taken.append(entry)
        left_kw -= entry[1]
    result: dict[int, float] = {}
    for bus, kw in reversed(taken):
        if kw <= -left_kw:  # The last load's overshoot covers this one.
            left_kw += kw
        else:
            result[bus] = result.get(bus, 0.0) + kw
    return result
