"""What carries a channel's bytes: a TCP connection, or a serial port."""

import asyncio
import errno
import os
import socket
import ssl
import struct
import termios
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, cast

import serial

from comms.modbus.codec import MAX_FRAME_BYTES
from comms.modbus.protocol import NotDelivered
from comms.os_errors import explain

TLS_HANDSHAKE_S = 3.0
# "Modbus over serial line" 1.02, 2.5.1.1: the silence between frames, in characters and, above 19,200 baud, in time.
_GAP_CHARACTERS = 3.5
_LEAST_GAP_S = 0.00175


@dataclass(frozen=True, slots=True)
class SerialLine:
    baud: int = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: int = 1

    @property
    def character_s(self) -> float:
        """A start bit, eight of data, the parity bit and the stop bits."""
        return (9 + (self.parity != "none") + self.stop_bits) / self.baud

    @property
    def gap_s(self) -> float:
        return max(_GAP_CHARACTERS * self.character_s, _LEAST_GAP_S)


@dataclass(frozen=True, slots=True)
class Endpoint:
    """With a ``line``, ``host`` is the path of a serial port."""

    host: str
    port: int
    pause_s: float = 0.0
    tls: ssl.SSLContext | None = None
    server_name: str | None = None
    connect_pause_s: float = 0.0
    rtu: bool = False
    line: SerialLine | None = None


class Wire:
    """Closed until it is opened, and then never opened again. Its owner is not told of its own ``abort``."""

    def __init__(self) -> None:
        self.open = False
        self.on_data: Callable[[bytes | memoryview], None] = lambda data: None
        self.on_lost: Callable[[str], None] = lambda why: None

    def write(self, data: bytes) -> None:
        raise NotImplementedError

    def abort(self) -> None:
        """Close, and discard whatever has not left yet."""
        self.open = False

    def _lose(self, why: str) -> None:
        if self.open:
            self.abort()
            self.on_lost(why)


class _TcpWire(Wire, asyncio.BufferedProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # A plain protocol would allocate 256 KiB for every reply.
        self._received = memoryview(bytearray(MAX_FRAME_BYTES))
        self.open = True
        # Without this the kernel goes on sending after a close, and a write that was given up could land minutes late.
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def connection_lost(self, exc: Exception | None) -> None:
        self._lose(explain(exc if isinstance(exc, OSError) else None))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._received

    def buffer_updated(self, nbytes: int) -> None:
        if self.open:
            self.on_data(self._received[:nbytes])

    def write(self, data: bytes) -> None:
        self._transport.write(data)

    def abort(self) -> None:
        if self.open:
            self.open = False
            self._transport.abort()


class _SerialWire(Wire):
    """pyserial opens, locks and sets up the port. The loop reads and writes it, since pyserial's own calls block."""

    def __init__(self, path: str, line: SerialLine) -> None:
        super().__init__()
        self._port = serial.Serial(
            path, line.baud, parity=line.parity[0].upper(), stopbits=line.stop_bits, timeout=0, exclusive=True
        )
        self._descriptor = self._port.fileno()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._descriptor, self._read)
        self.open = True

    def _read(self) -> None:
        try:
            data = os.read(self._descriptor, MAX_FRAME_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self.on_data(data)
        else:
            self._lose("the serial port has gone")

    def write(self, data: bytes) -> None:
        with suppress(OSError):
            if os.write(self._descriptor, data) == len(data):
                return
        self._loop.call_soon(self._lose, "the serial port takes no more bytes")

    def abort(self) -> None:
        if self.open:
            self.open = False
            self._loop.remove_reader(self._descriptor)
            with suppress(OSError, termios.error):
                self._port.reset_output_buffer()
            with suppress(OSError):
                self._port.close()


async def open_wire(to: Endpoint, timeout_s: float) -> Wire:
    """Raises ``NotDelivered``."""
    if to.line:
        try:
            return _SerialWire(to.host, to.line)
        except (OSError, ValueError, termios.error) as error:
            raise NotDelivered(f"cannot open the serial port: {_serial_cause(error)}") from None
    try:
        async with asyncio.timeout(timeout_s + (TLS_HANDSHAKE_S if to.tls else 0)):
            _, wire = await asyncio.get_running_loop().create_connection(
                _TcpWire, to.host, to.port, ssl=to.tls, server_hostname=to.server_name if to.tls else None
            )
    except (OSError, ValueError) as error:
        hint = "; does the device speak TLS?" if to.tls and isinstance(error, ConnectionResetError) else ""
        raise NotDelivered(f"cannot connect: {explain(error)}{hint}") from None
    return wire


def _serial_cause(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.EAGAIN, errno.EBUSY):
        return "another program, such as the bus's daemon, has it open"
    if code == errno.EACCES:
        return "permission denied; the user must be in the port's group, usually dialout"
    return explain(error) if code else "it is no serial port, or does not take this baud and parity"
