"""A daemon's supervision of itself: its own alarms, and what it tells the log and systemd of its health."""

import asyncio
import os
import time

from structlog.typing import FilteringBoundLogger

from controller.bus_status import Status
from controller.daemon.logs import LogSink
from controller.daemon.notify import Notifier
from controller.daemon.radio import DropWatch
from controller.daemon.scheme import Scheme
from controller.daemon.statistics import Durations, peak_rss_mib
from controller.services.host import Health

# The test rig waits for the ``linked`` line, so it is looked for often at first, and then at no cost worth counting.
_EAGER_S, _EAGER_EVERY_S, _LATER_EVERY_S = 60.0, 0.05, 1.0


class SelfCheck:
    def __init__(self, scheme: Scheme, log: FilteringBoundLogger, sink: LogSink, notifier: Notifier) -> None:
        self.remark: str | None = None
        """Added to the status that systemd shows."""
        self._scheme, self._log, self._sink, self._notifier = scheme, log, sink, notifier
        self._loop = asyncio.get_running_loop()
        self._started_t = self._loop.time()
        self._drop_watch = DropWatch(scheme.driver.condition)

    def check(self) -> None:
        """Call once a second."""
        scheme = self._scheme
        for alarm, fault in (("journal", scheme.journal.fault), ("memory", scheme.memory.fault)):
            scheme.driver.condition(alarm, fault is not None, fault or "")
        self._drop_watch.check(scheme.radio_counts())
        self.show_status()

    def show_status(self) -> None:
        line = _one_line(self._scheme.status()) if self._scheme.driver.running else "the controller is restarting"
        self._notifier.status(f"{line}; {self.remark}" if self.remark else line)

    def health(self) -> Health:
        driver, drops = self._scheme.driver, self._scheme.radio_counts()
        return {
            "pid": os.getpid(),
            "uptime_s": round(self._loop.time() - self._started_t, 3),
            "cpu_s": round(time.process_time(), 3),
            "peak_rss_mib": peak_rss_mib(),
            "cycles": driver.cycles,
            "agent_restarts": driver.failures,
            "send_errors": drops.pop("send_errors", 0) + driver.late_frames,
            "drops": dict(drops),
            "log_lines_dropped": self._sink.dropped,
            "key_ids": list(self._scheme.config.keys.ids().values()),
            "slot_lateness": driver.lateness.spread(),
            "cycle": driver.cycle_time.spread(),
        }

    def log_health(self, event: str = "health") -> None:
        self._log.info(event, state=_one_line(self._scheme.status()), **self.health())

    def restart_statistics(self) -> None:
        self.log_health("statistics")
        self._scheme.driver.lateness, self._scheme.driver.cycle_time = Durations(), Durations()

    async def announce_link(self) -> None:
        while True:
            status = self._scheme.status() if self._scheme.driver.running else None
            if status and status["frequency_hz"] is not None and all(status["links"].values()):
                self._log.info("linked", text="frequency is known and every radio neighbour is heard")
                return
            await asyncio.sleep(_EAGER_EVERY_S if self._loop.time() - self._started_t < _EAGER_S else _LATER_EVERY_S)


def _one_line(status: Status) -> str:
    hz, links, alarms = status["frequency_hz"], status["links"], [alarm["alarm"] for alarm in status["alarms"]]
    parts = [
        status["mode"],
        status["state"],
        "no frequency" if hz is None else f"{hz:.1f} Hz",
        f"{status['shed_kw']:g} kW shed",
        f"{sum(links.values())} of {len(links)} links",
        f"alarms: {' '.join(alarms[:4])}{' ...' if alarms[4:] else ''}" if alarms else "no alarms",
    ]
    return ", ".join(parts)
