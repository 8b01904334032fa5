"""Following one synchrophasor stream."""

import asyncio
import math

from comms.synchrophasor.pmu_frames import StreamError
from comms.synchrophasor.pmu_session import Snapshot
from comms.synchrophasor.receiver import Receiver
from controller.devices.channel_map import ChannelMap, source_of
from controller.devices.point_map import DeviceMap
from controller.devices.poller import CLEAR_AFTER_S, RETRY_S
from controller.devices.readings import NO_VALUE_AFTER_S, Readings
from controller.devices.reporter import Reporter
from controller.devices.trips import Trips
from grid_models.site import signals
from grid_models.site.settings import Timing

# Of a stream that is faster than the poll period, only frames this share of it apart give measurements. It is below
# 1 so that 60 frames a second all count at 20 ms.
_LEAST_SPACING = 0.75


class StreamReader:
    def __init__(self, device_map: DeviceMap, reporter: Reporter, trips: Trips, timing: Timing) -> None:
        self._device, self._reporter = device_map.device, reporter
        self._loop = asyncio.get_running_loop()
        self._readings = Readings(self._device.name, device_map.signals, reporter, trips)
        self._statuses = [name for name in device_map.signals if signals.is_status(name)]
        self._spacing_s = _LEAST_SPACING * device_map.period_s(timing)
        self._channels: ChannelMap | None = None
        self._measured_s = self._faulty_at = -math.inf
        self._whole_at = self._loop.time()
        self._down = False
        self._read_alarm = f"read-failed:{self._device.name}"

    async def run(self) -> None:
        source = source_of(self._device)
        while True:
            receiver = Receiver(source, self._take)
            try:
                await receiver.open()
                self._give_up(await receiver.until_silent())
                while source.may_be_unasked:  # A new receiver would have to wait for the next configuration.
                    self._give_up(await receiver.until_silent())
            except StreamError as error:
                self._give_up(str(error))
            finally:
                receiver.close()
            await asyncio.sleep(RETRY_S)

    def _take(self, snapshot: Snapshot) -> None:
        channels = self._channels
        if channels is None or channels.configuration is not snapshot.configuration:
            assert self._device.synchrophasor
            channels = self._channels = ChannelMap(self._device.synchrophasor, snapshot.configuration)
        now = self._loop.time()
        values = channels.read(snapshot.body)
        statuses = {name: values.pop(name) for name in self._statuses}
        if 0 <= snapshot.stamp_s - self._measured_s < self._spacing_s:
            values = {}
        else:
            self._measured_s = snapshot.stamp_s
        if not channels.withheld:
            self._whole_at = now
        faults = channels.missing or (channels.withheld if now > self._whole_at + NO_VALUE_AFTER_S else {})
        self._down = False
        self._readings.up(explained=bool(channels.missing or channels.withheld))
        self._readings.report(values, statuses, now - snapshot.age_s)
        if faults:
            self._faulty_at = now
        if faults or now > self._faulty_at + CLEAR_AFTER_S:
            self._reporter.alarm(self._read_alarm, next((f"{name}: {why}" for name, why in faults.items()), None))

    def _give_up(self, why: str) -> None:
        if not self._down:
            self._down = True
            self._readings.down(f"{self._device.address}: {why}")
