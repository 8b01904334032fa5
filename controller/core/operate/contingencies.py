"""The answers to "what if it goes now?", as an operator sees them."""

from collections.abc import Callable

from controller.bus_status import Contingency
from controller.core.discover.picture import Picture


def contingencies(picture: Picture, me: int, part_of: Callable[[float], list[str]]) -> list[Contingency]:
    """``part_of`` gives this bus's loads for an amount that goes by the common order."""
    plan, rows, mask = picture.plan, [], picture.island.mask
    for supply in plan.supplies:
        entry = picture.roster.supply(picture.t, supply.number)
        if not mask >> supply.bus & 1 or (entry and entry.is_open):
            continue
        answer = entry.answer if entry else None
        loads = []
        if answer and answer.mask:
            loads = [load.name for load in plan.named_at[me] if answer.mask >> load.number & 1]
        elif answer and answer.shed_kw and _feels(picture, me, supply.number, answer.kw):
            loads = part_of(answer.shed_kw)
        row: Contingency = {
            "source": supply.key,
            "kw": round(entry.kw or 0, 1) if entry else 0.0,
            "armed": bool(entry and entry.armed and answer and plan.site.protection.strategy == "predictive"),
            "stale": answer is None,
            "shed_kw": round(answer.shed_kw, 1) if answer else 0.0,
            "loads": loads,
            "nadir_hz": round(answer.nadir_hz, 2) if answer and answer.nadir_hz else None,
            "reserve_kw": round(answer.reserve_kw, 1) if answer else 0.0,
            "survivable": answer is None or answer.survivable,
        }
        rows.append(row)
    return rows


def _feels(picture: Picture, me: int, number: int, kw: float) -> bool:
    """Whether this bus would be on the side that is short."""
    supply = picture.plan.supplies[number]
    if supply.line is None:
        return True
    side = picture.plan.island(supply.far_bus if kw > 0 else supply.bus, picture.open_lines | 1 << supply.line)
    return bool(side.mask >> me & 1)
