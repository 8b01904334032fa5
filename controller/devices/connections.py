"""Each device's way onto the network, and what is known of its health."""

from dataclasses import dataclass, field

from comms.modbus.channel import Channel, Endpoint
from comms.modbus.profiles import find_sunspec_meter
from comms.modbus.protocol import READ_FUNCTION, Request
from comms.modbus.registers import Block, plan_reads
from comms.modbus.tls import client_context
from controller.devices.point_map import DeviceMap
from grid_models.errors import InputError
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.table import split_address


@dataclass(eq=False)
class Unit:
    """A device and its channels, which it shares with the ``siblings`` behind the same gateway."""

    map: DeviceMap
    reads: Channel
    writes: Channel
    siblings: list["Unit"] = field(default_factory=list)
    down: bool = False
    failures: int = 0

    def __post_init__(self) -> None:
        self.device = self.map.device
        self.timeout_s = self.device.timeout_ms / 1000

    @property
    def epoch(self) -> int:
        """Changes whenever contact was broken, so that the device may have restarted."""
        return self.failures + self.reads.connections_made

    async def plan(self) -> list[Block]:
        """The reads of one poll, frequency first. A SunSpec meter is asked where its points are."""
        device = self.device
        blocks = plan_reads(device.unit, self.map.inputs, device.max_gap, device.max_registers)
        if device.profile == "sunspec":
            points = self.map.meter_points(await find_sunspec_meter(self._read_holding))
            # A model has no holes, so reading across it bridges no gap.
            blocks += plan_reads(device.unit, points, device.max_registers, device.max_registers)
        return sorted(blocks, key=lambda block: all(point.name != signals.FREQUENCY for point in block.points))

    async def _read_holding(self, address: int, count: int) -> bytes:
        request = Request(self.device.unit, READ_FUNCTION["holding"], address, count)
        return (await self.reads.read(request, self.timeout_s)).data


def endpoints(site: Site, bus: Bus) -> dict[str, Endpoint]:
    """By device name; devices at one address get the same one. This reads the TLS files."""
    shared: dict[tuple[str, int], Endpoint] = {}
    for device in sorted(bus.devices, key=lambda device: -device.pause_ms):
        host, port = split_address(device.address)
        if (host, port) in shared:
            continue
        context = None
        if tls := device.tls:
            try:
                context = client_context(tls.ca_file, tls.cert_file, tls.key_file)
            except ValueError as error:
                raise InputError(
                    f"site {site.name!r}: bus {bus.name!r}, device {device.name!r}, tls: {error}"
                ) from None
        shared[host, port] = Endpoint(host, port, device.pause_ms / 1000, context, tls.server_name if tls else None)
    return {device.name: shared[split_address(device.address)] for device in bus.devices}


def make_units(maps: list[DeviceMap], by_device: dict[str, Endpoint]) -> list[Unit]:
    """Needs a running loop. Nothing connects until the first request."""
    units: list[Unit] = []
    for device_map in maps:
        endpoint = by_device[device_map.device.name]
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
