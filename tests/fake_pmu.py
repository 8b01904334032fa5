"""A synchrophasor device that sends what it is told to. It packs its own bytes, and shares no code with the product."""

import asyncio
import cmath
import socket
import struct
from binascii import crc_hqx
from dataclasses import dataclass, field

IDCODE, SECOND, RATE = 7, 1_700_000_000, 50


def frame(kind, body, number=0, idcode=IDCODE):
    """``number`` counts frames from a whole second."""
    second, part = divmod(number, RATE)
    data = struct.pack(">BBHHII", 0xAA, kind << 4 | 1, len(body) + 16, idcode, SECOND + second, part * 20_000) + body
    return data + struct.pack(">H", crc_hqx(data, 0xFFFF))


@dataclass
class Pmu:
    """One station. A phasor whose name begins with I is a current."""

    name: str = "RELAY"
    format: int = 0b1111
    nominal: int = 50
    status: int = 0
    hz: float = 49.9
    phasors: dict = field(default_factory=lambda: {"V1": cmath.rect(230, 0.5), "I1": cmath.rect(100, -0.5)})
    analogs: dict = field(default_factory=lambda: {"P": -12})
    word: int = 0b10

    def configuration(self):
        names = [*self.phasors, *self.analogs, "SPARE", "52A", *(f"D{n}" for n in range(14))]
        head = struct.pack(
            ">16s5H", self.name.encode().ljust(16), len(self.name), self.format, len(self.phasors), len(self.analogs), 1
        )
        units = [name.startswith("I") << 24 | 1000 for name in self.phasors] + [1] * len(self.analogs) + [0b11]
        tail = struct.pack(f">{len(units)}IHH", *units, self.nominal == 50, 0)
        return head + b"".join(name.encode().ljust(16) for name in names) + tail

    def data(self):
        body = struct.pack(">H", self.status)
        for value in self.phasors.values():
            a, b = cmath.polar(value) if self.format & 1 else (value.real, value.imag)
            if self.format & 2:
                body += struct.pack(">ff", a, b)
            else:
                body += struct.pack(
                    ">Hh" if self.format & 1 else ">hh", round(a * 100), round(b * (1e4 if self.format & 1 else 100))
                )
        body += (
            struct.pack(">ff", self.hz, 0)
            if self.format & 8
            else struct.pack(">hh", round((self.hz - self.nominal) * 1000), 0)
        )
        return body + struct.pack(
            f">{len(self.analogs)}{'f' if self.format & 4 else 'h'}H", *self.analogs.values(), self.word
        )


def configuration_frame(*stations):
    return frame(
        3,
        struct.pack(">IH", 1_000_000, len(stations))
        + b"".join(s.configuration() for s in stations)
        + struct.pack(">h", RATE),
    )


def data_frame(number, *stations):
    return frame(0, b"".join(station.data() for station in stations), number)


class FakePmu(asyncio.DatagramProtocol):
    """It takes commands by ``transport``. With ``to``, its data goes to that UDP address instead."""

    def __init__(self, *stations, transport="tcp", to=None):
        self.stations, self.silent, self.obeys = list(stations) or [Pmu()], False, True
        self._transport, self._to, self._send, self._writers = transport, to, None, []

    async def __aenter__(self):
        self._udp, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, ("127.0.0.1", 0))
        self._tcp = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        port = (self._tcp.sockets[0] if self._transport == "tcp" else self._udp.get_extra_info("socket")).getsockname()[
            1
        ]
        self.address = f"127.0.0.1:{port}"
        self._task = asyncio.create_task(self._stream())
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        self._tcp.close()
        self._udp.close()
        self.hang_up()
        await asyncio.sleep(0.005)

    def hang_up(self):
        self._send = None
        for writer in self._writers:
            writer.transport.abort()

    def send_unasked(self):
        self._send = lambda data: self._udp.sendto(data, self._to)
        self._send(configuration_frame(*self.stations))

    def datagram_received(self, data, address):
        self._obey(data, lambda reply: self._udp.sendto(reply, address))

    async def _serve(self, reader, writer):
        self._writers.append(writer)
        try:
            while True:
                self._obey(await reader.readexactly(18), lambda reply: writer.is_closing() or writer.write(reply))
        except (OSError, EOFError, asyncio.CancelledError):
            writer.transport.abort()

    def _obey(self, command, send):
        if not self.obeys or self.silent or command[4:6] != struct.pack(">H", IDCODE):
            return
        if command[15] == 5:
            send(configuration_frame(*self.stations))
        elif command[15] == 2:
            self._send = (lambda data: self._udp.sendto(data, self._to)) if self._to else send

    async def _stream(self):
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(1 / RATE - loop.time() % (1 / RATE))
            if self._send and not self.silent:
                self._send(data_frame(round(loop.time() * RATE), *self.stations))


def free_udp_address():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()
