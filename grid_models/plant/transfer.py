"""The blocks of a governor's diagram, stepped at a fixed interval.

Each takes its input to have moved in a straight line since the last step. That is accurate to second order, and
stable for any time constant, however far below the step.
"""

import math
from collections import deque


class Lag:
    """(1 + lead_s·s) / (1 + lag_s·s), at rest at ``value``."""

    __slots__ = ("_input", "_kept", "_lead", "_new", "_old", "state")

    def __init__(self, lag_s: float, step_s: float, value: float = 0.0, lead_s: float = 0.0) -> None:
        # A lead with no lag at all would be a pure derivative.
        lag_s = max(lag_s, step_s / 1000)
        self._kept = math.exp(-step_s / lag_s)
        mean = lag_s / step_s * (1 - self._kept)
        self._old, self._new = mean - self._kept, 1 - mean
        self._lead = lead_s / lag_s
        self.state = self._input = value

    def preview(self, value: float) -> float:
        """The state that a step would leave, limits aside."""
        return self._kept * self.state + self._old * self._input + self._new * value

    def step(self, value: float, low: float = -math.inf, high: float = math.inf) -> float:
        """The state stays within the limits, so it does not wind up."""
        self.state = state = clip(self.preview(value), low, high)
        self._input = value
        return state + self._lead * (value - state)


class SecondOrder:
    """(1 + lead_s·s) / (1 + a·s + b·s²) by the trapezoidal rule, at rest at zero."""

    def __init__(self, lead_s: float, a: float, b: float, step_s: float) -> None:
        # The rule rings on a lag of less than half a step.
        lead, a, b = 2 * lead_s / step_s, max(2 * a / step_s, 1.0), 4 * b / step_s**2
        scale = 1 + a + b
        self._forward = ((1 + lead) / scale, 2 / scale, (1 - lead) / scale)
        self._back = ((2 - 2 * b) / scale, (1 - a + b) / scale)
        self._first = self._second = 0.0

    def preview(self, value: float) -> float:
        return self._forward[0] * value + self._first

    def step(self, value: float) -> float:
        forward, back, out = self._forward, self._back, self.preview(value)
        self._first = forward[1] * value - back[0] * out + self._second
        self._second = forward[2] * value - back[1] * out
        return out


class Integral:
    """The area under a signal since the last step."""

    def __init__(self, step_s: float) -> None:
        self._half_s = step_s / 2
        self._last = 0.0

    def gain(self, value: float) -> float:
        area, self._last = (self._last + value) * self._half_s, value
        return area


class Delay:
    """A dead time, interpolated between steps."""

    def __init__(self, dead_s: float, step_s: float, value: float) -> None:
        whole, self._part = divmod(dead_s / step_s, 1)
        self._past = deque([value] * (int(whole) + 2), int(whole) + 2)

    def step(self, value: float) -> float:
        past = self._past
        past.append(value)
        return past[1] + self._part * (past[0] - past[1])


def clip(value: float, low: float, high: float) -> float:
    return high if value > high else low if value < low else value
