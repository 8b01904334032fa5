"""One daemon process of the live rig, seen from outside: its log, its signals and what it costs."""

import asyncio
import json
import os
import signal
import struct
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from hil.rig import rig_child

Event = dict[str, Any]
"""One line of a daemon's JSON log."""

_STOP_WAIT_S = 8.0
_LINE_BYTES = 2**22
# A rig that itself runs under systemd must not lend its daemons that unit's socket or key.
_NOT_INHERITED = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "JOURNAL_STREAM", "CREDENTIALS_DIRECTORY")


async def spawn(*arguments: object, **streams: Any) -> asyncio.subprocess.Process:
    """Python in a session of its own.

    Ctrl-C then reaches only the rig, which stops things in order. And where Linux shares the processor out by session,
    seven light processes do not have to wait behind one busy program as if they were one.
    """
    environment = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
    environment["OPENBLAS_NUM_THREADS"] = "1"
    command = [sys.executable, "-P", *map(str, arguments)]
    return await asyncio.create_subprocess_exec(
        *command, env=environment, start_new_session=True, limit=_LINE_BYTES, **streams
    )


def favour(pid: int) -> bool:
    """Give a process's main thread the lowest real-time priority, where that is permitted."""
    try:
        os.sched_setscheduler(pid, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(1))
    except OSError:
        return False
    return True


class RigDaemon:
    """``gridshed run`` for one bus, which may be killed and started again."""

    def __init__(
        self, arguments: list[object], log_file: Path, clock_file: Path | None, observe: Callable[[Event], None]
    ) -> None:
        self.ready = self.linked = False
        self.favoured = False
        """Whether it gets real-time priority once it is ready."""
        self.crash: str | None = None
        """How it ended, if it failed."""
        self.process: asyncio.subprocess.Process | None = None
        self._arguments, self._log_file, self._clock_file, self._observe = arguments, log_file, clock_file, observe
        self._reading: asyncio.Task[None] | None = None
        self._ending = False
        self._starts = 0
        self._ready_utc_s = 0.0
        self._link_s: float | None = None
        self._first: Event = {}
        self._last: Event = {}
        if clock_file:
            clock_file.write_bytes(struct.pack("d", 0))

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.returncode is None

    async def start(self) -> None:
        self.ready = self.linked = self._ending = False
        self._first, self._last, self._link_s = {}, {}, None
        self._starts += 1
        self.process = await spawn(
            rig_child.__file__, os.getpid(), self._clock_file or "-", "run", *self._arguments, "--log-format", "json",
            stdin=asyncio.subprocess.DEVNULL, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.STDOUT,
        )  # fmt: skip
        self._reading = asyncio.create_task(self._read(self.process))

    def set_clock(self, ahead_s: float) -> None:
        if self._clock_file:
            with self._clock_file.open("r+b") as file:
                file.write(struct.pack("d", ahead_s))

    def begin_measuring(self) -> None:
        """Leave the start-up, when all the daemons import at once, out of the figures."""
        self._signal(signal.SIGUSR1)

    async def kill(self) -> None:
        self._ending = True
        self._signal(signal.SIGKILL)
        if self._reading:
            await asyncio.shield(self._reading)

    async def stop(self) -> None:
        if self.running and self.ready and self._reading:
            self._ending = True
            self._signal(signal.SIGTERM)
            await asyncio.wait([self._reading], timeout=_STOP_WAIT_S)
            if self.running or (self.process and self.process.returncode):
                self.crash = self.crash or "did not stop cleanly"
        await self.kill()

    def figures(self) -> dict[str, Any]:
        """Of its latest start. One that was killed for good leaves none."""
        first, last = self._first, self._last
        span_s = last["uptime_s"] - first["uptime_s"] if first and last else 0
        return {
            "cpu_share": round((last["cpu_s"] - first["cpu_s"]) / span_s, 4) if span_s > 0 else None,
            "peak_rss_mib": last.get("peak_rss_mib"),
            "slot_lateness": last.get("slot_lateness"),
            "cycle": last.get("cycle"),
            "drops": last.get("drops"),
            "starts": self._starts,
            "rejoin_s": self._link_s if self._starts > 1 else None,
        }

    def _signal(self, number: int) -> None:
        # Process.send_signal may reap the child behind asyncio's back, which then reports the wrong exit status.
        if self.process and self.running:
            with suppress(ProcessLookupError):
                os.kill(self.process.pid, number)

    async def _read(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdout
        plain: deque[str] = deque(maxlen=8)
        async for line in process.stdout:
            with suppress(OSError), self._log_file.open("ab") as log:
                log.write(line)
            try:
                event = json.loads(line)
            except ValueError:
                event = None
            if isinstance(event, dict) and "event" in event:
                self._take(event, process.pid)
            else:
                plain.append(line.decode(errors="replace").rstrip())
        code = await process.wait()
        if self._ending:
            return
        if self.linked and code in (0, -signal.SIGKILL):  # Someone's experiment, and as good as a `kill` fault.
            self._observe({"event": "ended", "text": "The daemon was ended from outside the rig."})
        else:
            self.crash = "\n".join([f"ended with status {code}", *plain])

    def _take(self, event: Event, pid: int) -> None:
        match event["event"]:
            case "ready":
                self.ready, self._ready_utc_s = True, _utc_s(event)
                if self.favoured:
                    favour(pid)
                if self._starts > 1:
                    self.begin_measuring()
            case "linked":
                self.linked, self._link_s = True, round(_utc_s(event) - self._ready_utc_s, 3)
            case "statistics":
                self._first = event
            case "stopped":
                self._last = event
        self._observe(event)


def _utc_s(event: Event) -> float:
    return datetime.fromisoformat(event["timestamp"]).timestamp()
