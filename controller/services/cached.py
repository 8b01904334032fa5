"""A value that is rebuilt only as often as the control path can afford."""

import math
import time
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

_SHORTEST_LIFE_S = 0.1
_LONGEST_LIFE_S = 1.0
_SHARE = 0.005


class Cached(Generic[T]):
    """However often it is asked for, building it takes about 0.5 % of a core, and it is never over a second old."""

    _value: T

    def __init__(self, build: Callable[[], T]) -> None:
        self._build = build
        self._until_t = -math.inf

    def __call__(self) -> T:
        if (now := time.monotonic()) >= self._until_t:
            before_s = time.thread_time()
            self._value = self._build()
            self._until_t = now + min(max((time.thread_time() - before_s) / _SHARE, _SHORTEST_LIFE_S), _LONGEST_LIFE_S)
        return self._value

    def expire(self) -> None:
        self._until_t = -math.inf
