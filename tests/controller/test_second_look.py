"""What `commission` makes of readings that look right, and of answers that cannot be used."""

import itertools

import pytest

from controller.devices.commissioning import probe
from controller.devices.commissioning.findings import Survey
from controller.devices.commissioning.inspection import commission
from controller.devices.commissioning.meter_timing import diagnose_timing, measure
from controller.devices.point_map import bus_maps
from grid_models.site.site_file import build_site
from tests.fake_device import METER, point, sunspec_models
from tests.wired_devices import entry, in_loop, relay_box

pytestmark = pytest.mark.live

DIESEL = {"name": "sg", "kind": "rotating", "kva": 150, "inertia_s": 2}
USUAL = [*METER, point("generator.sg.kw", "input", 4, type="float32"), point("generator.sg.closed", "discrete", 0)]
TIE_CLOSED = point("tie.closed", "discrete", 1)
LOAD = point("load_kw", "input", 6, type="float32")


def tie(kind="int16", address=10, scale=0.001, **keys):
    return point("tie.kw", "holding", address, type=kind, scale=scale, **keys)


def farm(devices, **timing):
    load = {"name": "all", "grade": 1, "kw": 70}
    bus = {"name": "a", "tie": True, "device": devices, "generator": [DIESEL], "load": [load]}
    return build_site({"format": 1, "name": "farm", "bus": [bus], "timing": {"poll_ms": 200, "frozen_ms": 0} | timing})


def panel(words=(3000,), load_kw=63, **keys):
    """The diesel gives 60 kW."""
    device = relay_box(**keys)
    device.put("input", 4, ">ff", 60, load_kw)
    device.holding, device.discrete = dict(enumerate(words, 10)), {0: 1, 1: 1, 2: 0, 3: 1}
    return device


async def findings(device, points, seconds=0.01, **keys):
    site = farm([entry(device, USUAL + points, **keys)])
    result = await commission(site, list(site.buses), seconds)
    assert not device.writes
    return [(finding["signal"], finding["kind"], finding["text"]) for finding in result["findings"]]


@pytest.mark.parametrize(
    ("words", "load_kw", "points", "expected"),
    [
        ([3000], 63, [tie(), LOAD], None),
        ([2**16 - 3000], 57, [tie()], None),
        ([0x8000 | 3000], 57, [tie("signmag16")], None),
        ([0x8000 | 3000], 57, [tie()], ("ambiguous", 'with type = "signmag16" it reads -3')),
        ([2**16 - 3000], 57, [tie("uint16")], ("ambiguous", 'with type = "int16" it reads -3')),
        ([2**16 - 3000], 57, [tie("signmag16")], ("ambiguous", 'with type = "int16" it reads -3')),
        ([2**16 - 25000], 35, [tie(checked=True)], None),
        ([2**16 - 25000], 35, [tie(), LOAD], None),
        ([0, 25000], 85, [tie()], ("ambiguous", 'with type = "int32" it reads 25')),
        ([1, 0], 60, [tie("int32")], ("word-order", 'with order = "CDAB"')),
        ([0x3A00, 0x41C8], 85, [tie("float32", scale=1)], ("word-order", 'with order = "CDAB" it reads 25')),
        ([0x7FFF], 60, [tie()], ("no-value", "add no_value = [0x7FFF]")),
        ([0x8000, 0], 60, [tie("int32")], ("no-value", "its mark for no value")),
        ([0x8000, 0], 60, [tie("uint32")], ("no-value", "add no_value = [0x80000000]")),
        ([0x7FFF, 0xFFFF], 60, [tie("int32", no_value=[0x7FFFFFFF])], ("no-value", "its mark for no value")),
        ([0xC7C3, 0x4F80], 60, [tie("float32", no_value=[0xC7C34F80])], ("no-value", "its mark for no value")),
        ([0x7FC0, 0], 60, [tie("float32")], ("no-value", "its mark for no value")),
        ([20000], 40, [tie(), LOAD], ("balance", "tie.kw of bus a with the other sign")),
        ([20], 80, [tie(), LOAD], ("balance", "tie.kw of bus a with 1000 times its scale")),
        ([20000], 0, [tie(scale=0.01)], ("balance", "loads of 70 kW without a meter")),
        ([20000, 20000], 0, [tie(scale=0.01), tie(address=11, scale=0.01)], ("implausible", "sum of its parts")),
    ],
)
@in_loop
async def test_a_tie_s_power(words, load_kw, points, expected):
    async with panel(words, load_kw) as device:
        found = await findings(device, [*points, TIE_CLOSED])
    assert [(signal, kind, expected[1] in text) for signal, kind, text in found if expected] == (
        [("tie.kw", expected[0], True)] if expected else found
    ), found


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([point("tie.closed", "holding", 11)], [("tie.closed", "status")]),
        ([point("tie.closed", "holding", 11, open_value=1, close_value=2)], []),
        ([point("tie.closed", "holding", 11, open_value=0, close_value=1)], [("tie.closed", "status")]),
        ([point("tie.closed", "holding", 11, bit=1), point("tie.open", "holding", 11, bit=0)], []),
        ([TIE_CLOSED, point("tie.open", "discrete", 3)], [("tie.open", "contacts")]),
        ([point("tie.closed", "discrete", 0)], [("tie.closed", "shared")]),
    ],
)
@in_loop
async def test_a_tie_s_status(points, expected):
    async with panel([3000, 2]) as device:
        assert [found[:2] for found in await findings(device, [tie(), *points])] == expected


