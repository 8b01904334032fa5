# ruff: noqa: F811
"""Commands and answers in terms of named feeders, on the campus."""

import csv
import io
import json
import math
import re
import struct

import pytest

from controller.services.orders import Order
from gridshed.remote import trip_test
from gridshed.remote.overview import losses
from gridshed.remote.site_orders import make_plan
from tests.controller.services.test_scada import Master
from tests.operator_bench import as_released, fetch, give_answers, make_bench  # noqa: F401


@pytest.fixture
def campus(make_bench, gridshed, monkeypatch):
    def make(**scenario):
        bench = make_bench("campus", **scenario)
        monkeypatch.setenv("GRIDSHED_TOKEN", bench.token)

        def operate(*arguments, answers=None):
            monkeypatch.setattr("sys.stdin", io.StringIO(answers or ""))
            result = gridshed("operate", bench.site_file, *arguments, *["--yes"] * (answers is None))
            bench.advance(0.2)
            return result

        # The plant's time moves only when a test moves it, so let it run after each command of a trip test.
        read = trip_test.TripTest._read

        async def read_later(*arguments):
            bench.advance(0.1)
            return await read(*arguments)

        monkeypatch.setattr(trip_test.TripTest, "_read", read_later)
        monkeypatch.setattr(trip_test, "_POLL_S", 0)
        bench.operate, bench.open_loads = operate, lambda: {name for _, name in bench.simulation.bench.plant.open_loads}
        return bench

    return lambda *faults: make(faults=("grid=50@1", *faults))


def test_every_confirmation_names_the_loads_and_how_they_will_be_left(campus, gridshed):
    bench = campus()
    opened = bench.operate("open", "clinic")
    assert "clinic (grade 1, 210.0 kW) will be OPEN until an operator closes it" in opened.err
    assert (opened.code, "VITAL" in opened.err) == (0, True)
    shed = bench.operate("shed", "--kw", "130")
    assert set(re.findall(r": (\S+) \(\S+ kW\) will be opened", shed.err)) == {"car-chargers", "laundry"}
    assert bench.open_loads() == {"clinic", "car-chargers", "laundry"}
    shown = gridshed("status", bench.site_file).out
    assert "Shed: car-chargers at bus intake, laundry at bus halls.\nOpened by an operator: clinic at" in shown
    disarmed = bench.operate("disarm")
    assert "goes from mode armed to monitor; LEAVES OPEN clinic (210.0 kW)" in disarmed.err
    assert "Bus halls: the mode is monitor, which leaves open laundry." in disarmed.out
    assert "not armed" in bench.operate("close", "clinic").err
    assert "shed load may return: laundry" in bench.operate("arm").err
    restoring = bench.operate("restore", answers="no\n").err
    assert ("laundry (40.0 kW) will be closed" in restoring, "clinic" in restoring) == (True, False)
    assert "laundry (grade 3, 40.0 kW) was shed by gridshed. It will be CLOSED" in bench.operate("close", "laundry").err
    assert "was opened by an operator" in bench.operate("close", "clinic").err
    assert bench.open_loads() == {"car-chargers"}
    barred = bench.operate("open", "auxiliaries")
    assert (barred.code, "never_shed" in barred.out + barred.err) == (1, True)


def test_a_close_is_for_the_state_that_was_confirmed(campus):
    bench = campus()
    bench.operate("open", "offices")
    address, bearer = bench.address("operator", "intake"), {"Authorization": f"Bearer {bench.token}"}
    selected = fetch(address, "/v1/commands", {"action": "close", "target": "offices"})[1]
    assert "was opened by an operator" in selected["effect"]
    assert Master(bench, bus="intake").ask(2, 8000, 3)[2] == 0b010
    for close in (True, False):
        bench.simulation.bench.switch("intake", "offices", close=close)
        bench.advance(0.4)
    status, answer = fetch(address, "/v1/commands/confirm", {"confirmation": selected["confirmation"]}, bearer)
    assert (status, "now stranded" in answer["result"], bench.open_loads()) == (409, True, {"offices"})
    closed = bench.operate("close", "offices")
    assert ("STRANDED" in closed.err, "nobody is working" in closed.err, bench.open_loads()) == (True, True, set())


