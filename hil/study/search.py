"""Runs a sweep, seeks the largest deficit that each variant survives, and says what was found."""

from collections.abc import Callable, Iterable
from functools import partial
from statistics import fmean
from typing import Any

from grid_models.site.schema import Site
from hil.bench.scenario import Scenario
from hil.study.claim import Bracket, claim
from hil.study.finished_tasks import Store
from hil.study.follow import FIGURES
from hil.study.limit import plant_faults
from hil.study.outcomes import OUTCOMES, UNJUDGED, Judge, Result, shows_recovery
from hil.study.pools import Pool
from hil.study.sweep import Sweep, Variant
from hil.study.timings import Timings, Verdict, answer
from hil.study.work import Task


class Study:
    def __init__(self, site: Site, sweep: Sweep, store: Store) -> None:
        self.site, self.sweep = site, sweep
        self.done = self.resumed = 0
        """Runs of the sweep done now, and those that an earlier start had done."""
        self.searched = 0
        """Further runs done now, for the largest deficits."""
        self.judge = Judge(site, shows_recovery(site, sweep.duration_s))
        self.brackets: dict[Variant, Bracket] = {}
        self._store = store
        self._timings = Timings(self.judge, store.results, sweep.seeds)

    def run(self, pool: Pool, progress: Callable[[float, float], None] = lambda done, total: None) -> None:
        """The sweep, and then the search. The same results always lead to the same search."""
        sweep, store = self.sweep, self._store
        points = [(variant, kw) for kw in sweep.deficits_kw for variant in sweep.variants]
        limits = {task.key: task for task in (self._limit_task(*point) for point in points)}
        runs = [task for point in points for task in self._run_tasks(*point)]
        due = [task for task in (*limits.values(), *runs) if task.key not in store.results]
        total = len(runs)
        self.resumed = total - sum(task.kind == "run" for task in due)
        progress(self.resumed, total)
        for task, result in pool(due) if due else ():
            store.add(task, result)
            self.done += task.kind == "run"
            progress(self.resumed + self.done, total)

        def keep(task: Task, result: Result) -> None:
            store.add(task, result)
            self.searched += 1
            progress(len(runs) + self.searched, total)

        def more(tasks: int) -> None:
            nonlocal total
            total += tasks

        claims = [
            partial(
                claim, self._swept(variant), sweep.deficits_kw, sweep.resolution_kw, partial(self._verdict, variant)
            )
            for variant in sweep.variants
        ]
        self.brackets = dict(zip(sweep.variants, answer(claims, pool, keep, more), strict=True))

    def results(self, variant: Variant, deficit_kw: float) -> list[Result]:
        """One for each seed."""
        return [self._store.results[task.key] for task in self._run_tasks(variant, deficit_kw)]

    def worst(self, variant: Variant, deficit_kw: float) -> str:
        return min(map(self.judge.outcome, self.results(variant, deficit_kw)), key=OUTCOMES.index)

    def figures(self, variant: Variant, deficit_kw: float, name: str) -> list[float]:
        return [result[name] for result in self.results(variant, deficit_kw) if name in result]

    def limit_kw(self, variant: Variant, deficit_kw: float) -> float | None:
        """None where no amount that may be shed holds the safety threshold."""
        limit_kw: float | None = self._store.results[self._limit_task(variant, deficit_kw).key].get("limit_kw")
        return limit_kw

    @property
    def errors(self) -> list[str]:
        return [result["error"] for result in self._store.results.values() if "error" in result]

    def rows(self) -> list[dict[str, Any]]:
        """One for each run of the sweep."""
        rows = []
        for variant in self.sweep.variants:
            for kw in self.sweep.deficits_kw:
                results = self.results(variant, kw)
                staged = (
                    self.results(variant.baseline, kw) if variant.baseline in self.brackets else [{}] * len(results)
                )
                for seed, result, baseline in zip(self.sweep.seeds, results, staged, strict=True):
                    rows.append(
                        _settings(variant)
                        | {"deficit_kw": kw, "seed": seed, "outcome": self.judge.outcome(result)}
                        | {name: result.get(name) for name in FIGURES if name != "blackout"}
                        | {"limit_kw": self.limit_kw(variant, kw), "staged_shed_kw": baseline.get("shed_kw")}
                        | {"note": self._note(result), "release": result["release"]}
                    )
        return rows

    def finding(self, variant: Variant) -> dict[str, Any]:
        """Load shed is compared over the deficits that this variant and staged relays both survive, and that have a
        limit: a run that fails may well shed little."""
        bracket = self.brackets[variant]
        compared = [kw for kw in self.survived(variant) if self.limit_kw(variant, kw) is not None]
        both = set(self.survived(variant.baseline) if variant.baseline in self.brackets else ()).intersection(compared)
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

    def _note(self, result: Result) -> str | None:
        """What the other columns cannot say."""
        says_more = any(result.get(key) for key in (*UNJUDGED, "tripped_sources", "about_to_trip"))
        return self.judge.why(result) if says_more else None

    def _swept(self, variant: Variant) -> Bracket:
        survived_kw = None
        for kw in self.sweep.deficits_kw:
            outcome = self.worst(variant, kw)
            if outcome == "survived":
                survived_kw = kw
            elif outcome != "impossible" or survived_kw is not None:
                return Bracket(survived_kw, kw, outcome)
        return Bracket(survived_kw)

    def _verdict(self, variant: Variant, deficit_kw: float, glance: bool) -> Verdict:
        return self._timings.verdict(variant.scenario(deficit_kw, 0, self.sweep.duration_s), glance)

    def _run_tasks(self, variant: Variant, deficit_kw: float) -> list[Task]:
        return [Task("run", variant.scenario(deficit_kw, seed, self.sweep.duration_s)) for seed in self.sweep.seeds]

    def _limit_task(self, variant: Variant, deficit_kw: float) -> Task:
        return Task("limit", Scenario(deficit_kw=deficit_kw, faults=plant_faults(variant.conditions.faults)))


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
