# ruff: noqa: F811
import math
import re
import shutil
import socket
import struct
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.core.operate.alarms import CODES
from controller.services import status_map
from tests.operator_bench import SITE_NAME, bench, fetch, make_bench  # noqa: F401

MANUAL = (Path(__file__).parents[3] / "docs" / "scada.md").read_text(encoding="utf-8")
needs_mbpoll = pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")


def mbpoll(bench, options, *values, bus="1"):
    """The values read, or the complaint."""
    host, port = bench.address("modbus", bus)
    command = ["mbpoll", "-0", "-B", "-1", "-o", "10", "-p", str(port), *options.split(), host, *map(str, values)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    return done.stderr if done.returncode else [float(x) for x in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.M)]


class Master:
    def __init__(self, bench, source="127.0.0.1", bus="1"):
        self.socket = bench.enter_context(socket.create_connection(bench.address("modbus", bus), 30, (source, 0)))

    def ask(self, function, address, value):
        self.socket.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, function, address, value))
        return self.socket.recv(300)[7:]

    def write(self, address, value):
        """The exception code, or None."""
        reply = self.ask(6, address, value)
        return reply[1] if reply[0] & 0x80 else None

    def read(self, address, count=1):
        return struct.unpack(f">{count}H", self.ask(3, address, count)[2:])


@needs_mbpoll
def test_mbpoll_reads_an_event_from_the_map(make_bench):
    bench = make_bench(deficit_kw=200, faults=("meter=4:nan@0",))
    before = mbpoll(bench, "-t 3 -r 0 -c 10")
    assert before[:1] + before[2:] == [1, 2, 0, 1, 1, 0, 0, 0, 6]
    bench.advance(2.7)
    status = bench.status("1")
    after = mbpoll(bench, "-t 4 -r 0 -c 31")
    assert after[1] != before[1]
    assert after[2:5] + after[26:] == [2, 1, 2, 1, 1, 1, status["counters"]["trips"], 50]
    names = "frequency_hz rocof_hz_s voltage_pu deficit_kw required_kw island_shed_kw shed_kw sheddable_kw".split()  # noqa: SIM905
    assert mbpoll(bench, "-t 3:float -r 10 -c 8") == pytest.approx([status[name] for name in names], rel=1e-4)
    assert status["frequency_hz"] < 49
    shed = [float(load["shed"]) for load in status["loads"]]
    assert any(shed)
    assert mbpoll(bench, "-t 1 -r 4000 -c 50") == shed
    assert mbpoll(bench, "-t 1 -r 0 -c 50") == [1 - bit for bit in shed]
    assert mbpoll(bench, "-t 3 -r 5 -c 4", bus="4") == [2, 3, 3, 1 | 1 << 13]
    for beyond in ("-t 1 -r 0 -c 51", "-t 1 -r 10000", "-t 3 -r 104"):
        assert "Illegal data address" in mbpoll(bench, beyond)


@needs_mbpoll
def test_the_map_is_read_only_by_default(bench):
    for options, values in (("-t 4 -r 100", (3, 0)), ("-t 4 -r 102", (3,)), ("-t 0 -r 0", (1,))):
        assert "Illegal function" in mbpoll(bench, options, *values)
    assert bench.commands() == []


@needs_mbpoll
def test_mbpoll_commands_from_a_named_host(make_bench):
    bench = make_bench(listen={"modbus_commanders": ["127.0.0.1"]})
    assert mbpoll(bench, "-t 4 -r 100", 4, 8) == []
    assert (mbpoll(bench, "-t 4 -r 100 -c 4"), bench.commands()) == ([4, 8, 0, 1], [])
    assert mbpoll(bench, "-t 4 -r 102", 4) == []
    assert mbpoll(bench, "-t 4 -r 103") == [2]
    bench.advance(0.3)
    assert bench.shed_kw(3)["1"] == 8
    assert [(bus, data["who"]) for bus, data in bench.commands()] == [("1", "SCADA at 127.0.0.1")]


def test_every_command_code_does_what_the_manual_says(make_bench):
    bench = make_bench(listen={"modbus_commanders": ["127.0.0.1"]})
    master = Master(bench)

    def give(code, argument=0):
        assert (master.write(101, argument), master.write(100, code)) == (None, None)
        return master.write(102, code), bench.commands()[-1][1]["result"]

    assert give(3) == (None, "the mode is off")
    assert give(2) == (None, "the mode is monitor")
    assert master.read(2) == (1,)
    assert (give(5, 3)[0], master.read(103)) == (4, (3,))
    assert give(1) == (None, "the mode is armed")
    assert give(9, 49) == (None, "flexible-10 will be neither shed nor restored")
    assert master.ask(2, 6049, 1) == b"\x02\x01\x01"
    assert give(5, 3) == (None, "18.0 kW is being shed")
    bench.advance(0.3)
    assert give(10, 49) == (None, "flexible-10 may be shed and restored")
    assert give(6) == (None, "18.0 kW will return in steps, as reserve allows")
    assert give(7) == (None, "18.0 kW will return in steps")
    assert give(8) == (None, "all alarms are acknowledged")


