"""A meter or a contact that the rest of the site contradicts neither sheds load nor saves it."""

import pytest

from tests.controller.core.little_sites import (
    BATTERY,
    BREAKER_A_B,
    BREAKER_B_C,
    CONTACTS,
    DIESEL,
    PANEL_METERS,
    QUICK,
    TIMING,
    answer,
    closes,
    load_state,
    standing_alarms,
    works,
)
from tests.virtual_bench import Run, small_site


@pytest.mark.parametrize(
    "fault",
    [
        "signal=b:load_kw:x0.5@0",
        "signal=a:generator.battery.kw:x1.2@0",
        "signal=a:generator.battery.kw:x0.8@0",
        "signal=a:generator.battery.kw:zero@1",
        "modbus-down=a@3.3-3.6",
        "restart=a@3",
    ],
)
def test_one_fault_does_not_leave_a_battery_to_trip_on_overload(fault):
    run = Run(works([BATTERY], timing=PANEL_METERS), 40, fault, until=6)
    assert run["tripped_sources"] == []
    assert 40 <= run["shed_kw"] <= 95


def test_a_tie_meter_that_reads_double_sheds_no_more_than_was_lost():
    assert Run("campus", None, "signal=intake:tie.kw:x2@0", until=4)["shed_kw"] <= 600


@pytest.mark.parametrize(("how", "alarms"), [("x2", {"balance"}), ("invert", {"balance"}), ("x1.05", set())])
def test_meters_that_do_not_add_up_are_an_alarm(how, alarms):
    run = Run(works(timing=TIMING), 100, "grid=50@0", f"signal=a:tie.kw:{how}@0", until=6.5)
    assert standing_alarms(run, "a") == alarms


def test_armed_contacts_with_no_answer_are_an_alarm():
    run = Run(works(timing=TIMING), 100, "grid=50@0", "signal=a:generator.diesel.kw:nan@0", until=14)
    assert "unanswered:tie:a" in standing_alarms(run, "a")


def test_a_broken_wire_of_a_line_does_not_split_the_island():
    run = Run(works(line=BREAKER_A_B), 105, "grid=50@0", "signal=a:line.a-b.closed:zero@1", until=4)
    assert run.status("c")["lines"] == {"a-b": True}
    assert "contacts:a-b" in standing_alarms(run, "a")


@pytest.mark.parametrize("fault", ["meter=c:48@1", "meter=a:50@1"])
def test_one_wrong_meter_does_not_part_a_line(fault):
    assert Run(works(line=BREAKER_B_C), 105, fault, until=4).status("b")["lines"] == {"b-c": True}


def test_a_generators_meter_that_fails_in_an_event_is_no_second_loss():
    assert Run("campus", None, "signal=science:generator.chp.kw:zero@2.3", until=4)["shed_kw"] <= 500


def test_a_generators_meter_that_reads_high_does_not_dump_the_island():
    run = Run("campus", 0, "signal=science:generator.chp.kw:x1.3@3", until=14)
    assert run["shed_kw"] <= 400
    assert run.rules() <= {"overload"}


def test_a_dropout_of_the_ties_meter_on_a_steady_grid_trips_nothing():
    assert Run("campus", None, "grid=49.6@1", "signal=intake:tie.kw:zero@3-3.3", until=4).found("trip") == []


def test_a_low_grid_that_carries_power_is_not_an_island_for_a_broken_wire():
    assert Run(small_site(), 30, "grid=47.4@1", "signal=a:tie.closed:zero@0.5").found("trip") == []


@pytest.mark.parametrize("fault", ["tie.open:nan", "tie.closed:nan", "tie.closed:bounce"])
def test_a_contact_that_is_unreadable_or_chatters_is_an_alarm(fault):
    run = Run(works(timing=TIMING), 105, "grid=50@0", f"signal=a:{fault}@1", until=4)
    assert "contacts:tie" in standing_alarms(run, "a")


@pytest.mark.parametrize("seed", range(6))
def test_answers_are_worked_out_whatever_the_phase_of_the_polls(seed):
    run = Run(small_site(timing={"status_delay_ms": 5}), seed=seed, until=2.3)
    assert "pre-armed" in run.rules()


def test_a_loss_that_can_be_survived_raises_no_alarm_at_the_start():
    run = Run(works([DIESEL | {"max_kw": 200}], timing=TIMING), 200, until=1.9)
    assert answer(run, "a", "tie:a")["survivable"]
    assert run.alarms() == []