@in_loop
async def test_swapped_bytes_show_as_unrest():
    async with panel() as device:
        watts = itertools.cycle([0xB80B, 0xBB0B, 0xB50B])
        device.hook = lambda seen: device.holding.update({10: next(watts)}) if seen.function == 3 else None
        ((_, kind, text),) = await findings(device, [tie(), TIE_CLOSED])
    assert (kind, '"BADC" it reads a steadier 3' in text) == ("word-order", True)


@pytest.mark.parametrize(
    ("changes", "keys", "kind", "said"),
    [
        ({"transaction": 999}, {}, "unusable", "with the number 999"),
        ({"on_wire": lambda _, reply: reply[:-1]}, {}, "unusable", "stops short"),
        ({"on_wire": lambda *_: b"HTTP/1.1 400 Bad Request"}, {}, "unusable", "not Modbus TCP: 48 54"),
        ({"hook": lambda seen: bytes([seen.function | 0x80, 6])}, {}, "unusable", "busy"),
        ({"rtu": True, "on_wire": lambda _, reply: reply[:-2] + b"??"}, {"framing": "rtu"}, "unusable", "CRC is wrong"),
        ({"rtu": True}, {}, "unreachable", 'it answers with framing = "rtu"'),
        ({}, {"framing": "rtu"}, "unreachable", 'it answers with framing = "tcp"'),
        ({"deaf_s": 0.15}, {}, "unreachable", "it answers with connect_pause_ms"),
    ],
)
@in_loop
async def test_an_answer_that_cannot_be_used_is_described(monkeypatch, changes, keys, kind, said):
    monkeypatch.setattr(probe, "_TRIAL_PAUSE_S", 0.25)
    async with panel() as device:
        vars(device).update(changes)
        ((_, found, text),) = await findings(device, [tie(), TIE_CLOSED], timeout_ms=60, **keys)
    assert (found, said in text, "no reply" in text) == (kind, True, kind == "unreachable"), text


@in_loop
async def test_two_sunspec_meters_are_both_shown():
    async with panel() as device:
        sunspec_models(device, *((203, {7: 230, 15: 0, 18: watts, 22: 0}) for watts in (9000, 25000)))
        ((_, kind, text),) = await findings(device, [TIE_CLOSED], profile="sunspec", signals=["tie.kw"])
    assert (kind, "reads 9 kW; 2: model 203 at 40177 reads 25 kW" in text) == ("which-meter", True), text


@pytest.mark.parametrize(
    ("timing", "contacts_ms", "power_ms", "refresh_polls", "slow"),
    [
        ({"status_poll_ms": 5}, None, None, 1, []),
        ({"status_poll_ms": 5}, 20, None, 1, ["tie.closed"]),
        ({}, None, 100, 1, ["tie.kw"]),
        ({"power_refresh_ms": 500}, None, 100, 5, []),
        ({}, None, None, 25, ["tie.kw"]),
        ({"power_refresh_ms": 500}, None, None, 25, []),
    ],
)
def test_each_device_is_held_to_the_timing_of_what_it_carries(timing, contacts_ms, power_ms, refresh_polls, slow):
    devices = [
        {"name": name, "address": "127.0.0.1:1", "address_base": 0, "point": points, "poll_ms": poll_ms}
        for name, points, poll_ms in (("io", USUAL, None), ("c", [TIE_CLOSED], contacts_ms), ("p", [tie()], power_ms))
    ]
    site, found = farm(devices, poll_ms=20, **timing), []
    for device_map in bus_maps(site, site.buses[0])[1:]:
        times = [n * device_map.period_s(site.timing) for n in range(150)]
        samples = {name: [float(n // refresh_polls) for n in range(150)] for name in device_map.signals}
        survey = Survey(device_map, samples, times, [0.001] * 150)
        found += [finding.signal for finding in diagnose_timing(survey, measure(survey, site.timing), site.timing)]
    assert found == slow
