"""One client connection to a device or gateway: one request at a time, the most urgent first."""

import asyncio
import heapq
import itertools
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from comms.modbus.codec import Frame, decode_reply, reply_bytes
from comms.modbus.framing import RTU_OVERHEAD_BYTES, Framing, RtuFraming, TcpFraming
from comms.modbus.protocol import Garbled, ModbusError, NoAnswer, NotDelivered, Request
from comms.modbus.wires import Endpoint, Wire, open_wire
from comms.os_errors import CLOSED_BY_DEVICE

# A request counts as stuck, for a trip that waits, after this long and after this many usual round trips.
MIN_PATIENCE_S = 0.010
PATIENCE_ROUND_TRIPS = 3
# The weight of each new round trip in the usual one.
_SMOOTHING = 0.1


class Priority(IntEnum):
    TRIP = 0
    URGENT = 1
    """A trip's second try, or the end of a pulse. Like a trip, it cuts off a lesser request that is stuck."""
    WRITE = 2
    POLL = 3


class Reply(NamedTuple):
    data: bytes
    sent: float
    received: float


Outcome = Reply | ModbusError


class CutOff(NoAnswer):
    """The request was abandoned for a more urgent one."""


class _Flight(NamedTuple):
    request: Request
    priority: Priority
    sent: float
    timeout_s: float
    deadline: float
    done: Callable[[Outcome], None]


