"""The largest deficit that is survived at every timing tried, with no failure found below it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hil.study.timings import Pending, Verdict
from hil.study.work import Task

MOST_RUNGS = 12
"""Deficits tried below a claim: from half this many up to this many, evenly spaced."""


@dataclass(frozen=True)
class Bracket:
    """The largest deficit survived with no failure below it, and the next one that was tried."""

    survived_kw: float | None
    next_kw: float | None = None
    next_outcome: str | None = None
    next_verdict: Verdict | None = None
    """Where the search, and not the sweep, found that failure."""


def claim(
    swept: Bracket, deficits_kw: Sequence[float], step_kw: float, verdict: Callable[[float, bool], Verdict]
) -> Bracket:
    """From what the sweep's own seeds showed. ``verdict`` takes a deficit, and whether a glance will do."""
    failure = swept
    if swept.survived_kw is None and swept.next_kw is None:
        return swept
    while True:
        below_kw = [kw for kw in deficits_kw if kw < (math.inf if failure.next_kw is None else failure.next_kw)]
        found = _highest(below_kw, failure, step_kw, verdict)
        if found.survived_kw is None:
            return found
        # A small loss can be the worse one: it may trip a load far too large, or overload a source unnoticed.
        rungs_kw = sorted({*_rungs(found.survived_kw, step_kw), *(kw for kw in below_kw if kw < found.survived_kw)})
        hole = _lowest_failure(rungs_kw, verdict)
        if hole is None:
            return found
        failure = hole


def _highest(
    deficits_kw: Sequence[float], failure: Bracket, step_kw: float, verdict: Callable[[float, bool], Verdict]
) -> Bracket:
    """The highest of these that holds, and then halves of the gap from there to the failure."""
    held_kw, low_kw = None, 0.0
    for kw in reversed(deficits_kw):
        found = verdict(kw, False)
        if found.safe or found.outcome == "impossible":
            held_kw, low_kw = kw if found.safe else None, kw
            break
        failure = Bracket(None, kw, found.outcome, found)
    while failure.next_outcome != "error" and (middle_kw := _midpoint(low_kw, failure.next_kw, step_kw)):
        found = verdict(middle_kw, False)
        if found.safe:
            held_kw = low_kw = middle_kw
        elif found.outcome == "impossible" and held_kw is None:  # Less than the scenario's least.
            low_kw = middle_kw
        else:
            failure = Bracket(None, middle_kw, found.outcome, found)
    return Bracket(held_kw, failure.next_kw, failure.next_outcome, failure.next_verdict)


def _lowest_failure(rungs_kw: Sequence[float], verdict: Callable[[float, bool], Verdict]) -> Bracket | None:
    due: list[Task] = []
    for kw in rungs_kw:
        try:
            found = verdict(kw, True)
        except Pending as pending:
            due += pending.tasks  # Asked for together, to keep all workers busy.
            continue
        if not found.safe and found.outcome != "impossible":
            if not due:
                return Bracket(None, kw, found.outcome, found)
            break
    if due:
        raise Pending(due)
    return None


def _midpoint(low_kw: float, high_kw: float | None, step_kw: float) -> float | None:
    """The multiple of the resolution that is nearest to the middle."""
    if not step_kw or high_kw is None:
        return None
    low, high = math.floor(low_kw / step_kw + 1e-6), math.ceil(high_kw / step_kw - 1e-6)
    return round((low + high) // 2 * step_kw, 6) if high - low > 1 else None


def _rungs(top_kw: float, step_kw: float) -> list[float]:
    """Their spacing doubles, so that a lower claim finds most of its rungs already tried."""
    if not step_kw:
        return []
    while top_kw / step_kw > MOST_RUNGS + 1:
        step_kw *= 2
    return [round(n * step_kw, 6) for n in range(1, math.ceil(top_kw / step_kw - 1e-6))]
