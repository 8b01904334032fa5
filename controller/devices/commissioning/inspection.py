"""The commissioning check: read every point of a live site, write nothing, and say what looks wrong."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import asdict
from typing import Any

from comms.modbus.channel import CLOSED_BY_DEVICE, Endpoint
from controller.devices.commissioning.diagnose import (
    Finding,
    Range,
    diagnose_breakers,
    diagnose_points,
    expected_ranges,
)
from controller.devices.commissioning.meter_timing import diagnose_timing, measure
from controller.devices.commissioning.probe import Survey, first_contact, watch
from controller.devices.connections import endpoints, make_units
from controller.devices.point_map import DeviceMap, bus_maps, check_outputs_distinct
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

# More would begin to measure this machine rather than the devices.
_BUSES_AT_ONCE = 8


async def commission(site: Site, buses: list[Bus], duration_s: float) -> dict[str, Any]:
    """Plain data: ``ok``, ``findings``, and ``devices`` with their timing and the last value of each point."""
    maps = {bus.name: bus_maps(site, bus) if bus.devices else [] for bus in buses}
    check_outputs_distinct(site, maps)
    ways = {bus.name: endpoints(site, bus) for bus in buses}
    locks = {(way.host, way.port): asyncio.Lock() for of_bus in ways.values() for way in of_bus.values()}
    room = asyncio.Semaphore(_BUSES_AT_ONCE)

    async def check(bus: Bus) -> tuple[list[Finding], list[dict[str, Any]]]:
        async with AsyncExitStack() as stack:
            # Buses that share a device take turns, since it may allow only one connection.
            for address in sorted({(way.host, way.port) for way in ways[bus.name].values()}):
                await stack.enter_async_context(locks[address])
            async with room:
                return await _check_bus(site, bus, maps[bus.name], ways[bus.name], duration_s)

    results = list(zip(buses, await asyncio.gather(*map(check, buses)), strict=True))
    findings = [{"bus": bus.name} | asdict(finding) for bus, (found, _) in results for finding in found]
    devices = [{"bus": bus.name} | device for bus, (_, of_bus) in results for device in of_bus]
    return {"ok": not findings, "findings": findings, "devices": devices}


async def _check_bus(
    site: Site, bus: Bus, maps: list[DeviceMap], ways: dict[str, Endpoint], duration_s: float
) -> tuple[list[Finding], list[dict[str, Any]]]:
    if not maps:
        return [Finding(None, None, "no-device", "the site file gives this bus no device")], []
    units = make_units(maps, ways)
    ranges = expected_ranges(site, bus)
    findings = []
    try:
        # Dead units are found first, so that they do not spoil the timing of the rest of their gateway.
        contacts = await asyncio.gather(*map(first_contact, units))
        surveys = [survey for survey, _ in contacts]
        # Now, while coils and statuses are from the same moment.
        breakers = list(diagnose_breakers(bus, surveys, ranges))
        await asyncio.gather(
            *(
                watch(survey, blocks, (survey.unit.device.poll_ms or site.timing.poll_ms) / 1000, duration_s)
                for survey, blocks in contacts
            )
        )
        for survey in surveys:
            findings += await _check_device(site, survey, ranges)
    finally:
        for unit in units:
            unit.reads.close()
        await asyncio.sleep(0)  # The sockets close in the next turn of the loop.
    return findings + breakers, [_describe(site, survey) for survey in surveys]


async def _check_device(site: Site, survey: Survey, ranges: dict[str, Range]) -> list[Finding]:
    device = survey.unit.device
    if survey.failure:
        text = f"{device.address} unit {device.unit}: {survey.failure}"
        if survey.failure == CLOSED_BY_DEVICE:
            wanted = "a client certificate" if device.tls else "TLS"
            text += f"; it may want {wanted}, or another client may have its only connection"
        return [Finding(device.name, None, "unreachable", text)]
    findings = await diagnose_points(survey, ranges)
    # How a wrong frequency changes says nothing about the meter.
    wrong = any(finding.signal == signals.FREQUENCY for finding in findings)
    timing = diagnose_timing(survey, measure(survey, site.timing), site.timing)
    return findings + [finding for finding in timing if not (wrong and finding.signal)]


def _describe(site: Site, survey: Survey) -> dict[str, Any]:
    device = survey.unit.device
    points = [
        {"name": p.name, "table": p.table, "address": p.address, "value": survey.last(p.name)} for p in survey.points
    ]
    place = {"device": device.name, "address": device.address, "unit": device.unit, "answers": not survey.failure}
    return place | asdict(measure(survey, site.timing)) | {"points": points}
