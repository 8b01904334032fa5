import asyncio
import json
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from comms.modbus.protocol import NoAnswer, Refused
from controller.devices.commissioning.inspection import commission
from controller.devices.plant_map import plant_map
from controller.messages import Setpoint
from grid_models.site import signals
from grid_models.site.site_file import changed, load_site
from hil.bench.auxiliary_contacts import status_poll_s
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario
from hil.rig.plant_server import PlantBus, PlantServer, with_plant_devices
from tests.fake_device import site_with, until
from tests.wired_devices import LOADS, Wired, in_loop

pytestmark = pytest.mark.live

STORE = {"name": "st", "kind": "storage", "kva": 50, "kw": 0, "control": "setpoint", "ramp_kw_s": 1000}


def small_site(loads=LOADS):
    return site_with([], loads, STORE, line=[{"from": "a", "to": "b"}], scenario={"deficit_kw": 0})


@asynccontextmanager
async def serving(site, faults=()):
    bench = Bench(site, Scenario(faults=faults))
    server = PlantServer(site, bench, [0] * len(site.buses))
    server.add_status_ports()
    if site.plant.synchrophasor:
        server.add_streams([0] * len(site.buses))
    await server.start()
    wired = Wired(with_plant_devices(site, server.ports, server.status_ports, server.stream_ports))
    await wired.io.start()
    try:
        await wired.polls(1)
        yield server, bench, wired
    finally:
        await wired.io.stop()
        await server.stop()


@in_loop
async def test_a_daemon_s_commands_reach_the_plant_and_come_back_as_readings():
    async with serving(small_site()) as (server, bench, wired):
        bus = server.buses["a"]
        await wired.polls(3)
        assert bus.requests <= len(wired.readings) + 1
        wired.trip(2, 3)
        wired.io.write(Setpoint("st", 4))
        await until(lambda: wired.values["load.l-3.closed"] is False and wired.values["generator.st.kw"] > 3.5)
        assert bench.shed_kw == 4
        ((t, loads, closed, latency_s),) = bus.coil_writes
        assert (loads, closed) == (("l-2", "l-3"), (False, False))
        assert min(abs(t - latency_s - change) for change in bus.register_changes) < 1e-6
        assert server.trip_latencies_s() == [latency_s]


@in_loop
async def test_fast_contacts_have_a_device_of_their_own_and_the_trips_after_them_are_timed():
    timing = {"timing.status_delay_ms": 0, "timing.status_poll_ms": 2, "timing.poll_ms": 1000}
    async with serving(changed(small_site(), timing), ("trip=st@0.3",)) as (server, _, wired):
        await until(lambda: wired.values.get("generator.st.open"))
        assert wired.values["generator.st.closed"] is False
        assert all(len(set(map(signals.is_status, reading.values))) == 1 for reading in wired.readings)
        for number in (1, 2):
            wired.trip(number)
            await until(lambda number=number: len(server.buses["a"].coil_writes) == number)
        (change,) = server.contact_changes()
        assert (change["t_s"], change["bus"], change["signal"]) == (0.3, "a", "generator.st.closed")
        assert change["writes_ms"] == [change["first_write_ms"], change["last_write_ms"]]
        assert 3 <= change["first_write_ms"] < change["last_write_ms"]


def test_second_contacts_move_no_address():
    site = load_site("case1")
    old, new = (plant_map(each, site.bus("1")) for each in (site, changed(site, {"timing.status_delay_ms": 2})))
    assert [point.name for point in new.statuses[-2:]] == ["tie.open", "generator.pv1.open"]
    assert replace(new, statuses=new.statuses[:-2], packed=new.packed[:-2]) == old


@pytest.mark.parametrize(("mapped", "delay_ms"), [("tie.open", None), ("tie.closed", 2)])
def test_the_rig_keeps_the_contacts_and_the_rate_of_a_buss_own_devices(mapped, delay_ms):
    point = {"signal": mapped, "table": "discrete", "address": 0}
    module = {"address": "127.0.0.1:502", "address_base": 0, "poll_ms": 5, "point": [point]}
    site = changed(load_site("case1"), {"bus.0.device": [module], "timing.status_delay_ms": delay_ms})
    for status_ports, period_s in (({}, None), ({"1": 9}, 0.005)):
        rigged = with_plant_devices(site, range(1, 7), status_ports)
        assert plant_map(rigged, rigged.bus("1")) == plant_map(site, site.bus("1"))
        assert status_poll_s(rigged, rigged.bus("1")) == period_s
    assert ("tie.open" in Bench(site, Scenario()).read("1")) == (mapped == "tie.open")


@in_loop
async def test_a_bus_of_1900_loads_is_tripped_in_one_write():
    async with serving(small_site([LOADS[0] | {"count": 1900, "kw": 0.001}])) as (server, _, wired):
        wired.trip(*range(2, 1901))
        await until(lambda: wired.values["load.l-1900.closed"] is False)
        assert [name for name, value in wired.values.items() if value is True] == [
            "load.l-1.closed",
            "generator.st.closed",
        ]
        assert len(server.buses["a"].coil_writes) == 1


