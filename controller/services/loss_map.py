"""The registers of the Modbus map that say what the loss of each source would do."""

import math
import struct
from collections.abc import Iterable

from controller.bus_status import Contingency, Status
from grid_models.site.schema import Site

FIRST, STRIDE = 1000, 200
"""Loss k has the registers from ``FIRST + k * STRIDE``."""
_LOAD_BITS_AT = 10
_MAX_FLOAT = 3e38


def floats(values: Iterable[float | None]) -> list[int]:
    """High word first, and NaN for a value that is not known."""
    numbers = [value if value is not None and abs(value) < _MAX_FLOAT else math.nan for value in values]
    return list(struct.unpack(f">{2 * len(numbers)}H", struct.pack(f">{len(numbers)}f", *numbers)))


def loss_names(site: Site) -> list[str]:
    """Numbered across the site, so that a loss keeps its registers however the site splits into islands."""
    return [
        *(f"tie:{bus.name}" for bus in site.buses if bus.tie),
        *(f"generator:{generator.name}" for bus in site.buses for generator in bus.generators),
        *(f"line:{line.name}" for line in site.lines if line.breaker),
    ]


def loss_registers(status: Status, source: str) -> list[int]:
    loss = next((each for each in status.get("contingencies", ()) if each["source"] == source), None)
    words = [0, 0, *floats([None] * 4)] if loss is None else _answer(status, loss)
    return (words + [0] * STRIDE)[:STRIDE]


def _answer(status: Status, loss: Contingency) -> list[int]:
    flags = 1 | loss["armed"] << 1 | loss["stale"] << 2 | (not loss["survivable"]) << 3
    figures = [None] * 4 if loss["stale"] else [loss["kw"], loss["shed_kw"], loss["nadir_hz"], loss["reserve_kw"]]
    words = [flags, len(loss["loads"]), *floats(figures)]
    words += [0] * math.ceil(len(status["loads"]) / 16)
    going = set(loss["loads"])
    for number, load in enumerate(status["loads"]):
        words[_LOAD_BITS_AT + number // 16] |= (load["name"] in going) << number % 16
    return words
