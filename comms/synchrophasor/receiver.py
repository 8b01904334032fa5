"""The sockets of a stream: TCP, UDP, or commands by one and data to a UDP port of ours."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from comms.os_errors import explain
from comms.synchrophasor.pmu_frames import Command, Deframer, Frame, Kind, StreamError
from comms.synchrophasor.pmu_session import ASK_AGAIN_S, Session, Snapshot

# A stream has stopped once this many frames in a row are missing, if that is longer than the timeout.
_SILENT_PERIODS = 3
# For the configuration and the first data, from a device that has just been asked.
_START_S = 1.0
# Small, so that a device that floods gets about a millisecond of each turn of the loop.
_READ_BYTES = 8192


@dataclass(frozen=True, slots=True)
class Source:
    host: str
    port: int
    idcode: int
    timeout_s: float
    udp: bool = False
    listen: tuple[str, int] | None = None

    @property
    def may_be_unasked(self) -> bool:
        """Whether the device may take no commands, and so send its configuration only now and then."""
        return self.udp and self.listen is not None


class Receiver:
    """One connection. ``deliver`` gets each good data frame, straight from the socket."""

    def __init__(self, source: Source, deliver: Callable[[Snapshot], None]) -> None:
        self.source, self.session = source, Session(source.idcode)
        self.damaged_bytes = 0
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._stream: asyncio.Transport | None = None
        self._datagrams: asyncio.DatagramTransport | None = None
        self._senders: list[Any] = []
        self._deframer = Deframer()
        self._deadline: float | None = None
        self._trouble: str | None = None
        self._ended: asyncio.Future[str] = self._loop.create_future()

    async def open(self) -> None:
        source = self.source
        doing = "connect"
        try:
            async with asyncio.timeout(source.timeout_s):
                if not source.udp:
                    self._stream, _ = await self._loop.create_connection(lambda: _Tcp(self), source.host, source.port)
                if source.listen:
                    doing = f"listen on {source.listen[0]}:{source.listen[1]}"
                    self._datagrams, _ = await self._loop.create_datagram_endpoint(lambda: _Udp(self), source.listen)
                    family = self._datagrams.get_extra_info("socket").family
                    doing = "find it"
                    found = await self._loop.getaddrinfo(
                        source.host, source.port, family=family, type=socket.SOCK_DGRAM
                    )
                    self._senders = [each[4] for each in found]
                elif source.udp:
                    to = source.host, source.port
                    self._datagrams, _ = await self._loop.create_datagram_endpoint(lambda: _Udp(self), remote_addr=to)
        except (OSError, ValueError) as error:
            raise StreamError(f"cannot {doing}: {explain(error)}") from None

    async def until_silent(self) -> str:
        """Keep the stream going for as long as it gives data, and say why it does not."""
        self._deadline = None
        began = self._loop.time()
        self.session.forget_time()
        while not self._ended.done():
            if self._loop.time() > (self._deadline or began + _START_S + self._limit_s()):
                return self._why_silent()
            self._command()
            await asyncio.wait([self._ended], timeout=ASK_AGAIN_S)
        return self._ended.result()

    def close(self) -> None:
        if self.source.udp and self._datagrams and not self.source.listen:
            self._send(Command.STOP)  # Nothing else would tell it that we have gone.
        self.end("closed")
        if self._stream:
            self._stream.abort()
        if self._datagrams:
            self._datagrams.close()

    def end(self, why: str) -> None:
        if not self._ended.done():
            self._ended.set_result(why)

    def take_bytes(self, data: memoryview) -> None:
        try:
            self._take(self._deframer, data)
        except StreamError as error:
            self.end(str(error))

    def take_datagram(self, data: bytes, sender: str) -> None:
        if self.source.listen and all(sender != each[0] for each in self._senders):
            self._trouble = f"frames come only from {sender}, which is not its address"
            return
        deframer = Deframer()  # No frame spans datagrams.
        with suppress(StreamError):
            self._take(deframer, data)
        self.damaged_bytes += deframer.waiting_bytes

    def note(self, trouble: str) -> None:
        self._trouble = trouble

    def _take(self, deframer: Deframer, data: bytes | memoryview) -> None:
        if self._ended.done():
            return
        skipped, now = deframer.skipped_bytes, self._loop.time()
        snapshots = [self.session.receive(frame, now) for frame in deframer.feed(data)]
        self.damaged_bytes += deframer.skipped_bytes - skipped
        for snapshot in filter(None, snapshots):
            limit_s = self._limit_s()
            if snapshot.age_s > limit_s:
                self._trouble = f"its frames come {snapshot.age_s:.1f} s late"
                continue
            self._deadline, self._trouble = now + limit_s, None
            self._deliver(snapshot)
        if None in snapshots:
            self._command()

    def _limit_s(self) -> float:
        configuration = self.session.configuration
        return max(self.source.timeout_s, _SILENT_PERIODS * configuration.period_s if configuration else 0)

    def _command(self) -> None:
        for command in self.session.commands(self._loop.time()):
            self._send(command)

    def _send(self, command: Command) -> None:
        data = Frame(Kind.COMMAND, self.source.idcode, int(time.time()) % 2**32, 0, command.to_bytes(2)).encode()
        if self._stream:
            if not self._stream.is_closing():
                self._stream.write(data)
        elif self._datagrams and not self._datagrams.is_closing():
            if not self.source.listen:
                self._datagrams.sendto(data)
            elif self._senders:
                self._datagrams.sendto(data, self._senders[0])

    def _why_silent(self) -> str:
        if why := self.session.complaint or self._trouble:
            return why
        if self.session.configuration:
            return "its frames have stopped"
        if self.damaged_bytes or self._deframer.waiting_bytes:
            return "what it sends is not C37.118 frames"
        return f"no reply; a device ignores commands unless its IDCODE is idcode = {self.source.idcode}"


class _Tcp(asyncio.BufferedProtocol):
    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._received = memoryview(bytearray(_READ_BYTES))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._received

    def buffer_updated(self, nbytes: int) -> None:
        self._receiver.take_bytes(self._received[:nbytes])

    def connection_lost(self, exc: Exception | None) -> None:
        self._receiver.end(explain(exc))


class _Udp(asyncio.DatagramProtocol):
    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        self._receiver.take_datagram(data, addr[0])

    def error_received(self, exc: Exception) -> None:
        self._receiver.note(explain(exc))
