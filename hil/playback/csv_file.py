"""Reading a recording from a CSV file."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from grid_models.errors import InputError
from grid_models.files.csv_table import CsvTable, NoHeaderError, heading_key, parse_table
from grid_models.files.text_file import read_bytes
from hil.playback import headings, times
from hil.playback.channels import MAX_BYTES, MAX_SAMPLES, Channel, Channels, Hints, Timeline, Values
from hil.playback.columns import Column, choose, listed, named_column
from hil.playback.csv_series import one_series, refuse_several
from hil.playback.stamps import has_clock, read_stamps

_DIGIT = re.compile(r"^(?!#).*\d")
_DATUM = re.compile(r"[\d\s.,:/+-]+")
_HERTZ = re.compile(r"'?[3-6]\d([.,])\d+\s*(hz)?", re.IGNORECASE)
_DATE = re.compile(r"\d+[./-] ?\w+[./-] ?\d+\.?|(19|20)\d{6}|(?=.*\d{4})(?=.*[^\W\d]{3})[\w ,.]+")
_TRAILING_UNIT = re.compile(r"(?<=\d)\s*([a-zA-Z%]{1,3})$")
_FOOTER = re.compile(r"min|max|mean|av[eg]|mittel|sum|total|count|st(d|andard)|end", re.IGNORECASE)
_UNIT_ROWS = 3
_FOOTER_ROWS = 10


def read_csv(path: Path, hints: Hints, with_power: bool = False) -> Channels:
    notes: list[str] = []
    table = one_series(_samples_only(_find_table(path, hints)), hints.series, notes)
    choice = choose(path, [Column(heading) for heading in table.header], hints, with_power)
    time_columns = _time_columns(table, hints, set(choice.all))
    table, doubts = _timed_rows(table, time_columns[0], choice.all[0])
    mark = hints.decimal or _decimal_mark(table, choice.frequency)
    timeline = _timeline(table, time_columns, hints, mark)
    timeline.notes += notes
    timeline.doubts += doubts
    refuse_several(table, timeline.t_s, {*choice.all, *time_columns})
    values = {column: _numbers(table, column, mark) for column in choice.all}
    rows = times.put_in_order(timeline, values[choice.all[0]], lambda row: table.place(row, time_columns[0]))
    channels = {column: Channel(table.header[column], values[column][rows]) for column in choice.all}
    return choice.channels(len(table.rows), timeline, channels)


def _find_table(path: Path, hints: Hints) -> CsvTable:
    """The header is the first row that names a time and a reading; failing that a reading; failing that anything."""
    data = read_bytes(path, MAX_BYTES)
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_SAMPLES:
        raise InputError(f"{path}: more than the limit of {MAX_SAMPLES:,} lines; split the file")
    named = {heading_key(name) for name in (hints.frequency_column, hints.time_column) if name}

    def text(cells: list[str]) -> bool:
        return sum(map(bool, cells)) > 1 and not any(_DATUM.fullmatch(cell) or has_clock(cell) for cell in cells)

    def reading(cells: list[str]) -> bool:
        found = (headings.is_frequency(c) or headings.is_voltage(c) or heading_key(c) in named for c in cells)
        return text(cells) and any(found)

    def timed(cells: list[str]) -> bool:
        return reading(cells) and any(map(headings.is_time, cells))

    def read(is_header: Callable[[list[str]], bool]) -> CsvTable:
        # Digits are the same in every code page, so a wrong guess can only garble a heading.
        return parse_table(path, data, is_header, "a time and a frequency", hints.encoding, "latin-1")

    for test in (timed, reading):
        with suppress(NoHeaderError):
            return read(test)
    return read(text)


def _samples_only(table: CsvTable) -> CsvTable:
    """Rows of units under the header become part of it, and comment lines go."""
    kept = [n for n, row in enumerate(table.rows) if not re.match(r"#(?![A-Z/0]+[!?]?$)|//", row[0])]
    header = table.header
    for n in kept[:_UNIT_ROWS]:
        if any(_DIGIT.search(cell) for cell in table.rows[n]):
            break
        units = [unit.strip("[]()") for unit in table.rows[n]]
        header = [f"{name} ({unit})" if unit else name for name, unit in zip(header, units, strict=True)]
        del kept[0]
    if not kept:
        raise InputError(f"{table.path}: there are no samples under the header")
    return replace(table, header=header).with_rows(kept)


def _time_columns(table: CsvTable, hints: Hints, readings: set[int]) -> list[int]:
    """The column of times, and then that of dates if it is another."""
    header = table.header
    examples = {n: table.rows[len(table.rows) // 2][n] or table.rows[0][n] for n in range(len(header))}
    others = [n for n in range(len(header)) if n not in readings]
    dates = [n for n in others if _DATE.fullmatch(examples[n]) and headings.mentions_time(header[n])]
    dates = [n for n in dates if not has_clock(examples[n]) and not headings.time_unit(header[n])]
    if hints.time_column is not None:
        found = [named_column(table.path, header, hints.time_column, "--time-column")]
    else:
        found = [n for n in others if has_clock(examples[n])]
        for test in (headings.is_time, headings.mentions_time):
            found = found or [n for n in others if test(header[n]) and n not in dates]
        found = found or dates
    if not found:
        raise InputError(f"{table.path}: no column holds times; choose among {listed(header)} with --time-column")
    bare_clock = re.match(r"\d\d?:[^/]*$", examples[found[0]])
    return found[:1] + (dates[:1] if bare_clock else [])


def _timed_rows(table: CsvTable, time: int, reading: int) -> tuple[CsvTable, list[str]]:
    """Leave out rows with no time, a footer, and a last line that was cut off as it was being written."""
    rows = table.rows
    end, middle = len(rows), len(rows) // 2
    if end > 2 and _is_cut_off(rows[-1], rows[-2], time):
        end -= 1
    worded = rows[middle][time][:1].isalpha()
    while end > max(len(rows) - _FOOTER_ROWS, middle + 1) and rows[end - 1][time][:1].isalpha() and not worded:
        end -= 1
    kept = [n for n in range(end) if _DIGIT.search(rows[n][time])]
    if not kept:
        raise InputError(f"{table.place(0, time)}: {rows[0][time]!r:.60} is not a time")
    footer = {n for n in range(end, len(rows)) if _FOOTER.match(rows[n][time])}
    lost = sorted(n for n in set(range(len(rows))).difference(kept, footer) if _DIGIT.search(rows[n][reading]))
    first = f"the first on line {table.lines[lost[0]]}" if lost else ""
    doubts = [f"Rows with no time, or cut off, are left out: {len(lost):,}, {first}."] if lost else []
    return table.with_rows(kept), doubts


def _is_cut_off(row: list[str], before: list[str], time: int) -> bool:
    short_clock = row[time].count(":") < before[time].count(":") or re.search(r":\d?$", row[time])
    return bool(short_clock or (before[-1] and not row[-1]))


def _decimal_mark(table: CsvTable, frequency: int | None) -> str | None:
    """``50,016`` could be fifty thousand, but not in a column of hertz."""
    if frequency is None or "mhz" in headings.words(table.header[frequency]):
        return None
    return next((found[1] for row in table.rows if (found := _HERTZ.fullmatch(row[frequency]))), None)


def _timeline(table: CsvTable, columns: list[int], hints: Hints, mark: str | None) -> Timeline:
    column = columns[0]
    cells = [row[column].removeprefix("'") for row in table.rows]
    if not (has_clock(cells[0]) or has_clock(cells[-1])) or hints.time_unit:
        return times.from_numbers(
            _numbers(table, column, mark), table.header[column], hints.time_unit, lambda row: table.place(row, column)
        )
    if len(columns) > 1:
        day = ""
        for n, row in enumerate(table.rows):
            day = row[columns[1]] or day
            cells[n] = f"{day} {cells[n]}"
    timeline = read_stamps(cells, lambda row: table.place(row, column), hints.date_order)
    for n, heading in enumerate(table.header):
        if headings.time_unit(heading) == "ms" and len(headings.words(heading)) == 1 and not (timeline.t_s % 1).any():
            milliseconds = _numbers(table, n, mark)
            if np.nanmax(milliseconds, initial=0) < 1000 and np.isfinite(milliseconds).any():
                for row in np.flatnonzero(~(milliseconds >= 0))[:1]:
                    raise InputError(f"{table.place(row, n)}: {table.rows[row][n]!r:.60} is not 0 to 999 milliseconds")
                timeline.t_s += milliseconds / 1000
    return timeline


def _numbers(table: CsvTable, column: int, mark: str | None) -> Values:
    """A cell without a digit, such as ``Bad`` or ``#VALUE!``, has no value."""
    cells = [row[column] for row in table.rows]
    if mark:
        try:
            values = np.array([float(cell.replace(mark, ".") or "nan") for cell in cells])
            if mark == "." or not any("." in cell for cell in cells):
                return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    cells = [cell if _DIGIT.search(cell) else "" for cell in cells]
    unit = _TRAILING_UNIT.search(next(filter(None, cells), ""))
    alone = replace(table, header=[table.header[column]], rows=[[cell] for cell in cells])
    try:
        return np.array(alone.numbers(0, mark, unit[1] if unit else ""), float)
    except InputError:
        # The column may show a decimal mark of its own; if not, this names the bad cell.
        return np.array(alone.numbers(0, None, unit[1] if unit else ""), float)
