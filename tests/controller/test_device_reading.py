"""Polling devices that misbehave."""

import math
import shutil
import ssl
import subprocess
from itertools import pairwise

import pytest

from controller.devices.bus_devices import BusDevices, check_devices
from grid_models.errors import InputError
from tests.fake_device import METER, SILENT, FakeDevice, point, site_with, sunspec_chain, until
from tests.wired_devices import LATCHED, LOADS, entry, in_loop, relay_box, running

pytestmark = pytest.mark.live


@in_loop
async def test_readings_hold_every_measurement_and_only_changed_statuses():
    async with relay_box() as device, running([entry(device)]) as bench:
        assert bench.values == {"frequency_hz": 50, "voltage_v": 230} | {
            f"load.l-{n}.closed": True for n in range(1, 7)
        }
        device.coil[2] = 0
        device.put("input", 0, ">f", math.nan)
        await bench.polls()
        assert [r.values["load.l-3.closed"] for r in bench.readings if "load.l-3.closed" in r.values] == [True, False]
        assert bench.readings[-1].values == {"frequency_hz": None, "voltage_v": 230}
        assert not bench.raised
    assert not device.writes


@in_loop
async def test_many_load_meters_take_turns_but_every_reading_is_whole():
    points = [*LATCHED, point("load.l.kw", "holding", 0, type="int32")]
    async with relay_box() as device:
        device.put("holding", 0, ">6i", *[1] * 6)
        async with running([entry(device, points, max_registers=2)], [LOADS[0] | {"metered": True}]) as bench:
            device.put("holding", 0, ">6i", *[2] * 6)
            await bench.polls(4)
            assert [bench.values[f"load.l-{n}.kw"] for n in range(1, 7)] == [2] * 6
            assert all(sum(name.endswith(".kw") for name in reading.values) == 6 for reading in bench.readings)
            assert sum(seen.function == 3 for seen in device.seen) <= 6 + 2 * len(bench.readings)


@in_loop
async def test_age_counts_from_the_read_of_frequency():
    async with relay_box() as device:
        device.delay_s = 0.04
        async with running([entry(device, timeout_ms=2000)]) as bench:
            assert device.seen[0].function == 4
            assert bench.readings[0].age_s >= 0.055


@in_loop
async def test_it_starts_before_its_device_and_follows_it_down_and_up():
    async with relay_box() as device:
        await device.off()
        async with running([entry(device)]) as bench:
            for _ in range(2):
                await until(lambda: "device-down:io" in bench.alarms)
                assert list(bench.values.values()) == [None] * 8
                await device.on()
                await until(lambda: None not in bench.values.values(), 2)
                assert not bench.alarms
                await device.off()


@in_loop
async def test_one_lost_reply_is_not_an_outage():
    async with relay_box() as device, running([entry(device)]) as bench:
        replies = iter([SILENT])
        device.hook = lambda seen: next(replies, None)
        await until(lambda: device.connections == 2)
        await bench.polls()
        assert not bench.raised
        assert all(reading.values["frequency_hz"] == 50 for reading in bench.readings)


@pytest.mark.parametrize("reply", [b"\x04\x04\x42\x48\x00\x00", b"\x84\x02"], ids=["short", "refused"])
@in_loop
async def test_a_bad_read_spoils_only_its_own_points(reply):
    async with relay_box() as device, running([entry(device)]) as bench:
        device.hook = lambda seen: reply if seen.function == 4 else None
        await bench.polls()
        assert (bench.values["frequency_hz"], bench.values["load.l-1.closed"]) == (None, True)
        assert "input 0 to 3" in bench.alarms["read-failed:io"]


@in_loop
async def test_the_pause_between_requests_holds_for_writes_too():
    async with relay_box() as device, running([entry(device, pause_ms=20)]) as bench:
        bench.trip(1, 3)
        await bench.polls(2)
        assert len(device.writes) == 2
        assert min(later.t - earlier.t for earlier, later in pairwise(device.seen)) >= 0.0195


@in_loop
async def test_a_dead_unit_does_not_stall_its_gateway():
    async with relay_box(max_connections=1) as gateway:
        gateway.hook = lambda seen: SILENT if seen.unit == 2 else None
        meter = entry(gateway, METER, name="meter", unit=2, timeout_ms=50)
        async with running([meter, entry(gateway, LATCHED[2:])]) as bench:
            await until(lambda: "device-down:meter" in bench.alarms)
            gateway.seen.clear()
            await until(lambda: len(gateway.seen) >= 20)
            assert sum(seen.unit == 2 for seen in gateway.seen) <= 1
            gateway.hook = lambda seen: None
            await until(lambda: bench.values["frequency_hz"] == 50)


