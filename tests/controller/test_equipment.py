"""Reading equipment as its makers and the specifications describe it."""

import asyncio
import shutil
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest

from comms.modbus.channel import Channel
from comms.modbus.protocol import NoAnswer, Request
from comms.modbus.wires import Endpoint
from controller.devices import readings
from tests.fake_device import METER, SILENT, FakeDevice, point, sunspec_models, until
from tests.wired_devices import LATCHED, entry, in_loop, relay_box, running

pytestmark = pytest.mark.live

PV = {"name": "pv", "kind": "inverter", "kva": 50, "kw": 30}
PV_CLOSED = point("generator.pv.closed", "discrete", 0)


@in_loop
async def test_a_power_in_parts_is_their_sum_or_nothing():
    parts = [point("load_kw", "holding", at, type="signmag16", scale=by) for at, by in ((0, 0.1), (1, 0.1), (9, -1))]
    async with relay_box() as device:
        device.holding = {0: 300, 1: 0x8000 | 50, 9: 4}
        async with running([entry(device, [*METER, *parts])], []) as bench:
            assert bench.values == {"frequency_hz": 50, "voltage_v": 230, "load_kw": 21}
            del device.holding[9]
            await until(lambda: bench.values["load_kw"] is None)


@in_loop
async def test_a_status_with_a_strange_code_has_no_value_and_raises_an_alarm(monkeypatch):
    monkeypatch.setattr(readings, "NO_VALUE_AFTER_S", 0.02)
    contacts = [
        point(f"generator.pv.{name}", "input", 4, open_value=[1, 5], close_value=2) for name in ("closed", "open")
    ]
    async with relay_box() as device:
        device.input[4] = 5
        points = [*METER, METER[1] | {"signal": "generator.pv.kw"}, *contacts]
        async with running([entry(device, points)], [], generator=PV) as bench:
            assert (bench.values["generator.pv.closed"], bench.values["generator.pv.open"]) == (False, True)
            device.input[4] = 3
            await until(lambda: "generator.pv.closed" in bench.alarms.get("no-value:io", ""))
            device.input[4] = 2
            await until(lambda: bench.values["generator.pv.closed"] and not bench.alarms)


@pytest.mark.parametrize(("code", "busy_s", "alarms"), [(6, 0.06, []), (5, 0.06, []), (6, 0.6, ["read-failed:meter"])])
@in_loop
async def test_a_busy_unit_is_not_a_dead_one(code, busy_s, alarms):
    async with relay_box() as gateway:
        devices = [entry(gateway, METER, name="meter", unit=2, timeout_ms=400), entry(gateway, LATCHED[2:])]
        async with running(devices) as bench:
            gateway.hook = lambda seen: bytes([0x84, code]) if seen.unit == 2 else None
            await asyncio.sleep(busy_s)
            gateway.hook = lambda seen: None
            gateway.put("input", 0, ">f", 49)
            await until(lambda: bench.values["frequency_hz"] == 49, 0.5)
            assert bench.raised == alarms


@in_loop
async def test_a_device_that_is_deaf_at_first_keeps_its_connection_through_one_lost_reply():
    async with relay_box() as device:
        device.deaf_s = 0.15
        async with running([entry(device, connect_pause_ms=250, timeout_ms=100)]) as bench:
            replies = iter([SILENT])
            device.hook = lambda seen: next(replies, None)
            await bench.polls()
            assert (bench.values["frequency_hz"], bench.raised, device.connections) == (50, [], 1)


@in_loop
async def test_a_late_rtu_reply_is_not_taken_for_the_next():
    async with FakeDevice(rtu=True) as device:
        device.input, device.delay_s = {0: 1, 1: 2}, 0.2
        # With a pause after connecting, the connection is kept, as a serial line always is.
        channel = Channel(Endpoint("127.0.0.1", device.port, rtu=True, connect_pause_s=0.001))
        with pytest.raises(NoAnswer):
            await channel.read(Request(1, 4, 0, 1), 0.15)
        assert (await channel.read(Request(1, 4, 1, 1), 2)).data == b"\x00\x02"
        channel.close()


