"""Reading a device for commissioning. Nothing here can write."""

import asyncio
from dataclasses import dataclass, field, replace

from comms.modbus.protocol import BadReply, ModbusError, NoAnswer, Refused
from comms.modbus.registers import Block, Point, Value, plan_reads
from controller.devices.connections import Unit
from controller.devices.poller import FAILURES_TO_DOWN
from controller.devices.rota import Rota
from grid_models.site import signals


@dataclass
class Survey:
    """What one device showed when it was polled as a daemon would poll it."""

    unit: Unit
    points: list[Point] = field(default_factory=list)
    samples: dict[str, list[Value]] = field(default_factory=dict)
    """By point. Frequency and voltage have one for each entry of ``times``; any other point may have fewer."""
    times: list[float] = field(default_factory=list)
    poll_times_s: list[float] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    """By point: why it could not be read."""
    bad_blocks: dict[str, str] = field(default_factory=dict)
    """Reads that failed, although each of their points could be read alone."""
    lost_polls: int = 0
    failure: str | None = None
    """Why the device could not be read at all."""

    async def read(self, block: Block) -> bytes:
        return (await self.unit.reads.read(block.request, self.unit.timeout_s)).data

    async def probe(self, point: Point) -> Value:
        """What the device would give if the map said this; None if it gives nothing."""
        if point.span[0] < 0 or point.span[1] > 0x10000:
            return None
        block = Block(self.unit.device.unit, [point])
        try:
            return point.decode(await self.read(block), block.start)
        except ModbusError:
            return None

    def last(self, name: str) -> Value:
        return (self.samples.get(name) or [None])[-1]


def shifted(point: Point, by: int) -> Point:
    factor = None if point.scale_factor is None else point.scale_factor + by
    return replace(point, address=point.address + by, scale_factor=factor)


def output_points(unit: Unit) -> list[Point]:
    """A latched coil reads true while closed, and a pulsed one while it is on."""
    coils = [
        Point(signals.load_breaker(breaker.load) + suffix, "coil", address, invert=breaker.invert)
        for breaker in unit.map.breakers.values()
        for address, suffix in zip(breaker.coils, ("", ".close"), strict=False)
    ]
    return [*coils, *unit.map.setpoints.values()]


async def first_contact(unit: Unit) -> tuple[Survey, list[Block]]:
    """Read every point once. The blocks are those of a poll that the device answers."""
    survey = Survey(unit)
    try:
        try:
            inputs = await unit.plan()
        except NoAnswer:
            inputs = await unit.plan()
    except ModbusError as error:
        survey.failure = str(error)
        return survey, []
    outputs = plan_reads(unit.device.unit, output_points(unit))
    survey.points = [point for block in inputs + outputs for point in block.points]
    good, silent = [], 0
    for block in inputs + outputs:
        try:
            data = await _read_twice(survey, block)
        except NoAnswer as error:
            # Some devices meet a wrong address with silence, so one silent read does not mean that it is down.
            survey.errors |= dict.fromkeys((point.name for point in block.points), str(error))
            silent += 1
            if not survey.samples and silent >= min(3, len(inputs + outputs)):
                survey.failure = str(error)
                return survey, []
        except (Refused, BadReply) as error:
            await _read_singly(survey, block, str(error))
        else:
            survey.samples |= {point.name: [point.decode(data, block.start)] for point in block.points}
            good += [block] if block in inputs else []
    return survey, good


async def watch(survey: Survey, blocks: list[Block], period_s: float, duration_s: float) -> None:
    loop = asyncio.get_running_loop()
    samples: dict[str, list[Value]] = {}
    rota = Rota(blocks)
    due = loop.time()
    end, failed = due + duration_s, 0
    while blocks and loop.time() < end and failed <= FAILURES_TO_DOWN:
        began = loop.time()
        try:
            replies = [(block, await survey.read(block)) for block in rota.next_poll()]
        except ModbusError:
            survey.lost_polls += 1
            failed += 1
            continue
        failed, now = 0, loop.time()
        survey.times.append(began)
        survey.poll_times_s.append(now - began)
        for block, data in replies:
            for name, value in (block.numbers(data) | block.flags(data)).items():
                samples.setdefault(name, []).append(value)
        due = max(due + period_s, now)
        await asyncio.sleep(due - now)
    survey.samples |= samples


async def _read_twice(survey: Survey, block: Block) -> bytes:
    try:
        return await survey.read(block)
    except NoAnswer:
        data = await survey.read(block)
        survey.lost_polls += 1
        return data


async def _read_singly(survey: Survey, block: Block, why: str) -> None:
    silence = None
    for point in block.points:
        alone = Block(block.request.unit, [point])
        try:
            if silence:
                raise silence
            survey.samples[point.name] = [point.decode(await survey.read(alone), alone.start)]
        except ModbusError as error:
            survey.errors[point.name] = str(error)
            silence = error if isinstance(error, NoAnswer) else None
    if not any(point.name in survey.errors for point in block.points):
        survey.bad_blocks[str(block)] = why