@in_loop
async def test_faults_of_the_devices_show_on_the_wire():
    async with serving(small_site(), ("meter=a:nan@0",)) as (_, _, wired):
        await until(lambda: wired.values["frequency_hz"] is None)
        assert wired.values["voltage_v"] == pytest.approx(231, abs=5)
    async with serving(small_site(), ("modbus-down=a@0",)) as (_, _, wired):
        await until(lambda: "device-down:plant" in wired.alarms)


@pytest.mark.parametrize(
    ("table", "address", "values"), [("coil", 5, (0, 0)), ("holding", 0, (1,)), ("holding", 0, (0x7FC0, 0))]
)
def test_a_bad_write_changes_nothing(table, address, values):
    site = small_site()
    bus = PlantBus(site, site.bus("a"), Bench(site, Scenario()), lambda: 0.0)
    with pytest.raises(Refused):
        bus.write("127.0.0.1", table, address, values)
    assert (list(bus.read("coil", 0, 6)), list(bus.read("holding", 0, 2))) == ([1] * 6, [0, 0])


@pytest.mark.parametrize(("fault", "shed_kw"), [("lost-reply=a@0-1", 2), ("modbus-down=a@0-1", 0)])
def test_a_write_that_gets_no_reply_may_have_acted(fault, shed_kw):
    site = small_site()
    bench = Bench(site, Scenario(faults=(fault,)))
    bus = PlantBus(site, site.bus("a"), bench, lambda: 0.0)
    bench.advance(0.1)
    for address in (1, 99):
        with pytest.raises(NoAnswer):
            bus.write("127.0.0.1", "coil", address, (0,))
    bench.advance(1.1)
    assert (bench.shed_kw, bus.read("discrete", 1, 1)) == (shed_kw, [not shed_kw])


@in_loop
async def test_a_plant_that_fails_says_so(monkeypatch):
    site = small_site()
    bench = Bench(site, Scenario())
    server = PlantServer(site, bench, [0, 0])
    await server.start()
    monkeypatch.setattr(bench, "advance", lambda t: 1 / 0)
    await until(lambda: server.error)
    with pytest.raises(ZeroDivisionError):
        await server.stop()


@in_loop
async def test_commissioning_finds_nothing_wrong_with_the_plant():
    site = changed(load_site("case1"), {"timing.poll_ms": 200})
    bench = Bench(site, Scenario())
    bench.hold()
    server = PlantServer(site, bench, [0] * 6)
    await server.start()
    await asyncio.sleep(0.1)
    site = with_plant_devices(site, server.ports)
    result = await commission(site, list(site.buses), 0.1)
    await server.stop()
    assert (result["findings"], len(result["devices"])) == ([], 6)


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")
def test_mbpoll_reads_and_writes_the_plant_command():
    command = [sys.executable, "-m", "gridshed", "plant", "case1", "--base-port", "0", "--hold", "600", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as plant:
        try:
            port = re.fullmatch(r"Bus 1 is unit 1 on 127.0.0.1:(\d+)\n", plant.stderr.readline())[1]

            def mbpoll(options, values=""):
                words = f"mbpoll -1 -0 -B -o 5 -p {port} {options} 127.0.0.1 {values}".split()
                out = subprocess.run(words, capture_output=True, text=True, check=True).stdout
                return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", out, re.M)]

            assert mbpoll("-t 3:float -r 0 -c 2") == pytest.approx([50, 231], rel=0.02)
            mbpoll("-t 0 -r 49", "0")
            mbpoll("-t 0 -r 46", "0 0")
            assert mbpoll("-t 0 -r 45 -c 5") == [1, 0, 0, 1, 0]
            deadline = time.monotonic() + 5
            while mbpoll("-t 1 -r 45 -c 5") != [1, 0, 0, 1, 0]:
                assert time.monotonic() < deadline
            plant.send_signal(signal.SIGTERM)
            assert json.loads(plant.communicate(timeout=20)[0])["shed_kw"] == 6
            assert plant.returncode == 0
        finally:
            plant.kill()


@pytest.mark.parametrize("transport", ["tcp", "udp"])
@in_loop
async def test_frequency_comes_by_synchrophasor_and_the_rest_by_modbus(transport):
    async with serving(changed(small_site(), {"plant.synchrophasor": transport})) as (_, _, wired):
        await until(lambda: wired.values.get(signals.FREQUENCY) and signals.BUS_LOAD in wired.values)
        streamed = next(reading.values for reading in wired.readings if reading.values.get(signals.FREQUENCY))
        assert streamed == pytest.approx({signals.FREQUENCY: 50, signals.VOLTAGE: 231}, rel=0.02)


def test_the_plant_command_refuses_bad_input(gridshed):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = gridshed("plant", "case1", "--base-port", taken.getsockname()[1])
    assert (result.code, "already in use" in result.err) == (2, True)
    assert "use `hil`" in gridshed("plant", "case1", "--fault", "kill=3@1").err
    assert gridshed("plant", "case1", "--base-port", 65534).code == 2
