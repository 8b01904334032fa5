"""Reading a Modbus device for commissioning. Nothing here can write."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from itertools import count
from statistics import median

from comms.modbus.channel import Channel
from comms.modbus.codec import encode_rtu_request
from comms.modbus.profiles import SUNSPEC_BASES
from comms.modbus.protocol import (
    READ_FUNCTION,
    BadReply,
    Busy,
    Garbled,
    ModbusError,
    NoAnswer,
    NotDelivered,
    Refused,
    Request,
)
from comms.modbus.registers import Block, Point, Value, plan_reads
from comms.os_errors import CLOSED_BY_DEVICE
from controller.devices.combining import Combiner
from controller.devices.commissioning.findings import Survey
from controller.devices.connections import Unit
from controller.devices.poller import FAILURES_TO_DOWN
from controller.devices.rota import Rota, is_needed

# Some devices meet a wrong address with silence, so it takes this many silent reads to mean that one is down.
_SILENT_READS = 3
# Longer than any device has been reported to stay deaf after a connection is made.
_TRIAL_PAUSE_S = 2.0
_LAST_FUNCTION = 0x7F


class ModbusSurvey(Survey):
    """It keeps every reply, so that the same bytes can be read in other ways."""

    def __init__(self, unit: Unit) -> None:
        super().__init__(unit.map)
        self.unit = unit
        self.points: list[Point] = []
        self.errors: dict[Point, str] = {}
        """Why a point could not be read."""
        self.bad_blocks: dict[str, str] = {}
        """Reads that failed, although each of their points could be read alone."""
        self._polled: list[Block] = []
        self._replies: dict[Block, list[bytes]] = {}
        self._block_of: dict[Point, Block] = {}
        self._error: ModbusError | None = None

    def readings(self, point: Point, as_if: Point | None = None) -> list[Value]:
        """What a point has read, or would have if the map had said ``as_if`` of the same registers."""
        block = self._block_of.get(point)
        return [(as_if or point).decode(data, block.start) for data in self._replies[block]] if block else []

    def patterns(self, point: Point) -> list[int]:
        """The bits that its registers have held."""
        block = self._block_of.get(point)
        return [int.from_bytes(point.raw(data, block.start)) for data in self._replies[block]] if block else []

    def value(self, point: Point) -> Value:
        block = self._block_of.get(point)
        return point.decode(self._replies[block][-1], block.start) if block else None

    async def probe(self, point: Point) -> Value:
        """What the device would give if the map said this; None if it gives nothing."""
        if point.span[0] < 0 or point.span[1] > 0x10000:
            return None
        block = Block(self.unit.device.unit, [point])
        try:
            return point.decode((await self.unit.read(block.request)).data, block.start)
        except ModbusError:
            return None

    async def first_contact(self) -> None:
        """Read every point once."""
        unit = self.unit
        try:
            try:
                inputs = await unit.plan()
            except NoAnswer:
                inputs = await unit.plan()
        except ModbusError as error:
            self._fail(error)
            return
        outputs = plan_reads(unit.device.unit, self._output_points(), max_registers=unit.device.max_registers)
        self.points = [point for block in inputs + outputs for point in block.points]
        silent = 0
        for block in inputs + outputs:
            try:
                await self._read_twice(block)
            except NoAnswer as error:
                self.errors |= dict.fromkeys(block.points, str(error))
                silent += 1
                if not self._replies and silent >= min(_SILENT_READS, len(inputs + outputs)):
                    self._fail(error)
                    return
            except (Refused, BadReply) as error:
                await self._read_singly(block, str(error))
            else:
                self._polled += [block] if block in inputs else []
        values = Combiner(self.points).combine({point.key: self.value(point) for point in self.points})
        self.samples = {name: [value] for name, value in values.items()}

    async def watch(self, period_s: float, duration_s: float) -> None:
        """Poll the reads that were answered."""
        loop = asyncio.get_running_loop()
        rota = Rota(self._polled)
        measured = [point for block in self._polled for point in block.points if point.type != "bool"]
        combiner, numbers = Combiner(measured), {point.key: self.value(point) for point in measured}
        samples: dict[str, list[Value]] = {}
        due, requests_s = loop.time(), []
        end, failed = due + duration_s, 0
        while rota.blocks and loop.time() < end and failed <= FAILURES_TO_DOWN:
            began = loop.time()
            blocks = rota.next_poll() + [spare for spare in rota.spares if is_needed(spare, numbers)]
            try:
                for block in blocks:
                    numbers |= block.numbers(await self._read(block))
            except ModbusError as error:
                self.lost.append(str(error))
                failed += 1
                continue
            failed, now = 0, loop.time()
            self.times.append(began)
            self.poll_times_s.append(now - began)
            requests_s.append((now - began) / len(blocks))
            for name, value in combiner.combine(numbers).items():
                samples.setdefault(name, []).append(value)
            due = max(due + period_s, now)
            await asyncio.sleep(due - now)
        # A sum of which a part cannot be read keeps its lack of a value.
        unread = {point.name for point in self.errors if not point.choice}
        self.samples |= {name: values for name, values in samples.items() if name not in unread}
        self.request_s = median(requests_s or [0])

    async def explain_failure(self) -> None:
        """Add what gets an answer from a device that takes the connection and then gives none."""
        unit, error = self.unit, self._error
        if not self.failure or not isinstance(error, NoAnswer) or isinstance(error, NotDelivered | Busy):
            return
        device, way = unit.device, unit.reads.endpoint
        advice = ""
        if device.is_serial:
            advice = "; check unit, baud, parity and stop_bits, and whether A and B are swapped"
        elif str(error) == CLOSED_BY_DEVICE:
            wanted = "a client certificate" if device.tls else "TLS"
            advice = f"; it may want {wanted}, or another client may have its only connection"
        trials = {f'framing = "{"tcp" if way.rtu else "rtu"}"': replace(way, rtu=not way.rtu)}
        if way.connect_pause_s < _TRIAL_PAUSE_S and not isinstance(error, Garbled):
            trials[f"connect_pause_ms = {1000 * _TRIAL_PAUSE_S:g}"] = replace(way, connect_pause_s=_TRIAL_PAUSE_S)
        unit.reads.close()
        for change, endpoint in () if device.is_serial or device.unit == 0 else trials.items():
            channel = Channel(endpoint)
            try:
                with suppress(Refused, BadReply, Busy):  # Any of these is an answer.
                    await channel.read(self._any_read(), unit.timeout_s)
            except NoAnswer:
                continue
            finally:
                channel.close()
            advice = f"; it answers with {change}"
            break
        self.failure = replace(self.failure, text=self.failure.text + advice)

    def _any_read(self) -> Request:
        """A lax TCP device takes the last byte of an RTU read for a function, so that byte must not be one."""
        point = self.points[0] if self.points else Point("", "holding", SUNSPEC_BASES[0])
        function = READ_FUNCTION[point.table]
        reads = (Request(self.unit.device.unit, function, at % 0x10000, 2) for at in count(point.address, 2))
        return next(read for read in reads if encode_rtu_request(read)[-1] > _LAST_FUNCTION)

    def _output_points(self) -> list[Point]:
        """A latched output reads true while closed, and a pulsed one while it is on.

        A register that takes command codes may show anything, or refuse to be read.
        """
        outputs = [point for breaker in self.map.breakers.values() for point in breaker.points if not point.codes]
        return [*outputs, *self.map.setpoints.values()]

    def _fail(self, error: ModbusError) -> None:
        device, answers = self.unit.device, isinstance(error, Garbled | BadReply | Busy | Refused)
        text = f"{device.address} unit {device.unit}: {error}"
        self._error, self.failure = error, self.finding(None, "unusable" if answers else "unreachable", text)

    async def _read(self, block: Block) -> bytes:
        data = (await self.unit.read(block.request)).data
        if block not in self._replies:
            self._block_of |= dict.fromkeys(block.points, block)
        self._replies.setdefault(block, []).append(data)
        return data

    async def _read_twice(self, block: Block) -> None:
        try:
            await self._read(block)
        except NoAnswer as error:
            await self._read(block)
            self.lost.append(str(error))

    async def _read_singly(self, block: Block, why: str) -> None:
        silence = None
        for point in block.points:
            try:
                if silence:
                    raise silence
                await self._read(Block(block.request.unit, [point]))
            except ModbusError as error:
                self.errors[point] = str(error)
                silence = error if isinstance(error, NoAnswer) else None
        if not any(point in self.errors for point in block.points):
            self.bad_blocks[str(block)] = why


def shifted(point: Point, by: int) -> Point:
    factor = None if point.scale_factor is None else point.scale_factor + by
    return replace(point, address=point.address + by, scale_factor=factor)