def test_only_the_selecting_host_confirms_and_only_what_it_selected(make_bench, monkeypatch):
    bench = make_bench(listen={"modbus_commanders": ["127.0.0.1", "127.0.0.2"]})
    master, partner, stranger = Master(bench), Master(bench, "127.0.0.2"), Master(bench, "127.0.0.3")
    assert master.write(102, 3) == 3
    assert master.write(100, 3) is None
    assert (stranger.write(100, 3), stranger.write(102, 3), partner.write(102, 3)) == (1, 1, 3)
    assert (stranger.read(100), master.read(100)) == ((0,), (3,))
    assert (master.write(102, 2), master.write(102, 3)) == (3, 3)
    assert [master.write(*each) for each in ((101, 2), (100, 4), (101, 900), (102, 4))] == [None, None, None, 3]
    assert [master.write(*each) for each in ((100, 99), (100, 4), (101, 50), (100, 9), (2, 0))] == [3, 3, None, 3, 2]
    monkeypatch.setattr(status_map, "CONFIRM_S", -1)
    assert (master.write(100, 3), master.write(102, 3)) == (None, 3)
    assert bench.commands() == []


def test_an_unknown_frequency_is_never_a_number(make_bench):
    bench = make_bench(faults=("radio-off@0", "modbus-down=1@0"))
    bench.advance(1.5)
    master = Master(bench)
    assert math.isnan(struct.unpack(">f", master.ask(4, 10, 2)[2:])[0])
    assert master.read(5) == (0,)
    assert master.read(8)[0] & 0b100001 == 0b100001
    assert "gridshed_frequency_hertz{" not in fetch(bench.address("metrics"), "/metrics")[1]
    master.socket.sendall(b"GET / HTTP/1.1\r\n\r\n")
    assert master.socket.recv(10) == b""


def test_each_alarm_of_the_core_has_a_documented_bit():
    assert {*status_map.ALARM_BITS, *status_map.OWN_BITS} >= CODES
    for code, bit in status_map.ALARM_BITS.items():
        assert re.search(rf"^\| {bit} \|.*`{code}`", MANUAL, re.M), code


def test_alarms_that_share_a_bit_of_register_8_have_their_own_in_register_39(bench):
    quiet = bench.status("1")
    for alarm, shared_bit, own_bit, urgent in [
        ("islanded", 13, 0, 1), ("shed", 13, 1, 1), ("unsafe-frequency", 13, 2, 1), ("over-frequency", 13, 3, 1),
        ("unsurvivable:tie:1", 14, 4, 1), ("overload:set", 14, 5, 1), ("source:set", 15, 6, 0),
        ("contacts:tie", 15, 7, 0), ("machine:set", 15, 8, 0), ("breaker:left-open", 3, 9, 1),
        ("breaker:reclosed", 3, 10, 1),
    ]:  # fmt: skip
        words = status_map.registers(quiet | {"alarms": [{"alarm": alarm, "acknowledged": False}]})
        assert (words[8], words[39], words[31]) == (1 << shared_bit, 1 << own_bit, urgent), alarm


def test_metrics_parse_and_are_all_in_the_manual(make_bench):
    bench = make_bench(changes={"name": SITE_NAME}, deficit_kw=200, faults=("cut=1-2@2.5",))
    bench.advance(3.5)
    status = bench.status("1")
    families = list(text_string_to_metric_families(fetch(bench.address("metrics"), "/metrics")[1]))
    found = {}
    for sample in (sample for family in families for sample in family.samples):
        labels = dict(sample.labels)
        assert (labels.pop("site"), labels.pop("bus")) == (SITE_NAME, "1")
        found[sample.name.removeprefix("gridshed_"), *labels.values()] = sample.value
    assert found["frequency_hertz",] == status["frequency_hz"]
    assert found["shed_watts",] == 1000 * status["shed_kw"] > 0
    assert (found["mode", "armed"], found["mode", "off"], found["link_up", "2"], found["alarm", "link:2"]) == (
        1,
        0,
        0,
        1,
    )
    assert (found["events_total",], found["frames_dropped_total", "forged"]) == (1, 3)
    for family in families:
        assert f"`{family.name.removeprefix('gridshed_')}{'_total' * (family.type == 'counter')}" in MANUAL
