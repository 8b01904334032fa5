"""What a study varies, and the runs that this makes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

from controller.plugins.runner import require_strategy
from grid_models.errors import InputError
from grid_models.plant import Plant
from grid_models.site.schema import Site
from hil.bench.scenario import EVENT_S, Scenario
from hil.study.outcomes import usual_duration_s

MAX_RUNS = 200_000
_DEFAULT_STEPS = 8


@dataclass(frozen=True)
class Conditions:
    delay_ms: float
    loss: float
    faults: tuple[str, ...]

    @property
    def label(self) -> str:
        parts = [f"delay {self.delay_ms:g} ms"] if self.delay_ms else []
        return ", ".join([*parts, *([f"loss {self.loss * 100:g} %"] if self.loss else []), *self.faults])


@dataclass(frozen=True)
class Variant:
    """All that is varied, apart from deficit and seed."""

    strategy: str
    step_divisor: float | None
    conditions: Conditions

    @property
    def method(self) -> str:
        return self.strategy if self.step_divisor is None else f"{self.strategy} n={self.step_divisor:g}"

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.method, self.conditions.label)))

    @property
    def baseline(self) -> "Variant":
        """Staged relays under the same conditions."""
        return replace(self, strategy="staged", step_divisor=None)

    def scenario(self, deficit_kw: float, seed: int, duration_s: float) -> Scenario:
        return Scenario(
            deficit_kw=deficit_kw,
            strategy=self.strategy,
            loss=self.conditions.loss,
            delay_ms=self.conditions.delay_ms,
            seed=seed,
            duration_s=duration_s,
            faults=self.conditions.faults,
            settings={} if self.step_divisor is None else {"protection.dlss.step_divisor": self.step_divisor},
        )


@dataclass(frozen=True)
class Sweep:
    variants: tuple[Variant, ...]
    deficits_kw: tuple[float, ...]
    """Rising."""
    seeds: tuple[int, ...]
    duration_s: float
    resolution_kw: float
    """How closely the largest deficit is sought between and below the sweep's; 0 for not at all."""


def plan_sweep(
    site: Site,
    deficits_kw: Sequence[float] = (),
    strategies: Sequence[str] = (),
    step_divisors: Sequence[float] = (),
    delays_ms: Sequence[float] = (),
    losses: Sequence[float] = (),
    faults: Sequence[tuple[str, ...]] = (),
    seeds: Sequence[int] = (),
    duration_s: float | None = None,
    resolution_kw: float | None = None,
) -> Sweep:
    """Every combination. What is left out is as the site has it. Anything wrong is refused here, before any run."""
    protection = site.protection
    strategies = strategies or (protection.strategy, "staged")
    if step_divisors and "dlss" not in strategies:
        raise InputError("--step-divisor is a setting of dlss; add --strategy dlss")
    divisors = [float(n) for n in step_divisors or (protection.dlss.step_divisor,)]
    methods = list(dict.fromkeys((name, n if name == "dlss" else None) for name in strategies for n in divisors))
    axes = [dict.fromkeys(map(float, axis)) for axis in (delays_ms or [protection.delay_ms], losses or [0])]
    cases, seeds = dict.fromkeys(faults or [()]), tuple(dict.fromkeys(seeds or [0]))
    runs = math.prod(map(len, (methods, *axes, cases, seeds))) * (len(deficits_kw) or _DEFAULT_STEPS)
    if runs > MAX_RUNS:
        raise InputError(f"the sweep has {runs:,} runs, more than the limit of {MAX_RUNS:,}")
    duration_s = usual_duration_s(site) if duration_s is None else float(duration_s)
    if not duration_s > EVENT_S:
        raise InputError(f"--duration {duration_s:g}: the event is at {EVENT_S:g} s, so give more than that")
    if resolution_kw is not None and not (resolution_kw == 0 or 0.001 <= resolution_kw < math.inf):
        raise InputError(f"--resolution {resolution_kw:g}: give 0, or 0.001 kW or more")

    for name, divisor in methods:
        require_strategy(name)
        Variant(name, divisor, Conditions(0, 0, ())).scenario(0, 0, duration_s).configure(site)
    for delay_ms in (min(axes[0]), max(axes[0])):
        Scenario(delay_ms=delay_ms).configure(site)
    for loss in axes[1]:
        Scenario(loss=loss)
    for case in cases:
        Scenario(faults=case).parsed_faults(site)
    for deficit_kw in deficits_kw:
        Scenario(deficit_kw=deficit_kw)

    variants = [Variant(*method, Conditions(*each)) for each in product(axes[0], axes[1], cases) for method in methods]
    deficits = tuple(sorted(set(map(float, deficits_kw)))) or _default_deficits(site)
    resolution_kw = _round_step(site.load_kw / 100) if resolution_kw is None else resolution_kw
    return Sweep(tuple(variants), deficits, seeds, duration_s, resolution_kw)


def _default_deficits(site: Site) -> tuple[float, ...]:
    """Round steps up to the whole load, or to the most that the site's scenario can be made to lose."""

    def possible(deficit_kw: float) -> bool:
        try:
            Plant(Scenario(deficit_kw=deficit_kw).configure(site))
        except InputError:
            return False
        return True

    Plant(site)
    unit_kw = _round_step(site.load_kw / 100)
    low, high = math.floor(site.deficit_kw / unit_kw), math.floor(max(site.load_kw, site.deficit_kw) / unit_kw) + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if possible(middle * unit_kw) else (low, middle)
    top = max(low, 1)
    step = math.ceil(top / _DEFAULT_STEPS)
    step = 5 * round(step / 5) if step > 4 else step
    return tuple(round(units * unit_kw, 6) for units in (*range(step, top, step), top))


def _round_step(most_kw: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is not above this."""
    most_kw = max(most_kw, 0.001)
    power = 10.0 ** math.floor(math.log10(most_kw) + 1e-9)
    return max(round(n * power, 6) for n in (1, 2, 5) if n * power <= most_kw * (1 + 1e-6))
