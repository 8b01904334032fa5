"""One bus's daemon: its parts, their start and stop, and a reload. It is the ``Host`` of the services."""

import asyncio
import os
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from comms.guard import fresh_for
from controller.agent import Agent
from controller.bus_status import Status
from controller.child import leave_real_time
from controller.core.plan import plan_of
from controller.daemon.config import Config, Launch
from controller.daemon.driver import Driver
from controller.daemon.logs import LogSink
from controller.daemon.notify import Notifier
from controller.daemon.periodic import Periodic
from controller.daemon.radio import DropWatch, Radio
from controller.daemon.state_folder import MemoryStore
from controller.daemon.statistics import Durations, peak_rss_mib
from controller.devices.bus_devices import BusDevices
from controller.journal import Journal
from controller.messages import Advice, Command, Condition, Consult, Input, Record, Send, Setpoint, Switch
from controller.plugins.runner import PluginRunner, require_strategy
from controller.services import Services, start_services
from controller.services.host import DaemonStatus, Health
from grid_models.errors import InputError
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.settings import BUILT_IN_STRATEGIES

HEALTH_EVERY_S = 60
PRUNE_EVERY_S = 3600
_POLL_S = 0.05
_STOP_WAIT_S = 2.0


@dataclass(frozen=True, slots=True)
class _Parts:
    """What can be built, and so checked, before anything that is running is touched."""

    config: Config
    agent: Agent
    field: BusDevices


