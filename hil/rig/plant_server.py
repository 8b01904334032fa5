"""The test plant in real time, with each bus as a Modbus TCP device and, if asked, a synchrophasor stream."""

import asyncio
import math
import os
import ssl
import struct
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from comms.modbus.protocol import ILLEGAL_ADDRESS, ILLEGAL_VALUE, NoAnswer, Refused, Table
from comms.modbus.server import Server, window
from comms.synchrophasor.sender import Sender
from controller.devices.plant_map import plant_map
from controller.devices.plant_stream_map import IDCODE, PlantStreamMap
from controller.messages import Value
from grid_models.errors import InputError
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.site_file import changed
from hil.bench.bench import Bench
from hil.rig.plant_devices import plant_devices

TICK_S = 0.005
# After a stall the plant catches up in pieces this long, and answers requests in between.
_CATCH_UP_S = 0.1
_RECORDS_KEPT = 4096
# A trip later than this after a contact changed answers something else.
_FOLLOWS_S = 1.0


class CoilWrite(NamedTuple):
    """One request that wrote coils. ``t`` is on the loop's monotonic clock."""

    t: float
    loads: tuple[str, ...]
    closed: tuple[bool, ...]
    latency_s: float | None
    """Since the change of registers that a client had last read, which is the newest that it can have acted on."""


