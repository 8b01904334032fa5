"""A ``BusDevices`` wired to fake devices, with a record of all that it delivers."""

import asyncio
import functools
from contextlib import asynccontextmanager

from controller.devices.bus_devices import BusDevices
from controller.messages import Condition, Reading, Switch, WriteFailed
from tests.fake_device import METER, FakeDevice, point, site_with, until

LOADS = [{"name": "l", "grade": 3, "kw": 2, "count": 6}]
LATCHED = [*METER, point("load.l.breaker", "coil", 0)]


def in_loop(test):
    """Run an async test, and fail it on any error that the loop would only have logged."""

    @functools.wraps(test)
    def run(*arguments, **keys):
        errors = []
        with asyncio.Runner() as runner:
            runner.get_loop().set_exception_handler(lambda _, context: errors.append(context))
            runner.run(test(*arguments, **keys))
        assert not errors

    return run


def relay_box(**keys):
    """A meter and six latched coils, all closed."""
    device = FakeDevice(**keys)
    device.put("input", 0, ">ff", 50, 230)
    device.coil = dict.fromkeys(range(6), 1)
    return device


def entry(device, points=LATCHED, **keys):
    return {"name": "io", "address": device.address, "address_base": 0, "point": points, **keys}


class Wired:
    def __init__(self, site):
        self.values, self.alarms, self.readings, self.failed, self.raised = {}, {}, [], {}, []
        self.maybe_done = {}
        self.io = BusDevices(site, "a", self._deliver)

    def _deliver(self, message):
        match message:
            case Reading():
                self.readings.append(message)
                self.values |= message.values
            case Condition(active=True):
                self.alarms[message.alarm] = message.detail
                self.raised.append(message.alarm)
            case Condition():
                del self.alarms[message.alarm]
            case WriteFailed():
                self.failed[message.load] = message.error
                self.maybe_done[message.load] = message.maybe_done

    def trip(self, *numbers):
        self.io.write(Switch(tuple(f"l-{n}" for n in numbers), close=False))

    def close(self, *numbers):
        self.io.write(Switch(tuple(f"l-{n}" for n in numbers), close=True))

    async def polls(self, count=3):
        count += len(self.readings)
        await until(lambda: len(self.readings) >= count)


@asynccontextmanager
async def running(devices, loads=LOADS, **keys):
    bench = Wired(site_with(devices, loads, **{"timing": {"poll_ms": 5}} | keys))
    await bench.io.start()
    try:
        await bench.polls(1)
        yield bench
    finally:
        await bench.io.stop()
