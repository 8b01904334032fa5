"""Governors, droop, batteries and overload, as the controller meets them."""

import pytest

from grid_models.site.site_file import build_site
from hil.campaign.real_sites import real_site
from hil.fitting import with_learnt
from tests.controller.core.little_sites import (
    BATTERY,
    CONTACTS,
    DIESEL,
    PANEL_METERS,
    QUICK,
    closes,
    loads_off,
    standing_alarms,
    works,
)
from tests.virtual_bench import Run, small_site

LARGE_DIESEL = DIESEL | {"kva": 400, "max_kw": 320}
TURBINE = {"name": "turbine", "kva": 400, "max_kw": 320, "inertia_s": 1.5, "governor": {"model": "GGOV1"}}


def battery_works(**battery):
    return works([BATTERY | battery], timing=PANEL_METERS)


@pytest.mark.parametrize(("strength", "alarms"), [(1, []), (0.7, ["machine:turbine"])])
def test_a_machine_that_does_worse_than_its_model_is_named_after_the_event(strength, alarms):
    run = Run(works([TURBINE]), 50, f"weak=turbine:{strength}", until=12)
    assert run.found("event-end", "a")
    assert run.alarms() == alarms


def test_a_battery_at_120_percent_is_relieved_before_it_trips():
    run = Run(battery_works(), 40, until=6)
    assert run.rules() == {"overload"}
    assert 40 <= run["shed_kw"] <= 50
    assert run["shed_by_grade_kw"][:2] == [0, 0]
    assert 1000 < run["first_trip_ms"] < 2500
    assert run["nadir_hz"] > 49.8
    assert (run["tripped_sources"], run["about_to_trip"]) == ([], [])
    assert run.alarms() == ["overload:battery"]


@pytest.mark.parametrize(
    ("fault", "off"),
    [
        ("stuck-breakers=a", {"homes", "chiller"}),
        ("stuck-breakers=c", {"laundry", "chargers", "pumps"}),
        ("garble=a@1", {"chargers", "pumps"}),
    ],
)
def test_relief_passes_over_a_bus_that_let_it_down(fault, off):
    document = battery_works(kva=220).document()
    document["bus"][0]["load"].append({"name": "pumps", "grade": 2, "kw": 28})
    run = Run(build_site(document), 48, fault, until=8)
    assert (run["tripped_sources"], run["about_to_trip"]) == ([], [])
    assert loads_off(run) == off


def test_a_battery_that_nobody_hears_is_relieved_by_its_own_bus_where_loads_go_in_shares():
    loads = [{"name": f"g{grade}", "grade": grade, "kw": 1, "count": 40} for grade in (1, 2, 3)]
    buses = [{"name": "a", "tie": True, "load": loads[:2], "generator": [BATTERY]}, {"name": "b", "load": loads}]
    run = Run(small_site(bus=buses, timing=PANEL_METERS), 40, "garble=a@1", "extra-load=40@1", until=8)
    assert (run["tripped_sources"], run["about_to_trip"]) == ([], [])
    assert "the other buses did not shed their part" in run.found("trip", "a")[-1][2].text


@pytest.mark.parametrize("timing", [{}, PANEL_METERS], ids=["fast", "panel"])
def test_governors_that_give_nothing_are_no_longer_counted_on(timing):
    site = works([TURBINE], timing=timing)
    sound, dead = Run(site, 60, until=6), Run(site, 60, "ramp=0", until=6)
    assert dead["nadir_hz"] > 47.95
    assert (sound["shed_kw"], dead["shed_kw"]) == (0, 60)


def test_a_governor_that_swings_back_to_its_droop_line_is_not_taken_for_dead():
    response = {"kp": 20.79, "ki": 16.11, "kd": 3.661, "actuator_s": 0.633, "step_share": 0.73, "recovery_s": 3.0}
    learnt = {"inertia_s": 2.097, "droop_percent": 4.42, "response": response | {"sag": -0.136, "tested_kw": 2217}}
    run = Run(with_learnt(real_site(30, share=0.55), "set0", learnt), seed=30, until=7)
    assert len(run.found("event-start", "b1")) == 2
    assert run["shed_kw"] == 0


@pytest.mark.parametrize("meter", ["x0.1", "x0.5", "stuck"])
def test_a_setpoint_source_takes_up_the_deficit_though_its_meter_is_wrong(meter):
    machine = {"name": "sg", "kind": "rotating", "kva": 300, "inertia_s": 3, "control": "setpoint", "ramp_kw_s": 40}
    run = Run(works([machine]), 30, f"signal=a:generator.sg.kw:{meter}@1", until=12)
    assert run["nadir_hz"] > 47.9
    assert run["final_hz"] == pytest.approx(50, abs=0.2)


