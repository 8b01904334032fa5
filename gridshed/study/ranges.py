"""Lists of values as a user types them: ``80,120`` or ``40:200:20``."""

import math
import re

from grid_models.errors import InputError
from hil.study.sweep import MAX_RUNS


def words(given: list[str] | None) -> list[str]:
    """The values of a flag that may be repeated, and may hold several with commas between."""
    return [word.strip() for text in given or () for word in text.split(",") if word.strip()]


def numbers(flag: str, given: list[str] | None) -> list[float]:
    values: list[float] = []
    for word in words(given):
        try:
            parts = [float(part) for part in word.split(":")]
        except ValueError:
            parts = []
        if len(parts) not in (1, 3) or not all(map(math.isfinite, parts)):
            raise InputError(f"{flag} {word}: give numbers with commas between, or FIRST:LAST:STEP")
        first, last, step = parts if len(parts) == 3 else (parts[0], parts[0], 1)
        if step <= 0 or last < first:
            raise InputError(f"{flag} {word}: in FIRST:LAST:STEP, STEP is above 0 and LAST is not below FIRST")
        if len(values) + (last - first) / step > MAX_RUNS:
            raise InputError(f"{flag} {word}: more values than the limit of {MAX_RUNS:,} runs")
        values += [round(first + n * step, 9) for n in range(math.floor((last - first) / step + 1e-9) + 1)]
    return values


def fault_cases(given: list[str] | None) -> list[tuple[str, ...]]:
    """Each value is one case: ``none``, a fault, or several joined by ``+``."""
    return [
        () if word == "none" else tuple(fault.strip() for fault in re.split(r"\+(?=\s*[a-z])", word))
        for word in words(given)
    ]
