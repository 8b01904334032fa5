"""DLSS, the paper's distributed subgradient method: Algorithm 1 of its section III-B. Equations are in brackets.

``iterate`` is lines 5, 6 and 8 of the algorithm, and ``terms`` is line 7. The exchange and the averaging of lines 3
and 4 go on in every TDMA frame, in ``discover.consensus``. A deficit is positive, and in kW.
"""

import math
from dataclasses import dataclass

from controller.core.decide.decisions import Trip
from controller.core.decide.event import Event
from controller.core.decide.rules.rule import Context, Strategy
from controller.core.decide.rules.safety_split import own_share, relief_kw
from controller.core.discover.picture import Picture
from controller.core.measure.instruments import Measurement
from controller.core.measure.loads import Books
from controller.core.measure.series import USUAL_S, Series
from controller.core.tolerances import INSTANT_S

# Enough changes of the shed load to reach back over a breaker's time and a slope's span.
_CHANGES_KEPT = 8
# Keeps a ratio finite, and a level that rounding left on a grade's edge within that grade.
_SLIVER_KW = 1e-9
# The square root of the paper's ε, which it does not give. A slope shows no finer deficit.
_BALANCE_KW = 1.0


@dataclass(slots=True)
class Discovered:
    """Totals over the microgrid, and the average of λ."""

    grade_kw: list[float]
    """ρ_g·P_L^max."""
    deficit_kw: float
    """N·D̃: what the frequency slope shows."""
    weighted_kw: float
    """N·W̃."""
    shed_kw: float
    """The part of (1 − ũ)·P_L^max that breakers have taken off."""
    dual: float


