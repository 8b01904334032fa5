"""A source that is above its rating or running out of energy, though frequency may be perfect."""

import math

from controller.core.decide.machines.fleet_model import Fleet, members_of
from controller.core.discover.picture import Picture
from controller.core.measure.sources import SupplyReading
from controller.core.plan import Plan
from controller.core.supplies import Supply, is_real_machine
from grid_models.site.equipment import Generator

# Load goes once this share of the time that the source can bear is used, which rides through a motor's start and
# leaves time for a second try.
_PATIENCE = 0.6
# An engine with no curve is given this long above its rating, as its own controller would.
_ENGINE_S = 10.0
# Above its rating by less than this share is the meter's noise. It is brought as far below.
_NOISE = 0.01
# A store that is running out is brought this far below what it can keep up, so that loads go in steps.
_ENERGY_STEP = 0.2
# Sources give no more than this many times what the buses' meters show, losses included.
_LOSSES = 1.15
# After load has gone, the meters get this long beyond their own time to show it.
_SETTLE_S = 0.5


class Overload:
    over_t: list[list[float]]
    """For each of this bus's supplies and each step of its curve, since when it has been above the step before."""
    unbalanced: bool

    def __init__(self, plan: Plan, me: int) -> None:
        timing = plan.site.timing
        self.plan = plan
        self.watched = [
            (n, supply, _curve(supply.generator))
            for n, supply in enumerate(plan.supplies_at[me])
            if supply.generator
            and (is_real_machine(supply.generator) or supply.generator.overload or supply.generator.kwh)
        ]
        self.late_s = timing.power_delay_s + timing.power_refresh_s + timing.breaker_ms / 1000
        self.proof_s = max(timing.power_refresh_s, timing.poll_ms / 1000)
        self.over_t = [[math.inf] * len(curve) for _, _, curve in self.watched]
        self.unbalanced = False
        self._texts: dict[str, str] = {}

    def excess(self, picture: Picture, readings: list[SupplyReading], changed_t: float) -> tuple[int, float] | None:
        """The supply that needs relief now, and the kW that must go. ``changed_t`` is when load last went or came."""
        t, worst, self._texts = picture.t, None, {}
        for (n, supply, curve), over_t in zip(self.watched, self.over_t, strict=True):
            reading, generator = readings[n], supply.generator
            assert generator
            kw = 0.0 if reading.is_open or picture.grid != "islanded" else reading.output_kw or 0.0
            due = False
            for step, (above_kw, bears_s) in enumerate(curve):
                over_t[step] = min(over_t[step], t) if kw > above_kw + _NOISE * generator.limit_kw else math.inf
                due |= t - over_t[step] >= max(_PATIENCE * bears_s - self.late_s, self.proof_s)
            draining = reading.lasting_kw < generator.limit_kw and kw > reading.lasting_kw + _NOISE * generator.limit_kw
            if not (due or draining):
                continue
            why = "is above its rating" if due else "is running out of energy"
            self._texts[f"overload:{generator.name}"] = f"{supply.called} gives {kw:.0f} kW, and {why}."
            if t - changed_t > self.late_s + _SETTLE_S:
                extra_kw = self._relief_kw(
                    picture, supply, kw, reading.lasting_kw * (1 - (_ENERGY_STEP if draining else _NOISE)), due
                )
                if extra_kw > 0 and (worst is None or extra_kw > worst[1]):
                    worst = (supply.number, extra_kw)
        return worst

    def _relief_kw(self, picture: Picture, supply: Supply, kw: float, aim_kw: float, due: bool) -> float:
        members = [m for m in members_of(picture, picture.island, math.inf) if m.number != supply.number]
        others = Fleet(self.plan, members, picture.load_kw)
        if kw + self._other_supply_kw(picture, supply) > _LOSSES * self._most_drawn_kw(picture):
            assert supply.generator
            text = f"{supply.called} reads {kw:.0f} kW, which is more than the loads draw; nothing is shed for it."
            self._texts[f"overload:{supply.generator.name}"] = text
            return 0.0
        if not due:
            # Others take over from an empty store, as far as their reserve goes.
            return kw - aim_kw - max(others.reserve_kw, 0) * bool(others.inertia)
        return kw - aim_kw + max(-others.reserve_kw, 0)

    def _other_supply_kw(self, picture: Picture, own: Supply) -> float:
        supplies = (
            s for bus in picture.island.buses for s in self.plan.supplies_at[bus] if s.generator and s is not own
        )
        entries = (picture.roster.supply(picture.t, supply.number) for supply in supplies)
        return sum(entry.kw or 0 for entry in entries if entry and not entry.is_open)

    def _most_drawn_kw(self, picture: Picture) -> float:
        """By the buses' own meters where all are known, and otherwise by the ratings of what is on."""
        entries = [picture.roster.bus(picture.t, bus) for bus in picture.island.buses]
        if all(entries):
            return sum(entry.load_kw for entry in entries if entry)
        return picture.island.load_kw - sum(picture.shed_kw)

    def faults(self) -> dict[str, str]:
        return self._texts


def _curve(generator: Generator) -> list[tuple[float, float]]:
    """Above each of these kW it lasts for so many seconds."""
    if not (is_real_machine(generator) or generator.overload):
        return []
    steps = sorted(generator.overload, key=lambda step: step.share)
    shares = [1, *(step.share for step in steps)]
    beyond_s = 0.0 if generator.grid_forming or steps else _ENGINE_S
    return [(share * generator.limit_kw, s) for share, s in zip(shares, [*(x.s for x in steps), beyond_s], strict=True)]
