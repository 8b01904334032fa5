"""What a playback had to assume or leave out, and its verdict, in words."""

from collections.abc import Iterator
from typing import Any

from grid_models.site.schema import Site
from hil.playback.feed import BRIEF_S, Feed
from hil.playback.recording import Recording


def verdict(result: dict[str, Any]) -> str:
    """A plain "would not have tripped" is said only of a file that was understood from end to end."""
    if result["first_trip_s"] is not None:
        clock = f", at {result['first_trip_time']}" if result["first_trip_time"] else ""
        rest = " Some of the file could not be judged." if result["not_judged"] else ""
        return f"It would have tripped {result['first_trip_s']:,.2f} s into the recording{clock}.{rest}"
    if not result["valid_samples"]:
        return "Cannot tell: no reading was valid."
    if result["not_judged"]:
        return "Cannot tell for the whole file: nothing tripped in what was played, but some could not be judged."
    if any(alarm["alarm"] == "undervoltage" for alarm in result["alarms"]):
        return "It would not have tripped: low voltage blocked the controllers. Check the voltage that is assumed."
    return "It would not have tripped."


def not_judged(site: Site, recording: Recording, feed: Feed, blind_s: list[float]) -> Iterator[str]:
    """Each part of the file in which a trip could hide. ``blind_s`` are the times of the meter alarms."""
    yield from recording.timeline.doubts
    when = recording.when
    if feed.lone:
        t_s, hz = min(feed.lone, key=lambda reading: reading[1])
        yield (
            f"Lone low readings between normal ones are left out as glitches: {len(feed.lone)}, the lowest {hz:g} Hz "
            f"at {when(t_s)}. A real dip that short would look the same; only a faster recording can tell."
        )
    if len(unknown_s := feed.unknown_t_s):
        yield (
            f"There is no frequency, though the bus is not known to be dead, at {len(unknown_s):,} of the times "
            f"from {when(unknown_s[0])} to {when(unknown_s[-1])}."
        )
    if feed.holes:
        from_s, to_s = max(feed.holes, key=lambda hole: hole[1] - hole[0])
        yield f"Gaps with nothing to play: {len(feed.holes):,}, the longest {to_s - from_s:g} s from {when(from_s)}."
    if feed.implausible:
        yield f"Readings too far from {site.nominal_hz} Hz to be true do not count: {feed.implausible:,}."
    if not feed.valid:
        yield "No reading is valid. If the bus was live, see --nominal-voltage and --voltage-column."
    if blind_s:
        yield f"At times the controllers had no reading that they trusted, first at {when(blind_s[0])}."


def assumptions(site: Site, recording: Recording, feed: Feed, grid_connected: bool) -> Iterator[str]:
    yield from recording.timeline.notes
    when = recording.when
    if feed.slowest_s:
        yield (
            f"Samples are up to {feed.slowest_s:g} s apart and are joined by straight lines for the "
            f"{site.timing.poll_ms:g} ms polls, so a trip's time is known only to within that, and a shorter dip "
            "may not show."
        )
    if feed.briefly_unknown:
        yield f"Frequencies that are missing for at most {BRIEF_S:g} s at a time: {feed.briefly_unknown:,}."
    if len(feed.gaps_s):
        yield f"Gaps are played as a meter with no value: {len(feed.gaps_s)}, the longest {feed.gaps_s.max():g} s."
    if len(feed.dead_t_s):
        yield (
            f"Readings below {site.protection.undervoltage_pu:g} pu are of a dead bus and do not count: "
            f"{len(feed.dead_t_s)}, the first at {when(feed.dead_t_s[0])}."
        )
    if grid_connected:
        stages = site.protection.grid_stages
        yield f"The grid tie is closed, so only protection.grid_stages apply{'' if stages else ', and there are none'}."
    else:
        flag = " (see --grid-connected)" if any(bus.tie for bus in site.buses) else ""
        yield f"The site is an island{flag}, with the strategy {site.protection.strategy}."
    yield "It is armed, with every load on at its rating; radio and breakers work; every meter shows the recording."
    yield "There are no power readings, so the controllers go by frequency alone. The frozen-meter test is off."
    yield (
        "The loop is open: shedding does not lift the recorded frequency, so more goes than would on a real island. "
        f"Shed load is back once frequency has not been low for {site.restoration.hold_s:g} s."
    )
