"""A store's state of charge, which can only change as fast as the store can be charged or emptied."""

import math

from controller.messages import Value
from grid_models.site import signals
from grid_models.site.equipment import Generator

# Beyond what the store's power explains: a battery's management corrects its own count by a few per cent at times.
_CORRECTION_PERCENT = 10.0
# Charge moves slowly, so a reading lasts this long.
_EXPIRY_S = 30.0


class Charge:
    percent: float | None
    read_t: float
    """When it last gave a reading that could be believed."""
    mapped: bool

    def __init__(self, generator: Generator) -> None:
        self.signal = signals.generator_charge(generator.name)
        most_kw = max(generator.peak_kw, -generator.min_kw)
        self.percent_s = 100 * most_kw / (generator.kwh * 3600) if generator.kwh else 0.0
        self.percent = None
        self.read_t = -math.inf
        self.mapped = False

    def read(self, t: float, values: dict[str, Value]) -> None:
        if self.signal not in values:
            return
        self.mapped, percent = True, values[self.signal]
        if percent is None or not 0 <= percent <= 100:
            return
        if self.percent is None:
            # A store that gives power is not empty, so a first reading of nothing is a register's default.
            believed = percent > 0
        else:
            believed = abs(percent - self.percent) <= _CORRECTION_PERCENT + self.percent_s * (t - self.read_t)
        if believed:
            self.percent, self.read_t = percent, t

    def fresh_percent(self, t: float) -> float | None:
        return self.percent if t - self.read_t < _EXPIRY_S else None
