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


def _wiring(site: Site, bus: Bus) -> tuple[list[str], list[str], float | None]:
    return signals.wired_second_contacts(site, bus), signals.wired_charges(bus), status_poll_s(site, bus)


def _device(name: str, table: str, mapped: list[str]) -> dict[str, Any]:
    points = [{"signal": signal, "table": table, "address": n} for n, signal in enumerate(mapped)]
    return {"name": name, "address": "simulated.invalid:502", "address_base": 0, "point": points}
