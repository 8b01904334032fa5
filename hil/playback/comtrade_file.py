"""Reading a recording from COMTRADE files (IEEE C37.111): a .cfg with its .dat, or one .cff."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grid_models.errors import InputError
from grid_models.files.text_file import decode, read_bytes
from hil.playback.channels import MAX_BYTES, Channel, Channels, Hints, Timeline, Values
from hil.playback.columns import Column, choose
from hil.playback.comtrade_config import Analog, parse_config
from hil.playback.comtrade_data import read_samples, sample_times

SUFFIXES = (".cfg", ".dat", ".cff")
_MAX_CFG_BYTES = 2**20
_SECTION = re.compile(rb"--- *file type *: *(CFG|INF|HDR|DAT) *(\w*)[^\n]{0,80}\n", re.IGNORECASE)
# A smaller skew shifts a reading by less than any controller can tell, and leaves a waveform's frequency as it is.
_LEAST_SKEW_S = 1e-3


class _Parts(NamedTuple):
    cfg_path: Path
    cfg: bytes
    dat_path: Path
    dat: bytes
    first_line: int = 1
    format: str = ""
    """As the data section of a .cff names it."""


def is_comtrade(path: Path) -> bool:
    """Loggers also give the suffix .dat to plain tables."""
    suffix = path.suffix.lower()
    return suffix in SUFFIXES and (suffix != ".dat" or _beside(path, ".cfg").exists())


def read_comtrade(path: Path, hints: Hints, with_power: bool = False) -> Channels:
    if hints.series:
        raise InputError(
            f"{path}: --series is for CSV files; choose channels with --frequency-column or --voltage-column"
        )
    parts = _one_file(path) if path.suffix.lower() == ".cff" else _pair(path)
    text = decode(parts.cfg, parts.cfg_path, hints.encoding, "latin-1")
    config = parse_config(parts.cfg_path, text, hints.date_order, parts.first_line)
    if parts.format and (parts.format == "ASCII") != (config.format == "ASCII"):
        raise InputError(f"{path}: its configuration says {config.format}, and its data section {parts.format:.20}")
    columns = [
        Column(f"{each.name} ({each.unit})" if each.unit else each.name, each.unit, each.phase, each.circuit)
        for each in config.analogs
    ]
    choice = choose(parts.cfg_path, columns, hints, with_power)
    samples = read_samples(parts.dat_path, parts.dat, config, choice.all)
    timeline = sample_times(parts.dat_path, samples, config, hints.time_unit)
    channels = {n: _channel(columns[n].name, config.analogs[n], samples.stored[n], timeline) for n in choice.all}
    found = choice.channels(len(timeline.t_s), timeline, channels)
    found.line_hz = config.line_hz
    return found


def _channel(name: str, analog: Analog, stored: Values, timeline: Timeline) -> Channel:
    # Recorders often state this range wrongly, so it is no ground for dropping a value.
    if analog.least < analog.most and (outside := ((stored < analog.least) | (stored > analog.most)).sum()):
        timeline.notes.append(f"Values of {name!r:.60} outside its stated range are taken as they are: {outside:,}.")
    values = stored * analog.gain + analog.offset
    values[~np.isfinite(values)] = np.nan
    if abs(analog.skew_s) >= _LEAST_SKEW_S:
        values = np.interp(timeline.t_s, timeline.t_s + analog.skew_s, values)
    if not (analog.primary > 0 and analog.secondary > 0):
        return Channel(name, values)
    # A secondary of 1 makes the pair a bare ratio, and no rating.
    rated = analog.primary if analog.secondary != 1 else None
    return Channel(name, values, analog.primary / analog.secondary if analog.is_secondary else 1.0, rated)


def _beside(path: Path, suffix: str) -> Path:
    """Files from Windows come with their names in any case."""
    wanted = path.with_suffix(suffix)
    if wanted.exists() or not path.parent.is_dir():
        return wanted
    return next((other for other in path.parent.iterdir() if other.name.lower() == wanted.name.lower()), wanted)


def _pair(path: Path) -> _Parts:
    cfg_path, dat_path = (path if path.suffix.lower() == end else _beside(path, end) for end in (".cfg", ".dat"))
    return _Parts(cfg_path, read_bytes(cfg_path, _MAX_CFG_BYTES), dat_path, read_bytes(dat_path, MAX_BYTES))


def _one_file(path: Path) -> _Parts:
    data = read_bytes(path, MAX_BYTES)
    if b"\x00" in data[:8]:
        data = decode(data, path).encode()
    before, *pieces = _SECTION.split(data, maxsplit=4)
    kinds = [kind.decode().upper() for kind in pieces[::3]]
    for kind in ("CFG", "DAT"):
        if kinds.count(kind) != 1:
            how_many = "more than one" if kind in kinds else "no"
            raise InputError(f"{path}: there is {how_many} section '--- file type: {kind} ---'")
    cfg, dat = (3 * kinds.index(kind) for kind in ("CFG", "DAT"))
    if len(pieces[cfg + 2]) > _MAX_CFG_BYTES:
        raise InputError(f"{path}: its configuration is larger than the limit of {_MAX_CFG_BYTES // 2**20} MiB")
    first_line = b"".join([before, *pieces[:cfg]]).count(b"\n") + kinds.index("CFG") + 2
    return _Parts(path, pieces[cfg + 2], path, pieces[dat + 2], first_line, pieces[dat + 1].decode().upper())
