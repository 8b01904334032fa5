"""Load returns, and operators command."""

from itertools import pairwise

import pytest

from tests.virtual_bench import Run, small_site

QUICK = {"hold_s": 3, "step_s": 1}


def test_load_returns_by_priority_one_bus_at_a_time_without_a_new_event():
    run = Run(small_site(restoration=QUICK), 32, until=75)
    restores = run.found("restore")
    grades = [int(record.data["loads"][0][1]) for _, _, record in restores]
    assert run["shed_by_grade_kw"][1] > 0
    assert run["final_shed_kw"] == 0
    assert grades == sorted(grades)
    assert all(later[0] - earlier[0] >= 1 for earlier, later in pairwise(restores))
    assert [len(run.found("event-start", bus)) for bus in "ab"] == [1, 1]


def test_the_default_hold_is_a_minute():
    run = Run(small_site(), until=75)
    assert 60 < run.found("restore")[0][0] - run.found("event-end")[0][0] + 1 < 65


def test_no_more_returns_than_the_reserve_allows():
    site = small_site(restoration=QUICK).document()
    site["bus"][0]["generator"][0]["max_kw"] = 90
    run = Run(small_site(**site), until=45)
    assert 10 <= run["final_shed_kw"] < run["shed_kw"]
    assert "restore-blocked" in run.alarms()


def test_manual_restoration_survives_a_restart_and_leaves_other_breakers_alone():
    run = Run(small_site(restoration=QUICK | {"automatic": False}), 20, "restart=b@9", until=1)
    run.bench.switch("b", "g2-1", close=False)
    run.run_until(16)
    assert run.found("restore") == []
    assert all(run.command(bus, "restore").data["accepted"] for bus in "ab")
    run.run_until(50)
    assert run.bench.plant.open_loads == {("b", "g2-1")}


def test_loads_of_one_grade_take_turns():
    run = Run(small_site(restoration=QUICK), 0, "extra-load=16@3", "extra-load=16@30", until=28)
    first = {(bus, load) for _, bus, record in run.found("trip") for load in record.data["loads"]}
    assert first
    assert run["final_shed_kw"] == 0
    run.run_until(33)
    assert run.bench.plant.open_loads
    assert not first & run.bench.plant.open_loads


def test_monitor_mode_decides_and_writes_nothing():
    armed, monitor = Run(small_site(), until=2.2), Run(small_site(), settings={"mode": "monitor"}, until=2.2)
    assert (monitor["first_trip_ms"], monitor["early_trips"]) == (None, 0)
    decided = [record.data for _, _, record in monitor.found("trip")]
    assert sum(data["kw"] for data in decided) == armed["shed_kw"] > 0
    assert not any(data["executed"] for data in decided)


def test_mode_off_decides_nothing():
    run = Run(small_site(), settings={"mode": "off"}, until=3)
    assert run.found("trip") == run.found("event-start") == []


@pytest.mark.parametrize("action", ["monitor", "off"])
def test_armed_buses_cover_for_one_that_is_not(action):
    run = Run(small_site(), 22, until=1)
    run.command("b", action)
    run.run_until(6)
    assert run["shed_by_bus_kw"]["b"] == 0
    assert run["nadir_hz"] >= 47.95


def test_an_inhibited_load_stays_on_and_an_event_refuses_restoration():
    run = Run(small_site(), 40, until=1)
    run.command("a", "inhibit", target="g3-2")
    run.run_until(3)
    assert run["shed_by_grade_kw"][2] == 14
    assert ("a", "g3-2") not in run.bench.plant.open_loads
    assert run.command("a", "restore").data["result"] == "an event is in progress"


def test_what_an_operator_sheds_stays_off():
    run = Run(small_site(restoration=QUICK), 0, "grid=50@1", until=1)
    assert run.command("a", "shed", kw=9).data["result"] == "10.0 kW is being shed"
    assert run.command("b", "shed", grade=1).data["result"] == "24.0 kW is being shed"
    run.run_until(8)
    assert (run["final_shed_kw"], run["vital_shed_kw"]) == (34, 0)
