"""The devices through which a daemon reaches its bus of the test plant."""

from typing import Any

from comms.modbus.registers import Point
from controller.devices.plant_map import plant_map
from controller.devices.plant_stream_map import IDCODE
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from hil.bench.auxiliary_contacts import status_poll_s


def plant_devices(
    site: Site, bus: Bus, port: int, status_port: int | None, stream_port: int | None
) -> list[dict[str, Any]]:
    """As site-file tables. They have the contacts that the bus's own devices have, polled as often."""
    plant = {"name": "plant", "address": f"127.0.0.1:{port}"}
    points, period_s = plant_map(site, bus), status_poll_s(site, bus)
    others = points.measurements + points.breakers + points.setpoints
    stream = {"idcode": IDCODE, "transport": site.plant.synchrophasor or "tcp"}
    relays = [{"name": "relay", "address": f"127.0.0.1:{stream_port}", "synchrophasor": stream}] if stream_port else []
    if relays:
        others = [point for point in others if point.name not in (signals.FREQUENCY, signals.VOLTAGE)]
    if status_port and period_s:
        contacts = {"name": "contacts", "address": f"127.0.0.1:{status_port}", "poll_ms": round(period_s * 1000, 6)}
        return [plant | _mapped(others), contacts | _mapped(points.statuses), *relays]
    bare = bus.model_copy(update={"devices": ()})
    if relays or points != plant_map(site, bare):
        return [plant | _mapped(others + points.packed), *relays]
    return [plant]


def _mapped(points: list[Point]) -> dict[str, Any]:
    tables = [
        {"signal": point.name, "table": point.table, "address": point.address}
        | ({} if point.type == "bool" else {"type": point.type})
        | ({} if point.bit is None else {"bit": point.bit})
        for point in points
    ]
    return {"address_base": 0, "point": tables}
