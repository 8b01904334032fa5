"""``gridshed commission``: read every point of a live site and say what looks wrong."""

import asyncio
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from controller.devices.commissioning.inspection import commission
from grid_models.errors import InputError
from grid_models.site import signals
from grid_models.site.schema import Site
from grid_models.site.site_file import changed, find_bus, load_site
from gridshed.terminal.options import Json, SiteArgument, print_json
from hil.study.budget import timing_budget

_MAX_SECONDS = 300
_SHOWN = 12
# The most that a site file allows.
_SLOWEST_REFRESH_MS = 2000


def main(
    site: SiteArgument,
    bus: Annotated[str | None, typer.Option("--bus", metavar="NAME", help="Only this bus.")] = None,
    seconds: Annotated[float, typer.Option("--seconds", metavar="S", help="How long to watch each device.")] = 3,
    every: Annotated[bool, typer.Option("--all", help="Show every point and every finding.")] = False,
    as_json: Json = False,
) -> None:
    """Read every point of a live site and say what looks wrong. It writes nothing, and exits 1 on any finding."""
    if not 0 < seconds <= _MAX_SECONDS:
        raise InputError(f"--seconds {seconds:g}: give more than 0 and at most {_MAX_SECONDS}")
    model = load_site(site)
    buses = list(model.buses) if bus is None else [find_bus(model, bus)]
    print(f"Reading {_count(sum(len(b.devices) for b in buses), 'device')}; nothing is written.", file=sys.stderr)
    result = asyncio.run(commission(model, buses, seconds))
    _weigh_slow_meters(model, result)
    if as_json:
        print_json(result)
    else:
        for each in buses:
            print("\n".join(_bus_lines(each.name, result, None if every else _SHOWN)), end="\n\n")
        points = _count(sum(len(device["points"]) for device in result["devices"] if device["answers"]), "point")
        print(f"Nothing looks wrong in {points}." if result["ok"] else f"{_count(len(result['findings']), 'finding')}.")
    if not result["ok"]:
        raise typer.Exit(1)


def _weigh_slow_meters(site: Site, result: dict[str, Any]) -> None:
    """Say what the slowest frequency meter costs in the timing budget."""
    refresh_ms = {(device["bus"], device["device"]): device["refresh_ms"] or 0 for device in result["devices"]}
    slow = [f for f in result["findings"] if f["kind"] == "slow" and f["signal"] == signals.FREQUENCY]
    worst = max(slow, key=lambda finding: refresh_ms[finding["bus"], finding["device"]], default=None)
    if worst is None or (found_ms := refresh_ms[worst["bus"], worst["device"]]) <= site.timing.meter_refresh_ms:
        return
    as_found = changed(site, {"timing.meter_refresh_ms": min(found_ms, _SLOWEST_REFRESH_MS)})
    planned_kw, found_kw = (timing_budget(each)["largest_deficit_with_devices_kw"] for each in (site, as_found))
    worst["text"] += f"; the largest deficit that meets the budget falls from {planned_kw:,.0f} to {found_kw:,.0f} kW"


def _bus_lines(bus: str, result: dict[str, Any], limit: int | None) -> Iterator[str]:
    yield f"Bus {bus}"
    for device in result["devices"]:
        if device["bus"] == bus and device["answers"]:
            yield from _device_lines(device, limit)
    findings = [finding for finding in result["findings"] if finding["bus"] == bus]
    for finding in findings[:limit]:
        place = "".join(f"{finding[key]}: " for key in ("device", "signal") if finding[key])
        yield f"  ! {place}{finding['text']}"
    if limit and len(findings) > limit:
        yield f"  ! ... and {len(findings) - limit} more, which --all shows"


def _device_lines(device: dict[str, Any], limit: int | None) -> Iterator[str]:
    facts = [f"{device['address']} unit {device['unit']}", _count(len(device["points"]), "point")]
    if device["poll_ms"] is not None:
        facts.append(f"a poll takes {device['poll_ms']:.1f} ms")
    if device["refresh_ms"] is not None:
        facts.append(f"frequency changes every {device['refresh_ms']:.0f} ms")
    yield f"  {device['device']}: {', '.join(facts)}"
    shown = [point for point in device["points"] if not limit or isinstance(point["value"], float)][:limit]
    width = max((len(point["name"]) for point in shown), default=0)
    for point in shown:
        value = point["value"]
        text = "no value" if value is None else str(value).lower() if isinstance(value, bool) else f"{value:.6g}"
        yield f"    {point['name']:{width}}  {text}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
