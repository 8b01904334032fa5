"""The samples of a COMTRADE record: their stored numbers, and their times."""

import math
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from grid_models.errors import InputError
from grid_models.files.text_file import decode
from hil.playback import waveform
from hil.playback.channels import MAX_SAMPLES, MAX_SPAN_S, Timeline, Values
from hil.playback.comtrade_config import MAX_VALUES, Config
from hil.playback.headings import TIME_UNITS_S

_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_NO_STAMP = 0xFFFFFFFF
_PADDING = b"\x00\x1a\xff\r\n "
_LARGEST_FLOAT32 = 3.4e38
# A recorder that rounds each step to a microsecond drifts by less than this from its own rate.
_SAME_PACE = 0.002


@dataclass
class Samples:
    numbers: Values
    stamps: Values
    stored: dict[int, Values]
    """By analogue channel. Like ``stamps``, NaN where there is no value."""
    cut_off: bool
    """Whether something follows that is no whole sample."""


def read_samples(path: Path, data: bytes, config: Config, channels: list[int]) -> Samples:
    """Every sample that the file holds, whatever number the configuration announces."""
    samples = (_ascii if config.format == "ASCII" else _binary)(path, data, config, channels)
    if not len(samples.numbers):
        raise InputError(f"{path}: there are no samples")
    samples = _without_trailer(samples, config.rates[-1][1])
    for channel, values in samples.stored.items():
        values[~np.isfinite(values) | _marks_missing(values, config, channel)] = np.nan
    return samples


def sample_times(path: Path, samples: Samples, config: Config, time_unit: str | None) -> Timeline:
    timeline = Timeline(np.empty(0), config.start, notes=list(config.notes))
    numbers = _unwrapped(samples.numbers, 2**16)
    # A recorder that does not count gives every sample one number.
    places = numbers - numbers[0] if np.ptp(numbers) else np.arange(len(numbers), dtype=float)
    rates = _cumulative(path, config.rates, len(places), timeline)
    unit_s = TIME_UNITS_S[time_unit] if time_unit else config.stamp_unit_s
    stamps = _unwrapped(samples.stamps, 2**32)
    stamped_s = (stamps - stamps[0]) * config.multiplier * (unit_s or math.nan)
    usable = bool((np.diff(stamps) > 0).all())
    if config.stamped and (usable or not all(rate for rate, _ in rates)):
        if unit_s is None:
            raise InputError(
                f"{path}: the start and trigger times do not show whether the stamps count microseconds or "
                "nanoseconds; give --time-unit us or --time-unit ns"
            )
        for row in np.flatnonzero(np.isnan(stamps))[:1]:
            raise InputError(f"{path}, sample {row + 1}: it has no time stamp, and the configuration gives no rate")
        timeline.t_s = stamped_s
    else:
        _require_rising(path, places)
        timeline.t_s = _by_rates(places, rates)
        slack_s = _SAME_PACE * timeline.t_s[-1] + 2 * config.multiplier * (unit_s or 0)
        if usable and np.abs(stamped_s - timeline.t_s).max() > slack_s:
            timeline.doubts.append(
                f"The sampling rates, which the standard puts first, make the record {timeline.t_s[-1]:g} s long; its "
                f"time stamps disagree, and end at {stamped_s[-1]:g} s. One of them is wrong."
            )
    _require_rising(path, timeline.t_s)
    if not timeline.t_s[-1] <= MAX_SPAN_S:
        raise InputError(f"{path}: the times span more than the limit of ten years")
    _account(len(places), rates[-1][1], samples.cut_off, timeline)
    if config.start and config.trigger:
        timeline.trigger_s = round((config.trigger - config.start).total_seconds(), 6)
    return timeline


