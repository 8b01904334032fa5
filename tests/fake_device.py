"""A Modbus device that misbehaves to order. It works in raw bytes, so it shares no code with what it tests."""

import asyncio
import socket
import struct
from collections import namedtuple

from grid_models.site.site_file import build_site

Seen = namedtuple("Seen", "t unit function address count values")
SILENT = b""
_TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil", 16: "holding"}


def with_crc(frame):
    value = 0xFFFF
    for byte in frame:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return frame + struct.pack("<H", value)


class FakeDevice:
    """Each table maps address to value; any other address is illegal.

    ``hook(seen)`` may give a PDU to send in place of carrying the request out, or ``SILENT``. ``on_wire(request,
    reply)`` gives the bytes that are sent for a reply.
    """

    def __init__(self, max_connections=9, tls=None, rtu=False):
        self.coil, self.discrete, self.holding, self.input = {}, {}, {}, {}
        self.seen = []
        self.hook = lambda seen: None
        self.on_wire = lambda request, reply: reply
        self.rtu, self.masks = rtu, False
        self.delay_s = self.deaf_s = 0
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
            wakes = asyncio.get_running_loop().time() + self.deaf_s
            while request := await reader.read(300):
                reply = asyncio.get_running_loop().time() >= wakes and self._reply(request)
                if self.delay_s:
                    await asyncio.sleep(self.delay_s)
                if reply:
                    writer.write(self.on_wire(request, reply))
        except (OSError, EOFError, asyncio.CancelledError):
            pass
        finally:
            self._writers.discard(writer)
            writer.transport.abort()

    def _reply(self, request):
        if self.rtu:
            pdu = with_crc(request[:-2]) == request and self._answer(request[0], request[1:-2])
            return pdu and with_crc(request[:1] + pdu)
        if request[2:4] != bytes(2) or len(request) < 12:
            return SILENT
        transaction, _, _, unit = struct.unpack(">HHHB", request[:7])
        pdu = self._answer(unit, request[7:])
        transaction = transaction if self.transaction is None else self.transaction
        return pdu and struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu

    def _answer(self, unit, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        values = []
        if function == 22:
            values, count = list(struct.unpack(">HH", pdu[3:])), 1
        elif function in (5, 6):
            values, count = [count if function == 6 else int(count == 0xFF00)], 1
        elif function == 15:
            values = [pdu[6 + n // 8] >> n % 8 & 1 for n in range(count)]
        elif function == 16:
            values = list(struct.unpack(f">{count}H", pdu[6:]))
        self.seen.append(Seen(asyncio.get_running_loop().time(), unit, function, address, count, values))
        if (instead := self.hook(self.seen[-1])) is not None:
            return instead
        if function == 22:
            if not self.masks:
                return b"\x96\x01"
            self.holding[address] = self.holding[address] & values[0] | values[1] & ~values[0]
            return pdu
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


def sunspec_models(device, *models, base=40000):
    """A chain of models, each an id and its points by offset. All its other points are "not implemented"."""
    device.holding, at = {}, base + 2
    device.put("holding", base, ">4s", b"SunS")
    for model, points in ((1, {}), *models):
        length = {0: 66, 10: 50, 11: 60, 20: 105, 21: 124, 70: 153}[model // 10]
        absent = [0x7FC0, 0] * length if model // 10 in (11, 21) else [0x8000] * length
        device.holding |= enumerate([model, length, *absent[:length]], at)
        for offset, value in points.items():
            device.put("holding", at + offset, *((">f", value) if isinstance(value, float) else (">H", value % 2**16)))
        at += 2 + length
    device.put("holding", at, ">HH", 0xFFFF, 0)