@in_loop
async def test_a_device_with_only_outputs_is_watched_too():
    async with relay_box() as meter, relay_box() as relays:
        meter.discrete = dict.fromkeys(range(6), 1)
        inputs = entry(meter, [*METER, point("load.l.closed", "discrete", 0)], name="meter")
        async with running([inputs, entry(relays, LATCHED[2:])]) as bench:
            await relays.off()
            await until(lambda: bench.alarms)
            assert list(bench.alarms) == ["device-down:io"]


def profile(device, name, **keys):
    return [{"name": "meter", "address": device.address, "profile": name, **keys}]


@pytest.mark.parametrize("base", [40000, 0, 50000])
@in_loop
async def test_sunspec_203_with_a_scale_factor_that_changes(base):
    async with FakeDevice() as device:
        at = sunspec_chain(device, 203, base)
        for offset, value in {7: 2301, 15: -1, 16: 4998, 17: -2, 18: 1234, 22: 1}.items():
            device.put("holding", at + offset, ">h", value)
        async with running(profile(device, "sunspec"), []) as bench:
            expected = pytest.approx({"frequency_hz": 49.98, "voltage_v": 230.1, "load_kw": 12.34})
            device.put("holding", at + 18, ">5h", 12340, 0, 0, 0, 0)
            await bench.polls()
            assert all(reading.values == expected for reading in bench.readings)
            assert {(seen.address, seen.count) for seen in device.seen[-3:]} == {(at + 7, 16)}


@in_loop
async def test_sunspec_213_is_found_again_after_it_moves():
    def meter(device, base):
        at = sunspec_chain(device, 213, base)
        for offset, value in {10: 231, 26: 50.25, 28: -8000}.items():
            device.put("holding", at + offset, ">f", value)

    async with FakeDevice() as device:
        meter(device, 40000)
        async with running(profile(device, "sunspec", power_scale=-1), []) as bench:
            assert bench.values == {"frequency_hz": 50.25, "voltage_v": 231, "load_kw": 8}
            meter(device, 0)
            await until(lambda: bench.raised and not bench.alarms)
            await bench.polls()
            assert bench.values["frequency_hz"] == 50.25


@in_loop
async def test_a_sunspec_device_that_is_no_meter_says_what_it_has():
    async with FakeDevice() as device:
        sunspec_chain(device, 160)
        async with running(profile(device, "sunspec"), []) as bench:
            assert "among its models: 1, 64001, 160" in bench.alarms["device-down:meter"]


@in_loop
async def test_sdm630():
    async with FakeDevice() as device:
        device.input = {0: 0x4366, 1: 0x8000, 0x34: 0x459C, 0x35: 0x4000, 0x46: 0x4247, 0x47: 0}
        async with running(profile(device, "sdm630"), []) as bench:
            assert bench.values == {"frequency_hz": 49.75, "voltage_v": 230.5, "load_kw": 5}


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("tls")
    for name in ("device", "daemon"):
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        names = f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
        command = f"openssl req -x509 -days 2 {key} {names} -out {name}.pem"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({}, None),
        ({"ca_file": "daemon.pem"}, "not trusted"),
        ({"server_name": "another"}, "not trusted"),
        ({"cert_file": None, "key_file": None}, "unit 1"),
    ],
)
@in_loop
async def test_tls_checks_both_ends(certificates, monkeypatch, changes, complaint):
    monkeypatch.chdir(certificates)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("device.pem", "device.key")
    context.load_verify_locations("daemon.pem")
    context.verify_mode = ssl.CERT_REQUIRED
    tls = {"ca_file": "device.pem", "cert_file": "daemon.pem", "key_file": "daemon.key"} | changes
    async with relay_box(tls=context) as device, running([entry(device, tls=tls)]) as bench:
        bench.trip(1)
        await until(lambda: bench.failed or not device.coil[0])
        if complaint:
            assert complaint in bench.alarms["device-down:io"]
            assert not device.seen
        else:
            assert (bench.values["frequency_hz"], device.coil[0]) == (50, 0)


@pytest.mark.parametrize(
    ("tls", "complaint"),
    [
        ({"ca_file": "missing.pem"}, "CA file missing.pem: No such file"),
        ({"ca_file": "device.key"}, "CA file device.key: not PEM"),
        ({"ca_file": "device.pem", "cert_file": "daemon.pem", "key_file": "device.key"}, "another certificate"),
    ],
)
def test_tls_files_are_needed_only_where_the_daemon_runs(certificates, monkeypatch, tls, complaint):
    monkeypatch.chdir(certificates)
    site = site_with([{"address": "127.0.0.1:5020", "tls": tls}], LOADS)
    check_devices(site)
    with pytest.raises(InputError, match=complaint):
        BusDevices(site, "a", print)
