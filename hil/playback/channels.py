"""What the readers of both file formats give, and the choice of frequency and voltage among a file's columns."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from grid_models.errors import InputError
from grid_models.files.csv_table import heading_key
from hil.playback import headings

Values = NDArray[np.float64]
MAX_BYTES = 128 * 2**20
MAX_SAMPLES = 3_000_000
MAX_SPAN_S = 10 * 366 * 86400
_NAMES_SHOWN = 20


@dataclass(frozen=True)
class Hints:
    """What the user says where the file leaves doubt. A column is given by its heading, or its number from 1."""

    frequency_column: str | None = None
    voltage_column: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    nominal_voltage: float | None = None
    encoding: str | None = None
    decimal: str | None = None


@dataclass
class Channel:
    name: str
    """With the unit, where the file gives one."""
    values: Values
    """NaN where there is no value."""


@dataclass
class Timeline:
    t_s: Values
    """From the first sample, rising."""
    start: datetime | None = None
    dated: bool = True
    """False if only the time of day of ``start`` is known."""
    notes: list[str] = field(default_factory=list)


@dataclass
class Channels:
    samples: int
    timeline: Timeline
    frequency: Channel | None
    voltages: list[Channel]


def named_column(path: Path, names: list[str], wanted: str, flag: str) -> int:
    found = [n for n, name in enumerate(names) if name == wanted]
    for bare in (False, True):
        keys = [heading_key(name.rpartition(" (")[0] if bare else name) for name in names]
        found = found or [n for n, key in enumerate(keys) if key and key == heading_key(wanted)]
    if not found and wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if len(found) != 1:
        cause = "more than one column has that name; give its number" if found else "there is no such column"
        raise InputError(f"{path}: {flag} {wanted!r}: {cause}; the columns are {listed(names)}")
    return found[0]


def frequency_column(path: Path, names: list[str], hints: Hints) -> int | None:
    if hints.frequency_column is not None:
        return named_column(path, names, hints.frequency_column, "--frequency-column")
    found = [n for n, name in enumerate(names) if headings.is_frequency(name)]
    # A run's trace has this column, beside others whose names hold the user's own words.
    found = [n for n in found if names[n].partition(" ")[0] == "frequency_hz"] or found
    if len(found) > 1:
        choices = listed([names[n] for n in found])
        raise InputError(f"{path}: any of {choices} could be the frequency; choose with --frequency-column")
    return found[0] if found else None


def voltage_columns(path: Path, names: list[str], hints: Hints) -> list[int]:
    """One column, the phases of one bus, or none."""
    if hints.voltage_column == "none":
        return []
    if hints.voltage_column is not None:
        return [named_column(path, names, hints.voltage_column, "--voltage-column")]
    found = [n for n, name in enumerate(names) if headings.is_voltage(name)]
    if len({headings.circuit(names[n]) for n in found}) > 1:
        choices = listed([names[n] for n in found])
        raise InputError(f"{path}: any of {choices} could be the voltage; choose with --voltage-column, or give none")
    return found


def listed(names: list[str]) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
