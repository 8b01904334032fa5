"""A line breaker has no meter, so its contacts are checked against the frequency on its two sides."""

import math

from controller.core.discover.picture import WITNESSES, Picture
from controller.core.measure.sources import SupplyReading
from controller.core.plan import Island, Plan

# Sides whose frequencies are this far apart are two islands, and this near are one.
_APART_HZ = 0.5
_TOGETHER_HZ = 0.3
# A side with no source has gone dark long before this.
_ALIVE_S = 2.0


class LineWatch:
    verdicts: dict[int, bool]
    """Whether a line is closed, by its place among those with a breaker, where its contacts are not believed."""
    doubted_t: dict[int, float]
    """Since when frequency has spoken against the contacts."""

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan = plan
        self.lines = [(n, s, s.line) for n, s in enumerate(plan.supplies_at[me]) if s.line is not None]
        # Every meter on the sound side has been read, and heard, since the other side fell.
        self.proof_s = plan.frequency_interval_s + plan.diameter * plan.frame_s
        self.verdicts, self.doubted_t = {}, {}

    def follow(self, picture: Picture, readings: list[SupplyReading]) -> None:
        for n, supply, line in self.lines:
            is_open = readings[n].is_open
            if self.verdicts.get(line) is False and not is_open:
                continue  # Two islands may well come to the same frequency, so this stands until the contacts move.
            sides = [self.plan.island(bus, picture.open_lines | 1 << line) for bus in (supply.bus, supply.far_bus)]
            against = sides[0] is not sides[1] and (_joined if is_open else _parted)(picture, sides)
            self.verdicts.pop(line, None)
            since_t = self.doubted_t[line] = min(self.doubted_t.get(line, math.inf), picture.t) if against else math.inf
            if picture.t - since_t >= (_ALIVE_S if is_open else self.proof_s):
                self.verdicts[line], self.doubted_t[line] = is_open, since_t if is_open else math.inf

    def faults(self) -> dict[str, str]:
        found = {}
        for line, closed in self.verdicts.items():
            name = self.plan.switched_lines[line].name
            reads, counts = ("open", "closed") if closed else ("closed", "open")
            text = f"line {name} reads {reads}, which frequency on its two sides denies; it counts as {counts}."
            found[f"contacts:{name}"] = text
        return found


def _frequencies(picture: Picture, side: Island) -> list[float]:
    entries = (picture.roster.bus(picture.t, bus) for bus in side.buses)
    return [entry.hz for entry in entries if entry and entry.hz is not None]


def _parted(picture: Picture, sides: list[Island]) -> bool:
    """One side is falling and the other is not, and no single meter could have made it seem so."""
    (low, low_side), (high, high_side) = sorted(
        ((_frequencies(picture, side), side) for side in sides), key=lambda each: min(each[0], default=0)
    )
    if not (low and high) or min(high) < picture.plan.low_hz or max(low) > min(high) - _APART_HZ:
        return False
    strained = picture.totals.jump_kw > 0 and bool(picture.plan.machines_of(low_side))
    has_grid = bool(picture.totals.ties_closed) and not low_side.ties and bool(high_side.ties)
    return len(low) + strained >= WITNESSES and len(high) + has_grid >= WITNESSES


def _joined(picture: Picture, sides: list[Island]) -> bool:
    """A side that has nothing to supply it has the other side's frequency."""
    near, far = (_frequencies(picture, side) for side in sides)
    unsupplied = any(not (side.ties or picture.plan.machines_of(side)) for side in sides)
    return unsupplied and bool(near and far) and max(near + far) - min(near + far) < _TOGETHER_HZ