class PlantBus:
    """One bus's registers, and a record of their latest changes and of the latest coil writes."""

    def __init__(self, site: Site, bus: Bus, bench: Bench, advance: Callable[[], float]) -> None:
        self.register_changes: deque[float] = deque(maxlen=_RECORDS_KEPT)
        self.coil_writes: deque[CoilWrite] = deque(maxlen=_RECORDS_KEPT)
        self.requests = 0
        self._bus, self._bench, self._advance = bus, bench, advance
        self._map = plant_map(site, bus)
        self.stream_map = PlantStreamMap(site, bus)
        self._followers = [generator for generator in bus.generators if generator.control == "setpoint"]
        self._coils = [1] * len(bus.blocks)
        self._holding = list(_float_registers([generator.kw or 0.0 for generator in self._followers]))
        self._values: dict[str, Value] | None = None
        self._inputs: list[int] | None = None
        self._read_change: float | None = None

    def refresh(self, now: float) -> None:
        values = self._bench.read(self._bus.name)
        if values != self._values:
            self._values, self._inputs = values, None
            self.register_changes.append(now)

    def read(self, table: Table, address: int, count: int) -> Sequence[int]:
        self._begin()
        if (values := self._values) is None:
            raise NoAnswer
        if table == "discrete":
            return window([bool(values[point.name]) for point in self._map.statuses], address, count)
        if table != "input":
            return window(self._coils if table == "coil" else self._holding, address, count)
        if self._inputs is None:
            words = [0] * math.ceil(len(self._map.packed) / 16)
            for number, point in enumerate(self._map.packed):
                if values[point.name]:
                    words[number >> 4] |= 1 << (number & 15)
            self._inputs = list(_float_registers([values[point.name] for point in self._map.measurements]))
            if words:
                first = self._map.packed[0].address
                self._inputs[first:first] = words
        self._read_change = self.register_changes[-1]
        return window(self._inputs, address, count)

    def stream_body(self) -> bytes | None:
        """The data of a synchrophasor frame; None while the bus's devices are silent."""
        try:
            self.refresh(self._advance())
        except NoAnswer:
            return None
        if self._values is None:
            return None
        self._read_change = self.register_changes[-1]
        return self.stream_map.body(self._values)

    def write(self, host: str, table: Table, address: int, values: Sequence[int]) -> None:
        now = self._begin()
        try:
            if self._bench.hears(self._bus.name):
                self._write(now, table, address, values)
        except Refused:
            if self._values is not None:
                raise
        if self._values is None:
            raise NoAnswer

    def _write(self, now: float, table: Table, address: int, values: Sequence[int]) -> None:
        window(self._coils if table == "coil" else self._holding, address, len(values))
        if table == "holding":
            self._write_setpoints(address, values)
            return
        self._coils[address : address + len(values)] = values
        loads = tuple(load.name for load in self._bus.blocks[address : address + len(values)])
        closed = tuple(map(bool, values))
        for load, close in zip(loads, closed, strict=True):
            self._bench.switch(self._bus.name, load, close)
        latency_s = None if self._read_change is None else now - self._read_change
        self.coil_writes.append(CoilWrite(now, loads, closed, latency_s))

    def _write_setpoints(self, address: int, registers: Sequence[int]) -> None:
        if address % 2 or len(registers) % 2:
            raise Refused(ILLEGAL_ADDRESS)  # Half a float would be a setpoint that nobody meant.
        setpoints = struct.unpack(f">{len(registers) // 2}f", struct.pack(f">{len(registers)}H", *registers))
        if not all(map(math.isfinite, setpoints)):
            raise Refused(ILLEGAL_VALUE)
        self._holding[address : address + len(registers)] = registers
        for generator, kw in zip(self._followers[address // 2 :], setpoints, strict=False):
            self._bench.setpoint(self._bus.name, generator.name, kw)

    def _begin(self) -> float:
        self.requests += 1
        now = self._advance()
        self.refresh(now)
        return now


class PlantServer:
    """Advances ``bench`` in real time from ``start``. ``ports`` has one for each bus, in order; 0 takes a free one."""

    def __init__(
        self, site: Site, bench: Bench, ports: Sequence[int], host: str = "127.0.0.1", tls: ssl.SSLContext | None = None
    ) -> None:
        self.buses = {bus.name: PlantBus(site, bus, bench, self._advance) for bus in site.buses}
        self.max_lag_s = 0.0
        """The furthest that the plant has been behind real time."""
        self.error: Exception | None = None
        """Why the plant stopped, if it did. Its devices then fall silent, and ``stop`` raises this."""
        self._bench = bench
        self._servers = [
            (name, Server(self.buses[name], host, port, tls=tls)) for name, port in zip(self.buses, ports, strict=True)
        ]
        self._host = host
        self._senders: dict[str, Sender] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._origin: float | None = None
        self._reached_s = 0.0

    @property
    def ports(self) -> list[int]:
        return [server.port for _, server in self._servers[: len(self.buses)]]

    @property
    def status_ports(self) -> dict[str, int]:
        return {name: server.port for name, server in self._servers[len(self.buses) :]}

    @property
    def stream_ports(self) -> dict[str, int]:
        return {name: sender.port for name, sender in self._senders.items()}

    def add_streams(self, ports: Sequence[int]) -> None:
        """Before ``start``: serve a synchrophasor stream for each bus, on these ports of TCP and UDP."""
        for (name, bus), port in zip(self.buses.items(), ports, strict=True):
            self._senders[name] = Sender(IDCODE, bus.stream_map.configuration, bus.stream_body, self._host, port)

    def add_status_ports(self) -> None:
        """Before ``start``: give a free second port to each bus whose statuses are polled on their own.

        Devices at one address share a connection, so a status would otherwise wait behind the meters.
        """
        self._servers += [
            (name, Server(self.buses[name], server.host, 0))
            for name, server in self._servers
            if self._bench.status_poll_s(name)
        ]

    def trip_latencies_s(self) -> list[float]:
        """From a change of registers to the arrival of each request that opened a breaker."""
        writes = (write for bus in self.buses.values() for write in bus.coil_writes)
        return [write.latency_s for write in writes if write.latency_s is not None and not all(write.closed)]

    def contact_changes(self) -> list[dict[str, Any]]:
        """For each opening of a tie, generator or line: the times from it to the trip requests that follow it."""
        writes = (write for bus in self.buses.values() for write in bus.coil_writes)
        trips_s = sorted(write.t - (self._origin or 0) for write in writes if not all(write.closed))
        openings, changes = self._bench.openings, []
        for opening in openings:
            start_s = opening.clock_s
            end_s = min([start_s + _FOLLOWS_S, *(later.clock_s for later in openings if later.clock_s > start_s)])
            writes_ms = [round((t_s - start_s) * 1000, 2) for t_s in trips_s if start_s <= t_s < end_s]
            changes.append(
                {
                    "t_s": round(opening.t_s, 6),
                    "bus": opening.bus,
                    "signal": opening.status,
                    "first_write_ms": min(writes_ms, default=None),
                    "last_write_ms": max(writes_ms, default=None),
                    "writes_ms": writes_ms,
                }
            )
        return changes

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        for name, server in self._listeners():
            try:
                await server.start()
            except (OSError, UnicodeError) as error:
                await self.stop()
                code = getattr(error, "errno", None) or 0
                cause = os.strerror(code).lower() if code > 0 else error
                raise InputError(f"cannot serve bus {name!r} on {server.host}:{server.port}: {cause}") from None
        self._origin = self._loop.time()
        self._tick()

    async def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        await asyncio.gather(*(server.stop() for _, server in self._listeners()))
        if self.error:
            raise self.error

    def _listeners(self) -> list[tuple[str, Server | Sender]]:
        return [*self._servers, *self._senders.items()]

    def _tick(self) -> None:
        try:
            now = self._advance()
        except NoAnswer:
            return
        for bus in self.buses.values():
            bus.refresh(now)
        self._timer = self._loop.call_at(now + TICK_S, self._tick)

    def _advance(self) -> float:
        now = self._loop.time()
        if self.error:
            raise NoAnswer
        if self._origin is not None:
            lag_s = now - self._origin - self._reached_s
            self.max_lag_s = max(self.max_lag_s, lag_s)
            self._reached_s += min(lag_s, _CATCH_UP_S)
            try:
                self._bench.advance(self._reached_s)
            except Exception as error:
                self.error = error
                raise NoAnswer from error
        return now


def with_plant_devices(
    site: Site,
    ports: Sequence[int],
    status_ports: Mapping[str, int] | None = None,
    stream_ports: Mapping[str, int] | None = None,
) -> Site:
    """The site with each bus's devices replaced by the test plant's, on this machine."""
    statuses, streams = status_ports or {}, stream_ports or {}
    changes = {
        f"bus.{number}.device": plant_devices(site, bus, port, statuses.get(bus.name), streams.get(bus.name))
        for number, (bus, port) in enumerate(zip(site.buses, ports, strict=True))
    }
    return changed(site, changes)


def _float_registers(values: Sequence[Value]) -> tuple[int, ...]:
    packed = struct.pack(f">{len(values)}f", *(math.nan if value is None else value for value in values))
    return struct.unpack(f">{2 * len(values)}H", packed)