def test_the_trip_test_proves_each_breaker_and_keeps_a_record(campus, tmp_path):
    bench = campus()
    answers = "yes\nyes\n" + "what?\nno\n" + "yes\nyes\n"
    result = bench.operate("test", "--bus", "intake", "--out", tmp_path / "test.csv", answers=answers)
    rows = list(csv.DictReader((tmp_path / "test.csv").read_text().splitlines()))
    assert [(row["load"], row["result"], row["witnessed"]) for row in rows] == [
        ("car-chargers", "passed", "True"),
        ("offices", "skipped", "False"),
        ("data-centre", "passed", "True"),
    ]
    assert all(50 <= float(rows[n][key]) <= 115 for n in (0, 2) for key in ("open_ms", "close_ms"))
    moves = [(operation.load, operation.close) for operation in bench.simulation.bench.operations]
    assert moves == [("car-chargers", False), ("car-chargers", True), ("data-centre", False), ("data-centre", True)]
    assert (result.code, "2 of 3 passed" in result.out, "VITAL" in result.err) == (1, True, True)
    assert bench.operate("test", "pumps").code == 0
    unattended = json.loads(bench.operate("test", "--bus", "intake", "--json").out)["breakers"]
    assert [(each["result"], each["witnessed"]) for each in unattended] == [("passed", False)] * 2 + [
        ("skipped", False)
    ]


def test_the_trip_test_stops_at_a_failure_and_says_what_is_left_open(campus):
    bench = campus("stuck-breakers=halls", "slow-breakers=energy:400")
    stuck = bench.operate("test", "--bus", "halls").out
    assert ("sports-hall: failed: it was not seen to open" in stuck, stuck.count("not reached")) == (True, 3)
    wrong = bench.operate("test", "--bus", "intake", answers="yes\nno\nyes\n").out
    assert ("the wrong load or none" in wrong, wrong.count("not reached"), bench.open_loads()) == (True, 2, set())
    assert re.search(r"pumps: slow, opened in 4\d\d ms", bench.operate("test", "pumps").out)
    left = bench.operate("test", "workshop", answers="yes\n")
    assert (left.code, "workshop at bus science is LEFT OPEN" in left.out) == (1, True)
    assert bench.open_loads() == {"workshop"}


def test_the_trip_test_leaves_open_a_breaker_too_late_to_be_surely_its_own(campus):
    bench = campus("slow-breakers=energy:900")
    late = bench.operate("test", "pumps").out
    assert ("opened far later than" in late, "LEFT OPEN" in late, bench.open_loads()) == (True, True, {"pumps"})


def test_many_named_loads_are_sent_in_parts_that_fit_a_request():
    flags = {"closed": True, "sheddable": True, "shed": False, "failed": False, "inhibited": False, "state": "closed"}
    loads = [flags | {"name": f"北 feeder {n}", "grade": 3, "kw": 1} for n in range(400)]
    steps = make_plan(Order("shed", grade=3), None, {"a": {"mode": "armed", "loads": loads}}, {}).steps
    assert [name for step in steps for name in step.order.loads] == [load["name"] for load in loads]
    assert max(len(json.dumps(step.order.loads, ensure_ascii=False, separators=",:").encode()) for step in steps) < 2000


def test_an_older_daemon_is_watched_and_commanded_as_far_as_it_can_be(campus, gridshed):
    bench = campus()
    as_released(bench, "halls")
    assert gridshed("status", bench.site_file).code == 0
    assert "older gridshed" in bench.operate("open", "laundry").err
    assert "older gridshed" in bench.operate("test", "laundry").out
    assert "which the bus chooses from sports-hall, laundry" in bench.operate("shed", "--kw", "40").err
    assert bench.open_loads() == {"laundry"}