def _binary(path: Path, data: bytes, config: Config, channels: list[int]) -> Samples:
    row = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analog", _TYPES[config.format], (len(config.analogs),)),
            ("status", "<u2", (math.ceil(config.statuses / 16),)),
        ]
    )
    # Some recorders fill the file up to a whole block.
    filled = len(data.rstrip(_PADDING))
    count = min(len(data) // row.itemsize, math.ceil(filled / row.itemsize))
    _require_within_limits(path, count, config)
    rows = np.frombuffer(data, row, count)
    stamps = np.where(rows["stamp"] == _NO_STAMP, np.nan, rows["stamp"])
    stored = {channel: rows["analog"][:, channel].astype(float) for channel in channels}
    return Samples(rows["number"].astype(float), stamps, stored, filled > count * row.itemsize)


def _ascii(path: Path, data: bytes, config: Config, channels: list[int]) -> Samples:
    _require_within_limits(path, data.count(b",") // (1 + len(config.analogs) + config.statuses), config)
    text = decode(data, path, fallback="latin-1")
    if text.count("\n") > 2 * MAX_SAMPLES:
        raise InputError(f"{path}: more than the limit of {MAX_SAMPLES:,} samples")
    rows = [line for line in text.split("\n") if line.strip(" \t\x00\x1a")]
    width = 2 + len(config.analogs) + config.statuses
    # Without a line end, the last number of a file that ends early may have lost digits.
    early = len(rows) < config.rates[-1][1] and not text.endswith("\n")
    cut_off = bool(rows) and (rows[-1].count(",") < width - 1 or early)
    wanted = [0, 1, *(2 + channel for channel in channels)]
    table = np.empty((len(rows) - cut_off, len(wanted)))
    for number, line in enumerate(rows[: len(table)]):
        cells = line.split(",")
        if len(cells) < width or "".join(cells[width:]).strip():
            raise InputError(f"{path}, sample {number + 1}: {len(cells)} values where {width} belong")
        try:
            table[number] = [float(cells[n].strip() or "nan") for n in wanted]
        except ValueError as error:
            raise InputError(f"{path}, sample {number + 1}: {str(error).partition(': ')[2]:.40} is no number") from None
    return Samples(table[:, 0], table[:, 1], dict(zip(channels, table.T[2:], strict=True)), cut_off)


def _without_trailer(samples: Samples, announced: int) -> Samples:
    """Samples beyond the announced ones count as long as their numbers go on."""
    steps = np.diff(_unwrapped(samples.numbers, 2**16))
    breaks = np.flatnonzero(steps[announced - 1 :] != steps[:1]) if announced > 1 else np.empty(0, int)
    if not len(breaks):
        return samples
    end = announced + breaks[0]
    stored = {channel: values[:end] for channel, values in samples.stored.items()}
    return Samples(samples.numbers[:end], samples.stamps[:end], stored, cut_off=True)


def _require_within_limits(path: Path, count: int, config: Config) -> None:
    if count > MAX_SAMPLES or count * (len(config.analogs) + config.statuses) > MAX_VALUES:
        raise InputError(f"{path}: more than the limit of {MAX_SAMPLES:,} samples or {MAX_VALUES:,} values")


def _marks_missing(values: Values, config: Config, channel: int) -> np.ndarray:
    """Each revision has its own mark, and recorders keep to old ones."""
    marks: list[int] = []
    if config.format == "ASCII":
        # 99999 is a mark in 1999 alone; in the others it is a value, if the channel's range reaches beyond it.
        most = config.analogs[channel].most
        marks = [mark for mark in (99_999, 999_999) if most <= mark or (mark, config.revision) == (99_999, 1999)]
    elif config.format == "BINARY":
        # The mark of 1991, FFFF, is also a value that a waveform passes through.
        marks = [-(2**15), *([-1] if config.revision == 1991 and not waveform.is_waveform(values) else [])]
    elif config.format == "BINARY32":
        marks = [-(2**31)]
    missing: np.ndarray = np.isin(values, marks) | (np.abs(values) > _LARGEST_FLOAT32)
    return missing


def _unwrapped(counter: Values, period: int) -> Values:
    """A counter that overflows starts again from nought."""
    wraps = (counter[:-1] > 0.9 * period) & (counter[:-1] <= period) & (counter[1:] < 0.1 * period)
    unwrapped: Values = counter + period * np.r_[0, np.cumsum(wraps)]
    return unwrapped


def _require_rising(path: Path, values: Values) -> None:
    for row in np.flatnonzero(~(np.diff(values) > 0) | ~np.isfinite(values[1:]))[:1]:
        raise InputError(
            f"{path}, sample {row + 2}: its time is not later than that of the sample before; "
            "the data is damaged, or does not fit the configuration"
        )


def _cumulative(path: Path, rates: list[tuple[float, int]], count: int, timeline: Timeline) -> list[tuple[float, int]]:
    """Some recorders give each rate's number of samples where the number of its last sample belongs."""
    ends = [end for _, end in rates]
    if ends[-1] != count == sum(ends):
        timeline.notes.append("Each rate is taken to give its own number of samples, since these add up to the file's.")
        return list(zip((rate for rate, _ in rates), accumulate(ends), strict=True))
    if ends != sorted(ends):
        raise InputError(f"{path}: the rates of its configuration do not end at rising sample numbers")
    return rates


def _by_rates(places: Values, rates: list[tuple[float, int]]) -> Values:
    """The step to a sample is that of its own rate, and the last rate goes on past the announced end."""
    t_s, first = np.zeros(len(places)), 0.0
    for number, (rate, end) in enumerate(rates, 1):
        last = math.inf if number == len(rates) else max(end - 1, 0)
        t_s += (np.clip(places, first, last) - first) / rate
        first = last
    return t_s


def _account(count: int, announced: int, cut_off: bool, timeline: Timeline) -> None:
    if count < announced:
        timeline.doubts.append(f"The data ends after {count:,} of the {announced:,} samples announced.")
    elif cut_off:
        timeline.doubts.append(f"What follows sample {count:,} is cut off or does not go on from it, and is left out.")
    if count > announced > 0:
        timeline.notes.append(f"The data holds {count:,} samples where {announced:,} are announced; all are read.")
