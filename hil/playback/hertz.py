"""Turning a column into hertz, and refusing one that is no frequency of the site's system."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from grid_models.errors import InputError
from grid_models.site.schema import Site
from hil.playback import headings
from hil.playback.channels import Channel, Values

UNITS = ("hz", "mhz", "pu", "percent", "hz-deviation", "mhz-deviation")
PLAUSIBLE_PU = 0.2
# A running system is this near its nominal frequency for a good share of any recording but that of a collapse.
_NEAR_PU = 0.02
_NEAR_SHARE = 0.25
# A disturbed one is in this band nearly always, and does not leap about in it.
_DISTURBED_PU = (0.8, 1.1)
_DISTURBED_SHARE = 0.9
_LEAP_HZ = 1.0
_ENOUGH_STEPS = 20
# A collapse starts this near nominal, and never comes back by more than this.
_COLLAPSE_PU = 0.05
# A meter has a mark or two for no value, such as 65535 and -999, which say nothing of the unit.
_MARKS = 2


def plausible(hz: Values, nominal_hz: float) -> NDArray[np.bool_]:
    return np.abs(hz - nominal_hz) < PLAUSIBLE_PU * nominal_hz


def in_hertz(channel: Channel, unit: str | None, nominal_hz: float, notes: list[str]) -> Values:
    """``unit`` is one of ``UNITS``; without it the heading tells."""
    if unit is None:
        words = headings.words(channel.name)
        unit = next((name for word, name in (("mhz", "mhz"), ("pu", "pu"), ("%", "percent")) if word in words), "hz")
        if headings.is_deviation(channel.name) and unit in words and unit in ("hz", "mhz"):
            unit += "-deviation"
    if unit not in ("hz", "mhz"):
        notes.append(f"Its unit is taken as {unit}, of {nominal_hz:g} Hz (--frequency-unit).")
    per_hz = {"hz": 1, "mhz": 1000, "pu": 1 / nominal_hz, "percent": 100 / nominal_hz}[unit.partition("-")[0]]
    return channel.values / per_hz + (nominal_hz if unit.endswith("deviation") else 0)


def check_system(path: Path, hz: Values, line_hz: float | None, site: Site, notes: list[str]) -> None:
    """Refuse a recording of another system. ``line_hz`` is the nominal frequency that the file states."""
    other_hz, readings = 110 - site.nominal_hz, hz[hz > 1]
    # A collapse can take a 60 Hz system down to 50 Hz, but the recording then shows it above that too.
    fell = site.nominal_hz > other_hz and _share_near(readings, site.nominal_hz, _COLLAPSE_PU) > 0
    system_hz = float(other_hz) if _share_near(readings, other_hz, _COLLAPSE_PU) > 0.5 and not fell else None
    if line_hz and abs(line_hz / site.nominal_hz - 1) > _COLLAPSE_PU:
        if _share_near(readings[:_ENOUGH_STEPS], site.nominal_hz, _NEAR_PU) > 0.5:
            notes.append(f"The file states a {line_hz:g} Hz system, but its readings start at {site.nominal_hz} Hz.")
        else:
            system_hz = line_hz
    if system_hz:
        raise InputError(
            f"{path}: this is a recording of a {system_hz:g} Hz system, and site {site.name!r} runs at "
            f"{site.nominal_hz} Hz"
        )


def check_meaning(path: Path, name: str, hz: Values, live: NDArray[np.bool_], nominal_hz: float, trusted: bool) -> None:
    """Refuse values that only now and then fall where a frequency would, unless their unit is ``trusted``."""
    known = hz[np.isfinite(hz)]
    if not len(known):
        raise InputError(f"{path}: {name!r:.60} holds no frequency in hertz: it has no values; see --frequency-column")
    some = ((known > 0.6 * nominal_hz) & (known < 1.25 * nominal_hz)).any()
    if some and (trusted or _behaves(hz[np.isfinite(hz) & live], nominal_hz)):
        return
    raise InputError(
        f"{path}: {name!r:.60} holds no frequency in hertz: its values are around {np.median(known):g}, from "
        f"{known.min():g} to {known.max():g}. If they are a deviation from {nominal_hz:g} Hz or in another unit, give "
        f"--frequency-unit ({', '.join(UNITS)}); otherwise see --frequency-column"
    )


def _behaves(hz: Values, nominal_hz: float) -> bool:
    hz = hz[np.abs(hz) > 1]  # A meter shows nought when it has nothing to measure.
    odd, counts = np.unique(hz[~plausible(hz, nominal_hz)], return_counts=True)
    hz = hz[~np.isin(hz, odd[np.argsort(counts)[-_MARKS:]])]
    if not len(hz):
        return True
    if (hz < 0).mean() > 1 - _DISTURBED_SHARE:
        return False
    if len(hz) > _ENOUGH_STEPS and np.median(np.abs(np.diff(hz))) > _LEAP_HZ:
        return False
    low, high = (share * nominal_hz for share in _DISTURBED_PU)
    collapse = hz[0] / nominal_hz > 1 - _COLLAPSE_PU and hz.max() < high
    return bool(
        _share_near(hz, nominal_hz, _NEAR_PU) >= _NEAR_SHARE
        or ((hz > low) & (hz < high)).mean() >= _DISTURBED_SHARE
        or (collapse and (hz - np.minimum.accumulate(hz)).max() < _COLLAPSE_PU * nominal_hz)
    )


def _share_near(hz: Values, centre_hz: float, within_pu: float) -> float:
    return float((np.abs(hz / centre_hz - 1) < within_pu).mean()) if len(hz) else 0.0
