"""Verdicts on a site that are not kept: those of ``check`` and of the settings report."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from grid_models.site.schema import Site
from hil.bench.scenario import Scenario
from hil.study.outcomes import Judge, Result, usual_duration_s
from hil.study.pools import local_pool
from hil.study.timings import Timings, Verdict, answer
from hil.study.work import Subject, Task

T = TypeVar("T")
Progress = Callable[[float, float], None]


def assessed_digest(site: Site) -> str:
    """Names all that a verdict rests on. Arming the site does not change it, and nor do its devices' addresses."""
    return Subject.of(Scenario().configure(site)).digest[:16]


class Examination:
    """Vital load may go where the site says so: that is its owner's choice, and no failure."""

    def __init__(self, site: Site, jobs: int = 1, progress: Progress = lambda done, total: None) -> None:
        self.site = site
        self.results: dict[str, Result] = {}
        self.timings = Timings(Judge(site, vital_may_go=site.protection.shed_vital), self.results)
        self._jobs, self._progress, self._total = jobs, progress, 0

    def answer(self, questions: Iterable[Callable[[], T]]) -> list[T]:
        """The questions ask ``timings``."""
        with local_pool(Subject.of(self.site), self._jobs) as pool:
            return answer(questions, pool, self._keep, self._more)

    def own_event(self) -> Verdict:
        """Of the site's ``[scenario]``."""
        scenario = Scenario(deficit_kw=float(self.site.deficit_kw), duration_s=usual_duration_s(self.site))
        return self.answer([lambda: self.timings.verdict(scenario)])[0]

    def _keep(self, task: Task, result: Result) -> None:
        self.results[task.key] = result
        self._progress(len(self.results), self._total)

    def _more(self, tasks: int) -> None:
        self._total += tasks
