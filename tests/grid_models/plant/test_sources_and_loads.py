import numpy as np
import pytest

from grid_models.plant import Plant
from grid_models.plant.open_loop import excursion
from grid_models.site.site_file import build_site

CURVE = [{"share": 1.1, "s": 3}, {"share": 1.3, "s": 1}]
LOADS = ({"name": "l", "grade": 2, "kw": 10, "count": 8},)


def battery(name="b", **keys):
    return {"name": name, "kind": "storage", "kva": 100, "grid_forming": True} | keys


def diesel(name="d", **keys):
    return {"name": name, "engine": "diesel", "kva": 100, "inertia_s": 2} | keys


def site(step_kw, *generators, loads=LOADS, tie=False, scenario=None, **plant):
    bus = {"name": "a", "tie": tie, "load": loads, "generator": generators}
    plant = {"frequency_damping": 0, "voltage_dependence": 0} | plant
    scenario = {"deficit_kw": step_kw} | (scenario or {})
    return build_site({"format": 1, "name": "s", "bus": [bus], "plant": plant, "scenario": scenario})


def run(plant, seconds):
    for _ in range(round(seconds / plant.step_s)):
        plant.step()
    return plant.state


def disturbed(*arguments, **keys):
    plant = Plant(site(*arguments, **keys))
    plant.disturb()
    return plant


@pytest.mark.parametrize(("droop_percent", "hz"), [(None, 49.8), (4, 49.2), (0, 50)])
def test_a_battery_in_overload_stays_on_its_droop_line_until_it_trips(droop_percent, hz):
    plant = disturbed(40, battery(droop_percent=droop_percent, overload=CURVE))
    assert run(plant, 0.015).frequency_hz[0] == pytest.approx(50 - (50 - hz) * (1 - np.exp(-1)), abs=1e-3)
    assert run(plant, 0.9).source_kw == pytest.approx([120], abs=0.01)
    assert plant.nadir_hz == pytest.approx(hz, abs=1e-3)
    assert run(plant, 0.2).volts == [0]
    assert plant.blackout


@pytest.mark.parametrize(
    ("step_kw", "keys", "t_s", "cause"),
    [
        (25, {"overload": CURVE}, 3, "overload"),
        (45, {"overload": CURVE}, 1, "overload"),
        (25, {"droop_percent": 0}, 1, "overload"),
        (80, {}, 0.2, "current limit"),
        (10, {"kwh": 0.0625}, 2, "empty"),
        (15, {"under_frequency": [{"hz": 49.95, "s": 0.5}, {"hz": 49, "s": 0}]}, 0.51, "under-frequency"),
    ],
)
def test_a_source_trips_itself_in_time(step_kw, keys, t_s, cause):
    (trip,) = excursion(site(step_kw, battery(**keys))).trips
    assert (trip.source, trip.cause, trip.t_s) == ("b", cause, pytest.approx(t_s, abs=0.02))


def test_relief_in_time_resets_the_overload():
    result = excursion(site(40, battery(overload=CURVE)), [("a", "l-1"), ("a", "l-2")], 0.9, duration_s=4)
    assert (result.trips, result.final_hz) == ((), pytest.approx(49.9))


def test_past_all_it_can_give_a_droop_unit_pulls_frequency_down_and_lets_it_return():
    plant = disturbed(30, battery())
    before_hz = run(plant, 0.5).frequency_hz[0]
    assert before_hz - run(plant, 1).frequency_hz[0] == pytest.approx(0.5, abs=0.01)
    for load in ("l-1", "l-2"):
        plant.switch("a", load, False)
    assert run(plant, 2).frequency_hz[0] == pytest.approx(49.95)


def test_inverters_share_by_droop_and_stop_at_their_limit():
    plant = disturbed(30, battery(kw=40), battery("c", kw=40, droop_percent=2, max_kw=55))
    assert run(plant, 0.2).source_kw == pytest.approx([40 + 30 / 1.275, 40 + 30 * 0.275 / 1.275], abs=0.01)
    plant.add_load(42)
    assert run(plant, 0.5).source_kw == pytest.approx([97, 55], abs=0.01)


@pytest.mark.parametrize(("droop_percent", "battery_kw"), [(1, 30 + 24), (0, 30 + 30)])
def test_a_battery_takes_the_step_first_beside_a_machine(droop_percent, battery_kw):
    plant = disturbed(30, battery(kw=30, droop_percent=droop_percent), diesel(droop_percent=4))
    assert run(plant, 0.3).source_kw[0] > 50
    assert run(plant, 10).source_kw == pytest.approx([battery_kw, 110 - battery_kw], abs=0.3)


