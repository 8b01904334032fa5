"""Reading a recording from COMTRADE files (IEEE C37.111): a .cfg with its .dat, or one .cff."""

import math
import re
from pathlib import Path

import comtrade
import numpy as np

from grid_models.errors import InputError
from grid_models.files.text_file import decode, read_bytes
from hil.playback.channels import (
    MAX_BYTES,
    MAX_SAMPLES,
    MAX_SPAN_S,
    Channel,
    Channels,
    Hints,
    Timeline,
    frequency_column,
    listed,
    voltage_columns,
)

SUFFIXES = (".cfg", ".dat", ".cff")
MAX_CHANNELS = 2000
MAX_VALUES = 60_000_000
_MAX_CFG_BYTES = 2**20
_SECTION = re.compile(rb"--- *file type: *(CFG|INF|HDR|DAT)[^\n]*\n", re.IGNORECASE)
_VALUE_BYTES = {"ASCII": 0, "BINARY": 2, "BINARY32": 4, "FLOAT32": 4}
_PARSE_ERRORS = (comtrade.ComtradeError, ValueError, IndexError, TypeError, OverflowError)


def is_comtrade(path: Path) -> bool:
    """Loggers also give the suffix .dat to plain tables."""
    suffix = path.suffix.lower()
    return suffix in SUFFIXES and (suffix != ".dat" or _beside(path, ".cfg").exists())


def read_comtrade(path: Path, hints: Hints) -> Channels:
    cfg_path, cfg_bytes, dat_path, dat_bytes = _parts(path)
    cfg_text = decode(cfg_bytes, cfg_path, hints.encoding, "latin-1").lstrip()
    cfg = _configuration(cfg_path, cfg_text)
    names = [f"{channel.name} ({channel.uu})" if channel.uu else channel.name for channel in cfg.analog_channels]
    frequency = frequency_column(cfg_path, names, hints)
    voltages = [column for column in voltage_columns(cfg_path, names, hints) if column != frequency]
    if frequency is None and not voltages:
        raise InputError(
            f"{cfg_path}: no channel is a frequency or a voltage; choose among {listed(names)} "
            "with --frequency-column or --voltage-column"
        )
    data, count = _data(dat_path, dat_bytes, cfg)
    record = comtrade.Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
    try:
        record.read(cfg_text, data)
    except _PARSE_ERRORS as error:
        raise InputError(f"{dat_path}: the samples do not fit the configuration: {error!s:.200}") from None
    t_s = record.time[:count] - record.time[0]
    wrong = np.flatnonzero(~(np.diff(t_s) > 0) | ~np.isfinite(t_s[1:]))
    if len(wrong):
        raise InputError(f"{dat_path}, sample {wrong[0] + 2}: its time is not later than that of the sample before")
    if not t_s[-1] <= MAX_SPAN_S:
        raise InputError(f"{dat_path}: the times span more than the limit of ten years")
    timeline = Timeline(t_s, cfg.start_timestamp if 1900 < cfg.start_timestamp.year < 9000 else None)
    if count < record.total_samples:
        timeline.notes.append(f"The data ends after {count:,} of the {record.total_samples:,} samples announced.")

    def channel(column: int) -> Channel:
        values = record.analog[column][:count]
        return Channel(names[column], np.where(np.isfinite(values), values, np.nan))

    return Channels(count, timeline, None if frequency is None else channel(frequency), list(map(channel, voltages)))


def _beside(path: Path, suffix: str) -> Path:
    """Files from Windows come with their names in any case."""
    wanted = path.with_suffix(suffix)
    if wanted.exists() or not path.parent.is_dir():
        return wanted
    return next((other for other in path.parent.iterdir() if other.name.lower() == wanted.name.lower()), wanted)


def _parts(path: Path) -> tuple[Path, bytes, Path, bytes]:
    if path.suffix.lower() != ".cff":
        cfg_path, dat_path = (path if path.suffix.lower() == end else _beside(path, end) for end in (".cfg", ".dat"))
        return cfg_path, read_bytes(cfg_path, _MAX_CFG_BYTES), dat_path, read_bytes(dat_path, MAX_BYTES)
    data = read_bytes(path, MAX_BYTES)
    if b"\x00" in data[:8]:
        data = decode(data, path).encode()
    _, *pieces = _SECTION.split(data, maxsplit=4)
    sections = {kind.upper(): body for kind, body in zip(pieces[::2], pieces[1::2], strict=True)}
    for kind in (b"CFG", b"DAT"):
        if kind not in sections:
            raise InputError(f"{path}: there is no section '--- file type: {kind.decode()} ---'")
    return path, sections[b"CFG"], path, sections[b"DAT"]


def _configuration(path: Path, text: str) -> comtrade.Cfg:
    """The library reserves memory for all that a file announces, so the counts are checked first."""
    lines = _Lines(text)
    counts = re.match(r".*\n *\d+ *, *(\d{1,9}) *A *, *(\d{1,9}) *D", text, re.IGNORECASE)
    if not counts:
        raise InputError(f"{path}, line 2: not COMTRADE, which counts its channels here, as in 8,4A,4D")
    channels = int(counts[1]) + int(counts[2])
    if channels > MAX_CHANNELS:
        raise InputError(f"{path}, line 2: more than the limit of {MAX_CHANNELS} channels")
    cfg = comtrade.Cfg(ignore_warnings=True)
    try:
        cfg.read(lines)
        samples = cfg.sample_rates[-1][1]
    except _PARSE_ERRORS as error:
        raise InputError(f"{path}, line {lines.count}: not a valid COMTRADE configuration: {error!s:.200}") from None
    if cfg.ft.upper() not in _VALUE_BYTES:
        raise InputError(f"{path}: the data format {cfg.ft!r:.40} is none of {', '.join(_VALUE_BYTES)}")
    if samples > MAX_SAMPLES or samples * channels > MAX_VALUES:
        raise InputError(f"{path}: more than the limit of {MAX_SAMPLES:,} samples or {MAX_VALUES:,} values")
    return cfg


class _Lines:
    """Counts the lines that the library has read, since its errors do not say where it was."""

    def __init__(self, text: str) -> None:
        self._lines = iter(text.split("\n"))
        self.count = 0

    def readline(self) -> str:
        self.count += 1
        return next(self._lines, "")


def _data(path: Path, data: bytes, cfg: comtrade.Cfg) -> tuple[bytes | list[str], int]:
    """The data and its number of samples. The library would fill a short file up with zeros."""
    value_bytes = _VALUE_BYTES[cfg.ft.upper()]
    rows: bytes | list[str] = data
    if value_bytes:
        count = len(data) // (8 + value_bytes * cfg.analog_count + 2 * math.ceil(cfg.status_count / 16))
    else:
        # Padding would hide the mark of a missing value from the library.
        text = decode(data, path, fallback="latin-1").replace(" ", "").replace("\t", "")
        rows = [re.sub(r",(?=,|$)", ",nan", line) if ",," in line else line for line in text.split()]
        rows = [re.sub(r"^(\d+),nan,", r"\1,,", line) if ",nan," in line else line for line in rows]
        commas = 1 + cfg.analog_count + cfg.status_count
        if rows and rows[-1].count(",") < commas:
            rows.pop()
        for number, line in enumerate(rows, 1):
            if line.count(",") != commas:
                raise InputError(f"{path}, sample {number}: {line.count(',') + 1} values where {commas + 1} belong")
        count = len(rows)
    count = min(count, cfg.sample_rates[-1][1])
    if count < 1:
        raise InputError(f"{path}: there are no samples")
    return rows, count
