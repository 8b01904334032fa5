"""Each Modbus device's way onto the network, and what is known of its health."""

import asyncio
from dataclasses import dataclass, field

from comms.modbus.channel import Channel, Reply
from comms.modbus.profiles import SUNSPEC_BASES, SunspecModel, sunspec_candidates, walk_sunspec
from comms.modbus.protocol import ILLEGAL_FUNCTION, READ_FUNCTION, BadReply, Busy, ModbusError, Refused, Request
from comms.modbus.registers import Block, Point, plan_reads
from comms.modbus.tls import client_context
from comms.modbus.wires import Endpoint, SerialLine
from controller.devices.point_map import DeviceMap
from grid_models.errors import InputError
from grid_models.site import signals
from grid_models.site.device_settings import Device
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

# Before asking again: a busy device, or one with a single connection that has yet to notice that the last has gone.
RETRY_PAUSE_S = 0.01
_MODELS_SHOWN = 12


@dataclass(eq=False)
class Unit:
    """A device and its channels, which it shares with the ``siblings`` behind the same gateway."""

    map: DeviceMap
    reads: Channel
    writes: Channel
    siblings: list["Unit"] = field(default_factory=list)
    down: bool = False
    failures: int = 0
    doubt: str | None = None
    """Why the SunSpec model that is read may not be the one that was meant."""
    rivals: list[SunspecModel] = field(default_factory=list)
    """The models between which that doubt lies."""

    def __post_init__(self) -> None:
        self.device = self.map.device
        self.timeout_s = self.device.timeout_ms / 1000
        self._register_function: int = self.device.register_function
        self._busy_since: dict[Request, float] = {}
        self._sunspec_base = SUNSPEC_BASES[0]

    @property
    def epoch(self) -> int:
        """Changes whenever contact was broken, so that the device may have restarted."""
        return self.failures + self.reads.connections_made

    async def read(self, request: Request) -> Reply:
        """A device that is busy is asked again, until it has been so for one timeout."""
        while True:
            try:
                reply = await self.reads.request(request, self.timeout_s)
            except Busy:
                now = asyncio.get_running_loop().time()
                if now > self._busy_since.setdefault(request, now) + self.timeout_s:
                    raise
                await asyncio.sleep(RETRY_PAUSE_S)
            else:
                if self._busy_since:
                    self._busy_since.pop(request, None)
                assert reply is not None
                return reply

    def register_write(self, address: int, registers: tuple[int, ...]) -> Request:
        function = self._register_function if len(registers) == 1 else 16
        return Request(self.device.unit, function, address, len(registers), registers)

    def try_other_function(self, request: Request, error: ModbusError) -> bool:
        """Whether this was a write of one register by a function that the device lacks. The next uses the other."""
        lacks = isinstance(error, Refused) and error.code == ILLEGAL_FUNCTION
        if not lacks or request.function not in (6, 16) or request.count > 1:
            return False
        self._register_function = 6 if request.function == 16 else 16
        return True

    async def plan(self) -> list[Block]:
        """The reads of one poll, frequency first. A SunSpec device is asked where its points are."""
        device = self.device
        blocks = plan_reads(device.unit, self.map.inputs, device.max_gap, device.max_registers)
        if device.profile == "sunspec":
            # A model has no holes, so reading across it bridges no gap.
            blocks += plan_reads(device.unit, await self._sunspec_points(), device.max_registers, device.max_registers)
        return sorted(blocks, key=lambda block: all(point.name != signals.FREQUENCY for point in block.points))

    async def read_holding(self, address: int, count: int) -> bytes:
        return (await self.read(Request(self.device.unit, READ_FUNCTION["holding"], address, count))).data

    async def _sunspec_points(self) -> list[Point]:
        device, power = self.device, self.map.profile_power
        chain = await walk_sunspec(self.read_holding, self._sunspec_base)
        found = sunspec_candidates(chain, device.sunspec_model)
        if len(found) < (device.sunspec_index or 1):
            wanted = f"model {device.sunspec_model}" if device.sunspec_model else "meter or inverter"
            number = f" number {device.sunspec_index}" if device.sunspec_index else ""
            ids = ", ".join(str(model.id) for model in chain[:_MODELS_SHOWN]) or "none"
            raise BadReply(f"no SunSpec {wanted}{number} among its models: {ids}")
        self._sunspec_base = chain[0].at - 2
        model = found[(device.sunspec_index or 1) - 1]
        points = self.map.meter_points(await model.read_points(self.read_holding))
        self.doubt, self.rivals = None, []
        of_generator = power is not None and power.startswith("generator.")
        inverters = [other for other in chain if other.is_known and not other.is_meter]
        if power and not of_generator and not model.is_meter and not device.sunspec_model:
            # Some inverters drop their meter from the chain while it is offline.
            self.doubt = f"it has no meter, and the output of its inverter ({model}) is not taken for {power}"
            return [point for point in points if point.name != power]
        if len(found) > 1 and not device.sunspec_index:
            kind = "meters" if model.is_meter else "inverters"
            self.doubt = f"it has {len(found)} {kind}, and the first is read; say which with sunspec_index"
            self.rivals = found
        elif of_generator and model.is_meter and inverters and not (device.sunspec_model or device.sunspec_index):
            self.doubt = f"it has a meter and an inverter, and {power} is the meter's; say which with sunspec_model"
            self.rivals = [model, inverters[0]]
        return points


def endpoints(site: Site, bus: Bus) -> dict[str, Endpoint]:
    """By the name of each Modbus device; those at one address get the same one. This reads the TLS files."""
    groups: dict[tuple[str, int], list[Device]] = {}
    for device in bus.devices:
        if not device.synchrophasor:
            groups.setdefault(device.way, []).append(device)
    found: dict[str, Endpoint] = {}
    for group in groups.values():
        try:
            found |= dict.fromkeys((device.name for device in group), _endpoint(group))
        except ValueError as error:
            raise InputError(f"site {site.name!r}: bus {bus.name!r}, device {group[0].name!r}, tls: {error}") from None
    return found


def _endpoint(group: list[Device]) -> Endpoint:
    first, tls, usual = group[0], group[0].tls, SerialLine()
    line = SerialLine(first.baud or usual.baud, first.parity or usual.parity, first.stop_bits or usual.stop_bits)
    return Endpoint(
        *first.way,
        pause_s=max(device.pause_ms for device in group) / 1000,
        tls=client_context(tls.ca_file, tls.cert_file, tls.key_file) if tls else None,
        server_name=tls.server_name if tls else None,
        connect_pause_s=max(device.connect_pause_ms or 0 for device in group) / 1000,
        rtu=first.is_rtu,
        line=line if first.is_serial else None,
    )


def make_units(maps: list[DeviceMap], by_device: dict[str, Endpoint]) -> list[Unit]:
    """One for each Modbus device. Needs a running loop. Nothing connects until the first request."""
    units: list[Unit] = []
    for device_map in maps:
        if (endpoint := by_device.get(device_map.device.name)) is None:
            continue
        siblings = [unit for unit in units if unit.reads.endpoint is endpoint]
        if siblings:
            reads, writes = siblings[0].reads, siblings[0].writes
        else:
            reads = Channel(endpoint)
            writes = Channel(endpoint) if device_map.device.connections == 2 else reads
        units.append(Unit(device_map, reads, writes, siblings))
        for sibling in siblings:
            sibling.siblings.append(units[-1])
    return units
