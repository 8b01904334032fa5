"""A recording as frequency and per-unit voltage against time, whatever file it came from."""

import math
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from grid_models.errors import InputError
from grid_models.site.schema import Site
from hil.playback import headings, hertz, waveform
from hil.playback.channels import Channel, Channels, Hints, Timeline, Values
from hil.playback.columns import listed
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
    length_s: float = 0.0
    """Of the file, if that goes on after the timeline's last value."""

    @property
    def duration_s(self) -> float:
        return max(self.length_s, float(self.timeline.t_s[-1]))

    def when(self, t_s: float) -> str:
        return self.clock(t_s) or f"{t_s:.3f} s"

    def clock(self, t_s: float) -> str | None:
        """What the recorder's clock showed, if the file tells."""
        start = self.timeline.start
        if start is None:
            return None
        text = (start + timedelta(seconds=round(t_s, 3))).isoformat(" ", "milliseconds")
        return text if self.timeline.dated else text.partition(" ")[2]


@dataclass
class PowerRecording:
    """How one source answered. Every sample has both values."""

    t_s: Values
    """From the file's first sample, rising, and not always evenly spaced."""
    hz: Values
    kw: Values
    """Primary, with the file's own sign."""
    notes: list[str]
    """What was assumed or left out, in sentences."""


def read_recording(path: Path, site: Site, hints: Hints | None = None) -> Recording:
    """What had to be assumed is in ``timeline.notes``, and what was left out in ``timeline.doubts``."""
    return _read(path, site, _checked(hints or Hints()), with_power=False)[0]


def read_power_recording(path: Path, site: Site, hints: Hints | None = None) -> PowerRecording:
    """Frequency and one source's active power. ``hints.power_column`` may list phases, which are added."""
    hints = _checked(hints or Hints())
    recording, powers = _read(path, site, hints, with_power=True)
    kw = np.zeros(len(recording.hz))
    for power in powers:
        unit = (hints.power_unit or headings.power_unit(power.name) or "").lower()
        if unit not in headings.POWER_UNITS_KW:
            raise InputError(f"{path}: the unit of {power.name!r:.60} is not known; give --power-unit W, kW or MW")
        kw += power.values * power.ratio * headings.POWER_UNITS_KW[unit]
    timeline, names = recording.timeline, listed([power.name for power in powers])
    dead = recording.voltage_pu < site.protection.undervoltage_pu
    kept = np.isfinite(kw) & hertz.plausible(recording.hz, site.nominal_hz) & ~dead
    if not kept.any():
        raise InputError(f"{path}: no sample has both a valid frequency and a value in {names}")
    notes = [*timeline.notes, f"Power is {'the sum of ' * (len(powers) > 1)}{names}.", *timeline.doubts]
    if not kept.all():
        notes.append(f"Samples that lack a valid frequency or a power are left out: {(~kept).sum():,}.")
    return PowerRecording(timeline.t_s[kept], recording.hz[kept], kw[kept], notes)


def _read(path: Path, site: Site, hints: Hints, with_power: bool) -> tuple[Recording, list[Channel]]:
    # Times and values that overflow are refused or left out further on.
    with np.errstate(over="ignore", invalid="ignore"):
        found = (read_comtrade if is_comtrade(path) else read_csv)(path, hints, with_power)
        timeline, length_s, unit = found.timeline, float(found.timeline.t_s[-1]), hints.frequency_unit
        if found.frequency:
            timeline.notes.append(f"Frequency is {listed([found.frequency.name])}.")
        if waves := [voltage for voltage in found.voltages if waveform.is_waveform(voltage.values)]:
            unit = unit if found.frequency else "hz"
            found = _from_waveforms(path, found, waves, site.nominal_hz)
        if found.frequency is None:
            raise InputError(
                f"{path}: there is no frequency, and no waveform in {listed([v.name for v in found.voltages])} to "
                "measure it from; name its column with --frequency-column"
            )
        hz = hertz.in_hertz(found.frequency, unit, site.nominal_hz, timeline.notes)
        voltage_pu = _per_unit(found.voltages, hz, site, hints, timeline.notes)
        hertz.check_system(path, hz, found.line_hz, site, timeline.notes)
        live = ~(voltage_pu < site.protection.undervoltage_pu)
        hertz.check_meaning(path, found.frequency.name, hz, live, site.nominal_hz, trusted=unit is not None)
    return Recording(found.samples, timeline, hz, voltage_pu, length_s), found.powers


def _checked(hints: Hints) -> Hints:
    if hints.time_unit not in (None, *headings.TIME_UNITS_S):
        raise InputError(f"--time-unit {hints.time_unit}: give one of {', '.join(headings.TIME_UNITS_S)}")
    if hints.frequency_unit not in (None, *hertz.UNITS):
        raise InputError(f"--frequency-unit {hints.frequency_unit}: give one of {', '.join(hertz.UNITS)}")
    if hints.date_order not in (None, *DATE_ORDERS):
        raise InputError(f"--date-order {hints.date_order}: give one of {', '.join(DATE_ORDERS)}")
    if hints.nominal_voltage is not None and not 0 < hints.nominal_voltage < math.inf:
        raise InputError(f"--nominal-voltage {hints.nominal_voltage:g}: give more than 0")
    return hints


