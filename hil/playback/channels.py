"""What the readers of both file formats give."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
MAX_BYTES = 128 * 2**20
MAX_SAMPLES = 3_000_000
MAX_SPAN_S = 10 * 366 * 86400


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
    frequency_unit: str | None = None
    series: tuple[str, ...] = ()
    """Each is COLUMN=VALUE, and keeps the rows that have that value."""
    power_column: str | None = None
    power_unit: str | None = None


@dataclass
class Channel:
    name: str
    """With the unit, where the file gives one."""
    values: Values
    """NaN where there is no value."""
    ratio: float = 1.0
    """What turns the values into primary ones."""
    rated: float | None = None
    """The primary rating of the instrument transformer, in the unit of the values."""


@dataclass
class Timeline:
    t_s: Values
    """From the first sample, rising."""
    start: datetime | None = None
    dated: bool = True
    """False if only the time of day of ``start`` is known."""
    notes: list[str] = field(default_factory=list)
    """What had to be assumed."""
    doubts: list[str] = field(default_factory=list)
    """What was left out or not understood, so that a trip could hide in it."""
    trigger_s: float | None = None
    """When the recorder was triggered."""


@dataclass
class Channels:
    samples: int
    timeline: Timeline
    frequency: Channel | None
    voltages: list[Channel]
    powers: list[Channel]
    line_hz: float | None = None
    """The nominal frequency, if the file states it."""