class Channel:
    """Connects when a request needs it, so there is no reconnection delay of its own."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.connections_made = 0
        self._loop = asyncio.get_running_loop()
        self._wire = Wire()
        self._framing: Framing = TcpFraming()
        self._pause_s = max(endpoint.pause_s, endpoint.line.gap_s if endpoint.line else 0)
        self._waiting: list[tuple[Priority, int, asyncio.Future[None]]] = []
        self._arrivals = itertools.count()
        self._busy = False
        self._free_at = 0.0
        self._flight: _Flight | None = None
        self._watchdog: asyncio.TimerHandle | None = None
        self._cut_off: asyncio.TimerHandle | None = None
        self._round_trip_s = 0.0
        self._missed = False
        self._owed: dict[int, float] = {}
        """By unit: until when a late RTU reply may come. It has no number, and would pass for the next read's."""

    async def request(
        self,
        request: Request | Callable[[], Request | None],
        timeout_s: float,
        priority: Priority = Priority.POLL,
        then: Callable[[bytes], Request | None] | None = None,
    ) -> Reply | None:
        """Send a request once, and return its checked reply or raise a ``ModbusError``.

        A function in place of the request is called at the moment of sending, so that a write can be withdrawn
        while it waits: if it gives None, so does this. ``then`` makes a write from the data of a read; it goes out
        on the same connection, with no other request in between.
        """
        while True:
            await self._take_turn(priority)
            try:
                if not self._wire.open:
                    await self._connect(timeout_s)
                    if self._waiting and self._waiting[0][0] < priority:
                        continue
                built = request if isinstance(request, Request) else request()
                if built is None:
                    return None
                wait_s = self._owed.get(built.unit, 0) - self._loop.time() if self._owed and built.is_read else 0
                if wait_s <= 0:
                    reply = await self._exchange(built, timeout_s, priority)
                    if then is None or not built.is_read:
                        return reply
                    if self._pause_s:
                        await asyncio.sleep(self._pause_s)
                    built = then(reply.data)
                    return built and await self._exchange(built, timeout_s, priority)
            except CutOff:
                if not (built and built.is_read):
                    raise
                continue
            finally:
                self._end_turn()
            await asyncio.sleep(wait_s)

    async def read(self, request: Request, timeout_s: float) -> Reply:
        reply = await self.request(request, timeout_s)
        assert reply is not None
        return reply

    def read_if_idle(self, request: Request, timeout_s: float, done: Callable[[Outcome], None]) -> bool:
        """Send a read now, if nothing stands in its way, and call ``done`` straight from the socket.

        This spares a poll that runs every few milliseconds its task and two of its four turns of the loop.
        """
        if self._busy or self._waiting or not self._wire.open:
            return False
        if (self._pause_s or self._owed) and self._loop.time() < max(self._free_at, self._owed.get(request.unit, 0)):
            return False

        def finish(outcome: Outcome) -> None:
            self._end_turn()
            done(outcome)

        self._busy = True
        self._send(request, timeout_s, Priority.POLL, finish)
        return True

    def close(self) -> None:
        self._drop(NoAnswer("the connection was closed"))
        if self._watchdog:
            self._watchdog.cancel()
            self._watchdog = None

    async def _take_turn(self, priority: Priority) -> None:
        if not self._busy and not self._waiting and (not self._pause_s or self._loop.time() >= self._free_at):
            self._busy = True
            return
        turn = self._loop.create_future()
        heapq.heappush(self._waiting, (priority, next(self._arrivals), turn))
        if self._busy:
            self._watch_for_stuck()
        else:
            self._loop.call_soon(self._grant)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self._end_turn()
            raise

    def _watch_for_stuck(self) -> None:
        flight = self._flight
        # On an RTU line a second request would collide with the reply, if that came after all.
        if self._waiting and flight and not self._cut_off and not self.endpoint.rtu:
            waiting = self._waiting[0][0]
            if waiting <= Priority.URGENT and waiting < flight.priority:
                patience_s = max(MIN_PATIENCE_S, PATIENCE_ROUND_TRIPS * self._round_trip_s)
                # Cutting off costs a new connection, so it pays only after waiting as long as that would take.
                stuck_at = flight.sent + patience_s + self.endpoint.connect_pause_s
                self._cut_off = self._loop.call_at(stuck_at, self._drop, CutOff("cut off by a trip"))

    def _end_turn(self) -> None:
        self._busy = False
        if self._waiting:
            # Not at once: the caller's next request, such as the rest of a trip, gets to join the queue first.
            self._loop.call_soon(self._grant)

    def _grant(self) -> None:
        if not self._busy and self._waiting and self._loop.time() < self._free_at:
            self._loop.call_at(self._free_at, self._grant)
            return
        while self._waiting and not self._busy:
            turn = heapq.heappop(self._waiting)[2]
            if not turn.done():
                self._busy = True
                turn.set_result(None)

    async def _connect(self, timeout_s: float) -> None:
        wire = await open_wire(self.endpoint, timeout_s)
        self.connections_made += 1
        if self.endpoint.connect_pause_s:
            try:
                await asyncio.sleep(self.endpoint.connect_pause_s)
            except asyncio.CancelledError:
                wire.abort()
                raise
        if not wire.open:
            raise NotDelivered(CLOSED_BY_DEVICE)
        self._wire, self._framing = wire, RtuFraming() if self.endpoint.rtu else TcpFraming()
        wire.on_data, wire.on_lost = self._receive, self._lost

    async def _exchange(self, request: Request, timeout_s: float, priority: Priority) -> Reply:
        if not self._wire.open:
            raise NotDelivered(CLOSED_BY_DEVICE)
        pending: asyncio.Future[Outcome] = self._loop.create_future()
        self._send(request, timeout_s, priority, lambda got: None if pending.done() else pending.set_result(got))
        try:
            outcome = await pending
        except asyncio.CancelledError:
            self.close()
            raise
        if isinstance(outcome, ModbusError):
            raise outcome
        return outcome

    def _send(self, request: Request, timeout_s: float, priority: Priority, done: Callable[[Outcome], None]) -> None:
        data = self._framing.begin(request)
        sent = self._loop.time()
        self._wire.write(data)
        deadline = sent + timeout_s
        if line := self.endpoint.line:
            deadline += (len(data) + RTU_OVERHEAD_BYTES + reply_bytes(request)) * line.character_s
        self._flight = _Flight(request, priority, sent, timeout_s, deadline, done)
        # One timer serves many requests, since nearly all are answered long before it is due.
        if self._watchdog is None or self._watchdog.when() > deadline:
            if self._watchdog:
                self._watchdog.cancel()
            self._watchdog = self._loop.call_at(deadline, self._check_deadline, deadline)
        if self._waiting:
            self._watch_for_stuck()

    def _receive(self, data: bytes | memoryview) -> None:
        try:
            frame = self._framing.feed(data)
        except Garbled as error:
            if self.endpoint.rtu:
                self._finish(error)
            else:
                self._drop(error)
        else:
            if frame:
                self._finish(frame)

    def _lost(self, why: str) -> None:
        complaint = self._framing.complaint()
        self._finish(Garbled(complaint) if complaint else NoAnswer(why))

    def _check_deadline(self, due: float) -> None:
        flight, self._watchdog = self._flight, None
        if flight is None:
            return
        if flight.deadline > due:
            self._watchdog = self._loop.call_at(flight.deadline, self._check_deadline, flight.deadline)
            return
        complaint = self._framing.complaint()
        error = Garbled(complaint) if complaint else NoAnswer(f"no reply within {flight.timeout_s * 1000:g} ms")
        if self.endpoint.rtu:
            self._owed[flight.request.unit] = self._loop.time() + flight.timeout_s
        # Where connecting is slow, one lost reply to a read is not worth a new connection.
        harmless = flight.request.is_read and not self._missed and (self._framing.numbered or self.endpoint.rtu)
        self._missed = True
        if self.endpoint.line or (self.endpoint.connect_pause_s and harmless):
            self._finish(error)
        else:
            self._drop(error)

    def _drop(self, why: NoAnswer) -> None:
        self._wire.abort()
        self._finish(why)

    def _finish(self, ending: Frame | NoAnswer) -> None:
        flight, self._flight = self._flight, None
        if flight is None:
            return
        if self._cut_off:
            self._cut_off.cancel()
            self._cut_off = None
        received = self._loop.time()
        self._free_at = received + self._pause_s
        if isinstance(ending, NoAnswer):
            flight.done(ending)
            return
        self._missed = False
        try:
            data = decode_reply(flight.request, ending)
        except ModbusError as error:
            flight.done(error)
            return
        self._round_trip_s += (received - flight.sent - self._round_trip_s) * (_SMOOTHING if self._round_trip_s else 1)
        flight.done(Reply(data, flight.sent, received))