def _from_waveforms(path: Path, found: Channels, waves: list[Channel], nominal_hz: float) -> Channels:
    """The channels at the times of the measurements, to which the timeline is moved."""
    timeline, frequency, names = found.timeline, found.frequency, listed([wave.name for wave in waves])
    sampled_s = timeline.t_s
    t_s, hz, volts = waveform.measure(sampled_s, [wave.values for wave in waves], nominal_hz)
    takes = f"that takes {waveform.MIN_CYCLES} cycles at {waveform.MIN_SAMPLES_PER_CYCLE} samples a cycle"
    if not len(t_s):
        raise InputError(f"{path}: the waveforms {names} are too short or too coarse to measure: {takes}")
    coarse = np.ones(len(sampled_s), bool)
    for part in waveform.measurable(sampled_s, nominal_hz):
        coarse[part] = False
    rest_s = sampled_s[coarse]
    rest = f"{len(rest_s):,} samples, between {rest_s[0]:.3f} s and {rest_s[-1]:.3f} s," if len(rest_s) else ""
    if frequency is None:
        timeline.notes.append(f"Frequency and RMS voltage are measured from the waveforms {names}, over three cycles.")
        if rest:
            timeline.doubts.append(f"{rest} are not played, as no frequency can be measured from them: {takes}.")
        frequency = Channel(waves[0].name, hz)
    else:
        timeline.notes.append(f"RMS voltage is measured from the waveforms {names}.")
        if rest:
            timeline.notes.append(f"{rest} are too coarse for that, so the last voltage measured holds for them.")
        order = np.argsort(np.r_[t_s, rest_s])
        t_s = np.r_[t_s, rest_s][order]
        volts = [np.r_[rms, np.full(len(rest_s), np.nan)][order] for rms in volts]
        frequency = replace(frequency, values=frequency.values[np.searchsorted(sampled_s, t_s)])
    timeline.t_s = t_s
    return replace(
        found,
        frequency=frequency,
        voltages=[replace(wave, values=rms) for wave, rms in zip(waves, volts, strict=True)],
        powers=[replace(power, values=power.values[np.searchsorted(sampled_s, t_s)]) for power in found.powers],
    )


def _per_unit(voltages: list[Channel], hz: Values, site: Site, hints: Hints, notes: list[str]) -> Values:
    healthy = np.abs(hz / site.nominal_hz - 1) < _HEALTHY_PU
    voltages = [replace(v, values=np.where(v.values >= 0, v.values, np.nan)) for v in voltages if (v.values >= 0).any()]
    if not voltages:
        notes.append("There is no voltage, so the bus counts as live throughout: a dead bus cannot be recognised.")
        return np.full(len(hz), np.nan)
    levels = [_level(voltage.values[healthy]) or _level(voltage.values) for voltage in voltages]
    used = [(v, level) for v, level in zip(voltages, levels, strict=True) if level >= _UNUSED_PHASE * max(levels)]
    bases = [_base(v, level, bool(_level(v.values[healthy])), site, hints) for v, level in used]
    names = ("the lowest of " if len(used) > 1 else "") + listed([voltage.name for voltage, _ in used])
    notes.append(f"Voltage is {names}, with {bases[0][0]:.5g} as 1 pu: {bases[0][1]}.")
    if unused := [v.name for v, level in zip(voltages, levels, strict=True) if level < _UNUSED_PHASE * max(levels)]:
        notes.append(f"Taken as not connected, since they read next to nothing: {listed(unused)}.")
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
    """One per unit in the channel's own values, which may be secondary ones, and where it comes from."""
    if given := hints.nominal_voltage:
        # A transformer's ratio is large enough to tell on which of its sides the user's figure is.
        return min(given, given / voltage.ratio, key=lambda base: abs(math.log((level or given) / base))), "as given"
    words = headings.words(voltage.name)
    if "pu" in words or "%" in words:
        return 1.0 if "pu" in words else 100.0, "as its unit says"
    per_kv = 1 if "kv" in words else 1e6 if voltage.name.endswith(("(mV)", "[mV]")) else 1000
    line = site.nominal_kv * per_kv / voltage.ratio
    bases = {"the site's phase voltage": line / math.sqrt(3), "the site's line voltage": line}
    if voltage.rated:
        rated = voltage.rated / voltage.ratio
        bases |= {"its transformer's phase voltage": rated / math.sqrt(3), "its transformer's rating": rated}
    near = [kind for kind, base in bases.items() if abs(level / base - 1) < _SAME_LEVEL]
    if not near and not seen_healthy:
        near = [kind for kind, base in bases.items() if level < base]
    if near:
        return bases[near[0]], f"{near[0]} (--nominal-voltage)"
    return level, f"its usual level{' while frequency is normal' if seen_healthy else ''} (--nominal-voltage)"
