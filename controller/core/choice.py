"""Choosing among unequal loads."""

from collections.abc import Sequence

_RESOLUTION = 2000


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
    target = _RESOLUTION - min(len(steps) // 2, _RESOLUTION // 100)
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
