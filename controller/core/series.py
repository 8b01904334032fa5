"""A short history of frequency."""

from itertools import pairwise

Sample = tuple[float, float]
_KEPT = 40


class Series:
    """Samples of (the time at which it was true, Hz), oldest first."""

    samples: list[Sample]

    def __init__(self) -> None:
        self.samples = []

    def add(self, t: float, hz: float) -> None:
        self.samples.append((t, hz))
        if len(self.samples) > _KEPT:
            del self.samples[0]

    def last(self, span_s: float, at_least: int = 2) -> list[Sample]:
        """The samples of the latest ``span_s``, or more if that makes too few."""
        samples = self.samples
        start = max(len(samples) - at_least, 0)
        while start > 0 and samples[-1][0] - samples[start][0] < span_s - 1e-3:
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

    def steepest_fall(self, span_s: float) -> float:
        """The fastest fall from one sample to the next, in Hz/s."""
        return max(((a[1] - b[1]) / (b[0] - a[0]) for a, b in pairwise(self.last(span_s))), default=0.0)

    def falling_throughout(self, span_s: float) -> bool:
        """Whether each third of the span holds its part of a fall, which no step or brief spike does."""
        window = self.last(span_s, 4)
        if len(window) < 4 or window[-1][0] - window[0][0] < span_s - 1e-3:
            return False
        marks = [window[round(third * (len(window) - 1) / 3)][1] for third in range(4)]
        fall = marks[0] - marks[3]
        return fall > 0 and all(before - after > 0.12 * fall for before, after in pairwise(marks))
