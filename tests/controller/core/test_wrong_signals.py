"""No single wrong signal blinds the protection, or sets it off."""

import pytest

from grid_models.site.site_file import load_site
from tests.controller.core.little_sites import standing_alarms
from tests.virtual_bench import Run, small_site

GRID_STAGE = {"grid_stages": [{"hz": 48.5, "share": 0.16}], "ride_through_s": 2}
COARSE = {"frequency_step_hz": 0.01}


@pytest.mark.parametrize("fault", ["signal=a:tie.closed:stuck@1", "upstream@2"])
def test_an_island_whose_tie_reads_closed_is_protected(fault):
    run = Run(small_site(), 30, fault)
    assert run.rules() == {"predictive"}
    assert run["nadir_hz"] >= 48
    assert run["shed_kw"] <= 22
    assert [run.status(bus)["grid"] for bus in "ab"] == ["islanded", "islanded"]
    assert run.alarms() == ["source:tie"]


@pytest.mark.parametrize("how", ["stuck", "nan"])
def test_supply_lost_upstream_is_found_without_the_ties_meter(how):
    run = Run(small_site(), 30, "upstream@2", f"signal=a:tie.kw:{how}@1")
    assert run["nadir_hz"] >= 47.8
    assert "source:tie" in run.alarms("a")


def test_a_low_grid_that_carries_power_trips_only_the_grid_stages():
    run = Run(small_site(protection=GRID_STAGE), 30, "grid=47.4@1", until=7)
    assert (run.rules(), run["shed_by_bus_kw"]) == ({"grid-stage"}, {"a": 8, "b": 8})


def test_losing_the_radio_after_a_grid_stage_sheds_no_more():
    run = Run(small_site(protection=GRID_STAGE), 30, "grid=48.3@1", "radio-off@4", until=9)
    assert run.status("b")["grid"] == "unknown"
    assert (run.rules(), run["shed_by_bus_kw"]) == ({"grid-stage"}, {"a": 8, "b": 8})


def test_an_island_that_follows_a_low_grid_is_protected_without_radio():
    run = Run(small_site(), 30, "grid=49@0.5", "radio-off@3", "trip=tie:a@4", until=6)
    assert run["shed_by_bus_kw"]["b"] > 0
    assert min(t for t, _, _ in run.found("trip")) > 4
    assert run["nadir_hz"] > 47.5


@pytest.mark.parametrize("stuck", "ab")
def test_a_coarse_meter_stuck_at_nominal_does_not_overrule_the_only_other(stuck):
    run = Run(small_site(timing=COARSE), 30, f"meter={stuck}:50@1")
    assert run["nadir_hz"] >= 47.9
    assert run["shed_by_bus_kw"][stuck] > 0
    assert run.alarms(stuck) == ["meter"]
    assert run.status(stuck)["frequency_source"] != stuck


def test_one_low_meter_of_two_starts_no_event():
    drift = [f"signal=b:frequency_hz:x0.997@{3 + n / 50:g}" for n in range(18)]
    run = Run(small_site(), 0, *drift, until=6)
    assert run.status("b")["frequency_hz"] < 47.5
    assert run.found("event-start") == run.found("trip") == []


def test_what_a_garbled_neighbour_last_said_expires():
    run = Run(small_site(), 30, "garble=a@1", until=1.9)
    status = run.status("b")
    assert (status["grid"], status["links"], list(status["heard"])) == ("unknown", {"a": False}, ["b"])
    assert "link:a" in standing_alarms(run, "b")
    run.run_until(5)
    assert run["shed_by_bus_kw"]["b"] > 0
    assert run["nadir_hz"] >= 47.8


def test_sound_meters_are_trusted_on_a_long_frame(shared_data):
    run = Run(load_site(str(shared_data / "failing" / "hub.toml")), until=3.2)
    assert run.alarms() == []
    assert {run.status(bus)["meter"] for bus in run.site.index} == {"good"}
    assert run["first_trip_ms"] < 150


def test_a_load_marked_never_shed_stays_on_when_all_else_goes():
    document = small_site().document()
    document["bus"][1]["load"][2]["never_shed"] = True
    run = Run(small_site(**document), 60, until=3.5)
    assert run["shed_by_grade_kw"] == [0, 32, 8]
    assert not any(name.startswith("g3") for name in run["loads_off"]["b"])


@pytest.mark.parametrize(("armed_s", "rising"), [(4, False), (6.5, True)])
def test_backup_stages_hold_while_frequency_rises(armed_s, rising):
    run = Run(small_site(), 20, settings={"mode": "off"}, until=armed_s)
    status = run.status("b")
    assert status["frequency_hz"] < 47.5
    assert (status["rocof_hz_s"] > 0) == rising
    for bus in "ab":
        run.command(bus, "arm")
    run.run_until(armed_s + 0.5)
    assert ("backup" in run.rules()) == (not rising)
