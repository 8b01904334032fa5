"""One source's frequency and power through a journalled event."""

from pathlib import Path

import numpy as np

from controller.journal.history import Excerpt, Series, choose_event, find_events, read_excerpt
from controller.journal.reader import read_timeline, utc_text
from grid_models.errors import InputError
from grid_models.site import signals
from hil.playback import PowerRecording, hertz

_BEFORE_MS = 5000
# Restoration comes later than this, and in steps that are too small to learn from.
_LONGEST_MS = 45_000


def read_event(run: Path, generator: str, event_number: int | None = None) -> PowerRecording:
    """Each row has one of the two values, and NaN for the other, since they may come from different meters."""
    problems: list[str] = []
    event = choose_event(run, find_events(read_timeline(run, problems)), event_number)
    if event is None:
        raise InputError(f"{run}: its journals hold no event, so no step to learn from")
    excerpt = read_excerpt(run, event.start_ms - _BEFORE_MS, event.start_ms + _LONGEST_MS, problems)
    site = excerpt.site
    bus = next((bus for bus in site.buses if generator in (each.name for each in bus.generators)), None)
    if bus is None:
        raise InputError(f"{run}: its site, {site.name!r}, had no generator {generator!r}")
    if bus.name not in excerpt.readings:
        raise InputError(f"{run}: it lacks the journal of bus {bus.name!r}, where generator {generator!r} is")
    readings = excerpt.readings[bus.name]
    wanted = (signals.FREQUENCY, signals.generator_power(generator), signals.VOLTAGE)
    hz, kw, volts = (_known(readings.get(signal, [])) for signal in wanted)
    for signal, series in zip(wanted, (hz, kw), strict=False):
        if not len(series):
            raise InputError(f"{run}: bus {bus.name!r} has no readings of {signal} in event {event.number}")
    valid = hertz.plausible(hz[:, 1], site.nominal_hz)
    if len(volts):  # A meter on a dead bus goes on reporting something.
        valid &= np.interp(hz[:, 0], *volts.T) >= site.protection.undervoltage_pu * site.nominal_v(bus)
    rows = np.r_[np.insert(hz[valid], 2, np.nan, axis=1), np.insert(kw, 1, np.nan, axis=1)]
    rows = rows[rows[:, 0] < _alone_until_ms(excerpt, bus.name, generator, event.start_ms)]
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    notes = [f"Event {event.number} at bus {bus.name!r}; times are from {utc_text(event.start_ms)}."]
    return PowerRecording(
        (rows[:, 0] - event.start_ms) / 1000, rows[:, 1], rows[:, 2], [*notes, *dict.fromkeys(problems)]
    )


def _known(series: Series) -> np.ndarray:
    return np.array(sorted((utc_ms, value) for utc_ms, value in series if value is not None), float).reshape(-1, 2)


def _alone_until_ms(excerpt: Excerpt, bus: str, generator: str, start_ms: float) -> float:
    """When the grid came back, or the source's own breaker opened."""
    changes = [(readings.get(signals.TIE_STATUS, []), 1.0) for readings in excerpt.readings.values()]
    changes.append((excerpt.readings[bus].get(signals.generator_status(generator), []), 0.0))
    return min(
        (ms for series, end in changes for ms, value in series if value == end and ms > start_ms), default=np.inf
    )
