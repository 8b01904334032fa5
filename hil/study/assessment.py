"""Each credible loss, with everything working and with the worst single failure."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

from grid_models.site.schema import Site
from hil.bench.scenario import EVENT_S, Scenario
from hil.study.examination import Examination
from hil.study.losses import Loss
from hil.study.timings import Timings, Verdict
from hil.study.work import Task

# A failure that has stood for a while is known and allowed for. This one is as fresh as the loss itself.
_FAILS_AT = f"@{EVENT_S:g}"


@dataclass(frozen=True)
class Case:
    loss: Loss
    sound: Verdict | None = None
    """With everything working."""
    failure: str | None = None
    failed: Verdict | None = None
    """With that failure. It is tried only where the sound site survives."""


def assess(examination: Examination, losses: list[Loss]) -> list[Case]:
    return examination.answer(partial(_case, examination.site, examination.timings, loss) for loss in losses)


def _case(site: Site, timings: Timings, loss: Loss) -> Case:
    if loss.scenario is None:
        return Case(loss)
    sound = timings.verdict(loss.scenario)
    if not sound.safe:
        return Case(loss, sound)
    # Each failure at the timing that was worst without it, and then the worst failure at every timing.
    failures = _failures(site, loss, sound)
    tried = {fault: Task("trial", _with(sound.scenario, fault)) for fault in failures}
    worst = timings.worst_of(list(tried.values()))
    fault = next(fault for fault, task in tried.items() if task.scenario.faults == worst.scenario.faults)
    failed = timings.verdict(_with(loss.scenario, fault), glance=True) if worst.safe else worst
    return Case(loss, sound, failures[fault], failed)


def _failures(site: Site, loss: Loss, sound: Verdict) -> dict[str, str]:
    """By fault, in words: at the bus that sees the loss, at the bus that sheds most, and of the radio."""
    rated_kw = {(bus.name, load.name): load.kw for bus in site.buses for load in bus.blocks}
    shed_kw: dict[str, float] = defaultdict(float)
    for bus, name in (breaker for result in sound.results for breaker in result["opened"]):
        shed_kw[bus] += rated_kw[bus, name]
    busiest = sorted(shed_kw, key=lambda bus: -shed_kw[bus])[:1]
    failures = {f"kill={bus}{_FAILS_AT}": f"Daemon dead at {bus}" for bus in (loss.bus, *busiest)}
    failures |= {f"stuck-breakers={bus}": f"Breakers stuck at {bus}" for bus in busiest}
    failures |= {f"meter={bus}:frozen{_FAILS_AT}": f"Meter frozen at {bus}" for bus in busiest}
    return failures | ({f"radio-off{_FAILS_AT}": "Radio silent"} if len(site.buses) > 1 else {})


def _with(scenario: Scenario, fault: str) -> Scenario:
    return replace(scenario, faults=(*scenario.faults, fault))
