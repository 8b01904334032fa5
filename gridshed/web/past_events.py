"""Past events of a whole site, put together from what each daemon reads from its journal."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any, TypedDict

from controller.journal.history import Event
from controller.services.past import WAIT_S
from gridshed.remote.client import Daemon, DaemonError, each
from gridshed.web.watch import Line

_SAME_EVENT_MS = 2000
_FRESH_S = 2.0
# Several daemons may share one PC, where each answer takes a process.
_AT_ONCE = 8


class Listed(TypedDict):
    start_utc_ms: int
    end_utc_ms: int
    text: str
    trips: int
    tripped_kw: float


class _Listing(TypedDict):
    events: list[Listed]


class _Frames(TypedDict):
    step_ms: int
    frames: list[tuple[int, dict[str, Any]]]
    frequency: list[tuple[int, float | None]]
    records: list[Line]
    problems: list[str]


def merge(events: list[Listed]) -> list[dict[str, Any]]:
    """The buses' accounts of one disturbance become one, with the span of time to show. The latest comes first."""
    merged: list[Listed] = []
    for event in sorted(events, key=lambda event: event["start_utc_ms"]):
        if merged and event["start_utc_ms"] <= merged[-1]["end_utc_ms"] + _SAME_EVENT_MS:
            last = merged[-1]
            last["end_utc_ms"] = max(last["end_utc_ms"], event["end_utc_ms"])
            last["trips"] += event["trips"]
            last["tripped_kw"] += event["tripped_kw"]
        else:
            merged.append(event.copy())
    return [{**e, "window_ms": Event(e["start_utc_ms"], e["end_utc_ms"]).window_ms} for e in reversed(merged)]


class SitePast:
    def __init__(self, daemons: Mapping[str, Daemon]) -> None:
        self._daemons = daemons
        self._turn = asyncio.Lock()
        self._listed: tuple[float, dict[str, Any]] | None = None

    async def events(self) -> dict[str, Any]:
        asked_t = time.monotonic()
        async with self._turn:
            if self._listed is None or self._listed[0] < asked_t - _FRESH_S:
                found, problems = await self._gather("/internal/events", _Listing)
                events = merge([event for listing in found.values() for event in listing["events"]])
                self._listed = (asked_t, {"events": events, "problems": problems})
            return self._listed[1]

    async def frames(self, since_ms: int, until_ms: int) -> dict[str, Any]:
        async with self._turn:
            found, problems = await self._gather(f"/internal/frames?since_ms={since_ms}&until_ms={until_ms}", _Frames)
        problems += [f"Bus {name}: {text}." for name, frames in found.items() for text in frames["problems"]]
        return {"buses": found, "problems": problems}

    async def _gather(self, path: str, kind: type[Any]) -> tuple[dict[str, Any], list[str]]:
        async def ask(daemon: Daemon) -> Any:
            await daemon.status()  # Finds a silent daemon, or the wrong one, without the long wait.
            return await daemon.get(path, kind, WAIT_S + 5)

        answers = dict(zip(self._daemons, await each(self._daemons.values(), ask, _AT_ONCE), strict=True))
        failed = {name: answer for name, answer in answers.items() if isinstance(answer, DaemonError)}
        found = {name: answer for name, answer in answers.items() if name not in failed}
        return found, [f"Bus {name} is missing: {error}." for name, error in failed.items()]
