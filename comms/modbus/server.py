"""A Modbus TCP server over live data."""

import asyncio
import logging
import ssl
from collections.abc import Sequence
from typing import Protocol, cast

from comms.modbus import protocol
from comms.modbus.codec import MAX_FRAME_BYTES, Frame, decode_request, encode_refusal, encode_reply, take_frame
from comms.modbus.protocol import TABLE_OF, NoAnswer, Refused, Table

_MAX_UNSENT_BYTES = 65536


class Data(Protocol):
    """What a server serves. Either method may raise ``Refused`` for an exception reply, or ``NoAnswer`` for silence."""

    def read(self, table: Table, address: int, count: int) -> Sequence[int]:
        """Exactly ``count`` registers or bits."""

    def write(self, host: str, table: Table, address: int, values: Sequence[int]) -> None:
        """Carry out a write by the client at the IP address ``host``."""


def window(values: Sequence[int], address: int, count: int) -> Sequence[int]:
    """Part of a table that starts at address 0, refused if it runs past the end."""
    if address + count > len(values):
        raise Refused(protocol.ILLEGAL_ADDRESS)
    return values[address : address + count]


class Server:
    """Serves functions 1 to 6, 15 and 16 as ``unit``, and as units 0 and 255, which mean "whoever listens here"."""

    def __init__(
        self, data: Data, host: str, port: int, unit: int = 1, max_clients: int = 16, tls: ssl.SSLContext | None = None
    ) -> None:
        self.data, self.host, self.port, self.unit, self.max_clients = data, host, port, unit, max_clients
        self.clients: set[_Client] = set()
        self._tls = tls
        self._listener: asyncio.Server | None = None

    async def start(self) -> None:
        """Listen, or raise OSError. Port 0 is replaced by a free one."""
        loop = asyncio.get_running_loop()
        self._listener = await loop.create_server(lambda: _Client(self), self.host, self.port, ssl=self._tls)
        self.port = self._listener.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None
        for client in list(self.clients):
            client.drop()
        await asyncio.sleep(0)  # The sockets close in the next turn of the loop.

    def answer(self, host: str, frame: Frame) -> bytes:
        try:
            if frame.unit not in (self.unit, 0, 255):
                raise Refused(protocol.NO_SUCH_UNIT)
            request = decode_request(frame)
            table = TABLE_OF[request.function]
            if request.is_read:
                return encode_reply(request, self.data.read(table, request.address, request.count), frame.transaction)
            self.data.write(host, table, request.address, request.values)
            return encode_reply(request, request.values, frame.transaction)
        except Refused as refusal:
            return encode_refusal(frame, refusal.code)
        except NoAnswer:
            return b""
        except Exception:
            logging.getLogger(__name__).exception("a Modbus request could not be served")
            return encode_refusal(frame, protocol.DEVICE_FAILURE)


class _Client(asyncio.BufferedProtocol):
    def __init__(self, server: Server) -> None:
        self._server = server
        # Small, so that a client that floods requests gets about a millisecond of each turn of the loop.
        self._received = memoryview(bytearray(MAX_FRAME_BYTES))
        self._buffer = bytearray()
        self.last_heard = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._host = str((transport.get_extra_info("peername") or ("",))[0])
        clients = self._server.clients
        if len(clients) >= self._server.max_clients:
            # Refusing the newcomer would let abandoned connections lock everyone out.
            min(clients, key=lambda client: client.last_heard).drop()
        clients.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.clients.discard(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._received

    def buffer_updated(self, nbytes: int) -> None:
        self._buffer += self._received[:nbytes]
        try:
            while not self._transport.is_closing() and (frame := take_frame(self._buffer)):
                self.last_heard = asyncio.get_running_loop().time()
                self._transport.write(self._server.answer(self._host, frame))
        except ValueError:
            self.drop()
        else:
            if not self._transport.is_closing() and self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
                self.drop()

    def drop(self) -> None:
        self._server.clients.discard(self)
        self._transport.abort()