def test_a_machine_takes_what_a_battery_at_its_limit_cannot():
    plant = disturbed(50, battery(kw=30, max_kw=40), diesel(droop_percent=4, kva=200))
    assert run(plant, 8).source_kw == pytest.approx([40, 90], abs=0.5)
    assert plant.frequency_hz == pytest.approx(49.6, abs=0.01)


@pytest.mark.parametrize("droop_percent", [0, 1])
def test_a_full_battery_raises_frequency_until_the_sun_backs_off(droop_percent):
    pv = {"name": "pv", "kind": "inverter", "kva": 100, "kw": 100}
    store = battery(min_kw=-100, kwh=1, droop_percent=droop_percent)
    plant = Plant(site(0, store, pv, generators={"b": {"soc_percent": 99.5}}))
    assert run(plant, 0.45).soc_percent[0] == pytest.approx(99.75, abs=0.01)
    assert run(plant, 10).source_kw == pytest.approx([0, 80], abs=0.2)
    assert plant.frequency_hz == pytest.approx(51, abs=0.01)


def test_shedding_too_much_trips_a_machine_on_over_frequency():
    one = site(0, diesel(inertia_s=0.5, over_frequency=[{"hz": 51.5, "s": 0.1}]))
    assert not excursion(one, [("a", "l-1")], duration_s=1).trips
    result = excursion(one, [("a", f"l-{n + 1}") for n in range(6)])
    assert ([trip.cause for trip in result.trips], result.blackout) == (["over-frequency"], True)
    assert result.peak_hz > 51.5


def test_a_machine_passes_its_rating_only_along_an_overload_curve():
    assert excursion(site(25, diesel()), duration_s=2.9).final_hz < 49
    assert excursion(site(25, diesel(overload=CURVE)), duration_s=2.9).final_hz == pytest.approx(50, abs=0.05)


def test_isochronous_sets_share_by_rating_once_the_transient_is_over():
    plant = disturbed(60, diesel(), diesel("gas", engine="gas-engine", kva=200))
    assert run(plant, 1).source_kw[0] > 80 / 3 + 25
    assert run(plant, 80).source_kw == pytest.approx([140 / 3, 280 / 3], abs=1)
    assert plant.frequency_hz == pytest.approx(50, abs=0.005)


def test_beside_the_grid_sources_hold_their_output():
    plant = Plant(site(20, diesel(droop_percent=4), battery(droop_percent=0), tie=True))
    plant.grid_hz = 49.5
    assert run(plant, 1).source_kw == pytest.approx([30, 30], abs=0.01)


def test_a_motor_draws_its_starting_power_at_the_event_and_at_restoration():
    pump = {"name": "pump", "grade": 2, "kw": 30, "motor": {"kw": 10, "start_factor": 3, "start_s": 0.5}}
    plant = Plant(site(None, battery(), loads=[pump], scenario={"event": "motor-start", "load": "pump"}))
    assert (plant.site.deficit_kw, sum(run(plant, 0.1).demand_kw)) == (30, pytest.approx(20))
    plant.disturb()
    for _ in range(2):
        assert [sum(run(plant, s).demand_kw) for s in (0.5, 0.01)] == pytest.approx([50, 30])
        plant.switch("a", "pump", False)
        assert sum(run(plant, 0.1).demand_kw) == pytest.approx(0)
        plant.switch("a", "pump", True)


def test_demand_wanders_below_the_ratings_as_the_seed_says():
    loads = [{"name": "l", "grade": 2, "kw": 2, "count": 40, "metered": True}]

    def drawn_kw(seed):
        plant = Plant(site(0, battery(), loads=loads, demand=0.9, wander=0.3), seed=seed)
        assert sum(plant.state.demand_kw) == pytest.approx(72)
        return run(plant, 3).demand_kw[1:]

    kw = drawn_kw(1)
    assert kw == drawn_kw(1) != drawn_kw(2)
    assert max(kw) == pytest.approx(2)
    assert 0.1 < np.std(kw) < 0.25


@pytest.mark.parametrize("line", [None, {}, {"breaker": True, "normally_open": True}])
def test_one_tie_of_two_makes_an_island_only_behind_an_open_line(line):
    buses = [{"name": name, "tie": True, "load": LOADS, "generator": [battery(name)]} for name in "ab"]
    lines = [] if line is None else [{"from": "a", "to": "b"} | line]
    scenario = {"deficit_kw": 20, "ties": ["a"]}
    plant = Plant(build_site({"format": 1, "name": "s", "bus": buses, "line": lines, "scenario": scenario}))
    plant.disturb()
    state = run(plant, 0.2)
    assert state.frequency_hz == pytest.approx([49.9 if line else 50, 50], abs=0.002)
    assert state.tie_kw == pytest.approx({1: 0 if line else 20}, abs=0.1)
