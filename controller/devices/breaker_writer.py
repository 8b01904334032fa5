"""Writing one device's breaker commands: in runs, promptly or not at all, and never a close that nobody asked for."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from comms.modbus.channel import Priority
from comms.modbus.protocol import (
    ILLEGAL_FUNCTION,
    MASK_WRITE,
    MAX_COUNT,
    READ_FUNCTION,
    Busy,
    ModbusError,
    NoAnswer,
    NotDelivered,
    Refused,
    Request,
)
from comms.modbus.registers import Point
from controller.devices.breaker_map import Breaker
from controller.devices.connections import RETRY_PAUSE_S, Unit
from controller.devices.trips import Trips

# A device that says that it is busy is alive, so it gets longer than one that is silent.
BUSY_PATIENCE_S = 1.0
# A write that got no reply may yet be carried out, by a gateway that queued it. Few hold one for longer than this.
LATE_WRITE_S = 5.0


@dataclass(eq=False, slots=True)
class Write:
    breaker: Breaker
    point: Point
    level: bool
    """What the point is to read: closed if it is latched, on if it is pulsed."""
    maybe_done: bool = False
    """False while it has not been sent, or has only been refused."""

    @property
    def closes(self) -> bool:
        return self.level and self.point == self.breaker.close_point


Wanted = Callable[[Write], bool]
Done = Callable[[list[Write], str | None], None]


class BreakerWriter:
    def __init__(self, unit: Unit, trips: Trips) -> None:
        self.unit, self._trips = unit, trips
        self.coil_function: int | None = unit.device.coil_function
        self.masks = unit.device.mask_write
        """Whether the device takes function 22; None until that is known."""
        self.late_until = 0.0
        """Until when a write that could close a breaker may still land, and undo a trip that came after it."""
        self._loop = asyncio.get_running_loop()
        self._closing: set[Point] = set()
        self._by_register: dict[int, list[tuple[Breaker, Point]]] = {}
        for breaker in unit.map.breakers.values():
            if (point := breaker.close_point) and point.bit is not None:
                self._by_register.setdefault(point.address, []).append((breaker, point))

    async def write(
        self,
        writes: list[Write],
        priority: Priority,
        wanted: Wanted,
        done: Done,
        sending: Callable[[Write], None] = lambda _: None,
    ) -> None:
        """Write those that are still ``wanted`` when their turn comes; tell ``done`` of each run, and of its error.

        Trips and the ends of pulses are tried again for one timeout. A close is sent again only if the device said
        that it did nothing, because one whose reply was lost may have been carried out.
        """
        unit = self.unit
        job = _Job(self, writes, wanted, sending)
        failing_since: float | None = None
        while job.left:
            job.run, job.request = [], None
            began = self._loop.time()
            # A trip that is likely to go unanswered must not hold up one for another unit of the gateway.
            doubtful = unit.down or failing_since is not None
            try:
                await unit.writes.request(
                    job.build, unit.timeout_s, max(priority, Priority.URGENT) if doubtful else priority, job.modify
                )
            except ModbusError as error:
                job.failed(error)
                if job.change_function(error):
                    continue
                if isinstance(error, NoAnswer):
                    failing_since = failing_since or began
                    if isinstance(error, Busy):
                        patience_s = BUSY_PATIENCE_S
                    else:
                        unit.failures += 1
                        patience_s = unit.timeout_s if priority <= Priority.URGENT else 0
                    if began >= failing_since + patience_s:
                        done([write for write in job.left if write.maybe_done or wanted(write)], str(error))
                        return
                    await asyncio.sleep(RETRY_PAUSE_S)
                    continue
                done(job.run, str(error))
            else:
                job.succeeded()
                done(job.run, None)
            failing_since = None
            job.left = [write for write in job.left if write not in job.run]

    def note_sending(self, write: Write) -> None:
        if write.closes:
            self._closing.add(write.point)
            self._trips.sent.pop(write.breaker.status, None)
        else:
            self._closing.discard(write.point)
            if not write.breaker.pulse_s:
                self._trips.sent[write.breaker.status] = self._loop.time()

    def note_refused(self, write: Write) -> None:
        """Or the next write of its register would carry out a command that was reported as not done."""
        self._closing.discard(write.point)
        if not write.closes:
            self._trips.sent.pop(write.breaker.status, None)

    def note_lost(self) -> None:
        self.late_until = self._loop.time() + LATE_WRITE_S

    def without_closes(self, address: int, word: int) -> int:
        """A register as it was read, less whatever would close a breaker if it were written back.

        That is a close pulse that is not ours, which the device may have ended since, and a bit that does not show
        our trip.
        """
        now = self._loop.time()
        for breaker, point in self._by_register.get(address, ()):
            if point not in self._closing if breaker.pulse_s else self._trips.holds_open(breaker.status, now):
                word = _with_bit(word, point, False)
        return word


class _Job:
    """One call of ``write``: what is left, and the run that is under way."""

    def __init__(
        self, writer: BreakerWriter, writes: list[Write], wanted: Wanted, sending: Callable[[Write], None]
    ) -> None:
        self.left = sorted(writes, key=lambda write: (write.point.table, write.point.address))
        self.run: list[Write] = []
        self.request: Request | None = None
        """The write that has gone out in this try."""
        self._writer, self._unit, self._wanted, self._sending = writer, writer.unit, wanted, sending
        self._masking = writer.masks is not False
        self._changed: set[int] = set()
        self._clean: list[Write] = []

    def build(self) -> Request | None:
        self.left = [write for write in self.left if self._wanted(write)]
        self.run = run = _first_run(self.left, 1 if self._writer.coil_function == 5 else MAX_COUNT[15])
        if not run:
            return None
        point, unit = run[0].point, self._unit.device.unit
        if point.table == "coil":
            function = self._writer.coil_function or (5 if len(run) == 1 else 15)
            levels = tuple(write.level != write.point.invert for write in run)
            return self._send(Request(unit, function, point.address, len(run), levels))
        if point.codes:
            return self._send(self._unit.register_write(point.address, point.encode(run[0].level)))
        if self._masking:
            keep = 0xFFFF - sum({write.point.wire_mask for write in run})
            return self._send(Request(unit, MASK_WRITE, point.address, 1, (keep, self._applied(0))))
        # Every try reads afresh: a word kept from an earlier one would undo whatever has happened since.
        return Request(unit, READ_FUNCTION["holding"], point.address, 1)

    def modify(self, data: bytes) -> Request | None:
        self.run = [write for write in self.run if self._wanted(write)]
        if not self.run:
            return None
        address = self.run[0].point.address
        word = self._applied(self._writer.without_closes(address, int.from_bytes(data)))
        return self._send(self._unit.register_write(address, (word,)))

    def failed(self, error: ModbusError) -> None:
        if self.request is None:
            return
        if not error.maybe_done:
            for write in self._clean:
                write.maybe_done = False
                self._writer.note_refused(write)
        elif any(write.closes for write in self.run) or self._rewrites_others():
            self._writer.note_lost()

    def succeeded(self) -> None:
        if self.request and self.run[0].point.bit is not None and self._writer.masks is None:
            self._writer.masks = self._masking

    def change_function(self, error: ModbusError) -> bool:
        """Whether to try again at once, by another function. Each is given up once at most."""
        request, writer = self.request, self._writer
        if request is None or request.function in self._changed or isinstance(error, Busy | NotDelivered):
            return False
        if request.function == MASK_WRITE:
            # Devices that lack it give any exception, or ignore it.
            self._masking = writer.masks is True
            changed = not self._masking and not (error.maybe_done and any(write.closes for write in self.run))
            if not self._masking and not changed:
                writer.masks = False
        elif request.function in (5, 15):
            lacks = isinstance(error, Refused) and error.code == ILLEGAL_FUNCTION
            if changed := lacks and self._unit.device.coil_function is None:
                writer.coil_function = 15 if request.function == 5 else 5
        else:
            changed = self._unit.try_other_function(request, error)
        if changed:
            self._changed.add(request.function)
        return changed

    def _rewrites_others(self) -> bool:
        return self.run[0].point.bit is not None and not self._masking

    def _applied(self, word: int) -> int:
        for write in self.run:
            word = _with_bit(word, write.point, write.level)
        return word

    def _send(self, request: Request) -> Request:
        self.request = request
        self._clean = [write for write in self.run if not write.maybe_done]
        for write in self.run:
            write.maybe_done = True
            self._writer.note_sending(write)
            self._sending(write)
        return request


def _with_bit(word: int, point: Point, level: bool) -> int:
    return word | point.wire_mask if level != point.invert else word & ~point.wire_mask


def _first_run(writes: list[Write], coil_limit: int) -> list[Write]:
    """The leading writes that one request can carry: a code, bits of one register, or consecutive coils.

    Filling a gap would write a coil that nobody asked for.
    """
    if not writes or writes[0].point.codes:
        return writes[:1]
    first = writes[0].point
    step, limit = (1, coil_limit) if first.table == "coil" else (0, len(writes))
    count = 1
    for write in writes[1:limit]:
        if (write.point.table, write.point.address) != (first.table, first.address + step * count):
            break
        count += 1
    return writes[:count]
