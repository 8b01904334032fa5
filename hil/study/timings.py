"""Whether an event is survived whenever it comes.

Meters refresh, daemons poll and radios send on clocks of their own, so the same loss can end well or badly. It is run
at timings that are chosen to be bad as well as at random ones, and the closer the result, the more are tried.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from hil.bench.scenario import Scenario
from hil.study.outcomes import OUTCOMES, Judge, Result
from hil.study.pools import Pool
from hil.study.work import Task

T = TypeVar("T")

# Each round is how many timings have been tried by its end, and the margin that then suffices, as a multiple of the
# runs' spread. The fewer the runs, the further an untried timing may lie beyond the worst of them.
_ROUNDS = ((4, 1.5), (11, 0.5), (23, 0.25))
_GLANCE = (2, 3.0)
# Few runs may agree by chance, and hide that one poll later a further load goes or none does. So until the second
# round the spread counts as at least this share of the room between each limit and where trouble starts.
_LEAST_SPREAD = 0.2
_FEW = _ROUNDS[0][0]
# Of the timings after the first few, every so many leaves each meter's phase to chance.
_RANDOM_EVERY = 2
# A source left above this share of its rating may be just beyond it with another seed's demand. Its trip timer has not
# started, so no margin shows how near that is, and every timing is tried.
_NEAR_RATING = 0.98


class Pending(Exception):
    """A question cannot be answered until these tasks are done."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = tasks


def answer(
    questions: Iterable[Callable[[], T]], pool: Pool, keep: Callable[[Task, Result], None], more: Callable[[int], None]
) -> list[T]:
    """Ask each question until it has all that it needs. ``more`` hears how many tasks each round adds."""
    asked = dict(enumerate(questions))
    answers: dict[int, T] = {}
    while True:
        due: dict[str, Task] = {}
        for place in sorted(asked.keys() - answers.keys()):
            try:
                answers[place] = asked[place]()
            except Pending as pending:
                due |= {task.key: task for task in pending.tasks}
        if not due:
            return [answers[place] for place in asked]
        more(len(due))
        for task, result in pool(list(due.values())):
            keep(task, result)


@dataclass(frozen=True)
class Verdict:
    outcome: str
    why: str
    scenario: Scenario
    """Of the worst run, which ``simulate`` repeats."""
    worst: Result
    results: tuple[Result, ...]

    @property
    def safe(self) -> bool:
        return self.outcome == "survived"

    def extreme(self, pick: Callable[[list[float]], float], name: str) -> float | None:
        values = [result[name] for result in self.results if result.get(name) is not None]
        return pick(values) if values else None


class Timings:
    """Verdicts from the results so far, by ``Task.key``. Where more are needed it raises ``Pending``."""

    def __init__(self, judge: Judge, results: Mapping[str, Result], seeds: Sequence[int] = (0,)) -> None:
        self.judge, self._results, self._seeds = judge, results, seeds

    def verdict(self, scenario: Scenario, glance: bool = False) -> Verdict:
        """``glance`` lets two runs do where they have ample margin."""
        tasks = [_timing(scenario, self._seeds[-1], number) for number in range(_ROUNDS[-1][0])]
        if glance:
            count, factor = _GLANCE
            found = self.worst_of(tasks[:count])
            if not found.safe or not (self._close(found.results, factor, few=True) or _near_rating(found)):
                return found
        # These run to the end, just as `simulate` does, in case a strategy does harm after all has gone quiet.
        whole = [Task("run", replace(scenario, seed=seed)) for seed in self._seeds]
        # Most failures show at once, and need no further runs.
        if not (found := self.worst_of(tasks[:1])).safe:
            return found
        for count, factor in _ROUNDS:
            found = self.worst_of(whole + tasks[:count])
            if not found.safe or not (self._close(found.results, factor, few=count <= _FEW) or _near_rating(found)):
                return found
            # More runs can only widen the spread and narrow the margin.
            if close := self._close(found.results, _ROUNDS[-1][1], few=False):
                return replace(found, outcome="marginal", why=close)
        return found

    def worst_of(self, tasks: Sequence[Task]) -> Verdict:
        if due := [task for task in tasks if task.key not in self._results]:
            raise Pending(due)
        judge, results = self.judge, tuple(self._results[task.key] for task in tasks)
        task, worst = min(zip(tasks, results, strict=True), key=lambda pair: self.badness(pair[1]))
        # A source may have tripped itself in overtime, which `simulate` does not give.
        trips_s = [math.ceil(trip["t_s"]) + 1.0 for trip in worst.get("tripped_sources", ())]
        repeated = replace(task.scenario, duration_s=max([task.scenario.duration_s, *trips_s]))
        return Verdict(judge.outcome(worst), judge.why(worst), repeated, worst, results)

    def badness(self, result: Result) -> tuple[int, float]:
        """The least is the worst."""
        outcome = self.judge.outcome(result)
        return OUTCOMES.index(outcome), -result["peak_hz"] if outcome == "over-frequency" else result.get("nadir_hz", 0)

    def _close(self, results: Sequence[Result], factor: float, few: bool) -> str | None:
        """Says which margin is too small for the spread of these runs, if one is."""
        site = self.judge.site
        unsafe_hz, high_hz = site.protection.unsafe_hz, site.unsafe_high_hz
        measures = (
            ("nadir_hz", unsafe_hz, site.protection.safety_hz, "the nadir runs from {:.2f} to {:.2f} Hz"),
            ("peak_hz", high_hz, site.nominal_hz, "the peak runs from {:.2f} to {:.2f} Hz"),
            ("trip_time_used", 1.0, 0.0, "a source's trip timer runs {:.0%} to {:.0%} of its time"),
        )
        for name, limit, start, words in measures:
            values = [result.get(name, start) for result in results]
            spread = max(max(values) - min(values), _LEAST_SPREAD * abs(limit - start) * few)
            if min(abs(value - limit) for value in values) < factor * spread:
                return f"{words.format(min(values), max(values))} with the timing, too near the limit to rely on"
        return None


def _near_rating(verdict: Verdict) -> bool:
    return (verdict.extreme(max, "rating_used") or 0) > _NEAR_RATING


def _timing(scenario: Scenario, last_seed: int, number: int) -> Task:
    """All meters in step, so that no bus can warn the rest. The first just misses the event, and each later one
    halves a gap between the phases tried."""
    scenario = replace(scenario, seed=last_seed + 1 + number)
    later, skipped = divmod(number - _FEW, _RANDOM_EVERY)
    if number >= _FEW and not skipped:
        return Task("trial", scenario)
    place = number if number < _FEW else _FEW + later
    share = int(f"{place:08b}"[::-1], 2) / 2**8
    return Task("trial", replace(scenario, faults=(*scenario.faults, f"meter-phase={share:g}")))
