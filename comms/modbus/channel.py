"""One client connection to a device or gateway: one request at a time, the most urgent first."""

import asyncio
import heapq
import itertools
import os
import socket
import ssl
import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, cast

from comms.modbus.codec import MAX_FRAME_BYTES, Frame, decode_reply, encode_request, take_frame
from comms.modbus.protocol import NoAnswer, Request

# A request counts as stuck, for a trip that waits, after this long and after this many usual round trips.
MIN_PATIENCE_S = 0.010
PATIENCE_ROUND_TRIPS = 3
TLS_HANDSHAKE_S = 3.0
CLOSED_BY_DEVICE = "the device closed the connection"


class Priority(IntEnum):
    TRIP = 0
    URGENT = 1
    """A trip's second try, or the end of a pulse. Like a trip, it cuts off a lesser request that is stuck."""
    WRITE = 2
    POLL = 3


@dataclass(frozen=True, slots=True)
class Endpoint:
    host: str
    port: int
    pause_s: float = 0.0
    tls: ssl.SSLContext | None = None
    server_name: str | None = None


class Reply(NamedTuple):
    data: bytes
    sent: float
    received: float


class _CutOff(NoAnswer):
    """The request was abandoned for a more urgent one."""


class _Connection(asyncio.BufferedProtocol):
    def __init__(self) -> None:
        self.open = False
        # A plain protocol would allocate 256 KiB for every reply.
        self._received = memoryview(bytearray(MAX_FRAME_BYTES))
        self._buffer = bytearray()
        self._transaction = 0
        self._reply: asyncio.Future[Frame | NoAnswer] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.open = True
        # Without this the kernel goes on sending after a close, and a write that was given up could land minutes late.
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def connection_lost(self, exc: Exception | None) -> None:
        self.drop(NoAnswer(_explain(exc) if isinstance(exc, OSError) else CLOSED_BY_DEVICE))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._received

    def buffer_updated(self, nbytes: int) -> None:
        self._buffer += self._received[:nbytes]
        try:
            while frame := take_frame(self._buffer):
                # Some devices always answer with transaction 0. That is safe to accept, because no connection
                # outlives a request that went unanswered.
                if self._reply and not self._reply.done() and frame.transaction in (self._transaction, 0):
                    self._reply.set_result(frame)
        except ValueError:
            self.drop(NoAnswer("the reply is not Modbus TCP"))

    def send(self, request: Request) -> "asyncio.Future[Frame | NoAnswer]":
        self._transaction = self._transaction % 0xFFFF + 1
        self._reply = asyncio.get_running_loop().create_future()
        self._transport.write(encode_request(request, self._transaction))
        return self._reply

    def drop(self, why: NoAnswer) -> None:
        if self.open:
            self.open = False
            self._transport.abort()
        if self._reply and not self._reply.done():
            self._reply.set_result(why)

    def give_up(self, why: NoAnswer) -> None:
        """Drop the connection, unless the reply came in this very turn of the loop."""
        if self._reply and not self._reply.done():
            self.drop(why)


class Channel:
    """Connects when a request needs it, so there is no reconnection delay of its own."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.connections_made = 0
        self._loop = asyncio.get_running_loop()
        self._connection = _Connection()
        self._waiting: list[tuple[Priority, int, asyncio.Future[None]]] = []
        self._arrivals = itertools.count()
        self._busy = False
        self._free_at = 0.0
        self._in_flight: tuple[Priority, float] | None = None
        self._cut_off: asyncio.TimerHandle | None = None
        self._round_trip_s = 0.0

    async def request(
        self, request: Request | Callable[[], Request | None], timeout_s: float, priority: Priority = Priority.POLL
    ) -> Reply | None:
        """Send a request once, and return its checked reply or raise a ``ModbusError``.

        A function in place of the request is called at the moment of sending, so that a write can be withdrawn
        while it waits: if it gives None, so does this.
        """
        while True:
            await self._take_turn(priority)
            try:
                if not self._connection.open:
                    await self._connect(timeout_s)
                    if self._waiting and self._waiting[0][0] < priority:
                        continue
                built = request if isinstance(request, Request) else request()
                if built is None:
                    return None
                try:
                    return await self._exchange(built, timeout_s, priority)
                except _CutOff:
                    if not built.is_read:
                        raise
            finally:
                self._end_turn()

    async def read(self, request: Request, timeout_s: float) -> Reply:
        reply = await self.request(request, timeout_s)
        assert reply is not None
        return reply

    def close(self) -> None:
        self._connection.drop(NoAnswer("the connection was closed"))

    async def _take_turn(self, priority: Priority) -> None:
        if not self._busy and not self._waiting and self._loop.time() >= self._free_at:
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
        if self._waiting and self._in_flight and not self._cut_off:
            waiting, (flying, sent) = self._waiting[0][0], self._in_flight
            if waiting <= Priority.URGENT and waiting < flying:
                stuck_at = sent + max(MIN_PATIENCE_S, PATIENCE_ROUND_TRIPS * self._round_trip_s)
                self._cut_off = self._loop.call_at(stuck_at, self._connection.give_up, _CutOff("cut off by a trip"))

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
        to = self.endpoint
        try:
            async with asyncio.timeout(timeout_s + (TLS_HANDSHAKE_S if to.tls else 0)):
                _, self._connection = await self._loop.create_connection(
                    _Connection, to.host, to.port, ssl=to.tls, server_hostname=to.server_name if to.tls else None
                )
        except (OSError, ValueError) as error:
            hint = "; does the device speak TLS?" if to.tls and isinstance(error, ConnectionResetError) else ""
            raise NoAnswer(f"cannot connect: {_explain(error)}{hint}") from None
        self.connections_made += 1

    async def _exchange(self, request: Request, timeout_s: float, priority: Priority) -> Reply:
        connection = self._connection
        if not connection.open:
            raise NoAnswer(CLOSED_BY_DEVICE)
        sent = self._loop.time()
        pending = connection.send(request)
        self._in_flight = priority, sent
        timer = self._loop.call_at(sent + timeout_s, self._time_out, timeout_s)
        self._watch_for_stuck()
        try:
            frame = await pending
        except asyncio.CancelledError:
            self.close()
            raise
        finally:
            timer.cancel()
            if self._cut_off:
                self._cut_off.cancel()
            self._in_flight = self._cut_off = None
            received = self._loop.time()
            self._free_at = received + self.endpoint.pause_s
        if isinstance(frame, NoAnswer):
            raise frame
        data = decode_reply(request, frame)
        self._round_trip_s += (received - sent - self._round_trip_s) * (0.1 if self._round_trip_s else 1)
        return Reply(data, sent, received)

    def _time_out(self, timeout_s: float) -> None:
        self._connection.give_up(NoAnswer(f"no reply within {timeout_s * 1000:g} ms"))


def _explain(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its TLS certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason})"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return "timed out" if isinstance(error, TimeoutError) else str(error) or CLOSED_BY_DEVICE
