"""A daemon's connection to the field: readings in, breaker commands and setpoints out."""

import asyncio

from controller.devices.connections import Unit, endpoints, make_units
from controller.devices.outputs import Outputs
from controller.devices.point_map import bus_maps, check_outputs_distinct
from controller.devices.poller import Poller
from controller.devices.reporter import Deliver, Reporter
from controller.devices.stream_reader import StreamReader
from controller.devices.trips import Trips
from controller.messages import Setpoint, Switch
from grid_models.errors import InputError
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

# On top of the breaker's and the status's own times, for a status to follow a trip.
_SETTLE_MARGIN_S = 0.25


def check_devices(site: Site) -> None:
    """Raise InputError if a point map is wrong. A bus may have no devices, and TLS files may be on other machines."""
    maps = {bus.name: bus_maps(site, bus) for bus in site.buses if bus.devices}
    check_outputs_distinct(site, maps)


class BusDevices:
    """Polls a bus's devices, whether or not they are there yet, and writes to them. ``deliver`` runs on the loop."""

    def __init__(self, site: Site, bus: Bus | str, deliver: Deliver) -> None:
        bus = site.bus(bus) if isinstance(bus, str) else bus
        if not bus.devices:
            raise InputError(f"site {site.name!r}: bus {bus.name!r} has no device to read; add a [[bus.device]]")
        self._maps = bus_maps(site, bus)
        check_outputs_distinct(site, {bus.name: self._maps})
        self._endpoints = endpoints(site, bus)
        self._timing, self._deliver = site.timing, deliver
        self._armed = site.mode == "armed"
        self._units: list[Unit] = []
        self._outputs: list[Outputs] = []
        self._polls: list[asyncio.Task[None]] = []
        self._by_load: dict[str, Outputs] = {}
        self._by_generator: dict[str, Outputs] = {}

    def set_armed(self, armed: bool) -> None:
        """Follow the agent's mode. Unless armed, nothing is closed, put back, ended or rewritten."""
        self._armed = armed
        for outputs in self._outputs:
            if armed:
                outputs.armed = True
            else:
                outputs.disarm()

    async def start(self) -> None:
        """Begin polling. This does not wait for any device."""
        timing = self._timing
        self._reporter = Reporter(self._deliver)
        self._units = make_units(self._maps, self._endpoints)
        trips = Trips(timing.breaker_ms / 1000 + timing.status_delay_s + timing.status_refresh_s + _SETTLE_MARGIN_S)
        for unit in self._units:
            outputs = Outputs(unit, self._reporter, trips)
            self._outputs.append(outputs)
            self._by_load |= dict.fromkeys(unit.map.breakers, outputs)
            self._by_generator |= dict.fromkeys(unit.map.setpoints, outputs)
            poller = Poller(unit, outputs, self._reporter, trips, timing)
            self._polls.append(asyncio.create_task(poller.run(), name=f"poll {unit.device.name}"))
        for device_map in self._maps:
            if device_map.device.synchrophasor:
                reader = StreamReader(device_map, self._reporter, trips, timing)
                self._polls.append(asyncio.create_task(reader.run(), name=f"stream {device_map.device.name}"))
        self.set_armed(self._armed)

    async def stop(self) -> None:
        """Finish trips and pulses that are under way and disconnect. Nothing is delivered from now on."""
        polls, self._polls = self._polls, []
        outputs, self._outputs = self._outputs, []
        if not polls:
            return
        self._reporter.muted = True
        for poll in polls:
            poll.cancel()
        await asyncio.gather(*polls, return_exceptions=True)
        await asyncio.gather(*(each.stop() for each in outputs))
        for unit in self._units:
            unit.reads.close()
            unit.writes.close()
        await asyncio.sleep(0)  # The sockets close in the next turn of the loop.

    def write(self, command: Switch | Setpoint) -> None:
        """Queue a command and return. A ``Switch`` that fails comes back as ``WriteFailed``."""
        if not self._polls:
            return
        if not self._armed:
            self.set_armed(True)  # Only an armed agent commands.
        if isinstance(command, Setpoint):
            self._by_generator[command.generator].setpoints.set(command.generator, command.kw)
            return
        shares: dict[Outputs, list[str]] = {}
        for load in command.loads:
            if load in self._by_load:
                shares.setdefault(self._by_load[load], []).append(load)
            else:
                self._reporter.write_failed([load], "no device has a point for its breaker", False)
        for outputs, loads in shares.items():
            outputs.switch(loads, command.close)
        if not command.close:
            for outputs in self._outputs:
                outputs.withdraw_closes("a trip followed it")
