"""The bus's devices, and their hand-over from one set of settings to the next."""

import asyncio
import logging
import math
from collections.abc import Callable

from controller.daemon.driver import Driver
from controller.devices.bus_devices import BusDevices
from controller.messages import Condition, Input, Setpoint, Switch
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

# A breaker command may queue this long behind a slow device. By then its read-back has usually come, too.
_COMMAND_LIFE_S = 2.0
# Idle connections close within milliseconds, and some devices take only one at a time. Any longer is time unprotected.
_DISCONNECT_S = 0.1
# Devices stop within a pulse and the timeouts of a read, a trip, a release and a new connection.
_TIMEOUTS_TO_STOP = 4


class DevicesInService:
    """Old devices finish in the background, so that however slowly they stop, the new ones poll and trip."""

    def __init__(self, driver: Callable[[], Driver]) -> None:
        self._driver = driver
        self._loop = asyncio.get_running_loop()
        self._devices: BusDevices | None = None
        self._early: list[Switch | Setpoint] | None = []
        """Commands that wait for the devices to start; None once they have."""
        self._retiring: set[asyncio.Task[None]] = set()
        self._alarms: set[str] = set()
        self._armed = False
        self._switched_t = -math.inf
        self._pulse_s = self._timeout_s = 0.0

    def build(self, site: Site, bus: Bus) -> BusDevices:
        """Check the point maps and read the TLS files. It touches nothing that runs, so any thread may call it."""
        devices: BusDevices = BusDevices(site, bus, lambda message: self._take(devices, message))
        return devices

    @property
    def pulses_end_t(self) -> float:
        """When the pulse of the latest breaker command will be over."""
        return self._switched_t + self._pulse_s + self._timeout_s if self._pulse_s else -math.inf

    @property
    def idle_t(self) -> float:
        """When no breaker command can still be under way."""
        return self._switched_t + _COMMAND_LIFE_S + self._pulse_s + self._timeout_s

    @property
    def longest_stop_s(self) -> float:
        return _COMMAND_LIFE_S + self._pulse_s + _TIMEOUTS_TO_STOP * self._timeout_s

    async def start(self, devices: BusDevices, bus: Bus) -> None:
        self._devices = devices
        self._pulse_s = max((point.pulse_ms or 0 for d in bus.devices for point in d.points), default=0) / 1000
        self._timeout_s = max(device.timeout_ms for device in bus.devices) / 1000
        if self._retiring:
            await asyncio.wait(self._retiring, timeout=_DISCONNECT_S)
        self.set_armed(self._armed)
        await devices.start()
        early, self._early = self._early, None
        for command in early or ():
            self.write(command)

    def retire(self) -> None:
        """Begin to stop the devices. Nothing more of theirs reaches the controller, and their alarms end."""
        devices, self._devices, self._early = self._devices, None, []
        while self._alarms:
            self._driver().condition(self._alarms.pop(), False)
        if devices:
            self._retiring.add(task := self._loop.create_task(devices.stop()))
            task.add_done_callback(self._retired)

    async def stop(self) -> None:
        self.retire()
        if self._retiring:
            await asyncio.wait(self._retiring, timeout=self.longest_stop_s)

    def write(self, command: Switch | Setpoint) -> None:
        if isinstance(command, Switch):
            self._switched_t = self._loop.time()
        if self._early is not None:
            self._early.append(command)
        elif self._devices:
            self._devices.write(command)

    def set_armed(self, armed: bool) -> None:
        self._armed = armed
        if self._devices:
            self._devices.set_armed(armed)

    def _retired(self, task: asyncio.Task[None]) -> None:
        self._retiring.discard(task)
        if not task.cancelled() and (error := task.exception()):
            logging.getLogger(__name__).error("the devices did not stop cleanly", exc_info=error)

    def _take(self, source: BusDevices, message: Input) -> None:
        if source is not self._devices:
            return
        if isinstance(message, Condition):
            self._alarms.add(message.alarm)
            self._driver().condition(message.alarm, message.active, message.detail)
        else:
            self._driver().deliver(message)
