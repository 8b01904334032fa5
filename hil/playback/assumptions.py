"""What a playback had to assume, in words."""

from collections.abc import Iterator

from grid_models.site.schema import Site
from hil.playback.feed import Feed
from hil.playback.recording import Recording


def assumptions(site: Site, recording: Recording, feed: Feed, grid_connected: bool) -> Iterator[str]:
    def when(t_s: float) -> str:
        return recording.clock(t_s) or f"{t_s:.3f} s"

    poll_ms = site.timing.poll_ms
    if feed.slow:
        yield (
            f"Samples are {feed.step_s:g} s apart and are joined by straight lines for the {poll_ms:g} ms polls, "
            f"so a trip's time is known only to within {feed.step_s:g} s."
        )
    if feed.lone:
        t_s, hz = min(feed.lone, key=lambda reading: reading[1])
        yield (
            f"Lone low readings between normal ones are left out as glitches: {len(feed.lone)}, the lowest {hz:g} Hz "
            f"at {when(t_s)}. A real dip that short would look the same; only a faster recording can tell."
        )
    if len(feed.gaps_s):
        yield f"Gaps are played as a meter with no value: {len(feed.gaps_s)}, the longest {feed.gaps_s.max():g} s."
    if feed.implausible:
        yield f"Readings too far from {site.nominal_hz} Hz to be true do not count: {feed.implausible}."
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
