"""Runs a sweep, seeks the largest deficit that each variant survives, and says what was found."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from grid_models.site.schema import Site
from hil.bench.scenario import EVENT_S, Scenario
from hil.study.finished_tasks import Store
from hil.study.pools import Pool
from hil.study.sweep import Sweep, Variant
from hil.study.work import FIGURES, Result, Task

# The first that any seed shows stands for them all.
OUTCOMES = ("error", "impossible", "blackout", "unsafe", "vital-shed", "not-recovered", "survived")
UNJUDGED = OUTCOMES[:2]


@dataclass(frozen=True)
class Bracket:
    """The largest deficit survived with no failure below it, and the next one that was tried."""

    survived_kw: float | None
    next_kw: float | None
    next_outcome: str | None


class Study:
    def __init__(self, site: Site, sweep: Sweep, store: Store) -> None:
        self.site, self.sweep = site, sweep
        self.done = self.resumed = 0
        """Runs done now, and runs that an earlier start had done."""
        self.judges_recovery = sweep.duration_s >= EVENT_S + site.protection.ride_through_s
        self._store = store
        self._tried = {variant: list(sweep.deficits_kw) for variant in sweep.variants}

    def run(self, pool: Pool, progress: Callable[[float, float], None] = lambda done, total: None) -> None:
        """The sweep, and then rounds that halve each bracket. The same results always lead to the same rounds."""
        sweep = self.sweep
        points = [(variant, kw) for kw in sweep.deficits_kw for variant in sweep.variants]
        limits = {task.key: task for task in (self._limit_task(*point) for point in points)}
        first, finished = list(limits.values()), 0
        while points:
            tasks = [task for point in points for task in self._run_tasks(*point)]
            total = finished + len(tasks)
            due = [task for task in first + tasks if task.key not in self._store.results]
            resumed = len(tasks) - sum(task.kind == "run" for task in due)
            self.resumed += resumed
            first, finished = [], finished + resumed
            progress(finished, total)
            for task, result in pool(due) if due else ():
                self._store.add(task, result)
                self.done += task.kind == "run"
                finished += task.kind == "run"
                progress(finished, total)
            points = [(variant, kw) for variant in sweep.variants if (kw := self._midpoint(variant)) is not None]
            for variant, kw in points:
                self._tried[variant].append(kw)

    def outcome(self, result: Result) -> str:
        protection = self.site.protection
        for unjudged in UNJUDGED:
            if unjudged in result:
                return unjudged
        if result["blackout"]:
            return "blackout"
        if result["nadir_hz"] < protection.unsafe_hz:
            return "unsafe"
        if result["vital_shed_kw"]:
            return "vital-shed"
        return "not-recovered" if self.judges_recovery and result["final_hz"] < protection.trigger_hz else "survived"

    def results(self, variant: Variant, deficit_kw: float) -> list[Result]:
        """One for each seed."""
        return [self._store.results[task.key] for task in self._run_tasks(variant, deficit_kw)]

    def worst(self, variant: Variant, deficit_kw: float) -> str:
        return min(map(self.outcome, self.results(variant, deficit_kw)), key=OUTCOMES.index)

    def figures(self, variant: Variant, deficit_kw: float, name: str) -> list[float]:
        return [result[name] for result in self.results(variant, deficit_kw) if name in result]

    def limit_kw(self, variant: Variant, deficit_kw: float) -> float | None:
        """None where no amount that may be shed holds the safety threshold."""
        limit_kw: float | None = self._store.results[self._limit_task(variant, deficit_kw).key].get("limit_kw")
        return limit_kw

    def bracket(self, variant: Variant) -> Bracket:
        survived_kw = None
        for kw in sorted(self._tried[variant]):
            outcome = self.worst(variant, kw)
            if outcome == "survived":
                survived_kw = kw
            elif outcome != "impossible" or survived_kw is not None:
                return Bracket(survived_kw, kw, outcome)
        return Bracket(survived_kw, None, None)

    @property
    def errors(self) -> list[str]:
        return [result["error"] for result in self._store.results.values() if "error" in result]

    def rows(self) -> list[dict[str, Any]]:
        """One for each run of the sweep."""
        rows = []
        for variant in self.sweep.variants:
            for kw in self.sweep.deficits_kw:
                results = self.results(variant, kw)
                staged = self.results(variant.baseline, kw) if variant.baseline in self._tried else [{}] * len(results)
                for seed, result, baseline in zip(self.sweep.seeds, results, staged, strict=True):
                    rows.append(
                        _settings(variant)
                        | {"deficit_kw": kw, "seed": seed, "outcome": self.outcome(result)}
                        | {name: result.get(name) for name in FIGURES if name != "blackout"}
                        | {"limit_kw": self.limit_kw(variant, kw), "staged_shed_kw": baseline.get("shed_kw")}
                        | {"note": result.get("error") or result.get("impossible"), "release": result["release"]}
                    )
        return rows

    def finding(self, variant: Variant) -> dict[str, Any]:
        """Load shed is compared over the deficits that this variant and staged relays both survive, and that have a
        limit: a run that fails may well shed little."""
        bracket = self.bracket(variant)
        compared = [kw for kw in self.survived(variant) if self.limit_kw(variant, kw) is not None]
        both = set(self.survived(variant.baseline) if variant.baseline in self._tried else ()).intersection(compared)
        compared = sorted(both) or compared

        def total_kw(of: Variant) -> float:
            return _total(fmean(self.figures(of, kw, "shed_kw")) for kw in compared)

        return _settings(variant) | {
            "largest_deficit_kw": bracket.survived_kw,
            "next_deficit_kw": bracket.next_kw,
            "next_outcome": bracket.next_outcome,
            "compared_deficits_kw": compared,
            "shed_kw": total_kw(variant) if compared else None,
            "staged_shed_kw": total_kw(variant.baseline) if both else None,
            "limit_kw": _total(self.limit_kw(variant, kw) or 0 for kw in compared) if compared else None,
        }

    def survived(self, variant: Variant) -> list[float]:
        return [kw for kw in self.sweep.deficits_kw if self.worst(variant, kw) == "survived"]

    def _midpoint(self, variant: Variant) -> float | None:
        """The multiple of the resolution that is nearest to the middle of the bracket."""
        bracket, step_kw = self.bracket(variant), self.sweep.resolution_kw
        if not step_kw or bracket.next_kw is None or bracket.next_outcome == "error":
            return None
        low = math.floor((bracket.survived_kw or 0) / step_kw + 1e-6)
        high = math.ceil(bracket.next_kw / step_kw - 1e-6)
        middle_kw = round((low + high) // 2 * step_kw, 6)
        return middle_kw if high - low > 1 and middle_kw not in self._tried[variant] else None

    def _run_tasks(self, variant: Variant, deficit_kw: float) -> list[Task]:
        return [Task("run", variant.scenario(deficit_kw, seed, self.sweep.duration_s)) for seed in self.sweep.seeds]

    def _limit_task(self, variant: Variant, deficit_kw: float) -> Task:
        of_plant = tuple(fault for fault in variant.conditions.faults if fault.startswith(("inertia=", "ramp=")))
        return Task("limit", Scenario(deficit_kw=deficit_kw, faults=of_plant))


def _settings(variant: Variant) -> dict[str, Any]:
    conditions = variant.conditions
    return {
        "strategy": variant.strategy,
        "step_divisor": variant.step_divisor,
        "delay_ms": conditions.delay_ms,
        "loss": conditions.loss,
        "faults": list(conditions.faults),
    }


def _total(values_kw: Iterable[float]) -> float:
    return round(sum(values_kw), 3)
