"""It closes only what it opened, and only when it should; and no load is left off in silence."""

import pytest

from tests.controller.core.little_sites import QUICK, closes, load_state, loads_off, standing_alarms, works
from tests.virtual_bench import Run

LIVELY = {"name": "sg", "kind": "rotating", "kva": 400, "inertia_s": 3, "control": "governor", "ramp_kw_s": 400}
BLIP = "extra-load=400@2.1-2.6"
"""More than the machine has, for just long enough that load must go."""


def lively_works():
    return works([LIVELY], restoration=QUICK)


def test_a_breaker_opened_by_hand_after_a_failed_trip_is_never_closed():
    run = Run(lively_works(), 0, BLIP, "stuck-breakers=c", "hand=c:chiller:open@4", until=4)
    assert "breaker:open" in standing_alarms(run, "c")
    run.command("c", "restore", force=True)
    run.run_until(13)
    assert loads_off(run) == {"chiller"}
    assert "chiller" not in {load for _, load in closes(run)}
    assert load_state(run, "c", "chiller") == "stranded"
    assert "breaker:left-open" in standing_alarms(run, "c")


def test_a_shed_breaker_that_a_hand_closed_and_opened_is_no_longer_ours():
    run = Run(lively_works(), 0, BLIP, "hand=c:chiller:close@3.2", "hand=c:chiller:open@5", until=13)
    assert loads_off(run) == {"chiller"}
    assert "breaker:left-open" in standing_alarms(run, "c")


def test_a_meter_stuck_at_nominal_closes_nothing_in_an_event():
    settings = {"timing.frequency_step_hz": 0.01, "restoration.hold_s": 2, "restoration.step_s": 1}
    run = Run("case1", 160, "meter=3:50@2.6", "ramp=0", settings=settings, until=9)
    assert run["shed_by_bus_kw"]["3"] > 0
    assert run["final_hz"] < 49.5
    assert closes(run) == []
    assert run.alarms("3") == ["meter"]


def test_a_restore_covers_only_the_loads_that_were_off_when_it_was_given():
    run = Run(works(restoration=QUICK), None, "grid=50@0", until=1)
    run.command("c", "shed", grade=3)
    run.run_until(1.5)
    run.command("c", "restore")
    run.command("c", "shed", grade=2)
    run.run_until(8)
    assert [load for _, load in closes(run)] == ["chiller"]
    assert loads_off(run) == {"homes"}


def test_a_restore_with_nothing_off_does_not_undo_the_next_shed():
    run = Run(works(restoration=QUICK), None, "grid=50@0", until=1)
    run.command("c", "restore")
    run.command("c", "shed", grade=3)
    run.run_until(7)
    assert (closes(run), loads_off(run)) == ([], {"chiller"})


def trip_time(bus):
    return Run(lively_works(), 0, BLIP, until=2.6).found("trip", bus)[0][0]


@pytest.mark.parametrize("fault", ["modbus-down=c@{0:g}-{1:g}", "restart=c@{0:g}"], ids=["outage", "restart"])
def test_load_returns_though_its_trip_was_not_seen_to_act(fault):
    t = trip_time("c") + 0.005
    run = Run(lively_works(), 0, BLIP, fault.format(t, t + 0.5), until=3)
    assert "chiller" in loads_off(run)
    run.run_until(14)
    assert loads_off(run) == set()


@pytest.mark.parametrize("kind", ["modbus-down", "kill"])
def test_a_trip_that_stays_unseen_for_long_is_an_alarm_and_is_not_undone(kind):
    run = Run(lively_works(), 0, BLIP, f"{kind}=c@{trip_time('c') + 0.005:g}-9", until=13)
    assert load_state(run, "c", "chiller") == "stranded"
    assert "breaker:left-open" in standing_alarms(run, "c")
    assert "chiller" in loads_off(run)


def test_an_inhibited_load_is_not_restored_until_it_is_released():
    run = Run(lively_works(), 0, BLIP, until=3)
    run.command("c", "inhibit", target="chiller")
    run.run_until(13)
    assert loads_off(run) == {"chiller"}
    run.command("c", "release", target="chiller")
    run.run_until(16)
    assert loads_off(run) == set()


def test_a_minority_of_the_buses_does_not_restore_by_itself():
    run = Run(lively_works(), 0, BLIP, "cut=a-b@3", until=13)
    assert "chargers" in loads_off(run)
    assert "chargers" not in {load for _, load in closes(run)}
    assert "restore-blocked" in standing_alarms(run, "a")
