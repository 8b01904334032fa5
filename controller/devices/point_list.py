"""A bus's points as plain rows, for people and scripts."""

from collections.abc import Iterator
from typing import Any

from comms.modbus.profiles import sunspec_points
from comms.modbus.protocol import holds_bits
from comms.modbus.registers import Point
from controller.devices.plant_map import plant_map
from controller.devices.point_map import DeviceMap, bus_maps
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

Row = dict[str, Any]


def plant_rows(site: Site, bus: Bus, device: str = "plant") -> list[Row]:
    plant = plant_map(site, bus)
    words = [
        _row(device, Point(f"status_bits.{n}", "input", point.address, "uint16"))
        | {"note": f"discrete inputs from {16 * n}, lowest bit first"}
        for n, point in enumerate(plant.packed[::16])
    ]
    return [
        *(_row(device, point) for point in plant.measurements),
        *words,
        *(_row(device, point) for point in plant.statuses + plant.breakers + plant.setpoints),
    ]


def device_rows(site: Site, bus: Bus) -> list[Row]:
    rows: list[Row] = []
    for device_map in bus_maps(site, bus):
        device = device_map.device
        rows += plant_rows(site, bus, device.name) if device.is_test_plant else _mapped_rows(device_map)
    return rows


def _mapped_rows(device_map: DeviceMap) -> Iterator[Row]:
    device = device_map.device.name
    if device_map.device.profile == "sunspec":
        integers, floats = (device_map.meter_points(sunspec_points(model, 0)) for model in (203, 213))
        for integer, floating in zip(integers, floats, strict=True):
            note = f"found when connected: model 203 + {integer.address}, or 213 + {floating.address} as float32"
            yield _row(device, integer) | {"address": None, "note": note}
    yield from (_row(device, point) for point in device_map.inputs)
    for breaker in device_map.breakers.values():
        name = signals.load_breaker(breaker.load)
        row = _row(device, Point(name, "coil", breaker.address, invert=breaker.invert))
        if not breaker.pulse_s:
            yield row
            continue
        pulse = f"pulsed to {int(not breaker.invert)} for {breaker.pulse_s * 1000:g} ms"
        yield row | {"note": f"trip, {pulse}"}
        if breaker.close_address is not None:
            yield row | {"name": f"{name}.close", "address": breaker.close_address, "note": f"close, {pulse}"}
    yield from (_row(device, point) for point in device_map.setpoints.values())


def _row(device: str, point: Point) -> Row:
    notes = []
    if point.type == "bool":
        notes += [] if point.bit is None else [f"bit {point.bit}"]
        notes.append("1 is open" if point.invert else "1 is closed")
    if not holds_bits(point.table) and (point.size > 1 or point.order != "ABCD"):
        notes.append("high word first" if point.order == "ABCD" else f"order {point.order}")
    if point.scale != 1:
        notes.append(f"scale {point.scale:g}")
    if point.scale_factor is not None:
        notes.append(f"scale factor at {point.scale_factor}")
    place = {"name": point.name, "table": point.table, "address": point.address, "type": point.type}
    return place | {"device": device, "note": ", ".join(notes)}