@asynccontextmanager
async def serial_port(device, path):
    """A pty with the device at its far end."""
    socat = subprocess.Popen(["socat", f"pty,raw,echo=0,link={path}", f"tcp:{device.address},nodelay"])
    try:
        await until(path.exists)
        yield
    finally:
        socat.terminate()
        socat.wait()


@pytest.mark.skipif(not (shutil.which("socat") and shutil.which("mbpoll")), reason="socat or mbpoll is not installed")
@pytest.mark.skipif(sys.platform != "linux", reason="needs a pty")
@in_loop
async def test_a_serial_port_carries_what_mbpoll_sends_and_reads_what_it_reads(tmp_path):
    port, frames = tmp_path / "tty", []

    async def mbpoll(options, values=""):
        command = f"mbpoll -m rtu -b 19200 -P none -a 7 -0 -1 {options} {port} {values}".split()
        return (await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True, check=True)).stdout

    async with relay_box(rtu=True) as device:
        device.put("input", 0, ">ff", 49.75, 231.5)
        device.on_wire = lambda request, reply: frames.append(request) or reply
        mapped = [entry(device, address=str(port), unit=7, baud=19200)]
        async with serial_port(device, port):
            shown = await mbpoll("-t 3:float -B -r 0 -c 2")
            for options, values in (("-r 0 -c 6", ""), ("-r 0", "0 0"), ("-r 4", "0")):
                await mbpoll(f"-t 0 {options}", values)
        theirs, frames[:], device.coil = set(frames), [], dict.fromkeys(range(6), 1)
        async with running(mapped) as bench:
            assert "cannot open the serial port: no such file" in bench.alarms["device-down:io"]
            async with serial_port(device, port):
                await until(lambda: not bench.alarms)
                bench.trip(1, 2, 5)
                await until(lambda: bench.values["load.l-5.closed"] is False)
                assert all(f"\t{bench.values[name]:g}\n" in shown for name in ("frequency_hz", "voltage_v"))
                assert theirs <= set(frames)
                async with running(mapped) as second:
                    assert "has it open" in second.alarms["device-down:io"]
            await until(lambda: "device-down:io" in bench.alarms)


def profile(device, name, **keys):
    return {"name": "meter", "address": device.address, "profile": name, **keys}


@in_loop
async def test_an_sdm630_with_three_wires_gives_voltage_and_still_shows_a_dead_bus():
    async with FakeDevice() as device:
        device.input = dict.fromkeys(range(0x100), 0)
        device.put("input", 0xCE, ">f", 400)
        async with running([profile(device, "sdm630")], []) as bench:
            assert bench.values["voltage_v"] == pytest.approx(230.94, abs=0.01)
            device.put("input", 0xCE, ">f", 0)
            await until(lambda: bench.values["voltage_v"] == 0)
            device.put("input", 0, ">f", 229)
            await until(lambda: bench.values["voltage_v"] == 229)
            device.seen.clear()
            await bench.polls()
            assert 0xCE not in {seen.address for seen in device.seen}


NOT_IMPLEMENTED = 0x8000
METER_203 = {7: 2300, 15: -1, 16: 5000, 17: -2, 18: 900, 22: 1}
INVERTER_103 = {10: 2300, 13: -1, 14: 2000, 15: 1, 16: 5000, 17: -2}
DER = {2: 2, 17: 0, 18: 50_000, 114: -1, 115: -3, 116: 1}


