"""A Modbus device that misbehaves to order. It works in raw bytes, so it shares no code with what it tests."""

import asyncio
import socket
import struct
from collections import namedtuple

from grid_models.site.site_file import build_site

Seen = namedtuple("Seen", "t unit function address count values")
SILENT = b""
_TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil", 16: "holding"}


class FakeDevice:
    """Each table maps address to value; any other address is illegal.

    ``hook(seen)`` may give a PDU to send in place of carrying the request out, or ``SILENT``.
    """

    def __init__(self, max_connections=9, tls=None):
        self.coil, self.discrete, self.holding, self.input = {}, {}, {}, {}
        self.seen = []
        self.hook = lambda seen: None
        self.delay_s = 0
        self.transaction = None
        self.connections = 0
        self._max_connections, self._tls = max_connections, tls
        self._writers = set()
        self._server = None
        # Bound but not listening, it keeps the port ours while the device is off.
        self._reserved = self._bind(0)
        self.port = self._reserved.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    @staticmethod
    def _bind(port):
        bound = socket.socket()
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        bound.bind(("127.0.0.1", port))
        return bound

    @property
    def writes(self):
        return [(seen.function, seen.address, seen.values) for seen in self.seen if seen.function > 4]

    def put(self, table, address, form, *values):
        data = struct.pack(form, *values)
        getattr(self, table).update(enumerate(struct.unpack(f">{len(data) // 2}H", data), address))

    async def on(self):
        self._server = await asyncio.start_server(self._serve, sock=self._bind(self.port), ssl=self._tls)

    async def off(self):
        if self._server:
            self._server.close()
        for writer in list(self._writers):
            writer.transport.abort()
        await asyncio.sleep(0.005)

    async def __aenter__(self):
        await self.on()
        return self

    async def __aexit__(self, *_):
        await self.off()
        self._reserved.close()

    async def _serve(self, reader, writer):
        try:
            if len(self._writers) >= self._max_connections:
                return
            self._writers.add(writer)
            self.connections += 1
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                reply = self._answer(unit, await reader.readexactly(length - 1))
                if self.delay_s:
                    await asyncio.sleep(self.delay_s)
                if reply:
                    transaction = transaction if self.transaction is None else self.transaction
                    writer.write(struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply)
        except (OSError, EOFError, asyncio.CancelledError):
            pass
        finally:
            self._writers.discard(writer)
            writer.transport.abort()

    def _answer(self, unit, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        values = []
        if function in (5, 6):
            values, count = [count if function == 6 else int(count == 0xFF00)], 1
        elif function == 15:
            values = [pdu[6 + n // 8] >> n % 8 & 1 for n in range(count)]
        elif function == 16:
            values = list(struct.unpack(f">{count}H", pdu[6:]))
        self.seen.append(Seen(asyncio.get_running_loop().time(), unit, function, address, count, values))
        if (instead := self.hook(self.seen[-1])) is not None:
            return instead
        table = getattr(self, _TABLES[function])
        if any(at not in table for at in range(address, address + count)):
            return bytes([function | 0x80, 2])
        if values:
            table.update(enumerate(values, address))
            return pdu[:5]
        found = [table[at] for at in range(address, address + count)]
        if function > 2:
            return struct.pack(f">BB{count}H", function, 2 * count, *found)
        size = (count + 7) // 8
        return bytes([function, size]) + sum(bit << n for n, bit in enumerate(found)).to_bytes(size, "little")


async def until(condition, limit_s=5):
    async with asyncio.timeout(limit_s):
        while not condition():
            await asyncio.sleep(0.002)


def point(signal, table, address, **keys):
    return {"signal": signal, "table": table, "address": address, **keys}


METER = [point("frequency_hz", "input", 0, type="float32"), point("voltage_v", "input", 2, type="float32")]


def site_document(devices, loads=(), generator=None, **keys):
    """One bus, "a", with these devices, and a second that holds the generator that every site needs."""
    machine = {"name": "sg", "kind": "rotating", "kva": 100, "inertia_s": 2}
    bus = {"name": "a", "device": devices, "load": list(loads), "generator": [generator] if generator else []}
    return {"format": 1, "name": "s", "mode": "armed", "bus": [bus, {"name": "b", "generator": [machine]}], **keys}


def site_with(devices, loads=(), generator=None, **keys):
    return build_site(site_document(devices, loads, generator, **keys))


def sunspec_chain(device, model, base=40000):
    """A marker, a common model and a vendor's model, then a meter. Returns the address of the meter's identifier."""
    length = 105 if model < 210 else 124
    at = base + 2 + 68 + 9
    device.holding = dict.fromkeys(range(base, at + length + 4), 0)
    device.put("holding", base, ">4sHH", b"SunS", 1, 66)
    device.put("holding", base + 70, ">HH", 64001, 7)
    device.put("holding", at, ">HH", model, length)
    device.put("holding", at + 2 + length, ">HH", 0xFFFF, 0)
    return at
