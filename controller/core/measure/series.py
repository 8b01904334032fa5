"""A short history of frequency."""

from itertools import pairwise

from controller.core.tolerances import SAME_SAMPLE_S

Sample = tuple[float, float]
# Spans to take a slope over. A steep fall stands out from noise in the first, and a slow one needs the last.
BRIEF_S = 0.04
SHORT_S = 0.08
USUAL_S = 0.1
LONG_S = 0.2
# A little more than the longest window that the deficit is fitted over.
_KEPT = 40
# A steady fall puts a third in each third of a span. This leaves room for noise and for a curve that flattens.
_LEAST_PART = 0.12


class Series:
    """Samples of (the time at which it was true, Hz), oldest first."""

    samples: list[Sample]

    def __init__(self) -> None:
        self.samples = []

    def add(self, t: float, hz: float) -> None:
        self.samples.append((t, hz))
        if len(self.samples) > _KEPT:
            del self.samples[0]

    def forget(self) -> None:
        """Keep only the latest, so that the step from wrong readings to right ones is not taken for a slope."""
        del self.samples[:-1]

    def last(self, span_s: float, at_least: int = 2) -> list[Sample]:
        """The samples of the latest ``span_s``, or more if that makes too few."""
        samples = self.samples
        start = max(len(samples) - at_least, 0)
        while start > 0 and samples[-1][0] - samples[start][0] < span_s - SAME_SAMPLE_S:
            start -= 1
        return samples[start:]

    def slope(self, span_s: float) -> float:
        """Least-squares rate of change, in Hz/s."""
        window = self.last(span_s, 3)
        if len(window) < 2:
            return 0.0
        mean_t = sum(t for t, _ in window) / len(window)
        spread = sum((t - mean_t) ** 2 for t, _ in window)
        return sum((t - mean_t) * (hz - window[0][1]) for t, hz in window) / spread

    def departure_hz(self, since_t: float) -> float:
        """How far the latest sample is from the course that frequency had until ``since_t``; negative below it."""
        before = Series()
        before.samples = [sample for sample in self.samples if sample[0] <= since_t] or self.samples[:1]
        (then_t, then_hz), (t, hz) = before.samples[-1], self.samples[-1]
        # A rise may end by itself, so only a fall is carried on.
        return hz - then_hz - min(before.slope(LONG_S), 0) * (t - then_t)

    def steepest_fall(self, span_s: float) -> float:
        """The fastest fall from one sample to the next, in Hz/s."""
        return max(((a[1] - b[1]) / (b[0] - a[0]) for a, b in pairwise(self.last(span_s))), default=0.0)

    def falling_throughout(self, span_s: float) -> bool:
        """Whether each third of the span holds its part of a fall, which no step or brief spike does."""
        window = self.last(span_s, 4)
        if len(window) < 4 or window[-1][0] - window[0][0] < span_s - SAME_SAMPLE_S:
            return False
        marks = [window[round(third * (len(window) - 1) / 3)][1] for third in range(4)]
        fall = marks[0] - marks[3]
        return fall > 0 and all(before - after > _LEAST_PART * fall for before, after in pairwise(marks))
