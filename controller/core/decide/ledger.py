"""When the island's shed load came off."""

import math
from dataclasses import dataclass

from controller.core.tolerances import NOTHING_KW

KEPT_S = 1.0
"""An older step lies before every window that a slope is taken over."""
OWN, HEARD, ASSUMED = range(3)


@dataclass(slots=True)
class Step:
    """Load that comes off at ``t``, give or take ``doubt_s``."""

    t: float
    doubt_s: float
    kw: float
    assumed: bool = False
    """At a bus that is not heard, so it may never happen."""


class Ledger:
    steps: list[Step]
    totals_kw: list[float]
    """At this bus, at the buses that are heard, and assumed at those that are not."""
    changed_t: float

    def __init__(self, kept_s: float) -> None:
        self.kept_s = kept_s
        self.steps = []
        self.totals_kw = [0.0, 0.0, 0.0]
        self.changed_t = -math.inf

    @property
    def shed_kw(self) -> float:
        return sum(self.totals_kw)

    @property
    def went_t(self) -> float:
        """When load last came off. A trip that turned out to fail does not count."""
        return max((step.t for step in self.steps if step.kw > NOTHING_KW), default=-math.inf)

    def off_kw(self, t: float) -> float:
        """What was off at a recent time."""
        return self.shed_kw - sum(step.kw for step in self.steps if step.t > t)

    def enter(self, t: float, account: int, total_kw: float, after_s: float, doubt_s: float) -> None:
        """Bring one of the three totals up to date; a rise takes effect ``after_s`` from now."""
        change_kw = total_kw - self.totals_kw[account]
        self.totals_kw[account] = total_kw
        if abs(change_kw) < NOTHING_KW:
            return
        self.changed_t = t
        self.steps = [step for step in self.steps if t - step.t < self.kept_s]
        if change_kw > 0:
            self.steps.append(Step(t + after_s, doubt_s, change_kw, account == ASSUMED))
        # A total falls in an event when breakers turn out not to have opened, so recent steps never happened.
        for step in self.steps:
            if change_kw < 0:
                undone_kw = min(step.kw, -change_kw)
                step.kw -= undone_kw
                change_kw += undone_kw
