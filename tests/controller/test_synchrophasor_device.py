"""A synchrophasor stream as one of a bus's devices, on real sockets."""

import asyncio
import json
import socket

import pytest
import tomli_w

from comms.synchrophasor import receiver
from controller.devices import stream_reader
from controller.devices.bus_devices import check_devices
from controller.devices.commissioning.inspection import commission
from grid_models.errors import InputError
from tests.fake_device import site_document, site_with, until
from tests.fake_pmu import IDCODE, FakePmu, Pmu, data_frame, free_udp_address
from tests.wired_devices import in_loop, running

PV = {"name": "pv", "kind": "inverter", "kva": 50, "kw": 30}
CHANNELS = [
    {"signal": "frequency_hz"},
    {"signal": "voltage_v"},
    {"signal": "generator.pv.kw", "analog": "P", "scale": -1},
    {"signal": "generator.pv.closed", "digital": "52A"},
]


def relay(address, channels=CHANNELS, **keys):
    return [{"name": "relay", "address": address, "synchrophasor": {"idcode": IDCODE, "channel": channels} | keys}]


@pytest.mark.live
@pytest.mark.parametrize(("transport", "listens"), [("tcp", False), ("udp", False), ("tcp", True), ("udp", True)])
@in_loop
async def test_a_stream_is_followed_through_a_change_and_a_restart(transport, listens):
    to = free_udp_address() if listens else None
    keys = {"transport": transport} | ({"listen": f"127.0.0.1:{to[1]}"} if to else {})
    async with (
        FakePmu(transport=transport, to=to) as pmu,
        running(relay(pmu.address, **keys), [], generator=PV) as bench,
    ):
        await bench.polls()
        assert bench.readings[-1].values == pytest.approx(
            {"frequency_hz": 49.9, "voltage_v": 230, "generator.pv.kw": 12}
        )
        assert bench.values["generator.pv.closed"] is True
        pmu.stations = [Pmu(format=0, hz=49.5, word=0, analogs={"Q": 3, "P": -12})]
        await until(lambda: bench.values["generator.pv.closed"] is False)
        assert (bench.values["frequency_hz"], bench.values["generator.pv.kw"], bench.raised) == (49.5, 12, [])
        pmu.silent = True
        await until(lambda: "device-down:relay" in bench.alarms)
        assert set(bench.values.values()) == {None}
        pmu.hang_up()
        pmu.silent = False
        await until(lambda: None not in bench.values.values() and not bench.alarms)


@pytest.mark.live
@in_loop
async def test_a_device_that_takes_no_commands_is_heard_and_another_sender_is_not():
    to = free_udp_address()
    async with FakePmu(transport="udp", to=to) as pmu:
        pmu.obeys = False
        asyncio.get_running_loop().call_later(0.2, pmu.send_unasked)
        async with running(relay(pmu.address, transport="udp", listen=f"127.0.0.1:{to[1]}"), [], generator=PV) as bench:
            with socket.socket(type=socket.SOCK_DGRAM) as other:
                other.bind(("127.0.0.2", 0))
                other.sendto(data_frame(10**9, Pmu(hz=45)), to)
            await bench.polls()
            assert {round(reading.values["frequency_hz"], 3) for reading in bench.readings} == {49.9}


@pytest.mark.live
@in_loop
async def test_a_station_that_measures_nothing_raises_an_alarm(monkeypatch):
    monkeypatch.setattr(stream_reader, "NO_VALUE_AFTER_S", 0.02)
    async with FakePmu(Pmu(hz=65.536)) as pmu, running(relay(pmu.address), [], generator=PV) as bench:
        await until(lambda: "65.536 Hz" in bench.alarms.get("read-failed:relay", ""))
        assert (bench.values["frequency_hz"], bench.values["generator.pv.closed"]) == (None, True)


@pytest.mark.live
@pytest.mark.parametrize(
    ("station", "keys", "expected"),
    [
        (Pmu(), {}, None),
        (Pmu(), {"idcode": 8}, ("unreachable", "idcode = 8")),
        (Pmu(), {"station": "BAY 2"}, ("unreadable", "the stream has RELAY (5)")),
        (Pmu(status=0x8000), {}, ("no-value", "0x8000")),
        (Pmu(analogs={"P": -12000}), {}, ("scale", "0.001 times its scale")),
        (Pmu(word=0), {}, ("status", "reads open while 12 kW flows")),
    ],
)
@in_loop
async def test_commissioning_a_stream(monkeypatch, station, keys, expected):
    monkeypatch.setattr(receiver, "_START_S", 0.2)
    async with FakePmu(station) as pmu:
        site = site_with(relay(pmu.address, **keys), generator=PV, timing={"frozen_ms": 0})
        result = await commission(site, [site.bus("a")], 0.05)
    found = {
        (each["kind"], expected and expected[1] in each["text"])
        for each in result["findings"]
        if each["kind"] != "unreliable"
    }
    assert found == ({(expected[0], True)} if expected else set()), result["findings"]


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"signal": "load_kw"}, "needs analog or current"),
        ({"signal": "generator.pv.open", "analog": 1}, "needs digital"),
        ({"signal": "load.pump.breaker", "digital": 1}, "cannot be written to"),
        ({"signal": "frequency_hz"}, "already comes from"),
    ],
)
def test_a_wrong_channel_is_explained(channel, message):
    with pytest.raises(InputError, match=message):
        check_devices(
            site_with(relay("127.0.0.1:1", [*CHANNELS, channel]), [{"name": "pump", "grade": 3, "kw": 1}], PV)
        )


def test_points_lists_the_channels(gridshed, tmp_path):
    (tmp_path / "site.toml").write_text(tomli_w.dumps(site_document(relay("127.0.0.1:1"), generator=PV)))
    rows = json.loads(gridshed("points", tmp_path / "site.toml", "--bus", "a", "--json").out)["points"]
    assert [row["note"] for row in rows] == ["FREQ", "the first voltage phasor", "analog P, scale -1", "digital 52A"]
    assert "tie.closed" in gridshed("points", "case1", "--bus", "1", "--plant-stream").out
