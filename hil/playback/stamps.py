"""Dates and times of day, in the spellings of loggers and spreadsheets."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date, datetime, timedelta

import numpy as np

from grid_models.errors import InputError
from hil.playback.channels import Timeline, Values

DATE_ORDERS = ("dmy", "mdy", "ymd")
DAY_S = 86400
_CLOCK = re.compile(
    r"(?<![\d+])(\d{1,2}):(\d\d|\d(?=:))(?::(\d\d?))?(?:([.,:])(\d+))?(?!\d)\s*(?:([ap])\.?\s?m\b\.?)?"
    r"\s*(?:(?:z|utc|gmt)?\s*([+-])(\d\d?):?(\d\d)?$|(?:z|uhr|[a-z]{1,4}t|utc)\b)?",
    re.IGNORECASE,
)
_STUCK_ON = re.compile(r"[a-zA-Z:?]|[.,]\S")
_MAX_ZONE_S = 14 * 3600
_COMPACT = re.compile(r"^(\d{4})-?(\d\d)-?(\d\d)[T _-]?(\d\d)(\d\d)(\d\d)(?!\d)")
_DOTTED_CLOCK = re.compile(r"(?<=[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)(?=([.,]\d+)?$)")
# How the months begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip


def has_clock(text: str) -> bool:
    return bool(_CLOCK.search(_with_colons(text)))


def read_stamps(cells: list[str], place: Callable[[int], str], date_order: str | None) -> Timeline:
    """Seconds from the first stamp, in the order of the file. ``place`` names a row in an error."""
    clock_s, zone_s = np.empty(len(cells)), np.zeros(len(cells))
    day_of_row = np.empty(len(cells), int)
    days: dict[str, int] = {}
    forms: dict[tuple[bool, bool], int] = {}
    bare_dates = []
    for row, cell in enumerate(cells):
        found = _CLOCK.search(cell) or _CLOCK.search(_with_colons(cell))
        day_text = found.string[: found.start()] + " " + found.string[found.end() :] if found else cell
        day_of_row[row] = days.setdefault(day_text.strip(), len(days))
        if not found:
            clock_s[row] = 0
            bare_dates.append(row)
            continue
        if (clock := _time_of_day(found)) is None:
            raise InputError(f"{place(row)}: {cell!r:.60} is not a time of day")
        clock_s[row], zone_s[row], form = clock
        if forms.setdefault(form, row) == row and len(forms) > 1:
            raise InputError(f"{place(row)}: {cell!r:.60} is not a time spelt like those before it")
    period_s = 3600 if any(hourless for hourless, _ in forms) else DAY_S
    if period_s != DAY_S and list(days) != [""]:
        raise InputError(f"{place(0)}: {cells[0]!r:.60} is not a date and time: hours, minutes or seconds are missing")

    since_s = clock_s - clock_s[0] - (zone_s - zone_s[0])
    midnight, notes = None, list[str]()
    if list(days) == [""]:
        since_s = np.unwrap(since_s, period=period_s)
    else:
        first_rows = np.unique(day_of_row, return_index=True)[1]
        readings = _read_days({text: int(first_rows[n]) for text, n in days.items()}, cells, place, date_order)
        choices = {
            order: since_s + np.array([(day - dates[0]).days * DAY_S for day in dates])[day_of_row]
            for order, dates in readings.items()
        }
        order, notes = _choose(choices, f"{place(0)}: {cells[0]!r:.60}")
        since_s = choices[order]
        if notes or len(readings) == 1:
            midnight = datetime.combine(readings[order][0], datetime.min.time())
    _check_midnights(since_s, bare_dates, cells, place)
    start = (midnight or datetime(2000, 1, 1)) + timedelta(seconds=clock_s[0])
    return Timeline(since_s, start if period_s == DAY_S else None, midnight is not None, notes)


def _time_of_day(found: re.Match[str]) -> tuple[float, int, tuple[bool, bool]] | None:
    """Seconds from midnight, the zone's offset, and the stamp's form (no hours, a zone); None if malformed."""
    first, second, third, mark, fraction, half, sign, zone_h, zone_min = found.groups()
    hourless = bool(fraction and not third)
    hours, minutes, seconds = (0, int(first), int(second)) if hourless else (int(first), int(second), int(third or 0))
    clock_s = (hours % 12 + 12 * (half in "pP") if half else hours) * 3600 + minutes * 60 + seconds
    zone_s = int(f"{sign}1") * (int(zone_h) * 3600 + int(zone_min or 0) * 60) if sign else 0
    if (
        hours > (12 if half else 24)
        or minutes > 59
        or seconds > 60
        or clock_s > DAY_S
        or abs(zone_s) > _MAX_ZONE_S
        # After a colon, "5" could be half a second, five milliseconds or a frame.
        or (mark == ":" and len(fraction) % 3)
        or (found[0][-1].isdigit() and _STUCK_ON.match(found.string, found.end()))
    ):
        return None
    zoned = bool(sign) or found[0].rstrip().lower().endswith(("z", "utc", "gmt"))
    return clock_s + (float(f".{fraction}") if fraction else 0), zone_s, (hourless, zoned)


def _check_midnights(since_s: Values, rows: list[int], cells: list[str], place: Callable[[int], str]) -> None:
    """A spreadsheet leaves the time out at midnight. A date alone is taken so only where its neighbours agree."""
    steps = np.abs(np.diff(since_s))
    usual_s = np.median(steps[steps > 0]) if rows and steps.any() else np.inf
    for row in rows:
        if len(steps) and steps[max(row - 1, 0) : row + 1].min() > 2 * usual_s:
            raise InputError(f"{place(row)}: {cells[row]!r:.60} has no time of day")


def _with_colons(text: str) -> str:
    text = re.sub(r"\s*[時时分]\s*(?=\d)", ":", unicodedata.normalize("NFKC", text))
    return _DOTTED_CLOCK.sub(r"\1:\2:\3", _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text))


def _read_days(
    first_rows: dict[str, int], cells: list[str], place: Callable[[int], str], date_order: str | None
) -> dict[str, list[date]]:
    """Each different way to read all the dates."""
    readings: dict[str, list[date]] = {order: [] for order in ([date_order] if date_order else DATE_ORDERS)}
    for text, row in first_rows.items():
        for order in list(readings):
            if day := _date(text, order, insist=date_order is not None):
                readings[order].append(day)
            else:
                del readings[order]
        if not readings:
            how = f" in the order {date_order}" if date_order else " spelt like those before it" if row else ""
            raise InputError(f"{place(row)}: {cells[row]!r:.60} is not a date and time{how}")
    distinct = {tuple(dates): order for order, dates in reversed(readings.items())}
    return {order: dates for order, dates in readings.items() if order in distinct.values()}


def _date(text: str, order: str, insist: bool) -> date | None:
    text = unicodedata.normalize("NFKD", text[:100]).encode("ascii", "replace").decode().lower()
    text = re.sub(r"(?<=[a-z])\?", "", text)
    numbers = re.findall(r"\d+", re.sub(r"(?<!\d)(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text))
    # A weekday comes first, and may begin like a month (mardi, martes), so the last name counts.
    months = [n for word in re.findall("[a-z]+", text) for n, name in enumerate(_MONTHS, 1) if re.match(name, word)]
    if len(numbers) == 2 and months:
        year_first = len(numbers[0]) == 4 or (insist and order == "ymd" and len(numbers[1]) < 4)
        year, day = numbers if year_first else numbers[::-1]
        month = str(months[-1])
    elif len(numbers) == 3:
        if len(numbers[0]) == 4:
            order = "ymd"
        elif not insist and re.search(r"\d\. ?\d", text):
            order = "dmy"
        year, month, day = (numbers[order.index(part)] for part in "ymd")
    else:
        return None
    try:
        full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
        return date(full_year, int(month), int(day)) if len(year) in (2, 4) and full_year < 9000 else None
    except (ValueError, OverflowError):
        return None


def _choose(choices: dict[str, Values], example: str) -> tuple[str, list[str]]:
    """The order of day and month matters only if it changes the time between samples."""
    first, *others = choices
    if all(np.array_equal(choices[first], choices[other]) for other in others):
        return first, []
    unbroken = [order for order, since_s in choices.items() if np.abs(np.diff(since_s)).max() < DAY_S]
    if not unbroken:
        options = " or ".join(f"--date-order {order}" for order in choices)
        raise InputError(f"{example} does not show which is the day and which the month; give {options}")
    return unbroken[0], [f"Dates are read as {unbroken[0]}, which makes the days consecutive (--date-order)."]
