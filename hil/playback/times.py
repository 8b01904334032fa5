"""The time axis of a CSV recording: numbers in any unit, and rows that are out of order or share a stamp."""

from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from grid_models.errors import InputError
from hil.playback.channels import MAX_SPAN_S, Timeline, Values
from hil.playback.headings import TIME_UNITS_S, time_unit
from hil.playback.stamps import DAY_S

_UNIX_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_UNIX_S = (6e8, 4.2e9)
_SPREADSHEET_DAYS = (32_000, 74_000)
_HOUR_S = 3600


def from_numbers(values: Values, heading: str, unit: str | None, place: Callable[[int], str]) -> Timeline:
    """Elapsed time, Unix time, or a spreadsheet's count of days."""
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(f"{place(row)}: this is not a time")
    first = float(values[0])
    unit, notes = unit or time_unit(heading), []
    if unit is None:
        if _is_packed_clock(values):
            raise InputError(f"{place(0)}: these look like times of day without colons; add them, or give --time-unit")
        steps = np.abs(np.diff(values))
        fine = steps.any() and np.median(steps[steps > 0]) < 1e-3
        unix = [u for u in ("s", "ms", "us", "ns") if _UNIX_S[0] < first * TIME_UNITS_S[u] < _UNIX_S[1]]
        unit = "days" if fine and _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] else unix[0] if unix else "s"
        notes.append(f"Column {heading!r:.60} gives no unit; it is taken to count {unit} (--time-unit).")
    since_s, start = (values - first) * TIME_UNITS_S[unit], None
    if unit == "days" and _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1]:
        since_s, start = since_s.round(3), _SPREADSHEET_EPOCH + timedelta(seconds=round(first * DAY_S, 3))
    elif _UNIX_S[0] < first * TIME_UNITS_S[unit] < _UNIX_S[1]:
        start = _UNIX_EPOCH + timedelta(seconds=first * TIME_UNITS_S[unit])
    return Timeline(since_s, start, notes=notes)


def _is_packed_clock(values: Values) -> bool:
    """115959 and then 120000: a count of seconds would not jump at each sixty."""
    if not (
        0 <= values.min() <= values.max() < 240_000 and (values % 100 < 60).all() and (values % 10_000 < 6000).all()
    ):
        return False
    packed = np.diff(values)
    unpacked = np.diff(values // 10_000 * _HOUR_S + values // 100 % 100 * 60 + values % 100)
    return bool(len(packed) > 2 and np.ptp(unpacked) < np.ptp(packed) / 2)


def put_in_order(timeline: Timeline, readings: Values, place: Callable[[int], str]) -> NDArray[np.intp]:
    """Make the timeline rise from 0, and give the row of the file that each of its samples comes from."""
    t_s, rows = timeline.t_s.round(6), np.arange(len(timeline.t_s))
    steps = np.diff(t_s)
    if (steps < 0).sum() > (steps > 0).sum():
        t_s, rows, steps = t_s[::-1].copy(), rows[::-1], -steps[::-1]
    usual_s = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    for before in np.flatnonzero(steps < 0):
        back_s, where = -steps[before], place(rows[before + 1])
        if timeline.start is None or not 0 < _HOUR_S - back_s <= min(2 * usual_s, _HOUR_S / 4):
            raise InputError(
                f"{where}: time goes back by {back_s:g} s; sort the rows by time, split the file there, "
                "or choose one series with --series"
            )
        t_s[before + 1 :] += _HOUR_S
        timeline.notes.append(f"{where}: the clock goes back an hour, which is taken as the end of summer time.")
    stamps, firsts, counts = np.unique(t_s, return_index=True, return_counts=True)
    if len(stamps) == 1 and len(t_s) > 1:
        raise InputError(f"{place(0)}: every row has the same time; save the times with their seconds and fractions")
    if np.median(counts) > 1:
        t_s = _spread(stamps, firsts, counts, usual_s)
        timeline.notes.append(f"Rows share stamps that are {usual_s:g} s apart; they are spread evenly between them.")
    elif len(stamps) < len(t_s):
        # A row that is there twice hides nothing; another reading at the same time may.
        same = np.array_equal(readings[rows], np.repeat(readings[rows[firsts]], counts), equal_nan=True)
        (timeline.notes if same else timeline.doubts).append(
            f"Rows that repeat the time of the row before are left out: {len(t_s) - len(stamps):,}."
        )
        t_s, rows = stamps, rows[firsts]
    if not t_s[-1] - t_s[0] <= MAX_SPAN_S:
        raise InputError(f"{place(rows[-1])}: the times span more than the limit of ten years; see --time-unit")
    timeline.start = timeline.start and timeline.start + timedelta(seconds=t_s[0])
    timeline.t_s = t_s - t_s[0]
    return rows


def _spread(stamps: Values, firsts: NDArray[np.intp], counts: NDArray[np.intp], tick_s: float) -> Values:
    """The first and last ticks are only partly covered, so their rows keep the pace of the others."""
    paces = counts.astype(float)
    paces[[0, -1]] = np.maximum(counts[[0, -1]], np.median(counts[1:-1]) if len(counts) > 2 else counts.max())
    places = np.arange(counts.sum()) - np.repeat(firsts, counts).astype(float)
    places[: counts[0]] += paces[0] - counts[0]
    ticks_s = np.minimum(np.diff(stamps, append=np.inf), tick_s)
    spread: Values = np.repeat(stamps, counts) + places * np.repeat(ticks_s / paces, counts)
    return spread
