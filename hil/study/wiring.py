"""What a simulation takes from a bus's devices: which optional signals are wired, and how often contacts are read."""

from typing import Any

from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from hil.bench.auxiliary_contacts import status_poll_s


def stand_in_devices(site: Site, bus: Bus) -> list[dict[str, Any]]:
    """Site-file tables that say this and no more. None are needed for a bus that is wired as one without devices."""
    wiring = contacts, charges, period_s = _wiring(site, bus)
    if wiring == _wiring(site, bus.model_copy(update={"devices": ()})):
        return []
    devices = [_device("meter", "input", [signals.FREQUENCY, *charges])]
    if statuses := signals.statuses(site, bus):
        pace = {"poll_ms": round(period_s * 1000, 6)} if period_s else {}
        devices.append(_device("contacts", "discrete", [statuses[0], *contacts]) | pace)
    return devices


def fast_trips(site: Site) -> list[str]:
    """The supplies whose breakers have both contacts wired. Only ``predictive`` acts on them."""
    if site.protection.strategy != "predictive":
        return []
    contacts = [(bus, name) for bus in site.buses for name in signals.wired_second_contacts(site, bus)]
    wired = [(bus, name.removesuffix(".open")) for bus, name in contacts]
    return [f"the tie at {bus.name}" if name == "tie" else name.replace(".", " ", 1) for bus, name in wired]


def slow_polls(site: Site) -> list[str]:
    """A sentence for each device that is read more seldom than a simulation reads it."""
    found = []
    for bus in site.buses:
        simulated_ms = max(site.timing.poll_ms, 1000 * (status_poll_s(site, bus) or 0))
        found += [
            f"Device {device.name!r} at {bus.name} is polled every {device.poll_ms:g} ms, and simulated at "
            f"{site.timing.poll_ms:g}. If protection needs its signals, raise timing.poll_ms to match."
            for device in bus.devices
            if (device.poll_ms or 0) > simulated_ms
        ]
    return found


def _wiring(site: Site, bus: Bus) -> tuple[list[str], list[str], float | None]:
    return signals.wired_second_contacts(site, bus), signals.wired_charges(bus), status_poll_s(site, bus)


def _device(name: str, table: str, mapped: list[str]) -> dict[str, Any]:
    points = [{"signal": signal, "table": table, "address": n} for n, signal in enumerate(mapped)]
    return {"name": name, "address": "simulated.invalid:502", "address_base": 0, "point": points}
