"""Signals that are made of several points: a power in parts, or a voltage that depends on the wiring."""

from collections.abc import Iterable, Mapping

from comms.modbus.registers import Point, Value
from grid_models.site import signals

# A voltage input that is not wired reads 0, or the little that it picks up. No live bus is as low, even behind a VT.
WIRED_V = 20


class Combiner:
    def __init__(self, points: Iterable[Point]) -> None:
        keys: dict[str, dict[int, list[str]]] = {}
        for point in sorted(points, key=lambda point: point.choice):
            keys.setdefault(point.name, {}).setdefault(point.choice, []).append(point.key)
        self._choices = {name: list(of.values()) for name, of in keys.items() if list(of.values()) != [[name]]}

    def combine(self, by_key: Mapping[str, Value]) -> dict[str, Value]:
        """The values by signal. A sum that lacks a part has no value: the rest would pass for a sudden loss."""
        values = dict(by_key)
        for name, choices in self._choices.items():
            parts = [[values.pop(key, None) for key in keys] for keys in choices]
            sums = [sum(filter(None, each), 0.0) for each in parts if None not in each]
            values[name] = next((total for total in sums if will_do(name, total)), max(sums, default=None))
        return values


def will_do(name: str, value: Value) -> bool:
    """Whether a value leaves no need to look at the signal's later choices."""
    return value is not None and (name != signals.VOLTAGE or value >= WIRED_V)
