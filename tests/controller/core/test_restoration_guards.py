"""What holds load back from returning."""

from itertools import pairwise

import pytest

from tests.controller.core.little_sites import (
    BATTERY,
    DIESEL,
    QUICK,
    TIMING,
    closes,
    loads_off,
    works,
)
from tests.virtual_bench import Run, small_site

LARGE = DIESEL | {"kva": 500, "max_kw": 400}


def shed_by_operator(site, *faults, until, grade=2):
    """A quiet island whose load an operator has shed, and then asked back."""
    run = Run(site, 0, *faults, until=1.5)
    for bus in site.buses:
        run.command(bus.name, "shed", grade=grade)
    run.run_until(2.5)
    for bus in site.buses:
        run.command(bus.name, "restore")
    run.run_until(until)
    return run


def island(machine=LARGE, **changes):
    return works([machine], tie=False, scenario={"event": "load-step"}, **{"restoration": QUICK} | changes)


def reason(run, bus):
    return next(alarm["text"] for alarm in run.status(bus)["alarms"] if alarm["alarm"] == "restore-blocked")


def test_steps_are_a_step_apart_across_buses_and_the_highest_priority_is_first():
    run = shed_by_operator(island(BATTERY | {"kva": 400}, restoration={"hold_s": 1, "step_s": 2}), until=14)
    assert [name for _, name in closes(run)] == ["offices", "homes", "chargers", "laundry", "chiller"]
    assert min(b - a for (a, _), (b, _) in pairwise(closes(run))) >= 2


def test_a_step_waits_until_frequency_has_settled_from_the_last():
    run = shed_by_operator(island(LARGE | {"engine": "gas-engine", "inertia_s": 2}), until=25, grade=3)
    trace = run.bench.trace
    assert len(closes(run)) == 3
    for t, _ in closes(run):
        row = int(t / trace["t_s"][1])
        assert abs(trace["frequency_hz"][row] - trace["frequency_hz"][row - 50]) < 0.1


def test_a_load_too_large_for_one_step_stays_off_until_forced():
    slow = LARGE | {"engine": "gas-engine", "inertia_s": 1, "step_percent": 10}
    run = Run(island(slow, loads={"offices": {"kw": 90}}), 0, until=1)
    run.command("b", "shed", loads=["offices"])
    run.run_until(25)
    run.command("b", "restore")
    run.run_until(28)
    assert closes(run) == []
    assert "in one step" in reason(run, "b")
    run.command("b", "restore", force=True)
    run.run_until(31)
    assert [name for _, name in closes(run)] == ["offices"]


def test_nothing_returns_while_the_only_other_meter_reads_low():
    run = Run(small_site(restoration=QUICK), 30, "signal=a:frequency_hz:x0.985@0", until=20)
    assert run["shed_kw"] > 0
    assert [name for _, name in closes(run)] == []
    assert "not known to be healthy" in reason(run, "b")


def test_one_low_meter_against_two_holds_nothing_back():
    run = shed_by_operator(island(BATTERY | {"kva": 400}), "signal=a:frequency_hz:x0.97@1", until=9, grade=3)
    assert loads_off(run) == set()


def test_an_event_withdraws_an_operators_word():
    site = island(restoration={"hold_s": 1, "step_s": 3})
    run = shed_by_operator(site, "extra-load=290@2.7-3.2", until=12, grade=3)
    assert run.found("event-start") != []
    assert loads_off(run) == {"chargers", "laundry", "chiller"}


def test_groups_that_cannot_hear_each_other_take_turns():
    run = shed_by_operator(island(BATTERY | {"kva": 400}), "radio-off@1", until=9, grade=3)
    assert len(closes(run)) == 3
    assert min(b - a for (a, _), (b, _) in pairwise(closes(run))) >= 0.5


def test_an_operator_can_try_again_what_was_shed_twice():
    run = Run(works(timing=TIMING, restoration=QUICK), 105, "signal=a:generator.diesel.kw:x0.5@4", until=23)
    assert "shed again" in reason(run, "a")
    run.command("a", "restore")
    run.run_until(27)
    assert len(closes(run)) == 3


@pytest.mark.parametrize(("energy_s", "sheds"), [(300, True), (60, False)])
def test_a_store_is_relieved_by_the_time_that_it_must_last(energy_s, sheds):
    battery = BATTERY | {"kva": 300, "kwh": 12}
    run = Run(island(battery, protection={"energy_s": energy_s}), 0, until=3)
    assert (run.rules() == {"overload"}) is sheds


def test_no_setpoint_is_written_while_the_grid_holds_frequency():
    pv = {"name": "pv", "kind": "inverter", "kva": 100, "kw": 50, "control": "setpoint", "ramp_kw_s": 500}
    run = Run(works([DIESEL], [pv]), 100, "grid=49.3@1", until=4)
    assert run.status("c")["generators"][0]["kw"] == pytest.approx(50, abs=2)


def test_a_fault_clears_by_itself_but_shed_load_waits_to_be_acknowledged():
    run = Run(small_site(restoration=QUICK), 30, "meter=b:nan@1.6-1.8", until=30)
    assert loads_off(run) == set()
    assert {alarm["alarm"] for alarm in run.status("b")["alarms"]} == {"islanded", "shed"}
    assert "meter" in run.alarms("b")
