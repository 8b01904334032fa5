"""DLSS, the paper's distributed subgradient method, and the deficit estimate that it rests on."""

import math
from dataclasses import dataclass

from controller.core.decide.decisions import Trip
from controller.core.decide.event import Event
from controller.core.decide.rules.rule import Context, Strategy
from controller.core.discover.picture import Picture
from controller.core.measure.instruments import Measurement
from controller.core.measure.loads import Books
from controller.core.measure.series import USUAL_S, Series
from controller.core.tolerances import INSTANT_S

# Enough changes of the shed load to reach back over a breaker's time and a slope's span.
_CHANGES_KEPT = 8
# Keeps a ratio finite, and a level that rounding left on a grade's edge within that grade.
_SLIVER_KW = 1e-9
_DUAL_LIMIT = 1.0
"""The paper's C_λ."""
_BALANCE_KW = 1.0
"""The square root of the paper's ε."""


@dataclass(slots=True)
class Discovered:
    """Totals over the microgrid: ρ_g·P_L, N·D, N·W and (1 − ũ)·P_L in the paper; and the average of λ."""

    grade_kw: list[float]
    deficit_kw: float
    weighted_kw: float
    shed_kw: float
    dual: float


class Dlss(Strategy):
    waits_for_trigger = iterates = True

    level: float
    """The utilisation level u: the share of this bus's load that should be on."""
    dual_steps: float
    """The sum of this agent's changes to λ, which is what consensus tracks."""
    breakers_t: float
    off: list[tuple[float, float]]
    """Recent totals of this bus's shed load, each with the time from which it holds."""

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
        self.floor = 1 - sum(plan.sheddable_kw[me]) / self.load_kw if self.load_kw else 1.0
        self.step = 1 / (settings.step_divisor * plan.largest_bus_kw**2 * (self.weights[-1] ** 2 + _DUAL_LIMIT))
        self.level = 1.0
        self.dual_steps = 0.0
        self.breakers_t = -math.inf
        self.off = [(-math.inf, 0.0)]

    def iterate(self, picture: Picture, event: Event) -> Trip | None:
        if not picture.series or picture.grid == "connected":
            return None
        found = self._discovered(picture)
        self._update(found)
        event.required_kw = max(found.deficit_kw + found.shed_kw, 0.0)
        why = f"the utilisation level is {self.level:.3f}; loads go by grade, then in ascending power"
        return Trip(self._choose(picture.t, picture.loads), "dlss", why)

    def _discovered(self, picture: Picture) -> Discovered:
        if picture.averages:
            *totals, dual = picture.averages.values
            *grade_kw, deficit_kw, weighted_kw, shed_kw = (x * len(picture.island.buses) for x in totals)
            return Discovered(grade_kw, deficit_kw, weighted_kw, shed_kw, dual)
        found, heard = picture.totals, picture.totals.load_kw / max(picture.load_kw, _SLIVER_KW)
        grade_kw = [kw * heard for kw in picture.island.grade_kw]
        return Discovered(grade_kw, found.dlss_deficit_kw, found.dlss_weighted_kw, found.dlss_shed_kw, self.dual_steps)

    def terms(self, local: Measurement, event: Event | None) -> list[float]:
        """This bus's terms: ΔP_i, P_Wi, its shed load as the frequency slope has felt it, and its part of λ."""
        t, series, loads = local.t, local.series, local.loads
        active = event is not None and event.strategy_started(t)
        if event is None:
            self.dual_steps = 0.0
        off_kw = sum(loads.shed_kw)
        if off_kw != self.off[-1][1]:
            self.off = [*self.off[-_CHANGES_KEPT:], (t + self.breaker_s, off_kw)]
        on = 1 - off_kw / self.load_kw if self.load_kw else 1.0
        self.level = min(self.level, max(on, self.floor)) if active else on
        felt_t = series.samples[-1][0] - USUAL_S / 2 if series else t
        felt_kw = next((kw for since, kw in reversed(self.off) if since <= felt_t), self.off[0][1])
        return [
            self._deficit_kw(series, local.running),
            _weighted(self.weights, self.grade_kw, self.level * self.load_kw),
            felt_kw,
            self.dual_steps,
        ]

    def _deficit_kw(self, series: Series | None, running: list[bool]) -> float:
        """The paper's ΔP_i: −2·H·S/f0 · df/dt for a machine; 2π·Δf/ξ, up to its headroom, for an inverter."""
        deficit_kw = 0.0
        for generator, on in zip(self.generators, running, strict=True):
            if series is None or not on:
                continue
            if generator.inertia_s:
                deficit_kw -= generator.inertia_kw_s_hz(self.nominal_hz) * series.slope(USUAL_S)
            else:
                droop_kw = generator.droop_kw_hz * (self.nominal_hz - series.samples[-1][1])
                deficit_kw += min(max(droop_kw, 0), generator.limit_kw - (generator.kw or 0))
        return deficit_kw

    def _update(self, found: Discovered) -> None:
        """One primal-dual update, with the amount corrected for what generators and shedding have already done."""
        if abs(found.deficit_kw) <= _BALANCE_KW:
            return
        required_kw = found.deficit_kw + found.shed_kw
        # P_Wt − P_WΔ is the weighted sum of what stays on.
        target_kw = _weighted(self.weights, found.grade_kw, sum(found.grade_kw) - max(required_kw, 0))
        dual = min(max(found.dual, 0), _DUAL_LIMIT)
        gradient = 2 * self.load_kw * (dual * found.deficit_kw - self._marginal() * (target_kw - found.weighted_kw))
        self.level = min(max(self.level - self.step * gradient, self.floor), self.level)
        self.dual_steps += min(dual + self.step * (found.deficit_kw**2 - _BALANCE_KW**2), _DUAL_LIMIT) - found.dual

    def _marginal(self) -> float:
        """w_{m+1}: the weight of the grade that the utilisation level is in."""
        on_kw = self.level * self.load_kw
        for weight, kw in zip(self.weights, self.grade_kw, strict=True):
            on_kw -= kw
            if on_kw <= _SLIVER_KW:
                return weight
        return self.weights[-1]

    def _choose(self, t: float, loads: Books) -> list[str]:
        """Every ``update_ms``: the loads that bring the bus nearest to its level, by grade and then ascending power."""
        if t - self.breakers_t < self.update_s - INSTANT_S:
            return []
        self.breakers_t = t
        owed_kw = (1 - self.level) * self.load_kw - sum(loads.shed_kw)
        chosen = []
        for name in [name for names in reversed(loads.available) for name in sorted(names, key=loads.kw.__getitem__)]:
            if owed_kw < loads.kw[name] / 2:
                break
            chosen.append(name)
            owed_kw -= loads.kw[name]
        return chosen


def _weighted(weights: list[float], grade_kw: list[float], on_kw: float) -> float:
    """The weighted sum of ``on_kw`` of load, filled from grade 1 down."""
    total = 0.0
    for weight, kw in zip(weights, grade_kw, strict=True):
        total += weight * min(max(on_kw, 0), kw)
        on_kw -= kw
    return total
