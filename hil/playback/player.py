"""Plays each disturbance of a recording to the controllers, and skips the quiet between them."""

import math
from collections.abc import Callable
from typing import Any

from controller.core.operate.alarms import LATCHED
from controller.core.plan import plan_of
from controller.messages import Memory, Record
from controller.plugins.runner import require_strategy
from grid_models.errors import InputError
from grid_models.site.schema import Site
from grid_models.site.site_file import changed
from hil.playback.assumptions import assumptions, not_judged, verdict
from hil.playback.feed import Feed
from hil.playback.played_site import Bench
from hil.playback.recording import Recording

_STRIDE_S = 0.5
_SETTLE_S = 2.0
_HISTORY_SAMPLES = 40
# Long enough for the agents to end an event on a bus that died just after the last trip.
_AFTER_LAST_LOAD_S = 15.0


def play(
    site: Site,
    recording: Recording,
    grid_connected: bool = False,
    progress: Callable[[float], None] = lambda t_s: None,
    skip: bool = True,
) -> dict[str, Any]:
    """The result as plain JSON. ``progress`` is told how far into the recording the controllers are."""
    if grid_connected and not any(bus.tie for bus in site.buses):
        raise InputError(f"--grid-connected: site {site.name!r} has no bus with tie = true")
    require_strategy(site.protection.strategy)
    site = changed(site, {"mode": "armed", "timing.frozen_ms": 0, "restoration.automatic": False})
    feed = Feed(recording, site)
    player = _Player(site, feed, grid_connected, progress)
    player.run(skip)
    records = [(round(t_s, 3), bus, record) for t_s, bus, record in player.records if t_s >= 0]

    def entries(kind: str, *keys: str) -> list[dict[str, Any]]:
        return [
            {"t_s": t_s, "time": recording.clock(t_s), "bus": bus, "text": record.text}
            | {key: record.data[key] for key in keys}
            for t_s, bus, record in records
            if record.kind == kind
        ]

    trips = entries("trip", "kw", "rule", "loads", "frequency_hz")
    # The latched alarms only repeat what the trips and the lowest frequency say.
    alarms = [alarm for alarm in entries("alarm", "alarm") if alarm["alarm"] not in LATCHED]
    doubts = list(not_judged(site, recording, feed, [alarm["t_s"] for alarm in alarms if alarm["alarm"] == "meter"]))
    result = {
        "samples": recording.samples,
        "min_hz": feed.min_hz and round(feed.min_hz, 4),
        "shed_kw": round(sum(player.most_by_grade_kw), 6),
        "first_trip_s": trips[0]["t_s"] if trips else None,
        "first_trip_time": trips[0]["time"] if trips else None,
        "shed_by_grade_kw": player.most_by_grade_kw,
        "valid_samples": feed.valid,
        "lone_readings": len(feed.lone),
        "start": recording.clock(0),
        "duration_s": round(recording.duration_s, 3),
        "recorder_trigger_s": recording.timeline.trigger_s,
        "played_s": round(player.played_s, 3),
        "events": entries("event-start"),
        "trips": trips,
        "alarms": alarms,
        "not_judged": doubts,
        "assumptions": [*doubts, *assumptions(site, recording, feed, grid_connected)],
    }
    return result | {"verdict": verdict(result)}


class _Player:
    def __init__(self, site: Site, feed: Feed, grid: bool, progress: Callable[[float], None]) -> None:
        self.records: list[tuple[float, str, Record]] = []
        self.most_by_grade_kw = [0.0] * site.grades
        self.played_s = 0.0
        self._site, self._feed, self._grid, self._progress = site, feed, grid, progress
        plan, timing = plan_of(site), site.timing
        self._sheddable = sum(plan.sheddable(load) for bus in site.buses for load in bus.blocks)
        interval_s = max(timing.poll_ms, timing.meter_refresh_ms) / 1000
        # Time for the agents to find each other, and to fill their history of frequency.
        self._lead_s = _SETTLE_S + 2 * plan.diameter * plan.frame_s + _HISTORY_SAMPLES * interval_s
        self._lag_s = timing.meter_delay_ms / 1000 + 2 * interval_s

    def run(self, skip: bool) -> None:
        feed, hold_s = self._feed, self._site.restoration.hold_s
        memories: list[Memory] | None = None
        low_s = feed.next_low(0) if skip else 0.0
        while low_s is not None:
            with Bench(self._site, feed, math.floor(low_s - self._lead_s), self._grid, memories) as bench:
                t_s = self._disturbance(bench, low_s, skip)
            self.records += bench.records
            memories = bench.memories
            self._count(memories)
            while (low_s := feed.next_low(t_s)) is not None:
                if low_s - feed.last_low(t_s) >= hold_s and not feed.stuck(t_s):
                    memories = None
                if memories is None or not self._exhausted(memories):
                    break
                t_s = float(feed.low_to_s[feed.low_to_s.searchsorted(low_s)]) + 1e-6

    def _disturbance(self, bench: Bench, t_s: float, skip: bool) -> float:
        """Play from a low reading until the agents are at rest or can do no more, and give that time."""
        feed, from_s, end_s = self._feed, t_s, float(self._feed.t_s[-1]) + self._lag_s
        able_s = t_s
        while t_s < end_s:
            t_s = min(t_s + _STRIDE_S, end_s)
            bench.run_until(t_s)
            self._progress(t_s)
            able_s = able_s if self._exhausted(bench.memories) else t_s
            low_s = feed.next_low(t_s - self._lag_s - _STRIDE_S)
            quiet = low_s is None or low_s - t_s > self._lead_s + 1
            if skip and (t_s - able_s > _AFTER_LAST_LOAD_S or (quiet and (not bench.in_event or feed.stuck(t_s)))):
                break
        self.played_s += t_s - from_s
        return t_s

    def _exhausted(self, memories: list[Memory]) -> bool:
        return sum(len(memory.opened) for memory in memories) == self._sheddable

    def _count(self, memories: list[Memory]) -> None:
        by_grade_kw = [0.0] * self._site.grades
        for bus, memory in zip(self._site.buses, memories, strict=True):
            for load in bus.blocks:
                by_grade_kw[load.grade - 1] += load.kw if load.name in memory.opened else 0
        self.most_by_grade_kw = max(self.most_by_grade_kw, [round(kw, 6) for kw in by_grade_kw], key=sum)