def test_nothing_is_shed_for_a_battery_within_its_rating():
    run = Run(battery_works(kva=245), 40, until=6)
    assert run.status("a")["generators"][0]["kw"] == pytest.approx(240, abs=5)
    assert (run["shed_kw"], run.alarms()) == (0, [])


def test_an_overload_that_passes_in_time_sheds_nothing():
    run = Run(battery_works(kva=245), 40, "extra-load=50@3-4", until=6)
    assert (run["shed_kw"], run["tripped_sources"]) == (0, [])


@pytest.mark.parametrize(("kwh", "rules"), [(20, {"overload"}), (200, set())])
def test_load_goes_so_that_a_store_lasts(kwh, rules):
    run = Run(battery_works(kva=300, kwh=kwh), 40, until=5)
    battery = run.status("a")["generators"][0]
    assert run.rules() == rules
    assert kwh * battery["soc_percent"] / 100 / battery["kw"] * 3600 >= 300
    assert run["shed_kw"] <= 95


@pytest.mark.parametrize(("band", "rules"), [({}, set()), ({"continuous_hz": 49.5}, {"ride-through"})])
def test_frequency_may_settle_on_the_droop_line_within_the_band(band, rules):
    site = works([LARGE_DIESEL | {"droop_percent": 5}], timing=PANEL_METERS, protection={"ride_through_s": 2} | band)
    run = Run(site, 80, until=8)
    assert run.rules() == rules
    assert run["final_hz"] > 49.5 if rules else run["final_hz"] == pytest.approx(49.4, abs=0.03)
    assert run.status("b")["state"] != "event"


def test_a_motor_start_that_the_machine_can_carry_sheds_nothing():
    site = works([LARGE_DIESEL], timing=PANEL_METERS, loads={"chiller": {"motor": {"start_factor": 3.5, "start_s": 2}}})
    run = Run(site, 0, "motor=c:chiller@3", until=7)
    assert run["nadir_hz"] < 49.5
    assert (run["shed_kw"], run.alarms()) == (0, [])


def test_lower_grades_are_spared_where_one_large_load_must_go_and_the_record_says_so():
    loads = {"offices": {"kw": 130}, "homes": {"grade": 1}}
    run = Run(works([DIESEL | {"kva": 300, "max_kw": 240}], loads=loads, timing=PANEL_METERS | CONTACTS), 165)
    assert loads_off(run) == {"offices"}
    assert run["peak_hz"] < 50.5
    assert "load of lower priority stays on" in run.found("trip")[0][2].text


def test_nothing_is_said_to_be_spared_where_grades_go_in_order():
    run = Run(works(timing=PANEL_METERS | CONTACTS), 190, until=3)
    assert run["shed_by_grade_kw"] == [0, 35, 60]
    assert not any("stays on" in record.text for _, _, record in run.found("trip"))


@pytest.mark.parametrize("former", [DIESEL, BATTERY | {"droop_percent": 5}], ids=["diesel", "battery"])
def test_a_setpoint_source_is_run_back_when_frequency_is_high(former):
    def after_losing_load(control):
        pv = {"name": "pv", "kind": "inverter", "kva": 250, "kw": 200, "control": control, "ramp_kw_s": 500}
        site = works([former], [pv], tie=False, timing=PANEL_METERS, scenario={"event": "load-step"})
        return Run(site, 0, "hand=b:offices:open@2", "hand=c:homes:open@2", "hand=a:clinic:open@2", until=7)

    left, run_back = after_losing_load("fixed"), after_losing_load("setpoint")
    assert left["final_hz"] > 51
    assert 49.9 < run_back["final_hz"] < 50.6
    assert run_back.found("trip") == []


def test_load_returns_to_a_real_machine_without_another_trip():
    run = Run(works([LARGE_DIESEL], timing=PANEL_METERS | CONTACTS, restoration=QUICK), 220, until=14)
    assert run["shed_kw"] > 0
    assert loads_off(run) == set()
    assert max(t for t, _, _ in run.found("trip")) < closes(run)[0][0]


def test_load_that_a_real_machine_has_no_reserve_for_stays_off_with_an_alarm():
    run = Run(works(timing=PANEL_METERS | CONTACTS, restoration=QUICK), 105, until=9)
    assert (loads_off(run), closes(run)) == ({"chargers", "chiller"}, [])
    assert "restore-blocked" in standing_alarms(run, "c")