class Daemon:
    """Make it on the loop, then await ``run``."""

    def __init__(self, launch: Launch, config: Config, folder: Path, log: FilteringBoundLogger, sink: LogSink) -> None:
        self.state_folder = folder
        self._launch, self._log, self._sink = launch, log, sink
        self._loop = asyncio.get_running_loop()
        self._started_t = self._loop.time()
        self._parts = self._build(config)
        self._memory = MemoryStore(folder, config.bus.name)
        self._journal = Journal(folder, config.site, config.bus.name)
        self._driver = Driver(self._parts.agent, config.bus.name, self._journal, self._memory, log, self)
        self._notifier = Notifier()
        self._periodic = Periodic()
        self._drop_watch = DropWatch(self.condition)
        self._radio: Radio | None = None
        self._earlier_counts: Counter[str] = Counter()
        self._plugin: PluginRunner | None = None
        self._services: Services | None = None
        self._field_alarms: set[str] = set()
        self._wanted = asyncio.Event()
        self._stopping = self._reload_asked = False
        self._waiting: _Parts | None = None

    # The life cycle.

    async def run(self) -> None:
        """Until ``stop``. Reloads are done here too, so that one never overlaps another or the stop."""
        self.condition("memory-lost", self._memory.lost is not None, self._memory.lost or "")
        await self._start(self._parts)
        self._periodic.every(1, self._check)
        self._periodic.every(HEALTH_EVERY_S, self.log_health)
        self._periodic.every(PRUNE_EVERY_S, self._journal.prune)
        self._periodic.start()
        linking = asyncio.create_task(self._announce_link())
        try:
            self._announce("ready", f"protecting bus {self.bus.name}")
            while not self._stopping:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wanted.wait(), _POLL_S if self._waiting else None)
                self._wanted.clear()
                if self._reload_asked and not self._stopping:
                    await self._validate()
                if self._waiting and not self._driver.agent.in_event and not self._stopping:
                    await self._apply(self._waiting)
        finally:
            linking.cancel()
            await self._shut_down()

    def stop(self) -> None:
        self._stopping = True
        self._wanted.set()

    def reload(self) -> None:
        self._reload_asked = True
        self._wanted.set()

    def _build(self, config: Config) -> _Parts:
        field = BusDevices(config.site, config.bus, self._from_field)
        return _Parts(config, Agent(config.site, config.bus.name), field)

    async def _start(self, parts: _Parts) -> None:
        self._parts = parts
        config, fresh_s = parts.config, fresh_for(plan_of(parts.config.site).frame_s)
        if self._radio is None or (self._radio.plan, self._radio.fresh_s) != (config.radio, fresh_s):
            self._close_radio()
            self._radio = Radio(config.radio, config.keys, fresh_s, self._driver.deliver, self.condition)
        self._use_keys(config)
        if (strategy := config.site.protection.strategy) not in BUILT_IN_STRATEGIES:
            self._plugin = PluginRunner(strategy, self._from_plugin)
        await parts.field.start()
        self._driver.start(parts.agent)
        await self._start_services()

    async def _stop_parts(self) -> None:
        await self._stop_services()
        self._driver.stop()
        await self._parts.field.stop()
        if self._plugin:
            self._plugin.close()
            self._plugin = None

    async def _shut_down(self) -> None:
        self._notifier.stopping()
        self._periodic.stop()
        await self._stop_parts()
        self._close_radio()
        self._memory.close()
        self._journal.close()
        self._log.info("stopped", text="no breaker was changed by the stop", **self._health())
        self._notifier.close()

    async def _validate(self) -> None:
        self._reload_asked = False
        self._notifier.reloading()
        try:
            self._waiting = await asyncio.to_thread(self._load)
        except Exception as error:  # Whatever is wrong with the new settings, the old ones go on protecting.
            self._waiting = None
            cause = str(error) if isinstance(error, InputError) else repr(error)
            self._log.error("reload-refused", text=cause)
            self.condition("reload", False)
            self.condition("reload", True, f"a reload was refused, and the old settings still apply: {cause}")
        else:
            # The last two record something that is past, and a reload is how an operator clears them.
            for alarm in ("reload", "controller", "memory-lost"):
                self.condition(alarm, False)
            if not self._driver.agent.in_event:
                return
            self._log.warning("reload-waiting", text="the new settings are valid, and apply once the event has ended")
        # An event may outlast systemd's patience with a reload.
        self._show_status()
        self._notifier.ready()

    def _load(self) -> _Parts:
        leave_real_time()
        config = self._launch.load()
        require_strategy(config.site.protection.strategy)
        return self._build(config)

    async def _apply(self, parts: _Parts) -> None:
        self._waiting = None
        # Certificates are read when the field connections are built, and may have been renewed.
        if parts.config.site == self.site and not any(device.tls for device in self.bus.devices):
            self._parts = replace(self._parts, config=parts.config)
            self._use_keys(parts.config)
            await self._stop_services()
            await self._start_services()
            self._announce("reloaded", "the site is unchanged")
            return
        await self._stop_services()
        if self._driver.agent.in_event:  # One began while the listeners were closing.
            self._waiting = parts
            await self._start_services()
            self._notifier.ready()
            return
        while self._field_alarms:
            self.condition(self._field_alarms.pop(), False)
        await self._stop_parts()
        await self._start(parts)
        self._announce("reloaded", "the new settings apply")

    def _announce(self, event: str, text: str) -> None:
        ids = self._parts.config.keys.ids()
        text += "; " + ", ".join(f"{role} key {fingerprint}" for role, fingerprint in ids.items())
        self._log.info(event, text=text, site=self.site.name, key_ids=ids, state_folder=str(self.state_folder))
        self._show_status()
        self._notifier.ready()

    def _use_keys(self, config: Config) -> None:
        if self._radio:
            self._radio.rekey(config.keys)
        public = config.key_file is None and bool(config.radio.neighbours)
        self.condition("development-key", public, "no site key is set: any program on this machine can shed load.")
        with suppress(OSError):
            if config.key_file and config.key_file.stat().st_mode & 0o006:
                self._log.warning("key-exposed", text=f"every user can read or change {config.key_file}; chmod it 600")

    def _close_radio(self) -> None:
        if self._radio:
            self._earlier_counts += self._radio.counts()
            self._radio.close()
            self._radio = None

    async def _start_services(self) -> None:
        try:
            self._services = await start_services(self)
        except Exception as error:
            self._log.error("services-failed", exc_info=error)
            self.condition("services", True, f"the operator and SCADA listeners did not start: {error}")
        else:
            self.condition("services", False)

    async def _stop_services(self) -> None:
        services, self._services = self._services, None
        try:
            if services:
                await asyncio.wait_for(services.stop(), _STOP_WAIT_S)
        except Exception as error:
            self._log.error("services-failed", exc_info=error)

    # The driver's way in and out.

    def _from_field(self, message: Input) -> None:
        if isinstance(message, Condition):
            self._field_alarms.add(message.alarm)
            self.condition(message.alarm, message.active, message.detail)
        else:
            self._driver.deliver(message)

    def _from_plugin(self, advice: Advice) -> None:
        self._driver.deliver(replace(advice, t=self._loop.time()))

    def write(self, command: Switch | Setpoint) -> None:
        self._parts.field.write(command)

    def send(self, frame: Send, t: float) -> None:
        if self._radio:
            self._radio.send(frame, t)

    def consult(self, question: Consult) -> None:
        if self._plugin:  # In a callback of its own, so that its failure is not taken for the agent's.
            self._loop.call_soon(self._plugin.consult, question.situation)

    def cycle_completed(self, t: float) -> None:
        self._notifier.feed_watchdog(t)

    def mode_may_have_changed(self) -> None:
        self._parts.field.set_armed(self._agent_status()["mode"] == "armed")

    def clock_moved(self, step_s: float) -> None:
        if abs(step_s) > 0.5:
            self._periodic.follow_clock()

    # The services' host.

    @property
    def site(self) -> Site:
        return self._parts.config.site

    @property
    def bus(self) -> Bus:
        return self._parts.config.bus

    def status(self) -> DaemonStatus:
        return {**self._agent_status(), "daemon": self._health()}

    def submit(self, command: Command) -> Record:
        for output in self._driver.deliver(replace(command, t=self._loop.time())):
            if isinstance(output, Record) and output.kind == "command":
                self.mode_may_have_changed()
                return output
        result = "the controller is restarting; try again"
        data = {"who": command.who, "action": command.action, "accepted": False, "result": result}
        return Record("command", f"Refused: {result}.", data)

    def recent_records(self) -> Sequence[tuple[float, Record]]:
        return list(self._driver.records)

    def condition(self, alarm: str, active: bool, detail: str = "") -> None:
        self._driver.condition(alarm, active, detail)

    # Health.

    def log_health(self, event: str = "health") -> None:
        self._log.info(event, state=_one_line(self._agent_status()), **self._health())

    def restart_statistics(self) -> None:
        self.log_health("statistics")
        self._driver.lateness, self._driver.cycle_time = Durations(), Durations()

    def _agent_status(self) -> Status:
        return self._driver.agent.status(self._loop.time())

    def _radio_counts(self) -> Counter[str]:
        return self._earlier_counts + (self._radio.counts() if self._radio else Counter())

    def _health(self) -> Health:
        driver, drops = self._driver, self._radio_counts()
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
            "key_ids": list(self._parts.config.keys.ids().values()),
            "slot_lateness": driver.lateness.spread(),
            "cycle": driver.cycle_time.spread(),
        }

    def _check(self) -> None:
        for alarm, fault in (("journal", self._journal.fault), ("memory", self._memory.fault)):
            self.condition(alarm, fault is not None, fault or "")
        self._drop_watch.check(self._radio_counts())
        self._show_status()

    def _show_status(self) -> None:
        line = _one_line(self._agent_status()) if self._driver.running else "the controller is restarting"
        self._notifier.status(line + ("; a reload waits for the event to end" if self._waiting else ""))

    async def _announce_link(self) -> None:
        while True:
            status = self._agent_status() if self._driver.running else None
            if status and status["frequency_hz"] is not None and all(status["links"].values()):
                self._log.info("linked", text="frequency is known and every radio neighbour is heard")
                return
            await asyncio.sleep(_POLL_S if self._loop.time() - self._started_t < 60 else 1)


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