def test_the_answer_for_each_loss_is_in_status_the_modbus_map_and_the_metrics(campus, gridshed):
    bench = campus()
    give_answers(bench)
    shown = " ".join(gridshed("status", bench.site_file).out.split())
    assert "tie:intake 1200 armed 425 48.90 1300 chillers, sports-hall" in shown
    assert "generator:chp 600 no 0 - 0 NOT SURVIVABLE." in shown
    assert "The next load may return in 42 s." in shown
    master = Master(bench, bus="halls")

    def floats(address, count):
        return struct.unpack(f">{count}f", master.ask(4, address, 2 * count)[2:])

    assert (floats(32, 2), master.read(36, 3)) == ((1300, 42), (2, 1, 1))
    assert (master.read(1000, 2), master.read(1010)) == ((0b11, 1), (0b100,))
    assert floats(1002, 4) == pytest.approx((1200, 425, 48.9, 1300))
    assert (master.read(1200), master.read(1400), master.ask(3, 1600, 1)[1]) == ((0,), (0b1001,), 2)
    page = fetch(bench.address("metrics", "halls"), "/metrics")[1]
    assert re.search(r'gridshed_loss_load\{.*load="sports-hall".*source="tie:intake"\} 1', page)
    assert re.search(r'gridshed_loss_survivable\{.*source="generator:chp"\} 0', page)
    assert re.search(r"gridshed_reserve_watts\{.*\} 1.3e\+06", page)


def test_the_loads_shown_for_a_loss_are_those_that_then_go(make_bench, gridshed):
    bench = make_bench("campus", deficit_kw=1200)
    bench.advance(1.4)
    row = re.search(r"tie:intake +\d+ +armed +(\d+) +(\S+) +(\d+) +(.*\S)", gridshed("status", bench.site_file).out)
    in_map, in_metrics = set(), set()
    for bus in bench.site.buses:
        master, page = Master(bench, bus=bus.name), fetch(bench.address("metrics", bus.name), "/metrics")[1]
        in_map |= {load.name for n, load in enumerate(bus.blocks) if master.read(1010)[0] >> n & 1}
        in_metrics |= set(re.findall(r'gridshed_loss_load\{.*load="([^"]+)".*source="tie:intake"', page))
        figures = struct.unpack(">3f", master.ask(4, 1004, 6)[2:])
        assert figures == pytest.approx([float(each) for each in row.groups()[:3]], rel=0.01)
    bench.advance(0.3)
    gone = {name for _, name in bench.simulation.bench.plant.open_loads}
    assert set(row[4].split(", ")) == in_map == in_metrics == gone


def test_loads_from_answers_of_different_moments_are_not_shown_as_one_choice():
    def words(*shed_kw):
        answer = {"source": "tie:a", "kw": 90, "armed": True, "stale": False, "survivable": True}
        answer |= {"nadir_hz": 49, "reserve_kw": 9}
        answers = [
            answer | {"shed_kw": kw, "loads": [name]} for name, kw in zip(("oven", "pump"), shed_kw, strict=True)
        ]
        return losses({str(n): {"loads": [], "contingencies": [each]} for n, each in enumerate(answers)})[0].words(9)

    assert (words(80, 80.3), words(80, 60)) == ("oven, pump", "The choice is changing: oven, pump")


def test_a_stale_answer_is_never_shown_as_nothing_to_shed(campus, gridshed):
    bench = campus()
    give_answers(bench, stale=True, armed=False, shed_kw=0, nadir_hz=None, reserve_kw=0, loads=[])
    assert "tie:intake - stale - - - Not known at" in " ".join(gridshed("status", bench.site_file).out.split())
    master, page = Master(bench, bus="halls"), fetch(bench.address("metrics", "halls"), "/metrics")[1]
    assert master.read(1000) == (0b101,)
    assert all(map(math.isnan, struct.unpack(">4f", master.ask(4, 1002, 8)[2:])))
    assert re.findall(r'gridshed_loss_(\w+)\{.*"tie:intake"', page) == ["armed", "stale"]


def test_one_cause_at_four_buses_is_one_row_and_the_urgent_come_first(campus, gridshed):
    bench = campus()
    bench.call(bench.hosts["halls"].condition, "device-down:io", True, "it is silent.")
    bench.advance(0.1)
    for n, host in enumerate(bench.hosts.values()):
        bench.call(host.condition, "slots-missed", True, f"{n + 1} slots were missed.")
    bench.call(bench.hosts["halls"].condition, "from-a-later-release", True, "something.")
    rows = [line for line in gridshed("status", bench.site_file).out.splitlines() if line.startswith("ALARM")]
    assert [row.split()[1] for row in rows] == ["high", "medium", "low"]
    assert rows[2].endswith("bus intake, energy, science, halls, slots-missed: 1 slots were missed.")
