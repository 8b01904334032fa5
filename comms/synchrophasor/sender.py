"""Serving a stream to whoever asks for it, over TCP and UDP on one port."""

import asyncio
import errno
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from comms.synchrophasor.pmu_frames import Command, Deframer, Frame, Kind, StreamError
from comms.synchrophasor.stations import Configuration, encode_configuration

# Of each transport. The oldest makes way, since a UDP client that dies never says so.
MAX_CLIENTS = 8
_MAX_UNSENT_BYTES = 65536
# A port that is free for TCP is nearly always free for UDP.
_TRIES_FOR_A_FREE_PORT = 10
_CONFIGURATIONS = {
    Command.SEND_CONFIGURATION_1.to_bytes(2): Kind.CONFIGURATION_1,
    Command.SEND_CONFIGURATION_2.to_bytes(2): Kind.CONFIGURATION_2,
}

Send = Callable[[bytes], None]


class Sender:
    """``sample`` gives the body of a data frame, or None while the device is to be silent."""

    def __init__(
        self, idcode: int, configuration: Configuration, sample: Callable[[], bytes | None], host: str, port: int
    ) -> None:
        self.host, self.port = host, port
        self.connections: list[asyncio.Transport] = []
        self.receivers: dict[object, Send] = {}
        self._idcode, self._configuration, self._sample = idcode, configuration, sample
        self._listener: asyncio.Server | None = None
        self._datagrams: asyncio.DatagramTransport | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        """Listen, or raise OSError. Port 0 is replaced by a free one."""
        self._loop = loop = asyncio.get_running_loop()
        for tries_left in reversed(range(_TRIES_FOR_A_FREE_PORT)):
            self._listener = await loop.create_server(lambda: _TcpClient(self), self.host, self.port)
            port = self._listener.sockets[0].getsockname()[1]
            try:
                self._datagrams, _ = await loop.create_datagram_endpoint(lambda: _UdpClients(self), (self.host, port))
                break
            except OSError as error:
                self._listener.close()
                if self.port or not tries_left or error.errno != errno.EADDRINUSE:
                    raise
        self.port, self._utc_offset_s = port, time.time() - loop.time()
        self._tick(0)

    async def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        for each in (self._listener, self._datagrams):
            if each:
                each.close()
        for connection in self.connections:
            connection.abort()
        await asyncio.sleep(0)  # The sockets close in the next turn of the loop.

    def obey(self, client: object, frame: Frame, send: Send) -> None:
        if frame.kind != Kind.COMMAND or frame.idcode != self._idcode:
            return
        if frame.body == Command.STOP.to_bytes(2):
            self.receivers.pop(client, None)
        elif frame.body == Command.START.to_bytes(2):
            self.receivers[client] = send
            if len(self.receivers) > 2 * MAX_CLIENTS:
                del self.receivers[next(iter(self.receivers))]
        elif frame.body in _CONFIGURATIONS and self._sample() is not None:
            send(self._frame(_CONFIGURATIONS[frame.body], time.time(), encode_configuration(self._configuration)))

    def _tick(self, number: int) -> None:
        """Frames fall on whole multiples of the period in UTC. One that is missed is not made up for."""
        period_s = self._configuration.period_s
        number = max(number, math.floor((self._loop.time() + self._utc_offset_s) / period_s))
        if self.receivers and (body := self._sample()) is not None:
            data = self._frame(Kind.DATA, number * period_s, body)
            for send in list(self.receivers.values()):
                send(data)
        self._timer = self._loop.call_at((number + 1) * period_s - self._utc_offset_s, self._tick, number + 1)

    def _frame(self, kind: Kind, utc_s: float, body: bytes) -> bytes:
        time_base = self._configuration.time_base
        return Frame(kind, self._idcode, *divmod(round(utc_s * time_base), time_base), body).encode()


class _TcpClient(asyncio.Protocol):
    def __init__(self, sender: Sender) -> None:
        self._sender, self._deframer = sender, Deframer()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._sender.connections.append(self._transport)
        for oldest in self._sender.connections[:-MAX_CLIENTS]:
            oldest.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._sender.connections.remove(self._transport)
        self._sender.receivers.pop(self, None)

    def data_received(self, data: bytes) -> None:
        try:
            for frame in self._deframer.feed(data):
                self._sender.obey(self, frame, self._send)
        except StreamError:
            self._transport.abort()

    def _send(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        self._transport.write(data)
        if self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self._transport.abort()


class _UdpClients(asyncio.DatagramProtocol):
    def __init__(self, sender: Sender) -> None:
        self._sender = sender

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        with suppress(StreamError):
            for frame in Deframer().feed(data)[:1]:
                self._sender.obey(addr, frame, lambda reply: self._transport.sendto(reply, addr))
