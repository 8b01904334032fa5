"""Keeps the latest word from every daemon, so that any number of browsers cost the daemons no more than one."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypedDict

from controller.bus_status import Status
from controller.services.page_status import LoadRow, load_list, page_status
from gridshed.remote.client import Daemon, DaemonError
from gridshed.remote.overview import losses

TREND_S = 600
_FASTEST_S = 0.25
_POLLS_PER_S = 120
_RECORDS_EVERY_S = 10.0
_RECORDS_KEPT = 100
_LOADS_NAMED = 30
# A change in any of these comes with a record.
_NEWS = ("mode", "state", "grid", "alarms", "breakers")


class Line(TypedDict):
    utc_s: float
    kind: str
    text: str


class _Records(TypedDict):
    records: list[Line]


class _Bus:
    def __init__(self) -> None:
        self.status: dict[str, Any] = {}
        self.whole: Status | None = None
        self.loads: list[LoadRow] = []
        self.heard_t = self.records_t = -math.inf
        self.error: str | None = "not asked yet"
        self.records: list[Line] = []


class Watch:
    """Each daemon is polled on its own, so one that is silent delays no other."""

    def __init__(self, daemons: Mapping[str, Daemon]) -> None:
        self.period_s = max(_FASTEST_S, len(daemons) / _POLLS_PER_S)
        self.stale_s = max(2.0, 2.5 * self.period_s)
        self._daemons = daemons
        self._buses = {name: _Bus() for name in daemons}
        self._samples: list[float] = []
        self._trend: deque[tuple[float, float | None, float | None]] = deque(maxlen=round(TREND_S / _FASTEST_S))
        self._tasks = [
            asyncio.create_task(self._follow(daemon, self.period_s * n / len(daemons)))
            for n, daemon in enumerate(daemons.values())
        ]
        self._tasks.append(asyncio.create_task(self._sample()))

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        for daemon in self._daemons.values():
            daemon.close()

    def expect_records(self, name: str) -> None:
        self._buses[name].records_t = -math.inf

    def state(self, selected: str | None, after_ms: int) -> dict[str, Any]:
        """Times are on this machine's monotonic clock, in ms, so a clock step moves nothing."""
        now = time.monotonic()
        lines: list[dict[str, Any]] = [
            {**line, "bus": name} for name, bus in self._buses.items() for line in bus.records
        ]
        chosen = self._buses.get(selected or "")
        fresh = {name: bus.whole for name, bus in self._buses.items() if bus.whole and now - bus.heard_t < self.stale_s}
        return {
            "now_ms": round(now * 1000),
            "utc_ms": round(time.time() * 1000),
            "buses": {name: self._shown(bus, now - bus.heard_t) for name, bus in self._buses.items()},
            "load_list": chosen.loads if chosen else [],
            "losses": [asdict(loss) | {"loads": loss.words(_LOADS_NAMED)} for loss in losses(fresh)],
            "unanswered": sum("contingencies" not in fresh.get(name, ()) for name in self._buses),
            "trend": [sample for sample in self._trend if sample[0] > after_ms],
            "records": sorted(lines, key=lambda line: line["utc_s"])[-_RECORDS_KEPT:],
        }

    def _shown(self, bus: _Bus, age_s: float) -> dict[str, Any]:
        stale = None if age_s < self.stale_s else bus.error or "it is slow to answer"
        return bus.status | {"stale": stale, "age_s": round(age_s, 1) if bus.status else None}

    async def _follow(self, daemon: Daemon, delay_s: float) -> None:
        bus = self._buses[daemon.name]
        while True:
            await asyncio.sleep(delay_s)
            asked_t = time.monotonic()
            try:
                await self._poll(daemon, bus, asked_t)
            except DaemonError as error:
                bus.error = str(error)
            delay_s = max(asked_t + self.period_s - time.monotonic(), 0.02)

    async def _poll(self, daemon: Daemon, bus: _Bus, asked_t: float) -> None:
        status = await daemon.status()
        before, bus.status, bus.loads = bus.status, page_status(status), load_list(status)
        bus.whole, bus.heard_t, bus.error = status, asked_t, None
        if (hz := bus.status["frequency_hz"]) is not None:
            self._samples.append(hz)
        overdue = asked_t - bus.records_t > max(_RECORDS_EVERY_S, 10 * self.period_s)
        if overdue or any(before.get(key) != bus.status[key] for key in _NEWS):
            bus.records_t = asked_t
            last = max(min(_RECORDS_KEPT, 2000 // len(self._buses)), 3)
            bus.records = (await daemon.get(f"/v1/records?last={last}", _Records))["records"]

    async def _sample(self) -> None:
        """The lowest and highest frequency read in each interval. Only a longer silence is a gap."""
        read_t = -math.inf
        while True:
            await asyncio.sleep(_FASTEST_S)
            now, samples, self._samples = time.monotonic(), self._samples, []
            if samples:
                read_t = now
            if samples or now - read_t > self.stale_s / 2:
                self._trend.append((round(now * 1000), min(samples, default=None), max(samples, default=None)))
