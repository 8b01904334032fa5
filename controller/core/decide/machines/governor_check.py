"""Whether frequency shows that the governors are giving less than their model says.

The tracker absorbs such a lack as a deficit that keeps growing, which is right for the present and too hopeful for what
follows. This is Friedland's separate estimate of a bias: it follows how far the tracker would be out if the governors
gave nothing, and fits that to the tracker's misses.
"""

import math
from dataclasses import dataclass

from controller.core.decide.machines.course import Course

# Shedding cannot be taken back, so a lack is believed only once it is this many deviations from none.
_SIGMAS = 2.5


@dataclass(slots=True)
class GovernorCheck:
    error_hz: float = 0.0
    error_kw: float = 0.0
    """How far the tracker's two states would be out by now if the governors gave nothing."""
    information: float = 0.0
    score: float = 0.0

    def coast(self, kept: float, lever: float, added_kw: float) -> None:
        self.error_hz = kept * self.error_hz + lever * (self.error_kw + added_kw / 2)
        self.error_kw += added_kw

    def unexplained_hz(self, miss_hz: float) -> float:
        """The part of a miss that no lack of the governors could account for."""
        return miss_hz - sorted((0.0, miss_hz, self.error_hz))[1]

    def correct(self, miss_hz: float, spread: float, gain_hz: float, gain_kw: float) -> None:
        self.information += self.error_hz**2 / spread
        self.score += self.error_hz * miss_hz / spread
        self.error_kw -= gain_kw * self.error_hz
        self.error_hz -= gain_hz * self.error_hz

    def evidence(self) -> "GovernorCheck":
        """What has been shown so far, for a new tracker to add to."""
        return GovernorCheck(information=self.information, score=self.score)

    @property
    def lack(self) -> float:
        """The share of the model's answer that has not come, or 0 while that is unproven."""
        lack = min(self.score / self.information, 1) if self.information else 0.0
        return lack if lack * math.sqrt(self.information) > _SIGMAS else 0.0

    def discount(self, course: Course) -> None:
        """Make a copy of the tracker's course expect no more of the governors than they have shown."""
        lack = self.lack
        course.hz += lack * self.error_hz
        course.deficit_kw += lack * (self.error_kw - course.given_kw)
        course.given_kw *= 1 - lack
        course.trust = 1 - lack
