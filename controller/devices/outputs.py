"""What is written to one device: breaker commands, pulses, and trips that the device has lost."""

import asyncio
import logging
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from comms.modbus.channel import Priority
from comms.modbus.protocol import BadReply, Busy, ModbusError, NoAnswer, Refused
from comms.modbus.registers import Point, plan_reads
from controller.devices.breaker_map import Breaker
from controller.devices.breaker_writer import BreakerWriter, Write
from controller.devices.connections import Unit
from controller.devices.readings import some
from controller.devices.reporter import Reporter
from controller.devices.setpoints import Setpoints
from controller.devices.trips import Trips

# A command that has waited this long is dropped: the agent has moved on.
TRIP_EXPIRY_S = 2.0
CLOSE_EXPIRY_S = 1.0
CHECK_PERIOD_S = 1.0


@dataclass(eq=False, slots=True)
class _Order:
    """One ``Switch``. A later one for the same load replaces it."""

    close: bool
    expires: float


class Outputs:
    def __init__(self, unit: Unit, reporter: Reporter, trips: Trips) -> None:
        self.armed = False
        self._unit, self._reporter, self._trips = unit, reporter, trips
        self._breakers = unit.map.breakers
        self._loop = asyncio.get_running_loop()
        self._writer = BreakerWriter(unit, trips)
        self._tasks: set[asyncio.Task[None]] = set()
        self._orders: dict[str, _Order] = {}
        self._writes: dict[str, Write] = {}
        """By load: the write of its latest order."""
        self._by_status = {breaker.status: breaker for breaker in self._breakers.values()}
        self._pulses: dict[Point, tuple[Write, float]] = {}
        """The write that will end a pulse, and when it is due."""
        self._ending: set[Point] = set()
        self._stuck: set[Point] = set()
        self.setpoints = Setpoints(unit, reporter, self._spawn)
        self._pulsed = [breaker for breaker in self._breakers.values() if breaker.pulse_s]
        self._checked_epoch = -1
        self._check_due = 0.0
        self._checking = asyncio.Lock()

    def switch(self, loads: Iterable[str], close: bool) -> None:
        order = _Order(close, self._loop.time() + (CLOSE_EXPIRY_S if close else TRIP_EXPIRY_S))
        writes, first = [], []
        for breaker in (self._breakers[load] for load in dict.fromkeys(loads)):
            self._trips.standing.pop(breaker.status, None)
            self._trips.settling.pop(breaker.status, None)
            point = breaker.close_point if close else breaker.point
            if point is None:
                self._reporter.write_failed([breaker.load], "nothing is mapped to close it; close it by hand", False)
                continue
            write = Write(breaker, point, close or bool(breaker.pulse_s))
            if (replaced := self._orders.get(breaker.load)) and replaced.close == close:
                write.maybe_done = self._writes[breaker.load].maybe_done
            self._orders[breaker.load], self._writes[breaker.load] = order, write
            writes.append(write)
            # A close coil that is still on would undo the trip, and a coil that is on already gives no new pulse.
            first += [_rest(breaker, at) for at in breaker.points if at in self._pulses or at in self._stuck]
        if writes:
            self._spawn(self._carry_out(order, first, writes))

    def withdraw_closes(self, why: str) -> None:
        for load in [load for load, order in self._orders.items() if order.close]:
            del self._orders[load]
            self._fail(self._writes[load], f"withdrawn, because {why}")

    def disarm(self) -> None:
        self.armed = False
        self.withdraw_closes("the bus is no longer armed")
        self.setpoints.withdraw()

    @property
    def must_reconcile(self) -> bool:
        late_until = self._writer.late_until
        return self._checked_epoch != self._unit.epoch or (late_until > 0 and self._loop.time() < late_until)

    def keep_up(self) -> None:
        """Call after each good poll."""
        if self._pulses:
            self._end_pulses()
        if self._loop.time() >= self._check_due and not self._checking.locked():
            self._spawn(self._check_quietly())

    async def reconcile(self) -> None:
        """Read the coils that matter, and put back trips that a restart or a late write has undone. Never closes.

        A coil that was closed while contact held was closed by someone on purpose, and is left so.
        """
        async with self._checking:
            unit, began = self._unit, self._loop.time()
            self._check_due = began + CHECK_PERIOD_S
            standing = self._trips.standing
            tripped = {self._by_status[status]: when for status, when in standing.items() if status in self._by_status}
            at_start = self._checked_epoch < 0
            try:
                levels = await self._read_outputs([*tripped, *self._pulsed])
            except Busy:
                return
            interrupted, self._checked_epoch = self.must_reconcile, unit.epoch
            # Only those that no command has touched during the read.
            closed = [b for b, when in tripped.items() if standing.get(b.status) == when and levels.get(b.point)]
            for breaker in closed:
                del standing[breaker.status]
            lost = [breaker.load for breaker in closed] if interrupted and self.armed else []
            if lost:
                self.switch(lost, close=False)
                self._trips.settling |= {b.status: self._loop.time() + self._trips.settle_s for b in closed}
            self._alarm("outputs-lost", f"came back with {some(lost)} closed; tripped again" if lost else None)
            self._check_pulse_coils(levels, at_start)

    async def stop(self) -> None:
        """Drop closes, finish trips that were already commanded, and end every pulse."""
        self.disarm()
        # A pulse that is cut short may leave its breaker half operated.
        limit_s = 2 * self._unit.timeout_s
        with suppress(TimeoutError):
            async with asyncio.timeout(limit_s + max((breaker.pulse_s or 0 for breaker in self._pulsed), default=0)):
                while self._orders or any(due > self._loop.time() for _, due in self._pulses.values()):
                    await asyncio.sleep(0.005)
        self._orders.clear()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._release([write for write, _ in self._pulses.values()])
        if self._pulses:
            loads = some([write.breaker.load for write, _ in self._pulses.values()])
            logging.getLogger(__name__).error("%s: a pulsed coil of %s may still be on", self._unit.device.name, loads)

    async def _carry_out(self, order: _Order, first: list[Write], writes: list[Write]) -> None:
        def wanted(write: Write) -> bool:
            return self._orders.get(write.breaker.load) is order and self._loop.time() < order.expires

        def sending(write: Write) -> None:
            if write.breaker.pulse_s:
                # Owed from now, whatever becomes of the reply; timed from the reply if there is one.
                self._owe_release(write, self._loop.time() + self._unit.timeout_s)

        def done(run: list[Write], error: str | None) -> None:
            now = self._loop.time()  # One for all, so that pulses that began together end in one request.
            for write in run:
                pulsed = write.breaker.pulse_s
                if pulsed and write.maybe_done:
                    self._owe_release(write, now)
                if self._orders.get(write.breaker.load) is order:
                    del self._orders[write.breaker.load]
                    if error:
                        self._fail(write, f"{self._unit.device.name}: {error}")
                    elif not order.close and write.breaker.shows_state:
                        self._trips.standing[write.breaker.status] = self._loop.time()

        priority = Priority.WRITE if order.close else Priority.TRIP
        if first:
            await self._writer.write(first, priority, wanted, self._released)
        await self._writer.write(writes, priority, wanted, done, sending)
        done(
            [write for write in writes if self._orders.get(write.breaker.load) is order], "it could not be sent in time"
        )

    def _owe_release(self, write: Write, began: float) -> None:
        breaker = write.breaker
        due = began + (breaker.pulse_s or 0)
        self._pulses[write.point] = _rest(breaker, write.point), due
        self._loop.call_at(due + 0.001, self._end_pulses)

    def _end_pulses(self) -> None:
        now = self._loop.time()
        due = [write for at, (write, when) in self._pulses.items() if when <= now and at not in self._ending]
        if due and not self._reporter.muted:
            self._ending.update(write.point for write in due)
            self._spawn(self._release(due))

    async def _release(self, writes: list[Write]) -> None:
        def wanted(write: Write) -> bool:
            return write.point in self._pulses and self._pulses[write.point][0] is write

        try:
            await self._writer.write(writes, Priority.URGENT, wanted, self._released)
        finally:
            self._ending.difference_update(write.point for write in writes)

    def _released(self, run: list[Write], error: str | None) -> None:
        for write in run:
            if error:
                self._stuck.add(write.point)
            else:
                self._pulses.pop(write.point, None)
                self._stuck.discard(write.point)
        self._report_stuck()

    def _check_pulse_coils(self, levels: dict[Point, bool], at_start: bool) -> None:
        for breaker in self._pulsed:
            for at in breaker.points:
                if at in self._pulses or at not in levels or breaker.load in self._orders:
                    continue
                if not levels[at]:
                    self._stuck.discard(at)
                elif at_start and self.armed:
                    # The last process was killed in the middle of a pulse.
                    self._owe_release(_rest(breaker, at), self._loop.time())
                else:
                    self._stuck.add(at)
        self._report_stuck()

    def _report_stuck(self) -> None:
        loads = [breaker.load for breaker in self._pulsed if self._stuck.intersection(breaker.points)]
        self._alarm("pulse-stuck", f"a pulsed coil of {some(loads)} is still on" if loads else None)

    async def _read_outputs(self, breakers: list[Breaker]) -> dict[Point, bool]:
        """Whether each output is closed, or on. Those that the device will not show are left out."""
        unit = self._unit
        levels: dict[Point, bool] = {}
        points = (point for breaker in breakers for point in breaker.points)
        for block in plan_reads(unit.device.unit, points, max_registers=unit.device.max_registers):
            with suppress(Refused, BadReply):
                data = (await unit.read(block.request)).data
                levels |= {point: bool(point.decode(data, block.start)) for point in block.points}
        return levels

    async def _check_quietly(self) -> None:
        unit = self._unit
        try:
            await self.reconcile()
        except NoAnswer:
            unit.failures += 1
        if unit.writes is not unit.reads and unit.map.output_probe:
            # Devices and firewalls drop a connection that stays idle, and a trip would be the first to find out.
            try:
                await unit.writes.read(unit.map.output_probe, unit.timeout_s)
            except Busy:
                pass
            except NoAnswer as error:
                self._alarm("write-connection", f"the second connection fails: {error}")
            except ModbusError:
                self._alarm("write-connection", None)
            else:
                self._alarm("write-connection", None)

    def _fail(self, write: Write, why: str) -> None:
        self._reporter.write_failed([write.breaker.load], why, write.maybe_done)

    def _alarm(self, code: str, detail: str | None) -> None:
        self._reporter.alarm(f"{code}:{self._unit.device.name}", detail)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


def _rest(breaker: Breaker, point: Point) -> Write:
    return Write(breaker, point, False)