@pytest.mark.parametrize(
    ("model", "registers"),
    [
        (201, METER_203 | {7: NOT_IMPLEMENTED, 8: 2300}),
        (202, METER_203 | {7: 0, 11: 4600}),
        (203, METER_203 | {17: NOT_IMPLEMENTED}),
        (204, METER_203 | {7: 900, 11: 39837, 15: -2}),
        (214, {18: 398.37, 26: 50.0, 28: 9000.0}),
        (101, INVERTER_103 | {14: 900}),
        (103, INVERTER_103 | {14: 900, 10: 0xFFFF, 7: 3984}),
        (113, {16: 230.0, 22: 9000.0, 24: 50.0}),
        (701, DER | {10: 900, 16: 2300}),
        (701, DER | {15: 3984, 41: 200, 64: 300, 87: 400}),
        (701, DER | {2: 0, 47: 2300, 41: 900}),
    ],
)
@in_loop
async def test_sunspec_models_in_every_wiring_with_optional_points_left_out(model, registers):
    async with FakeDevice() as device:
        sunspec_models(device, (model, registers))
        device.discrete = {0: 1}
        supplied = ["frequency_hz", "voltage_v", "generator.pv.kw"]
        meter = profile(device, "sunspec", signals=supplied, address_base=0, point=[PV_CLOSED])
        async with running([meter], [], generator=PV) as bench:
            assert [bench.values[name] for name in supplied] == pytest.approx([50, 230, 9], abs=0.02)
            assert not bench.raised


@pytest.mark.parametrize(
    ("models", "keys", "kw", "doubt"),
    [
        ((103, 203, 203), {}, 9, "2 meters"),
        ((103, 203, 203), {"sunspec_index": 2}, 25, None),
        ((103, 203), {}, 9, None),
        ((103, 203), {"sunspec_model": 103}, 20, None),
        ((103,), {}, None, "no meter"),
    ],
)
@in_loop
async def test_a_chain_of_several_models_behind_a_silent_base_and_with_no_end_marker(models, keys, kw, doubt):
    async with FakeDevice() as device:
        sunspec_models(
            device, *zip(models, (INVERTER_103, METER_203, METER_203 | {18: 2500}), strict=False), base=50000
        )
        device.hook = lambda seen: SILENT if device.holding.get(seen.address, 0xFFFF) == 0xFFFF else None
        async with running([profile(device, "sunspec", timeout_ms=80, **keys)], []) as bench:
            assert (bench.values["frequency_hz"], bench.values["load_kw"]) == (50, kw)
            assert doubt in bench.alarms["meter-in-doubt:meter"] if doubt else not bench.alarms


@in_loop
async def test_a_meter_with_no_voltage_at_all_says_that_the_dead_bus_block_is_lost(monkeypatch):
    monkeypatch.setattr(readings, "NO_VALUE_AFTER_S", 0.02)
    async with FakeDevice() as device:
        sunspec_models(device, (201, METER_203 | {7: NOT_IMPLEMENTED}))
        async with running([profile(device, "sunspec")], []) as bench:
            await until(lambda: "dead bus" in bench.alarms.get("no-value:meter", ""))


@pytest.mark.parametrize("layout", ["apart", "one gateway", "one device"])
@in_loop
async def test_contacts_are_read_at_their_own_rate_and_reported_only_when_they_change(layout):
    meter_points = [*METER, METER[1] | {"signal": "generator.pv.kw"}]
    contacts = [PV_CLOSED, point("generator.pv.open", "discrete", 5)]
    async with relay_box() as meter, relay_box() as other:
        module = other if layout == "apart" else meter
        module.discrete = {0: 1, 5: 0}
        devices = [entry(meter, meter_points, name="meter"), entry(module, contacts, unit=2)]
        if layout == "one device":
            devices = [entry(meter, meter_points + contacts)]
        async with running(devices, [], generator=PV, timing={"poll_ms": 1000, "status_poll_ms": 2}) as bench:
            await until(lambda: len(module.seen) > 40)
            assert len(bench.readings) == len(devices)
            module.discrete = {0: 0, 5: 1}
            await until(lambda: bench.values["generator.pv.open"] and not bench.values["generator.pv.closed"])
            assert sum(seen.function == 4 for seen in meter.seen) == 1
            await module.off()
            await until(lambda: bench.values["generator.pv.open"] is None, 0.5)
