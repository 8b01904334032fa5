import asyncio
import json
import random

import pytest
import tomli_w

from controller.devices.commissioning.findings import Survey
from controller.devices.commissioning.inspection import commission
from controller.devices.commissioning.meter_timing import diagnose_timing, measure
from controller.devices.point_map import DeviceMap
from grid_models.site.device_settings import Device
from grid_models.site.settings import Timing
from tests.fake_device import METER, SILENT, point, site_document, site_with, sunspec_chain
from tests.wired_devices import LATCHED, LOADS, entry, in_loop, relay_box


@pytest.fixture(autouse=True)
def short_trial_pause(monkeypatch):
    monkeypatch.setattr("controller.devices.commissioning.probe._TRIAL_PAUSE_S", 0.3)


RELAXED = {"poll_ms": 200, "frozen_ms": 0}
METER_MAP = DeviceMap(Device(address="127.0.0.1:1"))


async def findings(device, *entries, loads=LOADS):
    site = site_with(list(entries), loads, timing=RELAXED)
    result = await commission(site, [site.bus("a")], 0.01)
    assert not device.writes
    assert result["ok"] == (not result["findings"])
    return {finding["signal"]: (finding["kind"], finding["text"]) for finding in result["findings"]}


def low_word_first(device):
    device.input = {at ^ 1: word for at, word in device.input.items()}


def one_higher(device):
    device.input = {0: 0} | {at + 1: word for at, word in device.input.items()}


def in_holding(device):
    device.input, device.holding = {}, device.input


@pytest.mark.live
@pytest.mark.parametrize(
    ("mistake", "signal", "kind", "advice"),
    [
        (low_word_first, "frequency_hz", "word-order", 'with order = "CDAB" it reads 50'),
        (one_higher, "frequency_hz", "word-order", "one address higher it reads 50"),
        (in_holding, "frequency_hz", "table", "in the holding table"),
        (lambda d: d.put("input", 0, ">f", 500), "frequency_hz", "scale", "with scale = 0.1 it reads 50"),
        (lambda d: d.put("input", 2, ">f", 400), "voltage_v", "scale", "line-to-line"),
        (lambda d: d.put("input", 2, ">f", 0), "voltage_v", "implausible", "is the bus dead?"),
        (lambda d: d.put("input", 0, ">I", 0xFFFFFFFF), "frequency_hz", "no-value", "no value"),
        (lambda d: d.coil.pop(5), "load.l-6.breaker", "off-by-one", "check address_base"),
        (lambda d: d.coil.update(dict.fromkeys(range(6), 0)), "load.l-1.closed", "status", "check invert"),
        (lambda d: setattr(d, "hook", lambda seen: SILENT), None, "unreachable", "no reply"),
    ],
)
@in_loop
async def test_each_mistake_is_named(mistake, signal, kind, advice):
    async with relay_box() as device:
        assert await findings(device, entry(device)) == {}
        mistake(device)
        found_kind, text = (await findings(device, entry(device, timeout_ms=100)))[signal]
        assert (found_kind, advice in text) == (kind, True), text


@pytest.mark.live
@in_loop
async def test_a_meter_that_refuses_odd_addresses_shows_a_wrong_base():
    async with relay_box() as device:
        device.hook = lambda seen: b"\x84\x02" if seen.address % 2 else None
        points = [each | {"address": each["address"] + 1} for each in METER]
        found = await findings(device, entry(device, points), loads=[])
        assert [kind for kind, _ in found.values()] == ["off-by-one"] * 2


@pytest.mark.live
@in_loop
async def test_watts_a_gap_and_an_inverted_status():
    async with relay_box() as device:
        device.put("input", 8, ">i", 9000)
        device.discrete = dict.fromkeys(range(6), 1) | {3: 0}
        points = [*LATCHED, point("load_kw", "input", 8, type="int32"), point("load.l.closed", "discrete", 0)]
        found = await findings(device, entry(device, points, max_gap=4))
        assert {signal: kind for signal, (kind, _) in found.items()} == {
            None: "gap",
            "load_kw": "scale",
            "load.l-4.breaker": "status",
        }
        assert "scale = 0.001" in found["load_kw"][1]