class Dlss(Strategy):
    waits_for_trigger = iterates = True

    level: float
    """The utilisation level u_i: the share of this bus's load that should be on."""
    dual_steps: float
    """The sum of this agent's changes to λ, which is what consensus tracks."""
    due_t: float
    """When the next step is due."""
    off: list[tuple[float, float]]
    """Recent totals of this bus's shed load, each with the time from which it holds."""
    sums_broken: bool
    """Whether a bus has gone unheard in this event. Its part of each sum is then out of date, or lost."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        plan, me = context.plan, context.me
        site = plan.site
        bus = site.buses[me]
        settings = site.protection.dlss
        self.nominal_hz = site.nominal_hz
        self.generators = bus.generators
        self.breaker_s = site.timing.breaker_ms / 1000
        self.update_s = settings.update_ms / 1000
        self.weights = list(settings.weights[: site.grades]) or [1.0 + g * g for g in range(site.grades)]
        self.grade_kw = [sum(x.kw for x in bus.blocks if x.grade == g + 1) for g in range(site.grades)]
        self.load_kw = bus.load_kw
        self.dual_limit = settings.dual_limit
        # τ, in the form of section V-A.
        self.step = 1 / (settings.step_divisor * plan.largest_bus_kw**2 * (self.weights[-1] ** 2 + self.dual_limit))
        self.level = 1.0
        self.dual_steps = 0.0
        self.off = [(-math.inf, 0.0)]
        self.reset()

    def reset(self) -> None:
        self.due_t = -math.inf
        self.sums_broken = False

    def follow_up(self, picture: Picture) -> None:
        self.sums_broken |= bool(picture.missing)

    def iterate(self, picture: Picture, event: Event) -> Trip | None:
        """One step every Δt, which is ``update_ms``."""
        if picture.t < self.due_t - INSTANT_S or not picture.series or picture.grid == "connected":
            return None
        metered = self._metered(picture)
        if metered is None:
            return None
        # Frames need not divide Δt, so the steps keep to a beat of their own.
        self.due_t = (self.due_t if picture.t < self.due_t + self.update_s else picture.t) + self.update_s

        # Line 4, (23): the estimates of the totals.
        found = metered if self.sums_broken else self._discovered(picture)
        # Line 8, (28): ΔP̃, all that must go. By (7), 1 − ũ includes what loads give up because frequency is low.
        # They take that back as it recovers, so it is part of the deficit.
        relieved_kw = relief_kw(picture, self.context.ledger.shed_kw, picture.hz)
        deficit_kw = found.deficit_kw + relieved_kw
        event.required_kw = max(deficit_kw + found.shed_kw, 0.0)
        # Line 10, (15b): there is nothing to do while supply and demand balance.
        if abs(deficit_kw) > _BALANCE_KW:
            lowest = self._lowest_level(picture, metered.deficit_kw + relieved_kw)
            self._update(found, deficit_kw, event.required_kw, lowest)
        why = f"the utilisation level is {self.level:.3f}; loads go by grade, then in ascending power"
        return Trip(self._choose(picture.loads), "dlss", why)

    def _discovered(self, picture: Picture) -> Discovered:
        """(12): each total is N times an average. Exact discovery gives the totals themselves."""
        if picture.averages:
            *means, dual = picture.averages.values
            *grade_kw, deficit_kw, weighted_kw, shed_kw = (x * len(picture.island.buses) for x in means)
            return Discovered(grade_kw, deficit_kw, weighted_kw, shed_kw, dual)
        totals, grade_kw = picture.totals, list(picture.island.grade_kw)
        return Discovered(
            grade_kw, totals.dlss_deficit_kw, totals.dlss_weighted_kw, totals.dlss_shed_kw, self.dual_steps
        )

    def _metered(self, picture: Picture) -> Discovered | None:
        """The same from this bus's meter and the island's inertia, (35), counting breakers that are on their way."""
        seen = self.context.predictor.unaided(picture)
        if seen is None:
            return None
        _, then, swing = seen
        deficit_kw = then.deficit_kw + swing.damping_kw_hz * (picture.hz - then.hz)
        grade_kw, shed_kw = list(picture.island.grade_kw), self.context.ledger.shed_kw
        weighted_kw = _weighted(self.weights, grade_kw, sum(grade_kw) - shed_kw)
        return Discovered(grade_kw, deficit_kw, weighted_kw, shed_kw, self.dual_steps)

    def _lowest_level(self, picture: Picture, remaining_kw: float) -> float:
        """Not in the paper: a step takes no more than this bus's part, by (30), of the deficit that its meter shows.

        Shedding enters the sums where the load is, and the deficit that it cures leaves them where the machines are.
        Until averaging has brought the two together, a bus far from the machines counts that deficit twice. The
        paper's u would rise again afterwards, but a breaker stays open.
        """
        owed_kw = own_share(picture, self.context.ledger.shed_kw) * max(remaining_kw, 0)
        return self._level_with(min(sum(picture.loads.shed_kw) + owed_kw, sum(picture.loads.pool_kw)))

    def _level_with(self, off_kw: float) -> float:
        return 1 - off_kw / self.load_kw if self.load_kw else 1.0

    def _update(self, found: Discovered, deficit_kw: float, required_kw: float, lowest: float) -> None:
        """Line 5: the primal and dual variables."""
        # (6) and (9): P_Wt − P_WΔ is the weighted sum of what stays on.
        target_kw = _weighted(self.weights, found.grade_kw, sum(found.grade_kw) - required_kw)
        dual = min(max(found.dual, 0), self.dual_limit)
        # (18): ∇F of (21), and λ times ∇J of (22).
        gradient = 2 * self.load_kw * (dual * deficit_kw - self._marginal() * (target_kw - found.weighted_kw))
        # (24), but never upwards, since breakers stay open.
        self.level = min(max(self.level - self.step * gradient, lowest), self.level)
        # (25)
        self.dual_steps += min(dual + self.step * (deficit_kw**2 - _BALANCE_KW**2), self.dual_limit) - found.dual

    def _marginal(self) -> float:
        """w_{m+1}: the weight of the grade that the level is in. It is of rated load, like u_i(f) of (20)."""
        on_kw = self.level * self.load_kw
        for weight, kw in zip(self.weights, self.grade_kw, strict=True):
            on_kw -= kw
            if on_kw <= _SLIVER_KW:
                return weight
        return self.weights[-1]

    def _choose(self, loads: Books) -> list[str]:
        """Line 6, b_i: the loads that bring the bus nearest to its level, by grade and then ascending power."""
        owed_kw = (1 - self.level) * self.load_kw - sum(loads.shed_kw)
        chosen = []
        for name in [name for names in reversed(loads.available) for name in sorted(names, key=loads.kw.__getitem__)]:
            if owed_kw < loads.kw[name] / 2:
                break
            chosen.append(name)
            owed_kw -= loads.kw[name]
        return chosen

    def terms(self, local: Measurement, event: Event | None) -> list[float]:
        """Line 7: ΔP_i of (27), P_Wi of (26), the shed load as the frequency slope has felt it, and a part of λ.

        Daemons of every release add these up together, so what each means is fixed.
        """
        t, series, loads = local.t, local.series, local.loads
        active = event is not None and event.strategy_started(t)
        if event is None:
            self.dual_steps = 0.0
        off_kw = sum(loads.shed_kw)
        if off_kw != self.off[-1][1]:
            self.off = [*self.off[-_CHANGES_KEPT:], (t + self.breaker_s, off_kw)]
        # The level follows what other rules shed. It counts on no load that cannot go, so that other buses cover that.
        on, floor = self._level_with(off_kw), self._level_with(sum(loads.pool_kw))
        self.level = max(min(self.level, on), floor) if active else on
        felt_t = series.samples[-1][0] - USUAL_S / 2 if series else t
        felt_kw = next((kw for since, kw in reversed(self.off) if since <= felt_t), self.off[0][1])
        return [
            self._deficit_kw(series, local.running),
            _weighted(self.weights, self.grade_kw, self.level * self.load_kw),
            felt_kw,
            self.dual_steps,
        ]

    def _deficit_kw(self, series: Series | None, running: list[bool]) -> float:
        """ΔP_i: −2·H·S/f0 · df/dt for a machine, (13); 2π·Δf/ξ, up to its headroom, for an inverter, (14)."""
        deficit_kw = 0.0
        for generator, on in zip(self.generators, running, strict=True):
            if series is None or not on:
                continue
            if generator.inertia_constant_s:
                deficit_kw -= generator.inertia_kw_s_hz(self.nominal_hz) * series.slope(USUAL_S)
            else:
                droop_kw = generator.droop_kw_hz * (self.nominal_hz - series.samples[-1][1])
                deficit_kw += min(max(droop_kw, 0), generator.limit_kw - (generator.kw or 0))
        return deficit_kw


def _weighted(weights: list[float], grade_kw: list[float], on_kw: float) -> float:
    """(10): the weighted sum of ``on_kw`` of load, filled from grade 1 down."""
    total = 0.0
    for weight, kw in zip(weights, grade_kw, strict=True):
        total += weight * min(max(on_kw, 0), kw)
        on_kw -= kw
    return total
