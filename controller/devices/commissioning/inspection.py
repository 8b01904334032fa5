"""The commissioning check: read every point of a live site, write nothing, and say what looks wrong."""

import asyncio
from collections.abc import Iterator
from contextlib import AsyncExitStack
from dataclasses import asdict, dataclass
from typing import Any

from comms.modbus.wires import Endpoint
from controller.devices.commissioning.cross_checks import BusValues, diagnose_breakers, diagnose_bus_load, site_balance
from controller.devices.commissioning.diagnose import diagnose_points
from controller.devices.commissioning.findings import Finding, Range, Survey, expected_ranges
from controller.devices.commissioning.meter_timing import diagnose_timing, measure
from controller.devices.commissioning.probe import ModbusSurvey
from controller.devices.commissioning.second_look import jumpy_frequency, second_look
from controller.devices.commissioning.stream_survey import StreamSurvey
from controller.devices.connections import endpoints, make_units
from controller.devices.point_map import DeviceMap, bus_maps, check_outputs_distinct
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

# More would begin to measure this machine rather than the devices.
_BUSES_AT_ONCE = 8


@dataclass(slots=True)
class _Checked:
    values: BusValues
    findings: list[Finding]
    surveys: list[Survey]


async def commission(site: Site, buses: list[Bus], duration_s: float) -> dict[str, Any]:
    """Plain data: ``ok``, ``findings``, and ``devices`` with their timing and the last value of each point."""
    maps = {bus.name: bus_maps(site, bus) if bus.devices else [] for bus in buses}
    check_outputs_distinct(site, maps)
    ways = {bus.name: endpoints(site, bus) for bus in buses}
    locks = {device.way: asyncio.Lock() for bus in buses for device in bus.devices}
    room = asyncio.Semaphore(_BUSES_AT_ONCE)

    async def check(bus: Bus) -> _Checked:
        async with AsyncExitStack() as stack:
            # Buses that share a device take turns, since it may allow only one connection.
            for way in sorted({device.way for device in bus.devices}):
                await stack.enter_async_context(locks[way])
            async with room:
                return await _check_bus(site, bus, maps[bus.name], ways[bus.name], duration_s)

    results = await asyncio.gather(*map(check, buses))
    found = [(result.values.bus.name, finding) for result in results for finding in result.findings]
    if balance := site_balance(site, [result.values for result in results]):
        if balance.is_proof:
            proven = {(values.bus.name, name) for values, name, _ in balance.terms}
            found = [(bus, each) for bus, each in found if each.kind != "ambiguous" or (bus, each.signal) not in proven]
        found += balance.findings()
    findings = [{"bus": bus} | asdict(finding) for bus, finding in found]
    devices = [{"bus": r.values.bus.name} | _describe(site, survey) for r in results for survey in r.surveys]
    return {"ok": not findings, "findings": findings, "devices": devices}


async def _check_bus(
    site: Site, bus: Bus, maps: list[DeviceMap], ways: dict[str, Endpoint], duration_s: float
) -> _Checked:
    if not maps:
        return _Checked(
            BusValues(bus, {}, {}), [Finding(None, None, "no-device", "the site file gives this bus no device")], []
        )
    polled = [ModbusSurvey(unit) for unit in make_units(maps, ways)]
    streams = [StreamSurvey(device_map) for device_map in maps if device_map.device.synchrophasor]
    surveys: list[Survey] = sorted([*polled, *streams], key=lambda survey: maps.index(survey.map))
    ranges = expected_ranges(site, bus)
    findings: list[Finding] = []
    try:
        # Dead units are found first, so that they do not spoil the timing of the rest of their gateway.
        await asyncio.gather(*(survey.first_contact() for survey in polled))
        await asyncio.gather(
            *(survey.watch(survey.map.period_s(site.timing), duration_s) for survey in polled),
            *(survey.watch(duration_s) for survey in streams),
        )
        await asyncio.gather(*(survey.explain_failure() for survey in _alone_and_silent(polled)))
        for survey in surveys:
            findings += [survey.failure] if survey.failure else await _check_device(site, survey, ranges)
    finally:
        for each in polled:
            each.unit.reads.close()
        await asyncio.sleep(0)  # The sockets close in the next turn of the loop.
    values = BusValues(bus, {name: survey for survey in surveys for name in survey.samples}, ranges)
    values.wrong = {finding.signal for finding in findings if finding.kind not in ("ambiguous", "slow")}
    findings += [*diagnose_breakers(site, values, surveys), *diagnose_bus_load(values)]
    return _Checked(values, findings, surveys)


def _alone_and_silent(surveys: list[ModbusSurvey]) -> Iterator[ModbusSurvey]:
    """One for each address at which no unit answers, since only there may the connection's settings be wrong."""
    for channel in dict.fromkeys(survey.unit.reads for survey in surveys):
        sharing = [survey for survey in surveys if survey.unit.reads is channel]
        if all(survey.failure for survey in sharing):
            yield sharing[0]


async def _check_device(site: Site, survey: Survey, ranges: dict[str, Range]) -> list[Finding]:
    if isinstance(survey, StreamSurvey):
        findings, frame_period_s = list(survey.diagnose(ranges)), survey.frame_period_s
    else:
        assert isinstance(survey, ModbusSurvey)
        findings, frame_period_s = await diagnose_points(survey, ranges), None
        findings += await second_look(survey, ranges, {finding.signal for finding in findings})
    # How a wrong value changes says nothing about the meter.
    wrong = {finding.signal for finding in findings if finding.signal}
    jumps = jumpy_frequency(survey.samples.get(signals.FREQUENCY, []), site.timing.frequency_step_hz)
    timing = list(diagnose_timing(survey, measure(survey, site.timing), site.timing, frame_period_s))
    if jumps and all(finding.kind != "coarse" for finding in timing):
        advice = "check its address and order together, which can make a float of half of each of two"
        timing.append(survey.finding(signals.FREQUENCY, "noisy", f"{jumps}; {advice}"))
    return findings + [finding for finding in timing if finding.signal not in wrong]


def _describe(site: Site, survey: Survey) -> dict[str, Any]:
    device = survey.map.device
    points: list[dict[str, Any]] = []
    if isinstance(survey, ModbusSurvey):
        in_parts = {point.name for point in survey.points if point.part and not point.choice}
        for point in (point for point in survey.points if not point.choice):
            value = survey.value(point) if point.name in in_parts else survey.last(point.name)
            points.append({"name": point.name, "table": point.table, "address": point.address, "value": value})
    else:
        points += [
            {"name": name, "table": "stream", "address": None, "value": survey.last(name)} for name in survey.samples
        ]
    unit = device.synchrophasor.idcode if device.synchrophasor else device.unit
    place = {"device": device.name, "address": device.address, "unit": unit, "answers": not survey.failure}
    return place | asdict(measure(survey, site.timing)) | {"points": points}
