"""Polling one device."""

import asyncio
from contextlib import suppress

from comms.modbus.protocol import BadReply, ModbusError, NoAnswer, Refused
from comms.modbus.registers import Block
from controller.devices.connections import Unit
from controller.devices.outputs import Outputs
from controller.devices.reporter import Reporter
from controller.devices.rota import Rota
from controller.devices.trips import Trips
from controller.messages import Value

# One lost reply, or a connection that the device closed while idle, is not an outage.
FAILURES_TO_DOWN = 2
RETRY_S = 0.1
# Each try at a dead unit stalls its gateway for a whole timeout, so these grow from the first figure to the second.
GATEWAY_RETRY_S = (1.0, 10.0)
# A fault that comes and goes raises one alarm, not one for each poll.
CLEAR_AFTER_S = 1.0


class Poller:
    def __init__(self, unit: Unit, outputs: Outputs, reporter: Reporter, trips: Trips, period_s: float) -> None:
        self._unit, self._outputs, self._reporter, self._trips = unit, outputs, reporter, trips
        self._period_s = period_s
        self._loop = asyncio.get_running_loop()
        self._rota: Rota | None = None
        self._numbers: dict[str, Value] = {}
        self._faults: dict[Block, str] = {}
        self._statuses: dict[str, Value] = {}
        self._withheld: dict[str, Value] = {}
        self._faulty_at = 0.0
        self._down_alarm = f"device-down:{unit.device.name}"
        self._read_alarm = f"read-failed:{unit.device.name}"

    async def run(self) -> None:
        unit = self._unit
        due = self._loop.time()
        failed = 0
        back_off_s = GATEWAY_RETRY_S[0]
        while True:
            try:
                await self._poll()
            except Exception as error:
                if not isinstance(error, ModbusError) and not unit.down:
                    # A fault of our own must show as an outage, not end the polling in silence.
                    self._loop.call_exception_handler({"message": "a poll failed", "exception": error})
                unit.failures += 1
                failed += 1
                if failed >= FAILURES_TO_DOWN:
                    self._give_up(error)
                    if any(not sibling.down for sibling in unit.siblings):
                        await asyncio.sleep(back_off_s)
                        back_off_s = min(2 * back_off_s, GATEWAY_RETRY_S[1])
                    else:
                        await asyncio.sleep(RETRY_S)
                due = self._loop.time()
                continue
            failed, back_off_s = 0, GATEWAY_RETRY_S[0]
            now = self._loop.time()
            due = max(due + self._period_s, now)
            await asyncio.sleep(due - now)

    async def _poll(self) -> None:
        unit = self._unit
        if self._rota is None:
            self._rota, self._numbers, self._faults = Rota(await unit.plan()), {}, {}
        # The first reading must be whole.
        blocks = self._rota.next_poll() if self._numbers else self._rota.blocks
        replies: list[tuple[Block, bytes | None]] = []
        acquired = None
        for block in blocks:
            try:
                reply = await unit.reads.read(block.request, unit.timeout_s)
            except (Refused, BadReply) as error:
                replies.append((block, None))
                self._faults[block] = f"{block} ({block.points[0].name}): {error}"
            else:
                replies.append((block, reply.data))
                self._faults.pop(block, None)
                acquired = acquired or (reply.sent + reply.received) / 2
        fault = next(iter(self._faults.values()), None)
        if fault and len(self._faults) == len(self._rota.blocks):
            raise NoAnswer(fault)
        if not blocks and (probe := unit.map.output_probe):
            with suppress(Refused, BadReply):  # Any answer shows that a device with only outputs is there.
                await unit.reads.read(probe, unit.timeout_s)
        if self._outputs.must_reconcile:
            await self._outputs.reconcile()
        unit.down = False
        self._reporter.alarm(self._down_alarm, None)
        self._report(replies, acquired, fault)
        self._outputs.keep_up()

    def _report(self, replies: list[tuple[Block, bytes | None]], acquired: float | None, fault: str | None) -> None:
        now = self._loop.time()
        statuses, self._withheld = self._withheld, {}
        for block, data in replies:
            self._numbers |= block.numbers(data)
            statuses |= block.flags(data)
        values = self._numbers.copy()
        for name, closed in statuses.items():
            if self._statuses.get(name, ...) is closed:
                continue
            if closed and not self._trips.admit_closed(name, now):
                self._withheld[name] = closed
            else:
                values[name] = self._statuses[name] = closed
        if values:
            self._reporter.reading(values, acquired)
        if fault:
            self._faulty_at = now
        if fault or now > self._faulty_at + CLEAR_AFTER_S:
            self._reporter.alarm(self._read_alarm, fault)

    def _give_up(self, error: Exception) -> None:
        unit = self._unit
        if not unit.down or unit.device.profile == "sunspec":
            # New blocks report every status, and a SunSpec device that restarts may keep its models elsewhere.
            self._rota = None
        if not unit.down:
            unit.down = True
            self._statuses, self._withheld = {}, {}
            self._reporter.reading(dict.fromkeys([*unit.map.profile_signals, *(p.name for p in unit.map.inputs)]))
            self._reporter.alarm(self._down_alarm, f"{unit.device.address} unit {unit.device.unit}: {error}")
