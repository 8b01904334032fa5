"""The configuration of a COMTRADE record (IEEE C37.111 of 1991, 1999 and 2013), field by field."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

from grid_models.errors import InputError
from hil.playback.channels import MAX_SAMPLES

MAX_CHANNELS = 2000
MAX_VALUES = 60_000_000
FORMATS = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
_MAX_RATES = 999
_STAMP = re.compile(r"(\d\d?)/(\d\d?)/(\d{4}|\d\d), *(\d\d?):(\d\d?):(\d\d?)(?:\.(\d{1,12}))?", re.ASCII)
_UTC_OFFSET = re.compile(r"([+-]?)(\d\d?)(?:h(\d\d))?", re.IGNORECASE)


@dataclass(frozen=True)
class Analog:
    name: str
    phase: str
    circuit: str
    unit: str
    gain: float
    offset: float
    skew_s: float
    least: float
    most: float
    """With ``least``, the range of the stored numbers."""
    primary: float
    secondary: float
    is_secondary: bool


@dataclass
class Config:
    revision: int
    analogs: list[Analog]
    statuses: int
    line_hz: float
    rates: list[tuple[float, int]]
    """Samples a second, and the number of the last sample at that rate."""
    stamped: bool
    """Whether the times are the data's own stamps, and not reckoned from the rates."""
    start: datetime | None = None
    trigger: datetime | None = None
    format: str = "ASCII"
    stamp_unit_s: float | None = 1e-6
    """None if the file leaves it in doubt."""
    multiplier: float = 1.0
    notes: list[str] = field(default_factory=list)


class _Lines:
    def __init__(self, path: Path, text: str, first_line: int) -> None:
        self._path, self._lines, self._read, self._first = path, text.rstrip().split("\n"), 0, first_line
        while self._read < len(self._lines) and not self._lines[self._read].strip():
            self._read += 1

    def peek(self) -> str:
        return self._lines[self._read].strip() if self._read < len(self._lines) else ""

    def text(self) -> str:
        text = self.peek()
        self._read += 1
        return text

    def fields(self) -> list[str]:
        return [each.strip() for each in self.text().split(",")]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}, line {self._first + self._read - 1}: {cause}")

    def number(self, text: str, what: str, default: float | None = None, least: float = -math.inf) -> float:
        if not text and default is not None:
            return default
        with suppress(ValueError):
            if math.isfinite(value := float(text)) and value >= least:
                return value
        raise self.error(f"not a valid COMTRADE configuration: {text!r:.40} is not {what}")


def parse_config(path: Path, text: str, date_order: str | None, first_line: int = 1) -> Config:
    lines = _Lines(path, text, first_line)
    _, *rest = lines.fields()
    # The 1991 revision gives no year, and the IEC's edition of 2001 is that of 1999.
    year = int(rest[-1]) if len(rest) > 1 and re.fullmatch(r"(19|20)\d\d", rest[-1]) else 1991
    revision = 2013 if year >= 2013 else 1999 if year > 1991 else 1991
    analog_count, statuses = _counts(lines)
    analogs = [_analog(lines) for _ in range(analog_count)]
    for _ in range(statuses):
        if len(lines.fields()) < 2:
            raise lines.error(f"a status channel belongs here, since line 2 announces {statuses}")
    line_hz = lines.number(lines.text(), "the line frequency", 0, least=0)
    config = Config(revision, analogs, statuses, line_hz, *_rates(lines, analog_count + statuses))
    _stamps(lines, config, date_order or ("mdy" if revision == 1991 else "dmy"))
    config.format = lines.text().upper()
    if config.format not in FORMATS:
        raise lines.error(f"the data format {config.format!r:.40} is none of {', '.join(FORMATS)}")
    if revision > 1991 or re.fullmatch(r"[\d.eE+-]+", lines.peek()):
        config.multiplier = lines.number(lines.text(), "a time multiplier", 1, least=0)
    if revision == 2013:
        config.notes += _clock_notes(lines.fields()[0], [*lines.fields(), ""])
    return config


def _counts(lines: _Lines) -> tuple[int, int]:
    counts = re.fullmatch(r"(\d{1,9}) *, *(\d{1,9}) *A *, *(\d{1,9}) *D[ ,]*", lines.text(), re.IGNORECASE)
    if not counts:
        raise lines.error("not COMTRADE, which counts its channels here, as in 8,4A,4D")
    total, analog, statuses = map(int, counts.groups())
    if analog + statuses > MAX_CHANNELS:
        raise lines.error(f"more than the limit of {MAX_CHANNELS} channels")
    if total != analog + statuses:
        raise lines.error(f"{analog} analogue and {statuses} status channels do not make {total}")
    return analog, statuses