@pytest.mark.parametrize("fault", ["modbus-down=1b@0", "signal=1b:line.1b-2b.open:zero@0"])
def test_a_normally_open_line_that_was_never_read_joins_no_islands(fault):
    run = Run("banshee", None, fault, until=1.9)
    assert set(run.status("2a")["heard"]) == {"2a", "2b"}


@pytest.mark.parametrize("fault", ["nan@3", "bounce@15-16"])
def test_a_shed_load_whose_status_fails_is_not_left_off_in_silence(fault):
    run = Run(small_site(), 30, f"signal=b:load.g3-1.closed:{fault}", until=19)
    assert ("b", "g3-1") in run.bench.plant.open_loads
    alarmed = any(alarm.startswith("breaker") for alarm in standing_alarms(run, "b"))
    assert alarmed or load_state(run, "b", "g3-1") == "shed"


@pytest.mark.parametrize(
    "faults",
    [("kill=b@2.12-15", "clock=b:-20000@2.5", "hand=b:g3-1:open@12"), ("io-reboot=b@2.2-12", "hand=b:g3-1:open@3")],
    ids=["clock set back", "rebooting module"],
)
def test_a_failed_trip_is_not_mistaken_for_a_later_hand(faults):
    run = Run(small_site(restoration=QUICK), 30, "stuck-breakers=b", *faults, until=30)
    assert closes(run) != []
    assert ("b", "g3-1") in run.bench.plant.open_loads


@pytest.mark.parametrize("timing", [{}, TIMING], ids=["one contact", "two contacts"])
def test_a_stuck_contact_of_a_line_does_not_leave_the_far_side_to_collapse(timing):
    site = works([], [DIESEL | {"kva": 160, "max_kw": 125}], line=BREAKER_A_B, timing=timing)
    run = Run(site, 150, "grid=50@0", "signal=a:line.a-b.closed:stuck@1", "open-line=a-b@2")
    assert not run["blackout"]
    assert run["shed_by_bus_kw"]["a"] == 0


@pytest.mark.parametrize(("droop_percent", "fault"), [(0, "upstream@2"), (1, "modbus-down=a@1")])
def test_a_battery_is_relieved_though_the_tie_is_not_seen_to_open(droop_percent, fault):
    run = Run(works([], [BATTERY | {"droop_percent": droop_percent}], timing=PANEL_METERS), 100, fault, until=6)
    assert run["tripped_sources"] == []
    assert 40 <= run["shed_kw"] <= 95


def test_a_load_that_is_shed_each_time_it_returns_is_not_tried_for_ever():
    run = Run(works(timing=TIMING, restoration=QUICK), 105, "signal=a:generator.diesel.kw:x0.5@4", until=25)
    assert len(closes(run)) == 2
    assert "restore-blocked" in standing_alarms(run, "a")


def test_an_overload_is_not_left_to_buses_that_cannot_hear_of_it():
    run = Run(works([], [BATTERY], timing=PANEL_METERS), 100, "kill=a@1", "kill=b@1", until=6)
    assert run["tripped_sources"] == []
    assert run["shed_by_bus_kw"]["c"] == 65


def test_a_battery_a_hair_above_its_rating_is_relieved_and_one_a_hair_below_is_not():
    def shed_kw(rating_kw):
        battery = BATTERY | {"kva": rating_kw, "droop_percent": 0}
        return Run(works([battery], timing=PANEL_METERS), 100, until=6)["shed_kw"]

    assert (shed_kw(238.5), shed_kw(242)) == (10, 0)


def test_a_meter_that_comes_back_from_a_frozen_reading_shows_no_sudden_fall():
    hydro = {"name": "turbine", "engine": "hydro", "kva": 400, "max_kw": 320, "inertia_s": 4}
    site = works([hydro], timing=PANEL_METERS | {"meter_refresh_ms": 100})
    assert Run(site, 40, "meter=b:frozen@2.3-4.3", until=6)["shed_kw"] == Run(site, 40, until=6)["shed_kw"]


def test_an_event_is_one_event_however_long_slow_meters_tell_of_it():
    timing = CONTACTS | {"meter_refresh_ms": 1000, "meter_delay_ms": 500, "frequency_step_hz": 0.01}
    turbine = {"name": "turbine", "engine": "gas-turbine", "kva": 360, "max_kw": 290, "droop_percent": 4}
    run = Run(works([turbine | {"inertia_s": 4}], timing=timing), 90, until=10)
    assert len(run.found("event-start")) == 3
    assert run.found("trip") == []
