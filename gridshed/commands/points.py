"""``gridshed points``: a bus's point list."""

from typing import Annotated

import typer

from controller.devices.plant_stream_map import IDCODE, PlantStreamMap
from controller.devices.point_list import device_rows, plant_rows, stream_rows
from grid_models.site.device_settings import Device
from grid_models.site.site_file import find_bus, load_site
from gridshed.terminal.options import BusOption, Json, SiteArgument, print_json

_COLUMNS = ("name", "table", "address", "type", "note")


def main(
    site: SiteArgument,
    bus: BusOption,
    plant: Annotated[
        bool, typer.Option("--plant", help="List the test plant's points, whatever the site has.")
    ] = False,
    plant_stream: Annotated[
        bool, typer.Option("--plant-stream", help="List the test plant's synchrophasor channels.")
    ] = False,
    as_json: Json = False,
) -> None:
    """List a bus's points, with Modbus addresses as on the wire. A bus with no devices shows the test plant's."""
    model = load_site(site)
    found = find_bus(model, bus)
    if plant_stream:
        rows = list(stream_rows("plant", PlantStreamMap(model, found).settings))
        titles = {"plant": f"The test plant's stream, IDCODE {IDCODE}"}
    elif found.devices and not plant:
        rows = device_rows(model, found)
        titles = {device.name: _title(device) for device in found.devices}
    else:
        rows, titles = plant_rows(model, found), {"plant": "The test plant, unit 1"}
    if as_json:
        print_json({"bus": bus, "points": rows})
        return
    for number, (device, title) in enumerate(titles.items()):
        lines = [[column.capitalize() for column in _COLUMNS]]
        lines += [["-" if r[key] is None else str(r[key]) for key in _COLUMNS] for r in rows if r["device"] == device]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        print(f"\n{title}" if number else title)
        for line in lines:
            print("  " + "  ".join(map(str.ljust, line, widths)).rstrip())


def _title(device: Device) -> str:
    if stream := device.synchrophasor:
        return f"{device.name}: {device.address}, C37.118 over {stream.transport.upper()}, IDCODE {stream.idcode}"
    return f"{device.name}: {device.address}, unit {device.unit}{', RTU' * device.is_rtu}"