def _analog(lines: _Lines) -> Analog:
    fields = lines.fields()
    if len(fields) < 7 or any(fields[13:]):
        raise lines.error(f"an analogue channel belongs here, with 10 or 13 fields, not {len(fields)}")
    _, name, phase, circuit, unit, gain, offset, skew, least, most, primary, secondary, side = [*fields, *[""] * 6][:13]
    if side.upper() not in ("P", "S", "", "0"):
        raise lines.error(f"{side!r:.40} is neither P, for primary values, nor S, for secondary ones")
    return Analog(
        name,
        phase,
        circuit,
        unit,
        gain=lines.number(gain, "a multiplier"),
        offset=lines.number(offset, "an offset", 0),
        skew_s=lines.number(skew, "a skew", 0) * 1e-6,
        least=lines.number(least, "a least value", 0),
        most=lines.number(most, "a greatest value", 0),
        primary=lines.number(primary, "a primary rating", 0),
        secondary=lines.number(secondary, "a secondary rating", 0),
        is_secondary=side.upper() == "S",
    )


def _rates(lines: _Lines, channels: int) -> tuple[list[tuple[float, int]], bool]:
    count = lines.number(lines.text(), "a number of sampling rates", least=0)
    if count > _MAX_RATES or not count.is_integer():
        raise lines.error(f"{count:g} is not a number of sampling rates from 0 to {_MAX_RATES}")
    rates = []
    # With no fixed rate one line still gives the number of samples, though some recorders leave it out.
    for _ in range(int(count) or "/" not in lines.peek()):
        rate, end, *_ = [*lines.fields(), ""]
        rates.append((lines.number(rate, "a rate", least=0), int(lines.number(end, "a sample's number", least=0))))
        if rates[-1][1] > MAX_SAMPLES or rates[-1][1] * channels > MAX_VALUES:
            raise lines.error(f"more than the limit of {MAX_SAMPLES:,} samples or {MAX_VALUES:,} values")
    return rates or [(0, 0)], not count or not all(rate for rate, _ in rates)


def _stamps(lines: _Lines, config: Config, order: str) -> None:
    texts = [lines.text(), lines.text()]
    found = [_STAMP.fullmatch(text) for text in texts]
    config.start, config.trigger = (each and _moment(each, order) for each in found)
    if config.start is None:
        config.notes.append(
            f"The start, {texts[0]!r:.60}, is no date and time in the order {order} (--date-order), so times count "
            "from the first sample."
        )
    # Since 2013 the data's stamps count nanoseconds if these two are written to the nanosecond.
    fine = {len(each[7] or "") > 6 for each in found if each}
    if fine == {True} and config.revision == 2013:
        config.stamp_unit_s = 1e-9
    elif True in fine or (not fine and config.revision == 2013):
        config.stamp_unit_s = None


def _moment(stamp: re.Match[str], order: str) -> datetime | None:
    date = dict(zip(order, map(int, stamp.groups()[:3]), strict=True))
    year = date["y"] + (0 if date["y"] > 99 else 2000 if date["y"] < 70 else 1900)
    hour, minute, second = map(int, stamp.groups()[3:6])
    if second > 60 or not 1900 < year < 9000:
        return None
    try:
        return datetime(year, date["m"], date["d"], hour, minute) + timedelta(
            seconds=second + float(f".{stamp[7] or 0}")
        )
    except ValueError:
        return None


def _clock_notes(time_code: str, quality: list[str]) -> list[str]:
    """Times are given by the recorder's clock, so its zone and quality are told rather than applied."""
    notes = []
    if zone := _UTC_OFFSET.fullmatch(time_code):
        notes.append(f"The recorder's clock is at UTC{zone[1] or '+'}{int(zone[2]):02}:{zone[3] or '00'}.")
    # Codes 1 to B bound the clock's error by powers of ten from a nanosecond.
    if quality[0].upper() == "F":
        notes.append("The recorder says that its clock had failed, so clock times may be wrong.")
    elif re.fullmatch("[7-9AB]", quality[0].upper()):
        notes.append(f"The recorder's clock was unlocked, and may be out by {10.0 ** (int(quality[0], 16) - 10):g} s.")
    if quality[1] in ("1", "2"):
        notes.append("The record holds a leap second, so clock times after it are out by one second.")
    return notes
