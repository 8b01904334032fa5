"""Choosing by name among the few large loads of a whole island.

Where a site has few breakers, a share for each bus would round up to far too much. One bus then chooses for all, and
the others obey its transfer trip. That needs word from every bus, so without it loads go by the common order.
"""

from dataclasses import dataclass

from controller.core.decide.choice import least_overshoot
from controller.core.discover.picture import Picture
from controller.core.plan import Island
from controller.core.tolerances import ROUNDING_KW

# Machines throw off a surplus of this share of the load without frequency rising far.
_SURPLUS = 0.05

Candidate = tuple[int, int, float]
"""A named load's number, its grade, and its kW."""


@dataclass(slots=True)
class Selection:
    mask: int
    kw: float
    spared: bool
    """Whether load of lower priority stays on, since a large load had to go anyway."""


def candidates(picture: Picture, island: Island) -> tuple[list[Candidate], list[int]] | None:
    """The loads that can go, and the buses that have them to command, most senior first. None without word from all."""
    plan = picture.plan
    if not plan.named or picture.missing:
        return None
    entries = {bus: entry for bus in island.buses if (entry := picture.roster.bus(picture.t, bus))}
    if len(entries) < len(island.buses):
        return None
    # Buses in monitor mode count only where none is armed, so that a trial run shows what would happen.
    monitors = all(entry.monitors or not entry.acts for entry in entries.values())
    acting = sorted((b for b, e in entries.items() if e.acts and e.monitors == monitors), key=plan.rank.__getitem__)
    taken = 0
    for trip in picture.transfer_trips:
        taken |= trip.mask
    loads = [
        (load.number, load.grade, kw)
        for bus in sorted(acting)
        for load, kw in zip(plan.named_at[bus], entries[bus].available_kw, strict=True)
        if kw > 0 and not taken >> load.number & 1
    ]
    return loads, acting


def select(loads: list[Candidate], need_kw: float, deficit_kw: float, load_kw: float) -> Selection:
    """Strictly by grade, unless that would leave a surplus over ``deficit_kw`` that a smaller choice avoids."""
    chosen = _by_grade(loads, need_kw)
    strict = len(chosen)
    if chosen and sum(kw for _, _, kw in chosen) > max(deficit_kw, need_kw) + _SURPLUS * load_kw:
        top = min(grade for _, grade, _ in chosen)
        large = [load for load in chosen if load[1] == top]
        chosen = large + _by_grade([load for load in chosen if load[1] > top], need_kw - sum(x[2] for x in large))
    return Selection(sum(1 << number for number, _, _ in chosen), sum(kw for _, _, kw in chosen), len(chosen) < strict)


def _by_grade(loads: list[Candidate], need_kw: float) -> list[Candidate]:
    chosen: list[Candidate] = []
    for grade in sorted({grade for _, grade, _ in loads}, reverse=True):
        if need_kw > ROUNDING_KW:
            of_grade = [load for load in loads if load[1] == grade]
            picked = [of_grade[n] for n in least_overshoot([kw for _, _, kw in of_grade], need_kw)]
            chosen += picked
            need_kw = need_kw - sum(kw for _, _, kw in picked) if len(picked) == len(of_grade) else 0
    return chosen
