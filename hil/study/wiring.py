"""What a simulation takes from a bus's devices: which optional signals are wired, and how often each is read."""

from typing import Any

from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from hil.bench.auxiliary_contacts import status_poll_s
from hil.virtual.slow_devices import inputs_of, slow_devices


def stand_in_devices(site: Site, bus: Bus) -> list[dict[str, Any]]:
    """Site-file tables that say this and no more. None are needed for a bus that is wired as one without devices."""
    if slow_devices(site, bus):
        reads = [(inputs_of(site, bus, device), device.poll_ms) for device in bus.devices]
        return [_device(f"device {n}", read, poll_ms) for n, (read, poll_ms) in enumerate(reads) if read]
    wiring = contacts, charges, period_s = _wiring(site, bus)
    if wiring == _wiring(site, bus.model_copy(update={"devices": ()})):
        return []
    devices = [_device("meter", [signals.FREQUENCY, *charges])]
    if statuses := signals.statuses(site, bus):
        devices.append(_device("contacts", [statuses[0], *contacts], period_s and round(period_s * 1000, 6)))
    return devices


def fast_trips(site: Site) -> list[str]:
    """The supplies whose breakers have both contacts wired. Only ``predictive`` acts on them."""
    if site.protection.strategy != "predictive":
        return []
    contacts = [(bus, name) for bus in site.buses for name in signals.wired_second_contacts(site, bus)]
    wired = [(bus, name.removesuffix(".open")) for bus, name in contacts]
    return [f"the tie at {bus.name}" if name == "tie" else name.replace(".", " ", 1) for bus, name in wired]


def slow_polls(site: Site) -> list[str]:
    """A sentence for each device whose measurements come more seldom than the controller expects them."""
    return [
        f"Device {device.name!r} at {bus.name} is polled every {device.poll_ms:g} ms, where timing.poll_ms tells the "
        f"controller to expect {site.timing.poll_ms:g}. If protection needs its signals, make the two match."
        for bus in site.buses
        for device in bus.devices
        if (device.poll_ms or 0) > site.timing.poll_ms and not all(map(signals.is_status, inputs_of(site, bus, device)))
    ]


def _wiring(site: Site, bus: Bus) -> tuple[list[str], list[str], float | None]:
    return signals.wired_second_contacts(site, bus), signals.wired_charges(bus), status_poll_s(site, bus)


def _device(name: str, mapped: list[str], poll_ms: float | None = None) -> dict[str, Any]:
    points = [
        {"signal": signal, "table": "discrete" if signals.is_status(signal) else "input", "address": n}
        for n, signal in enumerate(mapped)
    ]
    device = {"name": name, "address": "simulated.invalid:502", "address_base": 0, "point": points}
    return device | {"poll_ms": poll_ms} if poll_ms else device
