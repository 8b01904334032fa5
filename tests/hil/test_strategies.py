import pytest

from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.campaign.random_sites import random_site
from hil.study.limit import physical_limit_kw
from hil.virtual.simulation import simulate
from tests.virtual_bench import Run, edited, small_site

EVENTS = [("case1", kw) for kw in (80, 120, 160, 200)] + [("case2", kw) for kw in (90, 110, 130, 150)]


@pytest.mark.parametrize("loss", [0, 0.1])
def test_predictive_holds_the_eight_events_with_little_load(loss):
    runs = [Run(case, kw, loss=loss).summary() for case, kw in EVENTS]
    assert sum(run["shed_kw"] for run in runs) <= 380
    for run in runs:
        assert run["nadir_hz"] >= 48
        assert not run["safety_shed"]
        assert run["shed_by_grade_kw"][:2] == [0, 0]
    assert runs[3]["first_trip_ms"] <= 150


def test_the_limit_is_that_of_an_independent_swing_model():
    limits_kw = [physical_limit_kw(load_site(case), Scenario(kw)) for case, kw in EVENTS]
    assert limits_kw == pytest.approx([0, 30, 72, 112, 0, 14, 34, 54], abs=2)


@pytest.mark.parametrize("seed", [2, 4, 7, 13, 14, 18, 21, 24, 27, 34])
def test_random_sites_shed_close_to_their_own_limit(seed):
    site = random_site(seed)
    run, limit_kw = Run(site, seed=seed, until=6), physical_limit_kw(site, Scenario())
    assert run["nadir_hz"] >= site.protection.safety_hz
    assert run["shed_kw"] <= limit_kw + 0.12 * site.deficit_kw


def test_priority_is_strict_across_buses_and_shares_are_in_proportion():
    deep = Run("case1", 240)
    assert deep["shed_by_grade_kw"][2] == 138
    assert deep["shed_by_grade_kw"][1] > 0
    run = Run("case1", 160)
    for bus in run.site.buses:
        share_kw = run["shed_kw"] * sum(load.kw for load in bus.blocks if load.grade == 3) / 138
        assert run["shed_by_bus_kw"][bus.name] == pytest.approx(share_kw, abs=2.5)


@pytest.mark.parametrize("fault", ["inertia=0.7", "inertia=1.3", "ramp=0", "ramp=0.5", "extra-load=60@3"])
def test_a_wrong_model_is_corrected_as_readings_come_in(fault):
    run = Run("case1", 160, fault, until=17 if fault.startswith("ramp") else 9)
    assert run["nadir_hz"] >= 47.5
    assert run["final_hz"] > 49.5
    assert run["shed_kw"] <= 1.1 * (160 + 60 * fault.startswith("extra")) + 10


def test_lingering_low_ends_within_the_ride_through_time():
    run = Run(small_site(protection={"ride_through_s": 6}), 3, "ramp=0", until=12)
    trace = run.bench.trace
    low_s = [t for t, hz in zip(trace["t_s"], trace["frequency_hz"], strict=True) if hz < 49.5]
    assert run.rules() == {"ride-through"}
    assert 3 < low_s[-1] - low_s[0] <= 6


@pytest.mark.parametrize("case", ["case1", "case2"])
def test_dlss_recovers_and_waits_for_discovery(case):
    run = Run(case, strategy="dlss", until=9)
    assert run["nadir_hz"] > 47.5
    assert run["final_hz"] == pytest.approx(50, abs=0.1)
    assert run["vital_shed_kw"] == 0
    assert run["first_trip_ms"] > 300
    assert "dlss" in run.rules()


def test_the_safety_threshold_does_not_wait_for_the_added_delay():
    run = Run("case1", 160, strategy="dlss", delay_ms=3000, until=4)
    assert run.rules() == {"safety"}
    assert 47.5 < run["nadir_hz"] < 48


def test_the_safety_threshold_does_not_round_up_at_every_bus_where_loads_are_large():
    def coarse(site):
        for bus in site["bus"]:
            bus["load"] = [load | {"kw": load["kw"] * load["count"], "count": 1} for load in bus["load"]]

    run = Run(edited("case1", coarse), 120, strategy="dlss", delay_ms=3000, until=4)
    assert run.rules() == {"safety"}
    assert run["shed_kw"] <= 100


def test_a_larger_dlss_step_sheds_sooner():
    slow, fast = (Run(strategy="dlss", until=2.6, settings={"protection.dlss.step_divisor": n}) for n in (20, 4))
    assert fast["shed_kw"] > 1.5 * slow["shed_kw"] > 0


def test_baselines():
    staged, single, none = (Run("case1", 120, strategy=name) for name in ("staged", "single-step", "none"))
    assert staged["shed_kw"] == pytest.approx(2 * 0.125 * 690, abs=10)
    assert staged.rules() == {"staged"}
    assert single.rules() == {"single-step"}
    assert 47.7 < single["nadir_hz"] < 48
    assert 75 < single["shed_kw"] < 125
    assert (none["shed_kw"], none["first_trip_ms"]) == (0, None)
    assert none["nadir_hz"] < 47.5


@pytest.mark.parametrize("strategy", ["dlss", "none", "predictive"])
def test_a_seed_fixes_the_run(strategy):
    first, again, other = (
        simulate(small_site(), Scenario(None, strategy, loss=0.1, seed=s, duration_s=4)) for s in (1, 1, 2)
    )
    assert (first.summary, first.records, first.bench.trace) == (again.summary, again.records, again.bench.trace)
    assert first.records != other.records


@pytest.mark.parametrize("allowed", [False, True])
def test_vital_load_goes_only_where_the_site_allows(allowed):
    run = Run(small_site(protection={"shed_vital": allowed}), 70)
    assert run["shed_by_grade_kw"][1:] == [32, 16]
    assert (run["vital_shed_kw"] > 0) == allowed
    assert ("nothing-to-shed" in run.alarms()) != allowed


def test_setpoints_bring_a_machine_without_a_governor_home():
    site = edited("case1", lambda site: site["bus"][1]["generator"][0].update(control="setpoint"))
    run = Run(site, until=14)
    assert run["nadir_hz"] >= 48
    assert run["shed_kw"] <= 50
    assert run["final_hz"] == pytest.approx(50, abs=0.1)
    assert run["peak_hz"] < 50.5


def test_storage_that_can_cover_the_deficit_saves_the_load():
    store = {"name": "store", "kind": "storage", "kva": 60, "kw": 0, "control": "setpoint", "ramp_kw_s": 1000}
    run = Run(edited("case1", lambda site: site["bus"][2]["generator"].append(store)), 130)
    assert run["shed_kw"] == 0
    assert run["nadir_hz"] > 48
