"""One bus's protection scheme in service: the controller, wired to its devices, radio, plug-in and journal."""

import asyncio
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from comms.guard import fresh_for
from controller.agent import Agent
from controller.bus_status import Status
from controller.daemon.config import Config
from controller.daemon.devices_in_service import DevicesInService
from controller.daemon.driver import Driver
from controller.daemon.notify import Notifier
from controller.daemon.periodic import Periodic
from controller.daemon.radio import Radio
from controller.daemon.state_folder import MemoryStore
from controller.devices.bus_devices import BusDevices
from controller.journal import Journal
from controller.messages import Advice, Consult, Send, Setpoint, Switch
from controller.plugins.runner import PluginRunner
from grid_models.site.settings import BUILT_IN_STRATEGIES

# A smaller step of the system clock hardly moves jobs that run once a second.
_RESCHEDULE_S = 0.5


@dataclass(frozen=True, slots=True)
class Parts:
    """What can be built, and so checked, before anything that is running is touched."""

    config: Config
    agent: Agent
    devices: BusDevices


class Scheme:
    """From ``start`` to ``stop`` a controller is always cycling: nothing is awaited between one and the next."""

    def __init__(
        self, config: Config, folder: Path, log: FilteringBoundLogger, notifier: Notifier, periodic: Periodic
    ) -> None:
        self.config = config
        self._log, self._notifier, self._periodic = log, notifier, periodic
        self._loop = asyncio.get_running_loop()
        self.devices = DevicesInService(lambda: self.driver)
        self._first = self.build(config)
        self.memory = MemoryStore(folder, config.bus.name)
        self.journal = Journal(folder, config.site, config.bus.name)
        self.driver: Driver = Driver(self._first.agent, config.bus.name, self.journal, self.memory, log, self)
        self._radio: Radio | None = None
        self._earlier_counts: Counter[str] = Counter()
        self._plugin: PluginRunner | None = None

    def build(self, config: Config) -> Parts:
        return Parts(config, Agent(config.site, config.bus.name), self.devices.build(config.site, config.bus))

    async def start(self) -> None:
        self.driver.condition("memory-lost", self.memory.lost is not None, self.memory.lost or "")
        await self.hand_over(self._first)

    async def hand_over(self, parts: Parts) -> None:
        config, fresh_s = parts.config, fresh_for(parts.agent.frame_s)
        self.devices.retire()
        self.driver.stop()
        if self._radio is None or (self._radio.plan, self._radio.fresh_s) != (config.radio, fresh_s):
            self._close_radio()
            self._radio = Radio(config.radio, config.keys, fresh_s, self.driver.deliver, self.driver.condition)
        strategy = config.site.protection.strategy
        if strategy != self.config.site.protection.strategy:  # Otherwise it stays, since it may take seconds to load.
            self._close_plugin()
        if self._plugin is None and strategy not in BUILT_IN_STRATEGIES:
            self._plugin = PluginRunner(strategy, self._take_advice)
        self.rekey(config)
        self.driver.start(parts.agent)
        await self.devices.start(parts.devices, config.bus)

    def rekey(self, config: Config) -> None:
        self.config = config
        if self._radio:
            self._radio.rekey(config.keys)
        public = config.key_file is None and bool(config.radio.neighbours)
        text = "no site key is set: any program on this machine can shed load."
        self.driver.condition("development-key", public, text)
        with suppress(OSError):
            if config.key_file and config.key_file.stat().st_mode & 0o006:
                self._log.warning("key-exposed", text=f"every user can read or change {config.key_file}; chmod it 600")

    async def stop(self) -> None:
        # The radio goes with the controller, so that the neighbours cover this bus's share at once.
        self.driver.stop()
        self._close_radio()
        self._close_plugin()
        # Side by side, so that the last trip is on the disk even if a device holds the stop up.
        stores = (asyncio.to_thread(store.close) for store in (self.memory, self.journal))
        await asyncio.gather(self.devices.stop(), *stores)

    def status(self) -> Status:
        return self.driver.agent.status(self._loop.time())

    def radio_counts(self) -> Counter[str]:
        return self._earlier_counts + (self._radio.counts() if self._radio else Counter())

    # Where the driver's results go.

    def write(self, command: Switch | Setpoint) -> None:
        self.devices.write(command)

    def send(self, frame: Send, t: float) -> None:
        if self._radio:
            self._radio.send(frame, t)

    def consult(self, question: Consult) -> None:
        if self._plugin:  # In a callback of its own, so that its failure is not taken for the agent's.
            self._loop.call_soon(self._plugin.consult, question.situation)

    def cycle_completed(self, t: float) -> None:
        self._notifier.feed_watchdog(t)

    def mode_may_have_changed(self) -> None:
        self.devices.set_armed(self.status()["mode"] == "armed")

    def clock_moved(self, step_s: float) -> None:
        if abs(step_s) > _RESCHEDULE_S:
            self._periodic.follow_clock()

    def _take_advice(self, advice: Advice) -> None:
        self.driver.deliver(replace(advice, t=self._loop.time()))

    def _close_radio(self) -> None:
        if self._radio:
            self._earlier_counts += self._radio.counts()
            self._radio.close()
            self._radio = None

    def _close_plugin(self) -> None:
        if self._plugin:
            self._plugin.close()
            self._plugin = None
