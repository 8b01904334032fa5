"""A source that is above its rating or running out of energy, though frequency may be perfect."""

import math
from dataclasses import dataclass

from controller.core.decide import balance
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
# No source holds frequency at this many times the top of its curve, so a meter that says so is wrong.
_IMPOSSIBLE = 1.15
# Where meters disagree, the loss of a supply speaks for the higher one for this long, which outlasts any curve.
_AFTER_LOSS_S = 120.0
# Above its rating by less than this share is the meter's noise. It is brought as far below.
_NOISE = 0.01
# An overload that is less than that shows in the sum of the readings, of which this many noisy ones are forgiven.
_NOISY_READINGS = 5
# A store that is running out is brought this far below what it can keep up, so that loads go in steps.
_ENERGY_STEP = 0.2
# After load has gone, the meters get this long beyond their own time to show it, and an engine this long to ease off.
_SETTLE_S = 0.5
_ENGINE_SETTLE_S = 2.5


@dataclass(slots=True)
class Timer:
    """One step of a source's curve. Time in which the source could not be seen counts as time above it."""

    below_t: float = -math.inf
    """When it was last seen below."""
    above_t: float = math.inf
    """Since when it has been seen above, or within the meter's noise of it."""
    excess_kw: float = 0.0
    """The sum of the readings' excess since then."""


class Overload:
    timers: list[list[Timer]]
    """For each of this bus's watched supplies, and each step of its curve."""
    loss_t: float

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
        self.timers = [[Timer() for _ in curve] for _, _, curve in self.watched]
        self.loss_t = -math.inf
        self._texts: dict[str, str] = {}

    def excess(
        self, picture: Picture, readings: list[SupplyReading], went_t: float, asked_t: float
    ) -> tuple[int, float] | None:
        """The supply that needs relief now, and the kW that must go, given when load last went and was asked for."""
        t, worst, self._texts = picture.t, None, {}
        if (picture.roster.lost(t) or picture.totals.lost_kw > 0) and t - self.loss_t > 2 * self.plan.news_s:
            self.loss_t = t
        after_loss = t - self.loss_t < _AFTER_LOSS_S
        on_grid = picture.on_grid and not balance.ties_idle(picture)
        # Until every meter has shown a step, they do not add up, and each stands alone.
        comparable = t - max(self.loss_t, went_t) > self.late_s
        for (n, supply, curve), timers in zip(self.watched, self.timers, strict=True):
            reading, generator = readings[n], supply.generator
            assert generator
            kw = 0.0
            if not (reading.is_open or on_grid):
                seen_kw = (
                    _output_kw(picture, supply, reading, after_loss) if comparable else _own_kw(generator, reading)
                )
                # The other meters may stay a trip, but only its own can show that the overload has ended.
                if seen_kw is None or seen_kw < generator.limit_kw < (reading.output_kw or 0):
                    continue
                kw = seen_kw
            noise_kw, due = _NOISE * generator.limit_kw, False
            for timer, (above_kw, bears_s) in zip(timers, curve, strict=True):
                timer.excess_kw = min(timer.excess_kw + kw - above_kw, _NOISY_READINGS * noise_kw)
                if kw < above_kw - noise_kw or timer.excess_kw <= 0:
                    timer.below_t, timer.above_t, timer.excess_kw = t, math.inf, 0.0
                    continue
                timer.above_t = min(timer.above_t, t)
                due |= t - timer.below_t >= _PATIENCE * bears_s - self.late_s and t - timer.above_t >= self.proof_s
            stores = picture.grid == "islanded" and reading.lasting_kw < generator.limit_kw
            draining = stores and kw > reading.lasting_kw + noise_kw
            if not (due or draining):
                continue
            why = "is above its rating" if due else "is running out of energy"
            self._texts[f"overload:{generator.name}"] = f"{supply.called} gives {kw:.0f} kW, and {why}."
            settle_s = _ENGINE_SETTLE_S if generator.kind == "rotating" else _SETTLE_S
            if t - max(went_t, asked_t) > self.late_s + settle_s:
                aim_kw = reading.lasting_kw * (1 - (_ENERGY_STEP if draining else _NOISE))
                extra_kw = kw - aim_kw + self._others_need_kw(picture, supply, due)
                if extra_kw > 0 and (worst is None or extra_kw > worst[1]):
                    worst = (supply.number, extra_kw)
        return worst

    def _others_need_kw(self, picture: Picture, supply: Supply, due: bool) -> float:
        """What the other sources are short of. They take over from an empty store, as far as their reserve goes."""
        members = [m for m in members_of(picture, picture.island, math.inf) if m.number != supply.number]
        others = Fleet(self.plan, members, picture.load_kw)
        return max(-others.reserve_kw, 0) if due else -max(others.reserve_kw, 0) * bool(others.inertia)

    def faults(self) -> dict[str, str]:
        return self._texts


def _own_kw(generator: Generator, reading: SupplyReading) -> float | None:
    return reading.output_kw if (reading.output_kw or 0) < _IMPOSSIBLE * generator.peak_kw else None


def _output_kw(picture: Picture, supply: Supply, reading: SupplyReading, after_loss: bool) -> float | None:
    """By its own meter, unless that is silent, cannot be right, or is gainsaid by the others and a third witness."""
    generator, implied_kw = supply.generator, balance.implied_kw(picture, supply)
    assert generator
    own_kw = _own_kw(generator, reading)
    if implied_kw is not None and implied_kw > _IMPOSSIBLE * generator.peak_kw:
        implied_kw = None
    if own_kw is None or own_kw > balance.most_kw(picture, supply):
        return implied_kw
    if implied_kw is not None and reading.frozen:
        return max(own_kw, implied_kw)  # It may be stuck, or only coarse.
    if implied_kw is None or not balance.apart(picture, own_kw, implied_kw):
        return own_kw
    if generator.grid_forming and generator.droop_pu and generator.kw is not None and picture.series:
        droop_kw = generator.kw + (1 - picture.hz / picture.site.nominal_hz) / generator.droop_pu * generator.limit_kw
        return sorted((own_kw, implied_kw, droop_kw))[1]
    if after_loss:
        return max(own_kw, implied_kw)
    return implied_kw if own_kw <= _NOISE * generator.limit_kw else own_kw


def _curve(generator: Generator) -> list[tuple[float, float]]:
    """Above each of these kW it lasts for so many seconds."""
    if not (is_real_machine(generator) or generator.overload):
        return []
    steps = sorted(generator.overload, key=lambda step: step.share)
    # An engine with no curve may be flat out at its rating for as long as frequency allows.
    shares = [1 if steps or generator.grid_forming else 1 + _NOISE, *(step.share for step in steps)]
    beyond_s = 0.0 if generator.grid_forming or steps else _ENGINE_S
    return [(share * generator.limit_kw, s) for share, s in zip(shares, [*(x.s for x in steps), beyond_s], strict=True)]
