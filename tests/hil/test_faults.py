"""It acts when it must, and not when it must not."""

import pytest

from controller.agent import Agent
from grid_models.site.site_file import changed, load_site
from hil.bench.faults import single_faults
from hil.campaign.random_sites import random_site
from hil.campaign.trials import trial
from hil.virtual.simulation import RESTART_S
from tests.virtual_bench import Run, edited, small_site

# The buses of the tie, of the governor and of the lost turbine. The benchmark takes every bus of both cases.
KEY_FAULTS = [
    (case, fault)
    for case, buses in (("case1", "12"), ("case2", "5"))
    for fault in single_faults(load_site(case), 1)
    if fault.partition("=")[2][:1] in buses
]


@pytest.mark.parametrize(("case", "fault"), KEY_FAULTS)
def test_a_single_fault_neither_stops_nor_starts_shedding(case, fault):
    run = Run(case, 150, fault, until=4.5)
    assert run["nadir_hz"] >= 47.5
    assert run["final_hz"] > run["nadir_hz"]
    assert run["vital_shed_kw"] == 0
    assert run["shed_kw"] <= 1.25 * 150 + 10
    assert Run(case, 0, fault, until=3).found("trip") == []


@pytest.mark.parametrize("case", ["case1", "case2"])
def test_heavy_frame_loss(case):
    run = Run(case, 150, loss=0.3)
    assert run["nadir_hz"] >= 47.9
    assert run["shed_kw"] <= 100


@pytest.mark.parametrize("first", range(0, 12, 4))
def test_a_slice_of_the_campaign(first):
    assert {seed: broken for seed in range(first, first + 4) if (broken := trial(seed))} == {}


@pytest.mark.parametrize("seed", [385, 2921, 4073, 4200, 4406])
def test_seeds_with_dead_governors_a_battery_let_down_or_a_low_meter(seed):
    assert trial(seed) == []


@pytest.mark.parametrize(
    ("seed", "loss", "faults"),
    [
        (514, 0.1, ("kill=b1@1.0", "restart=b2@2.02", "ramp=0")),
        (1214, 0, ("ramp=0", "restart=b0@2.14", "extra-load=1.6@2.93")),
        (1361, 0.1, ("stuck-breakers=b1", "extra-load=5.2@2.31", "restart=b2@1.96")),
    ],
)
def test_the_safety_threshold_holds_a_fast_fall_when_the_unheard_buses_are_dead(seed, loss, faults):
    run = Run(random_site(seed), None, *faults, loss=loss, seed=seed, until=6)
    assert run["nadir_hz"] >= 47.5
    assert not run["blackout"]


def test_other_load_goes_in_place_of_a_stuck_breaker():
    run = Run("case1", 160, "stuck-breakers=3")
    assert run["shed_by_bus_kw"]["3"] == 0
    assert run["nadir_hz"] >= 48
    assert run.alarms() == ["breaker:open"] == run.alarms("3")


@pytest.mark.parametrize("reading", ["47", "0", "nan", "frozen", "500"])
def test_a_bus_with_a_bad_meter_sheds_on_its_neighbours_reading(reading):
    run = Run("case1", 160, f"meter=3:{reading}@1", until=3)
    assert run["shed_by_bus_kw"]["3"] >= 10
    assert run.alarms("3") == ["meter"]
    assert run.status("3")["frequency_source"] in ("2", "4")


@pytest.mark.parametrize("reading", ["47", "47.9", "49.3"])
def test_a_lying_meter_trips_nothing_even_without_radio(reading):
    assert Run(small_site(), 0, "radio-off@1", f"meter=b:{reading}@3", until=14).found("trip") == []


@pytest.mark.parametrize("degrees", [-5, -12, -20, -45, 30])
def test_a_phase_jump_trips_nothing(degrees):
    assert Run(small_site(), 0, f"phase-jump={degrees}@3.5").found("trip") == []


def test_a_phase_jump_at_islanding_does_not_blind_the_controller():
    run = Run("case1", 160, "phase-jump=-20@2")
    assert run["nadir_hz"] >= 47.9
    assert run["shed_kw"] <= 130


