"""The controller's model of one machine, run against a given electrical load.

The swing equation holds for each machine by itself, so this is as true of one set among several as of one on a load
bank, provided that the load is that set's own measured output.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from controller.core.decide.machines.governor import Machine, Model
from hil.fitting.sampling import STEP_S

# A model that has lost half its speed is wrong enough; letting it run on would only overflow.
_LOST = 0.5
_NADIR_S = 15.0


@dataclass(frozen=True, slots=True)
class Rotor:
    """A governor and the inertia that it drives, per unit on ``max_kw``."""

    model: Model
    starting_s: float
    """2·H."""

    def run(self, start: float, spans_s: Sequence[float], loads: Sequence[float]) -> list[float]:
        """How far speed is below where it began, at the start and after each span with its mean load."""
        step, model, starting_s = Machine.steady(start).step, self.model, self.starting_s
        slow, power, course = 0.0, start, [0.0]
        for span_s, load in zip(spans_s, loads, strict=True):
            pace = span_s / starting_s
            slow += (load - power) * pace
            later = step(model, slow, span_s)
            slow -= (later - power) * pace / 2
            power = later
            if not -_LOST < slow < _LOST:
                slow = _LOST if slow > 0 else -_LOST
            course.append(slow)
        return course

    def dip(self, start: float, step: float) -> float:
        count = round(_NADIR_S / STEP_S)
        return max(self.run(start, [STEP_S] * count, [start + step] * count))

    def largest_step(self, start: float, dip: float) -> float:
        """The largest step from ``start`` that it takes with no more than that dip."""
        low, high = 0.0, max(self.model.most - start, 0.0)
        for _ in range(11):
            middle = (low + high) / 2
            low, high = (middle, high) if self.dip(start, middle) <= dip else (low, middle)
        return low
