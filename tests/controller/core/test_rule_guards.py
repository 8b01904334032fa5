"""The conditions that hold each rule back, and those that let it go."""

import pytest

from tests.controller.core.little_sites import (
    BATTERY,
    BREAKER_A_B,
    BREAKER_B_C,
    DIESEL,
    PANEL_METERS,
    QUICK,
    TIMING,
    answer,
    closes,
    loads_off,
    standing_alarms,
    works,
)
from tests.virtual_bench import Run, small_site


def test_a_generator_that_trips_on_the_grid_starts_no_event():
    run = Run(works(timing=TIMING), 100, "grid=50@0", "trip=diesel@2", until=3)
    assert run.found("event-start") == []


def test_a_fast_fall_of_the_grid_starts_no_event():
    assert Run(works(), 100, "grid=47.6@1", until=4).found("event-start") == []


def test_nothing_is_answered_for_a_generator_while_the_grid_would_cover_it():
    row = answer(Run(works(timing=TIMING), 100, until=1.9), "b", "generator:diesel")
    assert (row["shed_kw"], row["survivable"]) == (0, True)


@pytest.mark.parametrize("strategy", ["dlss", "staged", "none"])
def test_only_predictive_trips_on_contacts(strategy):
    assert "pre-armed" not in Run(works(timing=TIMING), 105, strategy=strategy, until=2.2).rules()


def test_a_baseline_relieves_no_overload():
    assert Run(works([BATTERY], timing=PANEL_METERS), 100, strategy="staged", until=4.5).found("trip") == []


def test_the_answer_follows_a_load_that_is_inhibited():
    run = Run(works(timing=TIMING), 105, until=0.6)
    run.command("c", "inhibit", target="chiller")
    run.run_until(3)
    assert run.rules() == {"pre-armed"}
    assert "chiller" not in loads_off(run)
    assert run["shed_kw"] >= 50


def test_a_transfer_trip_opens_no_load_that_was_inhibited_a_moment_ago():
    run = Run(works(timing=TIMING), 105, until=1.999)
    assert answer(run, "c", "tie:a")["loads"] == ["chiller"]
    run.command("c", "inhibit", target="chiller")
    run.run_until(4)
    assert "chiller" not in loads_off(run)
    assert run["nadir_hz"] > 47.5


@pytest.mark.parametrize("action", ["monitor", "off"])
def test_the_answer_leaves_out_a_bus_that_is_not_armed(action):
    run = Run(works(timing=TIMING), 105, until=0.6)
    run.command("c", action)
    run.run_until(2.1)
    assert loads_off(run) == {"chargers", "laundry", "offices"}


def test_the_answer_leaves_out_a_bus_that_is_dead():
    run = Run(works(timing=TIMING), 105, "kill=c@0.5", until=4)
    assert not run["blackout"]
    assert loads_off(run) == {"chargers", "laundry", "offices"}


def test_the_answer_covers_what_the_machines_could_not_keep_up():
    large = DIESEL | {"kva": 2500, "max_kw": 225, "inertia_s": 4}
    row = answer(Run(works([large], timing=TIMING), 60, until=1.9), "a", "tie:a")
    assert (round(row["shed_kw"]), row["survivable"]) == (20, True)


def test_a_loss_that_leaves_too_little_for_the_vital_load_is_an_alarm():
    small = DIESEL | {"kva": 2500, "max_kw": 90, "inertia_s": 4}
    assert "unsurvivable:tie:a" in standing_alarms(Run(works([small], timing=TIMING), 160, until=1.9), "a")


def test_a_transfer_trip_stays_in_its_own_island():
    site = works([DIESEL], [DIESEL | {"name": "second", "max_kw": 300, "kva": 400}], line=BREAKER_A_B, timing=TIMING)
    run = Run(site, 100, "open-line=a-b@0.5", until=4)
    assert run["shed_by_bus_kw"]["b"] == run["shed_by_bus_kw"]["c"] == 0


def test_no_load_returns_during_an_event():
    run = Run(small_site(restoration=QUICK), 30, "ramp=0.3", until=14)
    ended_t = run.found("event-end")[0][0]
    assert closes(run) != []
    assert min(t for t, _ in closes(run)) > ended_t


@pytest.mark.parametrize(("grid_hz", "sheds"), [(49.0, False), (47.6, True)])
def test_with_the_tie_unheard_a_slow_fall_counts_only_below_the_safety_threshold(grid_hz, sheds):
    steps = [f"grid={50 - n / 50:.2f}@{1 + n / 10:.1f}" for n in range(1, round((50 - grid_hz) * 50) + 1)]
    run = Run(small_site(timing={"frequency_step_hz": 0.01}), 30, "kill=a@0.5", *steps, until=14)
    assert bool(run.found("trip")) is sheds


def test_a_low_grid_that_falls_further_out_of_sight_is_taken_for_an_island():
    run = Run(small_site(), 30, "grid=49@1", "kill=a@4", until=6)
    assert run.found("trip") == []
    assert Run(small_site(), 30, "grid=49@1", "kill=a@4", "trip=tie:a@5", until=7).found("trip", "b") != []


def test_each_backup_stage_operates_once():
    run = Run(small_site(), 60, "radio-off@1", "stuck-breakers=a", "stuck-breakers=b", strategy="staged", until=4)
    assert 1 <= len(run.found("trip", "b")) <= len(run.site.protection.stages)


@pytest.mark.parametrize("how", ["stuck", "zero", "nan"])
def test_a_battery_whose_meter_has_died_is_watched_through_the_others(how):
    site = works([BATTERY | {"droop_percent": 0, "kva": 245}], tie=False, scenario={"event": "load-step"})
    run = Run(site, 30, f"signal=a:generator.battery.kw:{how}@1", until=6)
    assert (run["tripped_sources"], run.rules()) == ([], {"overload"})


def test_one_wrong_meter_elsewhere_is_no_overload():
    site = works([BATTERY | {"droop_percent": 0, "kva": 250}], tie=False, scenario={"event": "load-step"})
    assert Run(site, 0, "signal=b:load_kw:x1.7@0", until=6).found("trip") == []


def test_the_droop_line_decides_between_two_meters():
    pv = {"name": "pv", "kind": "inverter", "kva": 60, "kw": 60}
    site = works([BATTERY | {"kw": 180}], [pv], tie=False, scenario={"event": "load-step"})
    assert Run(site, 0, "signal=a:generator.battery.kw:x1.14@0", "signal=c:load_kw:x0.9@0", until=6)["shed_kw"] == 0


def test_a_source_above_its_rating_on_the_grid_sheds_nothing():
    run = Run(works([BATTERY], timing=PANEL_METERS), 50, "grid=50@0", "signal=a:generator.battery.kw:x1.1@0", until=5)
    assert run.found("trip") == []


def test_a_line_that_is_open_between_two_supplied_islands_stays_open():
    site = works([], [DIESEL], line=BREAKER_A_B, timing=TIMING)
    run = Run(site, 80, "grid=50@0", "open-line=a-b@0.5", until=6)
    assert run.status("a")["lines"] == {"a-b": False}
    assert run.alarms() == []


@pytest.mark.parametrize("faults", [("signal=c:frequency_hz:x0.98@0",), ("grid=48.8@1", "meter=a:50@0.5")])
def test_a_line_is_not_parted_on_one_meters_word(faults):
    run = Run(works(line=BREAKER_B_C, timing=PANEL_METERS), 100, "grid=50@0", *faults, until=4)
    assert run.status("b")["lines"] == {"b-c": True}
