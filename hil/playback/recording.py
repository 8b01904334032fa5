"""A recording as frequency and per-unit voltage against time, whatever file it came from."""

import math
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

from grid_models.errors import InputError
from grid_models.site.schema import Site
from hil.playback import headings, waveform
from hil.playback.channels import Channel, Channels, Hints, Timeline, Values, listed
from hil.playback.comtrade_file import is_comtrade, read_comtrade
from hil.playback.csv_file import read_csv
from hil.playback.stamps import DATE_ORDERS

_HEALTHY_PU = 0.01
_SAME_LEVEL = 0.15
_UNUSED_PHASE = 0.2


@dataclass
class Recording:
    samples: int
    """As many as the file holds, with or without a value."""
    timeline: Timeline
    hz: Values
    voltage_pu: Values
    """Of the lowest phase. Like ``hz``, NaN where there is no value."""

    def clock(self, t_s: float) -> str | None:
        """What the recorder's clock showed, if the file tells."""
        start = self.timeline.start
        if start is None:
            return None
        text = (start + timedelta(seconds=round(t_s, 3))).isoformat(" ", "milliseconds")
        return text if self.timeline.dated else text.partition(" ")[2]


def read_recording(path: Path, site: Site, hints: Hints | None = None) -> Recording:
    """What had to be assumed is in ``timeline.notes``."""
    hints = _checked(hints or Hints())
    # Times and values that overflow are refused or left out further on.
    with np.errstate(over="ignore", invalid="ignore"):
        return _interpret(path, read_comtrade(path, hints) if is_comtrade(path) else read_csv(path, hints), site, hints)


def _interpret(path: Path, found: Channels, site: Site, hints: Hints) -> Recording:
    timeline, frequency, voltages = found.timeline, found.frequency, found.voltages
    if waves := [voltage for voltage in voltages if waveform.is_waveform(voltage.values)]:
        frequency, voltages = _from_waveforms(path, timeline, frequency, waves, site.nominal_hz)
    elif frequency is None:
        raise InputError(
            f"{path}: there is no frequency, and no waveform in {listed([v.name for v in voltages])} to measure it "
            "from; name its column with --frequency-column"
        )
    else:
        timeline.notes.append(f"Frequency is {listed([frequency.name])}.")
    hz = frequency.values / (1000 if "mhz" in headings.words(frequency.name) else 1)
    _check_nominal(path, frequency.name, hz, site)
    return Recording(found.samples, timeline, hz, _per_unit(voltages, hz, site, hints, timeline.notes))


def _checked(hints: Hints) -> Hints:
    if hints.time_unit not in (None, *headings.TIME_UNITS_S):
        raise InputError(f"--time-unit {hints.time_unit}: give one of {', '.join(headings.TIME_UNITS_S)}")
    if hints.date_order not in (None, *DATE_ORDERS):
        raise InputError(f"--date-order {hints.date_order}: give one of {', '.join(DATE_ORDERS)}")
    if hints.nominal_voltage is not None and not 0 < hints.nominal_voltage < math.inf:
        raise InputError(f"--nominal-voltage {hints.nominal_voltage:g}: give more than 0")
    return hints


def _from_waveforms(
    path: Path, timeline: Timeline, frequency: Channel | None, waves: list[Channel], nominal_hz: float
) -> tuple[Channel, list[Channel]]:
    names = listed([wave.name for wave in waves])
    t_s, hz, volts = waveform.measure(timeline.t_s, [wave.values for wave in waves], nominal_hz)
    if not len(t_s):
        raise InputError(
            f"{path}: the waveforms {names} are too short or too coarse to measure: that takes "
            f"{waveform.MIN_CYCLES} cycles at {waveform.MIN_SAMPLES_PER_CYCLE} samples a cycle"
        )
    if frequency is None:
        frequency = Channel(waves[0].name, hz)
        timeline.notes.append(f"Frequency and RMS voltage are measured from the waveforms {names}, over three cycles.")
    else:
        frequency = Channel(frequency.name, frequency.values[np.searchsorted(timeline.t_s, t_s)])
        timeline.notes.append(f"Frequency is {listed([frequency.name])}; RMS voltage is measured from waveforms.")
    timeline.t_s = t_s
    return frequency, [Channel(wave.name, rms) for wave, rms in zip(waves, volts, strict=True)]


def _check_nominal(path: Path, name: str, hz: Values, site: Site) -> None:
    readings = hz[(hz > 30) & (hz < 75)]
    if not len(readings):
        known = hz[np.isfinite(hz)]
        holds = f"its values are around {np.median(known):g}" if len(known) else "it has no values"
        raise InputError(f"{path}: {name!r:.60} holds no frequency in hertz: {holds}; see --frequency-column")
    # A collapse can take a 60 Hz system below 55 Hz, but the recording then shows it above that too.
    if (np.median(readings) > 55) if site.nominal_hz == 50 else (readings.max() < 55):
        raise InputError(
            f"{path}: this is a recording of a {110 - site.nominal_hz} Hz system (around {np.median(readings):.2f} "
            f"Hz), and site {site.name!r} runs at {site.nominal_hz} Hz"
        )


def _per_unit(voltages: list[Channel], hz: Values, site: Site, hints: Hints, notes: list[str]) -> Values:
    healthy = np.abs(hz / site.nominal_hz - 1) < _HEALTHY_PU
    voltages = [Channel(v.name, np.where(v.values >= 0, v.values, np.nan)) for v in voltages if (v.values >= 0).any()]
    if not voltages:
        notes.append("There is no voltage, so the bus counts as live throughout: a dead bus cannot be recognised.")
        return np.full(len(hz), np.nan)
    levels = [_level(voltage.values[healthy]) or _level(voltage.values) for voltage in voltages]
    used = [(v, level) for v, level in zip(voltages, levels, strict=True) if level >= _UNUSED_PHASE * max(levels)]
    bases = [_base(v, level, bool(_level(v.values[healthy])), site, hints) for v, level in used]
    names = ("the lowest of " if len(used) > 1 else "") + listed([voltage.name for voltage, _ in used])
    notes.append(f"Voltage is {names}, with {bases[0][0]:.5g} as 1 pu: {bases[0][1]}.")
    lowest: Values = np.fmin.reduce([v.values / base for (v, _), (base, _) in zip(used, bases, strict=True)])
    return lowest


def _level(values: Values) -> float:
    """The usual voltage while the bus is live, however long it is dead and whatever a few readings say."""
    values = values[values > 0]
    if not len(values):
        return 0.0
    top = np.quantile(values, 0.98, method="lower")
    return float(np.median(values[values >= top / 2]))


def _base(voltage: Channel, level: float, seen_healthy: bool, site: Site, hints: Hints) -> tuple[float, str]:
    if hints.nominal_voltage:
        return hints.nominal_voltage, "as given"
    words = headings.words(voltage.name)
    if "pu" in words or "%" in words:
        return 1.0 if "pu" in words else 100.0, "as its unit says"
    line = site.nominal_kv * (1 if "kv" in words else 1000)
    for base, kind in ((line / math.sqrt(3), "phase"), (line, "line")):
        if abs(level / base - 1) < _SAME_LEVEL or (not seen_healthy and level < base):
            return base, f"the site's {kind} voltage (--nominal-voltage)"
    return level, f"its usual level{' while frequency is normal' if seen_healthy else ''} (--nominal-voltage)"
