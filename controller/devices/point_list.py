"""A bus's points as plain rows, for people and scripts."""

from collections.abc import Iterator
from typing import Any

from comms.modbus.profiles import SunspecModel
from comms.modbus.protocol import holds_bits
from comms.modbus.registers import Point
from controller.devices.breaker_map import Breaker
from controller.devices.plant_map import plant_map
from controller.devices.point_map import DeviceMap, bus_maps
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.synchrophasor_settings import Synchrophasor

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
        if device.synchrophasor:
            rows += stream_rows(device.name, device.synchrophasor)
        else:
            rows += plant_rows(site, bus, device.name) if device.is_test_plant else _mapped_rows(device_map)
    return rows


def _mapped_rows(device_map: DeviceMap) -> Iterator[Row]:
    device = device_map.device.name
    if device_map.device.profile == "sunspec":
        yield from _sunspec_rows(device_map)
    in_parts = {point.name for point in device_map.inputs if point.part}
    for point in device_map.inputs:
        role = f"part {point.part + 1} of a sum" if point.name in in_parts else "if the first reads 0" * point.choice
        yield _row(device, point, role)
    for breaker in device_map.breakers.values():
        yield from _breaker_rows(device, breaker)
    for generator, point in device_map.setpoints.items():
        rewrite_s = device_map.rewrite_s.get(generator)
        yield _row(device, point, f"written again every {rewrite_s:g} s" if rewrite_s else "")


def _sunspec_rows(device_map: DeviceMap) -> Iterator[Row]:
    given = device_map.device.sunspec_model
    points, floats = (
        [point for point in device_map.meter_points(SunspecModel(model, 0).points()) if not point.choice]
        for model in (given or 203, 213)
    )
    for point, floating in zip(points, floats, strict=True):
        note = f"found when connected: model {given or 203} + {point.address}"
        note += "" if given else f", or 213 + {floating.address} as float32"
        yield _row(device_map.device.name, point) | {"address": None, "note": note}


def _breaker_rows(device: str, breaker: Breaker) -> Iterator[Row]:
    for point, role in zip(breaker.points, ("trip", "close"), strict=False):
        if breaker.pulse_s:
            level = point.codes.true[0] if point.codes else int(not point.invert)
            yield _row(device, point, f"{role}, pulsed to {level} for {breaker.pulse_s * 1000:g} ms", meaning=False)
        else:
            yield _row(device, point)


def stream_rows(device: str, stream: Synchrophasor) -> Iterator[Row]:
    for channel in stream.channels:
        given = {"station": channel.station or stream.station} | {
            key: getattr(channel, key) for key in ("phasor", "current", "analog", "digital")
        }
        notes = [f"{key} {value}" for key, value in given.items() if value]
        if not (channel.phasor or channel.analog or channel.digital):
            notes.append("FREQ" if channel.signal == signals.FREQUENCY else "the first voltage phasor")
        notes += [f"scale {channel.scale:g}"] * (channel.scale != 1) + ["inverted"] * channel.invert
        kind = "bool" if channel.digital else "number"
        place = {"name": channel.signal, "table": "stream", "address": None, "type": kind}
        yield place | {"device": device, "note": ", ".join(notes)}


def _row(device: str, point: Point, role: str = "", meaning: bool = True) -> Row:
    notes = [role] if role else []
    notes += [] if point.bit is None else [f"bit {point.bit}"]
    if point.type == "bool" and meaning:
        notes += _meaning(point)
    if not holds_bits(point.table) and (point.size > 1 or point.order != "ABCD"):
        notes.append("high word first" if point.order == "ABCD" else f"order {point.order}")
    if point.scale != 1:
        notes.append(f"scale {point.scale:g}")
    if point.scale_factor is not None:
        notes.append(f"scale factor at {point.scale_factor}")
    place = {"name": point.name, "table": point.table, "address": point.address, "type": point.type}
    return place | {"device": device, "note": ", ".join(notes)}


def _meaning(point: Point) -> list[str]:
    if not point.codes:
        return ["1 is open" if point.invert != point.name.endswith(".open") else "1 is closed"]
    states = {"open": point.codes.false, "closed": point.codes.true}
    notes = [f"{' or '.join(map(str, codes))} is {state}" for state, codes in states.items() if codes]
    return notes + [f"under mask {point.codes.mask:#x}"] * (point.codes.mask > 0)
