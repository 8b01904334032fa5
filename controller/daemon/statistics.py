"""Figures about the daemon itself, in bounded memory."""

import math
import re
import resource
from pathlib import Path

from controller.services.host import Spread

_FLOOR_S = 1e-5
_STEP = math.log(1.05)
_BINS = 330  # Up to a minute and a half.


class Durations:
    """A histogram whose quantiles are at most 5 % too high."""

    def __init__(self) -> None:
        self._counts = [0] * _BINS
        self._max_s = 0.0

    def add(self, duration_s: float) -> None:
        number = math.ceil(math.log(duration_s / _FLOOR_S) / _STEP) if duration_s > _FLOOR_S else 0
        self._counts[min(number, _BINS - 1)] += 1
        if duration_s > self._max_s:
            self._max_s = duration_s

    def spread(self) -> Spread:
        count = sum(self._counts)
        return {
            "count": count,
            "median_ms": self._quantile_ms(count / 2),
            "p99_ms": self._quantile_ms(count * 0.99),
            "max_ms": round(self._max_s * 1000, 3) if count else None,
        }

    def _quantile_ms(self, rank: float) -> float | None:
        seen = 0
        for number, count in enumerate(self._counts):
            seen += count
            if count and seen >= rank:
                return round(min(_FLOOR_S * math.exp(number * _STEP), self._max_s) * 1000, 3)
        return None


def peak_rss_mib() -> float:
    # getrusage counts the parent's memory too, as it stood before the exec, so it is only the fallback.
    try:
        found = re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())
    except OSError:
        found = None
    return round((int(found[1]) if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024, 1)