@pytest.mark.parametrize(("deficit", "most_kw"), [(0, 0), (60, 0), (160, 110)])
def test_coarse_frequency_steps(deficit, most_kw):
    run = Run("case1", deficit, settings={"timing.frequency_step_hz": 0.05})
    assert run["shed_kw"] <= most_kw
    assert run["nadir_hz"] >= 47.9
    assert run.alarms() == []


def test_low_grid_frequency_is_for_the_grid_stages_alone():
    assert Run(small_site(), 30, "grid=47.4@1", until=8)["shed_kw"] == 0
    staged = Run(small_site(protection={"grid_stages": [{"hz": 48.5, "share": 0.16}]}), 30, "grid=47.4@1", until=8)
    assert (staged["shed_kw"], staged.rules()) == (16, {"grid-stage"})


def test_a_dead_bus_sheds_nothing():
    site = small_site(line=[{"from": "a", "to": "b", "breaker": True}], scenario={"event": "load-step"})
    run = Run(site, 0, "open-line=a-b@1", "meter=b:47@1")
    assert (run["first_trip_ms"], run["early_trips"]) == (None, 0)
    assert run.alarms("b") == ["undervoltage"]


def test_islands_do_not_shed_for_each_other():
    def split(site):
        site["line"][3]["breaker"] = True
        site["bus"][1]["generator"][0].update(max_kw=500)
        site["bus"][5]["generator"][0].update(kw=20, max_kw=20)

    run = Run(edited("case1", split), 0, "open-line=2-5@3")
    assert [bus for bus, kw in run["shed_by_bus_kw"].items() if kw] == ["5", "6"]
    assert run["nadir_hz"] >= 47.5
    assert set(run.status("5")["heard"]) == {"5", "6"}


def test_backup_stages_act_when_the_model_makes_the_safety_threshold_shed_too_little():
    run = Run(small_site(), 45, "inertia=30", "ramp=0", strategy="dlss", delay_ms=60_000, until=18)
    assert "backup" in run.rules()
    assert run["nadir_hz"] > 47.5


def test_a_restart_recloses_nothing_and_rejoins_within_a_second():
    run = Run("case1", 160, "restart=3@2.3", until=2.3)
    opened = set(run.node("3").memory.opened)
    run.run_until(2.3 + RESTART_S + 1)
    status = run.status("3")
    assert opened <= {load["name"] for load in status["loads"] if load["shed"] and not load["closed"]}
    assert opened
    assert len(status["heard"]) == len(run.status("6")["heard"]) == 6
    assert run["final_shed_kw"] == run["shed_kw"] <= 100


def test_groups_rejoin_by_themselves():
    run = Run("case1", 0, "cut=2-5@0.5", until=2.5)
    assert (set(run.status("6")["heard"]), set(run.status("1")["heard"])) == ({"5", "6"}, {"1", "2", "3", "4"})
    run.network.radio.hears = [list(heard) for heard in run.site.neighbours]
    run.run_until(6)
    assert len(run.status("6")["heard"]) == 6
    assert run.alarms("5") == ["link:2", "unreachable"]
    assert [alarm["alarm"] for alarm in run.status("5")["alarms"]] == ["islanded"]


@pytest.mark.parametrize("fault", ["clock=3:7", "clock=3:-5", "clock=2:10", "clock=4:60000", "clock=3:900@0.5"])
def test_a_wrong_clock_is_tolerated_and_reported(fault):
    run = Run("case1", 160, fault, until=4)
    assert all(len(run.status(bus)["heard"]) == 6 for bus in run.site.index)
    assert run["nadir_hz"] >= 48
    assert any(alarm.startswith("clock-offset") for alarm in run.alarms())


@pytest.mark.parametrize(
    ("key", "value", "alarm"), [("protection.margin_hz", 0.3, "settings"), ("radio.slot_ms", 9, "layout")]
)
def test_agents_with_different_settings_say_so(key, value, alarm):
    run = Run(small_site(), 0, until=0.5)
    run.network.start(run.node("b"), Agent(changed(run.site, {key: value}), "b"))
    run.run_until(4)
    assert f"{alarm}-differ{'s' * (alarm == 'layout')}:b" in run.alarms("a")
