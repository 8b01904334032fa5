"""What the island's other meters say of one supply's power, since sources give what loads draw."""

import math

from controller.core.discover.picture import Picture
from controller.core.supplies import Supply

# Sources give no more than this many times what the loads draw, with the lines' losses and the meters' errors.
_LOSSES = 1.1
# Meters whose sums differ by this share of the larger, and by this share of the rated load, are not all right.
_APART = 0.15
_LEAST_APART = 0.03
# A tie that shows less than this share of the load shows only its meter's offset.
_IDLE = 0.003
# Meters of different speeds show a step at different times, so they must disagree for this long.
_APART_S = 5.0


def others_kw(picture: Picture, supply: Supply | None, before: bool = False) -> tuple[float, bool]:
    """What the other ties and generators are known to give, or gave ``before`` a sudden change; and whether all are."""
    total_kw, all_known = 0.0, True
    for other in picture.plan.infeeds_of(picture.island):
        if other is not supply:
            entry = None if picture.missing >> other.bus & 1 else picture.roster.supply(picture.t, other.number)
            if entry is None or (entry.now_kw is None and not entry.is_open):
                all_known = False
            elif not entry.is_open:
                total_kw += (entry.kw if before else entry.now_kw) or 0
    return total_kw, all_known


def metered_load_kw(picture: Picture) -> float | None:
    """What the island draws, if every bus with load has a meter that says."""
    total_kw = 0.0
    for bus in picture.island.buses:
        entry = picture.roster.bus(picture.t, bus)
        if entry is None or (picture.site.buses[bus].load_kw and not entry.metered):
            return None
        total_kw += entry.load_kw
    return None if picture.missing else total_kw


def implied_kw(picture: Picture, supply: Supply) -> float | None:
    """What the supply gives by all the other meters."""
    drawn_kw, (given_kw, all_known) = metered_load_kw(picture), others_kw(picture, supply)
    return drawn_kw - given_kw if drawn_kw is not None and all_known else None


def most_kw(picture: Picture, supply: Supply, before: bool = False) -> float:
    """The most that it can be giving, or can have given ``before`` it was lost. A meter that says more is wrong."""
    drawn_kw = max(picture.island.load_kw, metered_load_kw(picture) or 0)
    given_kw, _ = others_kw(picture, supply, before)
    # A store that is charging, or a tie that exports, is a load too.
    return max(_LOSSES * drawn_kw - given_kw, 0)


def ties_idle(picture: Picture) -> bool:
    """Whether every tie is known to carry nothing, and so is no help even if it reads closed."""
    ties = (each for each in picture.plan.infeeds_of(picture.island) if each.is_tie)
    entries, idle_kw = (picture.roster.supply(picture.t, tie.number) for tie in ties), _IDLE * picture.island.load_kw
    return all(
        entry and (entry.is_open or (entry.now_kw is not None and abs(entry.now_kw) < idle_kw)) for entry in entries
    )


def apart(picture: Picture, a_kw: float, b_kw: float) -> bool:
    return abs(a_kw - b_kw) > max(_APART * max(abs(a_kw), abs(b_kw)), _LEAST_APART * picture.island.load_kw)


class BalanceWatch:
    """The alarm for meters that do not add up. Which of them is wrong, nobody can tell."""

    apart_t: float
    fault: dict[str, str]

    def __init__(self) -> None:
        self.apart_t, self.fault = math.inf, {}

    def follow(self, picture: Picture) -> None:
        drawn_kw, (given_kw, all_known) = metered_load_kw(picture), others_kw(picture, None)
        if drawn_kw is None or not all_known or not apart(picture, drawn_kw, given_kw):
            self.apart_t, self.fault = math.inf, {}
            return
        self.apart_t = min(self.apart_t, picture.t)
        if picture.t - self.apart_t > _APART_S:
            text = f"the sources read {given_kw:.0f} kW and the loads {drawn_kw:.0f} kW, so a power meter is wrong."
            self.fault = {"balance": text}
