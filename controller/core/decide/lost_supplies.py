"""The losses of supply that the roster tells of."""

from dataclasses import dataclass

from controller.core.decide import balance
from controller.core.discover.picture import Picture


@dataclass(slots=True)
class Loss:
    supply: int
    t: float
    doubt_s: float
    kw: float
    """Negative where the island has lost a load or an export."""
    sure: bool


def recent_losses(picture: Picture) -> list[Loss]:
    """Those that this bus's island has felt."""
    losses, mask = [], picture.island.mask
    for number, entry in picture.roster.lost(picture.t):
        supply = picture.plan.supplies[number]
        near, far = mask >> supply.bus & 1, supply.line is not None and mask >> supply.far_bus & 1
        sign = near if supply.line is None else far - near
        if sign and entry.kw is not None and entry.lost_t is not None:
            kw = sign * entry.kw
            if supply.line is None:
                kw = min(kw, balance.most_kw(picture, supply, before=True))
            losses.append(Loss(number, entry.lost_t, entry.doubt_s, kw, entry.sure))
    return losses
