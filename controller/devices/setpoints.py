"""One device's generator setpoints: only the latest is written, it is read back, and written again if it lapses."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from comms.modbus.channel import Priority
from comms.modbus.protocol import BadReply, Busy, ModbusError, NoAnswer, Refused, Request
from comms.modbus.registers import Block
from controller.devices.connections import RETRY_PAUSE_S, Unit
from controller.devices.reporter import Reporter

EXPIRY_S = 1.0
# A device may take this long to show a setpoint, and may round it by this share.
SETTLE_S = 0.2
TOLERANCE = 0.02
REREAD_S = 1.0


@dataclass(eq=False, slots=True)
class _Order:
    kw: float
    expires: float
    waiting: bool = True


class Setpoints:
    def __init__(self, unit: Unit, reporter: Reporter, spawn: Callable[[Coroutine[Any, Any, None]], None]) -> None:
        self._unit, self._reporter, self._spawn = unit, reporter, spawn
        self._loop = asyncio.get_running_loop()
        self._latest: dict[str, _Order] = {}

    def set(self, generator: str, kw: float) -> None:
        order, expires = self._latest.get(generator), self._loop.time() + EXPIRY_S
        if order and order.waiting:
            order.kw, order.expires = kw, expires
        else:
            order = self._latest[generator] = _Order(kw, expires)
            self._spawn(self._carry_out(generator, order))

    def withdraw(self) -> None:
        self._latest.clear()

    async def _carry_out(self, generator: str, order: _Order) -> None:
        unit = self._unit
        written = await self._write(generator, order)
        if rewrite_s := unit.map.rewrite_s.get(generator):
            self._spawn(self._rewrite(generator, order, rewrite_s))
        if not written:
            return
        await asyncio.sleep(SETTLE_S)
        while self._latest.get(generator) is order:
            with suppress(NoAnswer):
                if not unit.down and await self._read_back(generator, order):
                    return
            await asyncio.sleep(REREAD_S)

    async def _rewrite(self, generator: str, order: _Order, period_s: float) -> None:
        while True:
            due = self._loop.time() + period_s
            # In short sleeps, so that orders which have been replaced do not pile up.
            while self._latest.get(generator) is order and self._loop.time() < due:
                await asyncio.sleep(min(due - self._loop.time(), REREAD_S))
            if self._latest.get(generator) is not order:
                return
            order.expires = self._loop.time() + EXPIRY_S
            await self._write(generator, order)

    async def _write(self, generator: str, order: _Order) -> bool:
        unit, point = self._unit, self._unit.map.setpoints[generator]
        sent: list[Request] = []

        def build() -> Request | None:
            order.waiting = False
            if self._latest.get(generator) is not order:
                return None
            if self._loop.time() >= order.expires:
                raise NoAnswer("the device stayed busy" if sent else "it could not be sent in time")
            sent.append(unit.register_write(point.address, point.encode(order.kw)))
            return sent[-1]

        while True:
            try:
                if unit.down:
                    raise NoAnswer("the device is down")
                await unit.writes.request(build, unit.timeout_s, Priority.WRITE)
            except Busy:
                await asyncio.sleep(RETRY_PAUSE_S)
            except (ModbusError, ValueError) as error:
                untried = len({request.function for request in sent}) == 1
                if untried and isinstance(error, ModbusError) and unit.try_other_function(sent[-1], error):
                    continue
                order.waiting = False
                self._reporter.alarm(f"setpoint-failed:{generator}", f"{unit.device.name}: {error}")
                return False
            else:
                self._reporter.alarm(f"setpoint-failed:{generator}", None)
                return True

    async def _read_back(self, generator: str, order: _Order) -> bool:
        """Whether the matter is settled. A setpoint that the device will not show is taken on trust."""
        unit, point = self._unit, self._unit.map.setpoints[generator]
        block, found = Block(unit.device.unit, [point]), None
        with suppress(Refused, BadReply):
            found = point.decode((await unit.read(block.request)).data, block.start)
        if self._latest.get(generator) is not order:
            return True
        step_kw = 0.001 if point.type.startswith("float") else abs(point.scale)
        detail = None
        if found is not None and abs(found - order.kw) > step_kw + TOLERANCE * abs(order.kw):
            detail = f"{unit.device.name}: it holds {found:g} kW, where {order.kw:g} kW was written"
        self._reporter.alarm(f"setpoint-differs:{generator}", detail)
        return detail is None
