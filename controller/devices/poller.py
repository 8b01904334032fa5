"""Polling one device."""

import asyncio
from contextlib import suppress

from comms.modbus.channel import Reply
from comms.modbus.protocol import BadReply, Busy, ModbusError, Refused
from comms.modbus.registers import Block
from controller.devices.combining import Combiner
from controller.devices.connections import Unit
from controller.devices.outputs import Outputs
from controller.devices.readings import Readings
from controller.devices.reporter import Reporter
from controller.devices.rota import Rota, is_needed
from controller.devices.rounds import Rounds
from controller.devices.trips import Trips
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.settings import Timing

# One lost reply, or a connection that the device closed while idle, is not an outage.
FAILURES_TO_DOWN = 2
RETRY_S = 0.1
# Each try at a dead unit may stall its gateway for a whole timeout, so these grow from the first figure to the second.
GATEWAY_RETRY_S = (1.0, 10.0)
# A try that fails quickly stalls nobody, and may take this share of the gateway's time.
GATEWAY_SHARE = 0.05
# A fault that comes and goes raises one alarm, not one for each poll.
CLEAR_AFTER_S = 1.0
# A device with nothing but statuses sees to its alarms and outputs this often, and not at every poll.
CHORES_S = 0.1


class Poller:
    """``_poll`` copes with whatever a device does. Between such polls, and for as long as all is well, ``Rounds``."""

    def __init__(self, unit: Unit, outputs: Outputs, reporter: Reporter, trips: Trips, timing: Timing) -> None:
        self._unit, self._outputs, self._reporter = unit, outputs, reporter
        self._loop = asyncio.get_running_loop()
        self._readings = Readings(unit.device.name, unit.map.signals, reporter, trips)
        self._period_s = unit.map.period_s(timing)
        self._contact_period_s = contact_period_s = unit.map.contact_period_s(timing)
        self._only_statuses = unit.map.only_statuses
        if self._only_statuses:
            self._period_s = max(self._period_s, CHORES_S // contact_period_s * contact_period_s)
        self._rounds = Rounds(unit, self._next_round, self._take_round)
        self._watched: list[Block] = []
        self._rota: Rota | None = None
        self._steady: Rota | None = None
        """The rota, while its last poll met nothing that ``Rounds`` could not handle."""
        self._polled_at = self._read_at = 0.0
        """When the last whole poll was due, and the last read of the contacts."""
        self._combiner = Combiner([])
        self._whole = False
        self._numbers: dict[str, Value] = {}
        self._faults: dict[Block, str] = {}
        self._faulty_at = 0.0
        self._read_alarm = f"read-failed:{unit.device.name}"
        self._doubt_alarm = f"meter-in-doubt:{unit.device.name}"

    async def run(self) -> None:
        unit = self._unit
        failed = 0
        back_off_s = GATEWAY_RETRY_S[0]
        while True:
            began = self._loop.time()
            # A poll that is a little late keeps its place in the schedule.
            on_time = began - self._period_s < self._polled_at <= began and not failed
            self._polled_at = self._read_at = self._polled_at if on_time else began
            try:
                await self._poll()
                failed, back_off_s = 0, GATEWAY_RETRY_S[0]
                await self._rounds.run()
            except Exception as error:
                if not isinstance(error, ModbusError) and not unit.down:
                    # A fault of our own must show as an outage, not end the polling in silence.
                    self._loop.call_exception_handler({"message": "a poll failed", "exception": error})
                unit.failures += 1
                failed += 1
                if isinstance(error, Busy):  # While its points were being looked for.
                    self._reporter.alarm(self._read_alarm, str(error))
                    await asyncio.sleep(RETRY_S)
                elif failed >= FAILURES_TO_DOWN:
                    self._give_up(error)
                    wait_s = RETRY_S
                    if any(not sibling.down for sibling in unit.siblings):
                        wait_s = max(wait_s, min(back_off_s, (self._loop.time() - began) / GATEWAY_SHARE))
                        back_off_s = min(2 * back_off_s, GATEWAY_RETRY_S[1])
                    await asyncio.sleep(wait_s)

    def _next_round(self) -> tuple[float, list[Block]]:
        now = self._loop.time()
        due = max(self._polled_at + self._period_s, now)
        if self._contact_period_s < self._period_s:
            watched = [block for block in self._watched if block not in self._faults] if self._faults else self._watched
            self._read_at = max(self._read_at + self._contact_period_s, now)
            # Otherwise the whole poll takes this round's place.
            if watched and self._read_at < due - self._contact_period_s / 2:
                return self._read_at, watched
        self._polled_at = self._read_at = due
        return due, self._steady.next_poll() if self._steady and not self._outputs.must_reconcile else []

    def _take_round(self, blocks: list[Block], replies: list[Reply]) -> bool:
        if self._outputs.must_reconcile:
            return False
        acquired = (replies[0].sent + replies[0].received) / 2
        if self._read_at > self._polled_at:
            statuses: dict[str, Value] = {}
            for block, reply in zip(blocks, replies, strict=True):
                statuses |= block.flags(reply.data)
            if statuses:
                self._readings.report({}, statuses, acquired)
            return True
        for block, reply in zip(blocks, replies, strict=True):
            self._numbers |= block.numbers(reply.data)
        if self._steady and self._needs_spare(self._steady):
            return False
        self._report([(block, reply.data) for block, reply in zip(blocks, replies, strict=True)], acquired, None)
        return True

    async def _plan(self) -> Rota:
        blocks = await self._unit.plan()
        self._reporter.alarm(self._doubt_alarm, self._unit.doubt)
        self._combiner = Combiner(point for block in blocks for point in block.points if point.type != "bool")
        self._watched = [b for b in blocks if self._only_statuses or any(is_supply_status(p.name) for p in b.points)]
        # A signal that the device turns out not to have is reported all the same, with no value.
        self._numbers, self._faults, self._whole = dict.fromkeys(self._unit.map.profile_signals), {}, False
        return Rota(blocks)

    async def _poll(self) -> None:
        unit = self._unit
        if self._rota is None:
            self._rota = await self._plan()
        rota = self._rota
        blocks = rota.next_poll() if self._whole else rota.blocks
        replies: list[tuple[Block, bytes | None]] = []
        acquired, busy = None, False
        for block in blocks:
            try:
                reply = await unit.read(block.request)
            except (Refused, BadReply, Busy) as error:
                replies.append((block, None))
                self._faults[block] = f"{block} ({block.points[0].name}): {error}"
                busy |= isinstance(error, Busy)
            else:
                replies.append((block, reply.data))
                self._faults.pop(block, None)
                acquired = acquired or (reply.sent + reply.received) / 2
        fault = next(iter(self._faults.values()), None)
        if fault and len(self._faults) == len(rota.blocks) and not busy:
            raise BadReply(fault)
        for block, data in replies:
            self._numbers |= block.numbers(data)
        for spare in rota.spares:
            data = None
            if is_needed(spare, self._numbers):
                with suppress(Refused, BadReply, Busy):
                    data = (await unit.read(spare.request)).data
            self._numbers |= spare.numbers(data)
        self._steady = None if fault or self._needs_spare(rota) else rota
        if not blocks and (probe := unit.map.output_probe):
            with suppress(Refused, BadReply, Busy):  # Any answer shows that a device with only outputs is there.
                await unit.read(probe)
        if self._outputs.must_reconcile:
            await self._outputs.reconcile()
        unit.down, self._whole = False, True
        self._report(replies, acquired, fault)

    def _needs_spare(self, rota: Rota) -> bool:
        return bool(rota.spares) and any(is_needed(spare, self._numbers) for spare in rota.spares)

    def _report(self, replies: list[tuple[Block, bytes | None]], acquired: float | None, fault: str | None) -> None:
        statuses: dict[str, Value] = {}
        for block, data in replies:
            statuses |= block.flags(data)
        self._readings.up(explained=bool(fault))
        self._readings.report(self._combiner.combine(self._numbers), statuses, acquired)
        now = self._loop.time()
        if fault:
            self._faulty_at = now
        if fault or now > self._faulty_at + CLEAR_AFTER_S:
            self._reporter.alarm(self._read_alarm, fault)
        self._outputs.keep_up()

    def _give_up(self, error: Exception) -> None:
        unit = self._unit
        if not unit.down or unit.device.profile == "sunspec":
            # New blocks report every status, and a SunSpec device that restarts may keep its models elsewhere.
            self._rota = None
        if not unit.down:
            unit.down = True
            self._readings.down(f"{unit.device.address} unit {unit.device.unit}: {error}")


def is_supply_status(signal: str) -> bool:
    """A contact of a tie, a generator or a line: the news that a fast trip waits for."""
    return signals.is_status(signal) and not signal.startswith("load.")
