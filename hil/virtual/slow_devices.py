"""Devices whose own ``poll_ms`` is longer than the bus's, so that their signals reach the daemon more seldom."""

from dataclasses import dataclass, field

from controller.devices.point_map import DeviceMap
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.device_settings import Device
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from hil.bench.auxiliary_contacts import status_poll_s


@dataclass(slots=True)
class SlowDevice:
    period_s: float
    signals: set[str]
    held: dict[str, Value] = field(default_factory=dict)

    def hold(self, values: dict[str, Value]) -> dict[str, Value]:
        """Keep this device's values for its next poll, and give the rest."""
        self.held |= {name: value for name, value in values.items() if name in self.signals}
        return {name: value for name, value in values.items() if name not in self.signals}

    def poll(self) -> dict[str, Value]:
        values, self.held = self.held, {}
        return values


def slow_devices(site: Site, bus: Bus) -> list[SlowDevice]:
    poll_s = site.timing.poll_ms / 1000
    contacts_s = status_poll_s(site, bus) or poll_s
    found = []
    for device in bus.devices:
        if not device.poll_ms:
            continue
        period_s, read = device.poll_ms / 1000, inputs_of(site, bus, device)
        if slow := {name for name in read if period_s > (contacts_s if signals.is_status(name) else poll_s)}:
            found.append(SlowDevice(period_s, slow))
    return found


def inputs_of(site: Site, bus: Bus, device: Device) -> list[str]:
    """The bus's inputs that the device supplies. Its map need not be complete, as a daemon's must."""
    inputs = signals.measurements(bus) + signals.statuses(site, bus)
    if device.is_test_plant:
        return inputs + signals.wired_charges(bus) + signals.wired_second_contacts(site, bus)
    mapped = device.mapped_signals.union(DeviceMap(device).profile_signals)
    for load in bus.loads:
        for signal in (signals.load_status, signals.load_power):
            if signal(load.name) in mapped:
                mapped.update(map(signal, load.block_names))
    return [name for name in inputs + signals.charges(bus) + signals.second_contacts(site, bus) if name in mapped]
