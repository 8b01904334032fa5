"""Choosing among unequal loads."""

from collections.abc import Sequence

from controller.core.measure.loads import Books
from controller.core.tolerances import ROUNDING_KW

# Finer than any meter, and small enough for the sums to fit in a few hundred bytes.
_RESOLUTION = 2000
# The most of the need that rounding may leave uncovered.
_SHORTFALL_STEPS = _RESOLUTION // 100


def of_grade(loads: Books, grade: int, need_kw: float) -> list[str]:
    """Loads of one grade (0 is grade 1) that cover the need by the least; those shed least often go first."""
    names = sorted(loads.available[grade], key=lambda name: loads.turns.get(name, 0))
    return [names[n] for n in least_overshoot([loads.kw[name] for name in names], need_kw)]


def by_priority(loads: Books, need_kw: float) -> list[str]:
    """Loads that cover the need, with no grade touched while one of lower priority is left."""
    chosen: list[str] = []
    for grade in reversed(range(len(loads.available))):
        if need_kw > ROUNDING_KW:
            names = of_grade(loads, grade, need_kw)
            chosen += names
            whole = len(names) == len(loads.available[grade])
            need_kw = need_kw - loads.total_kw(names) if whole else 0
    return chosen


def least_overshoot(sizes_kw: Sequence[float], need_kw: float) -> list[int]:
    """Positions of the loads whose sum reaches ``need_kw`` by the least, or of all. Earlier loads are preferred.

    Sums are tracked as bits of an integer, to one part in ``_RESOLUTION`` of the need.
    """
    if need_kw <= 0:
        return []
    if sum(sizes_kw) <= need_kw:
        return list(range(len(sizes_kw)))
    steps = [min(max(round(kw / need_kw * _RESOLUTION), 1), 2 * _RESOLUTION) for kw in sizes_kw]
    limit = (1 << 2 * _RESOLUTION) - 1
    reachable = [1]
    for step in steps:
        reachable.append((reachable[-1] | reachable[-1] << step) & limit)
    # Rounding may leave an exact cover a few steps short.
    target = _RESOLUTION - min(len(steps) // 2, _SHORTFALL_STEPS)
    enough = reachable[-1] >> target
    if not enough:
        large = [n for n, kw in enumerate(sizes_kw) if kw >= need_kw]
        return [min(large, key=lambda n: sizes_kw[n])] if large else list(range(len(sizes_kw)))
    total = target + (enough & -enough).bit_length() - 1
    chosen = []
    for n in reversed(range(len(steps))):
        if not reachable[n] >> total & 1:
            chosen.append(n)
            total -= steps[n]
    return chosen[::-1]