@pytest.mark.live
@in_loop
async def test_a_sunspec_meter_that_faces_the_other_way():
    async with relay_box() as device:
        at = sunspec_chain(device, 213)
        for offset, value in {10: 231, 26: 50.25, 28: -8000}.items():
            device.put("holding", at + offset, ">f", value)
        found = await findings(device, entry(device, LATCHED[2:], profile="sunspec"))
        assert list(found) == ["load_kw"]
        assert "with power_scale = -1 it reads 8" in found["load_kw"][1]


@pytest.mark.parametrize(
    ("refresh_polls", "step_hz", "noise_hz", "poll_s", "kinds"),
    [
        (1, 0.001, 0.003, 0.001, []),
        (5, 0.001, 0.003, 0.001, ["slow"]),
        (50, 0.001, 0.03, 0.001, ["slow", "frozen"]),
        (1, 0.05, 0.03, 0.001, ["coarse"]),
        (1, 0.001, 0, 0.001, ["frozen"]),
        (1, 0.001, 0.003, 0.09, ["slow"]),
    ],
)
def test_meter_timing(refresh_polls, step_hz, noise_hz, poll_s, kinds):
    noise = random.Random(1)
    refreshes = (round(noise.gauss(50, noise_hz) / step_hz) * step_hz for _ in range(150))
    samples = [hz for hz in refreshes for _ in range(refresh_polls)][:150]
    survey = Survey(METER_MAP, {"frequency_hz": samples}, [n * 0.02 for n in range(150)], [poll_s] * 150)
    assert [finding.kind for finding in diagnose_timing(survey, measure(survey, Timing()), Timing())] == kinds


def test_a_meter_that_is_declared_coarse_may_stand_still_while_its_voltage_moves():
    timing = Timing(frequency_step_hz=0.05)
    samples = {"frequency_hz": [50.0] * 150, "voltage_v": [230.0, 230.1] * 75}
    survey = Survey(METER_MAP, samples, [n * 0.02 for n in range(150)], [0.001] * 150)
    assert not list(diagnose_timing(survey, measure(survey, timing), timing))


@pytest.mark.live
@in_loop
async def test_the_command(gridshed, tmp_path):
    async with relay_box() as device:
        path = tmp_path / "site.toml"
        path.write_text(tomli_w.dumps(site_document([entry(device)], LOADS, timing=RELAXED)))
        good = await asyncio.to_thread(gridshed, "commission", path, "--bus", "a", "--seconds", 0.01)
        assert (good.code, "Nothing looks wrong in 14 points" in good.out) == (0, True)
        low_word_first(device)
        bad = await asyncio.to_thread(gridshed, "commission", path, "--seconds", 0.01, "--json")
        assert bad.code == 1
        assert [(f["bus"], f["kind"]) for f in json.loads(bad.out)["findings"]] == [
            ("a", "word-order"),
            ("a", "word-order"),
            ("b", "no-device"),
        ]


def test_the_command_says_what_a_slow_meter_costs(gridshed, tmp_path, monkeypatch):
    async def found(*_):
        finding = {"bus": "a", "device": "io", "signal": "frequency_hz", "kind": "slow", "text": "slow"}
        return {"ok": False, "findings": [finding], "devices": [{"bus": "a", "device": "io", "refresh_ms": 900}]}

    monkeypatch.setattr("gridshed.commands.commission.commission", found)
    document = site_document([], LOADS)
    document["bus"] = [document["bus"][1] | {"name": "a"}]
    (tmp_path / "site.toml").write_text(tomli_w.dumps(document))
    result = json.loads(gridshed("commission", tmp_path / "site.toml", "--json").out)
    # 8 kW·s/Hz over the 2 Hz from trigger to unsafe, in 0.12 s and in 1 s.
    assert result["findings"][0]["text"].endswith("falls from 133 to 16 kW")
