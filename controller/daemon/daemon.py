"""One bus's daemon: it puts its parts together, and takes them through start, reloads and stop."""

import asyncio
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from controller.daemon.config import Config, Launch
from controller.daemon.logs import LogSink
from controller.daemon.notify import Notifier
from controller.daemon.periodic import Periodic
from controller.daemon.reloader import Reloader
from controller.daemon.scheme import Scheme
from controller.daemon.self_check import SelfCheck
from controller.daemon.service_host import STOP_WAIT_S, ServiceHost

HEALTH_EVERY_S = 60
PRUNE_EVERY_S = 3600
# Well inside any watchdog that a control cycle could keep fed.
_STOPPING_FEED_S = 0.05


class Daemon:
    """Make it on the loop, then await ``run``."""

    def __init__(self, launch: Launch, config: Config, folder: Path, log: FilteringBoundLogger, sink: LogSink) -> None:
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._notifier, self._periodic = Notifier(), Periodic()
        self.scheme = Scheme(config, folder, log, self._notifier, self._periodic)
        self.self_check = SelfCheck(self.scheme, log, sink, self._notifier)
        self.host = ServiceHost(self.scheme, folder, self.self_check.health, log)
        self.reloader = Reloader(launch, self.scheme, self.self_check, log, self._notifier)
        self._stop_asked = asyncio.Event()

    async def run(self) -> None:
        """Until ``stop``, which does not wait for a start or a reload that is under way."""
        self._periodic.every(1, self.self_check.check)
        self._periodic.every(HEALTH_EVERY_S, self.self_check.log_health)
        self._periodic.every(PRUNE_EVERY_S, self.scheme.journal.prune)
        self._periodic.start()
        serving, asked = asyncio.create_task(self._serve()), asyncio.create_task(self._stop_asked.wait())
        linking = asyncio.create_task(self.self_check.announce_link())
        try:
            await asyncio.wait((serving, asked), return_when=asyncio.FIRST_COMPLETED)
            if serving.done():
                serving.result()
        finally:
            for task in (serving, asked, linking):
                task.cancel()
            await self._shut_down()

    def stop(self) -> None:
        self._stop_asked.set()

    async def _serve(self) -> None:
        await self.scheme.start()
        await self.host.restart()
        self._announce("ready", f"protecting bus {self.host.bus.name}")
        while True:
            outcome = await self.reloader.apply_next()
            await self.host.restart()
            self._announce("reloaded", outcome)

    def _announce(self, event: str, text: str) -> None:
        ids, host = self.scheme.config.keys.ids(), self.host
        text += "; " + ", ".join(f"{role} key {fingerprint}" for role, fingerprint in ids.items())
        self._log.info(event, text=text, site=host.site.name, key_ids=ids, state_folder=str(host.state_folder))
        self.self_check.show_status()
        self._notifier.ready()

    async def _shut_down(self) -> None:
        devices = self.scheme.devices
        self._notifier.stopping(STOP_WAIT_S + 2 * devices.longest_stop_s)
        self._periodic.stop()
        await self.host.stop()
        # Stopped devices neither poll nor trip, so a pulse is waited out first, with the bus still protected.
        await asyncio.sleep(max(devices.pulses_end_t - self._loop.time(), 0))
        # Every wait from here on is bounded, and the watchdog must not end the process in the middle of one.
        stopping = asyncio.create_task(self.scheme.stop())
        while not (await asyncio.wait([stopping], timeout=_STOPPING_FEED_S))[0]:
            self._notifier.feed_watchdog(self._loop.time())
        stopping.result()
        self._log.info("stopped", text="no breaker was changed by the stop", **self.self_check.health())
        self._notifier.close()
