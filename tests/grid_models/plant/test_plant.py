import csv
import gc
from itertools import pairwise
from pathlib import Path

import pytest

from grid_models.errors import InputError
from grid_models.plant import Plant, engine
from grid_models.site.site_file import build_site, changed, load_site


def case(name, deficit_kw, **changes):
    return changed(load_site(name), {"scenario.deficit_kw": deficit_kw} | changes)


def run(plant, seconds):
    """The state after each step."""
    states = []
    for _ in range(round(seconds / plant.step_s)):
        plant.step()
        states.append(plant.state)
    return states


def shed(plant, kw, close=False):
    loads = [(bus.name, load) for bus in plant.site.buses for load in bus.blocks]
    for bus, load in sorted(loads, key=lambda item: -item[1].grade)[: kw // 2]:
        plant.switch(bus, load.name, close)


def output_kw(plant, state, name):
    return state.source_kw[[g.name for g in plant.site.generators].index(name)]


def one_bus(*generators, **top):
    bus = {"name": "a", "load": [{"name": "l", "grade": 2, "kw": 2, "count": 100}], "generator": list(generators)}
    return build_site({"format": 1, "name": "s", "bus": [bus], "scenario": {"deficit_kw": 20}} | top)


def machine(name="m", **keys):
    return {"name": name, "kind": "rotating", "kva": 300, "inertia_s": 2} | keys


def test_frequency_is_within_30_mhz_of_andes():
    machines = {1: (300, 2.62, None), 3: (300, 2.0, 200), 5: (200, 1.5, 140), 6: (150, 1.0, 120)}
    buses = [{"name": n, "load": [{"name": "l", "grade": 2, "kw": 110}]} for n in range(1, 7)]
    for n, (kva, inertia_s, kw) in machines.items():
        buses[n - 1]["generator"] = [machine(f"g{n}", kva=kva, inertia_s=inertia_s, kw=kw)]
    document = {
        "format": 1,
        "name": "andes",
        "bus": buses,
        "line": [{"from": n, "to": n + 1, "r_ohm_km": 0.1, "x_ohm_km": 0.08} for n in range(1, 6)],
        "plant": {"frequency_damping": 0, "voltage_dependence": 0},
        "scenario": {"event": "generator-trip", "generator": "g6", "deficit_kw": 120},
    }
    plant = Plant(build_site(document))
    states = [plant.state, *run(plant, 0.495)]
    plant.disturb()
    states += run(plant, 0.5)
    plant.switch("6", "l", False)
    states += run(plant, 3.005)
    with Path(__file__).with_name("andes-generator-trip.csv").open() as file:
        reference = {float(row["t_s"]): float(row["frequency_hz"]) for row in csv.DictReader(file)}
    assert len(reference) > 190
    assert max(abs(states[round(t_s / 0.005)].frequency_hz[0] - hz) for t_s, hz in reference.items()) < 0.03


@pytest.mark.parametrize("deficit_kw", [0, 120, 400])
def test_the_tie_imports_the_deficit(deficit_kw):
    state = run(Plant(case("case1", deficit_kw)), 0.5)[-1]
    assert state.tie_kw[0] == pytest.approx(deficit_kw, abs=0.01)


@pytest.mark.parametrize("deficit_kw", [0, 150])
def test_an_island_starts_steady_with_the_generator_giving_the_deficit(deficit_kw):
    plant = Plant(case("case2", deficit_kw))
    state = run(plant, 5)[-1]
    assert plant.frequency_hz == pytest.approx(50, abs=1e-4)
    assert output_kw(plant, state, "wind5") == pytest.approx(deficit_kw, abs=0.01)
    assert sum(state.source_kw) - sum(state.demand_kw) == pytest.approx(plant.circuit.losses_kw, abs=0.01)
    assert plant.circuit.losses_kw > 0.3


@pytest.mark.parametrize(("name", "deficit_kw"), [("case1", 800), ("case2", 151)])
def test_an_impossible_deficit_is_refused(name, deficit_kw):
    with pytest.raises(InputError, match=f"a deficit of {deficit_kw} kW is impossible"):
        Plant(case(name, deficit_kw))


@pytest.mark.parametrize(("name", "stored_kw_s", "inertia"), [("case1", 807.8, 1), ("case2", 987, 0.7)])
def test_the_first_slope_and_the_machines_inertial_shares(name, stored_kw_s, inertia):
    plant = Plant(case(name, 120), inertia=inertia)
    before = plant.state
    plant.disturb()
    first, second = run(plant, 0.01)
    slope_hz_s = (first.frequency_hz[0] - second.frequency_hz[0]) / 0.005
    assert slope_hz_s == pytest.approx(120 * 50 / (2 * stored_kw_s * inertia), rel=0.02)
    sg = plant.site.bus("2").generators[0]
    jump_kw = output_kw(plant, first, "sg") - output_kw(plant, before, "sg")
    assert jump_kw == pytest.approx(120 * sg.kva * sg.inertia_s / stored_kw_s, rel=0.02)


@pytest.mark.parametrize(
    ("name", "deficit_kw", "limit_kw"),
    [("case1", 120, 30), ("case1", 200, 112), ("case2", 110, 14), ("case2", 150, 54)],
)
def test_the_least_load_that_holds_48_hz_is_close_to_a_lossless_models(name, deficit_kw, limit_kw):
    for kw, holds in ((limit_kw - 4, False), (limit_kw + 4, True)):
        plant = Plant(case(name, deficit_kw))
        plant.disturb()
        shed(plant, kw)
        run(plant, 3)
        assert (plant.nadir_hz >= 48) == holds


def test_the_governor_ramps_flat_out_to_the_nadir_and_then_recovers():
    plant = Plant(case("case1", 80))
    sg = next(source for source in plant.sources if source.generator.name == "sg")
    plant.disturb()
    course = [(run(plant, 0.005)[0].frequency_hz[0], sg.driven_kw) for _ in range(2000)]
    nadir = course.index(min(course))
    for (_, before_kw), (hz, after_kw) in pairwise(course[: nadir + 1]):
        assert after_kw - before_kw == pytest.approx(0.2 if hz <= 49.95 else 0, abs=1e-9)
    assert max(course)[0] < 50.05
    assert course[-1][0] == pytest.approx(50, abs=0.02)


def test_several_governors_at_60_hz_settle_after_shedding_and_after_restoration():
    governors = [machine(f"m{n}", kva=kva, control="governor", ramp_kw_s=kva / 20) for n, kva in enumerate((250, 60))]
    plant = Plant(one_bus(*governors, nominal_hz=60))
    plant.disturb()
    for close in (False, True):
        shed(plant, 10, close)
        hz = [state.frequency_hz[0] for state in run(plant, 6)]
        assert min(hz) < 59.9
        assert max(hz) < 60.1
        assert hz[-1] == pytest.approx(60, abs=0.02)


def test_loads_follow_frequency_and_droop_stops_at_the_headroom():
    store = {"name": "store", "kind": "storage", "kva": 50, "kw": -4, "min_kw": -50, "max_kw": 2, "droop_kw_hz": 5}
    plant = Plant(one_bus(machine(), store))
    plant.disturb()
    for state in run(plant, 3)[1:]:
        low_hz = 50 - state.frequency_hz[0]
        assert sum(state.demand_kw) == pytest.approx(220 * (1 - low_hz / 50), abs=0.01)
        assert output_kw(plant, state, "store") == pytest.approx(min(-4 + 5 * low_hz, 2))
    assert low_hz > 1.3


def test_loads_follow_voltage():
    site = changed(load_site("case2"), {"line.4.r_ohm_km": 1.0})
    plant = Plant(site)
    pu = plant.state.volts[5] / site.nominal_v(site.buses[5])
    assert pu < 0.98
    assert plant.state.demand_kw[5] == pytest.approx(100 * pu, abs=0.01)


@pytest.mark.parametrize(("ramp", "after_1_s_kw"), [(1, 10), (0.5, 5), (0, 0)])
def test_a_setpoint_is_followed_at_the_true_ramp_up_to_the_limit(ramp, after_1_s_kw):
    store = {"name": "store", "kind": "storage", "kva": 12, "kw": 0, "control": "setpoint", "ramp_kw_s": 10}
    plant = Plant(one_bus(machine(), store), ramp=ramp)
    plant.setpoint("store", 99)
    assert output_kw(plant, run(plant, 1)[-1], "store") == pytest.approx(after_1_s_kw)
    assert output_kw(plant, run(plant, 0.3)[-1], "store") == pytest.approx(min(1.3 * after_1_s_kw, 12))


def test_shedding_everything_and_closing_again_returns_the_same_flow():
    plant = Plant(case("case1", 120))
    shed(plant, 690)
    assert sum(run(plant, 0.01)[-1].demand_kw) == pytest.approx(0, abs=1e-6)
    shed(plant, 690, close=True)
    assert run(plant, 0.01)[-1].tie_kw[0] == pytest.approx(120, abs=0.01)


def test_the_next_machine_takes_over_when_the_grid_former_trips():
    plant = Plant(case("case2", 120))
    lost_kw = output_kw(plant, plant.state, "sg")
    plant.trip("sg")
    first, second = run(plant, 0.01)
    assert (first.frequency_hz[0] - second.frequency_hz[0]) / 0.005 == pytest.approx(lost_kw / 16.56, rel=0.03)


def test_a_tripped_machine_gives_nothing_beside_one_that_runs_on():
    plant = Plant(one_bus(machine("a"), machine("b", kw=50)))
    plant.trip("b")
    assert run(plant, 0.01)[-1].source_kw == pytest.approx([200, 0], abs=0.5)


@pytest.mark.parametrize("extra_kw", [300, 400_000])
def test_a_collapse_of_frequency_or_voltage_is_a_blackout(extra_kw):
    plant = Plant(case("case2", 120, **{"plant.voltage_dependence": 0}))
    plant.add_load(extra_kw)
    state = run(plant, 2)[-1]
    assert plant.blackout
    assert (state.t_s, max(state.volts), max(state.source_kw)) == (2, 0, 0)
    assert plant.nadir_hz == 45


def test_plants_coexist_and_their_engines_are_used_again():
    disturbed, quiet = Plant(case("case1", 120)), Plant(case("case2", 120))
    disturbed.disturb()
    for _ in range(50):
        disturbed.step()
        quiet.step()
    assert disturbed.frequency_hz < 49.2
    assert quiet.frequency_hz == pytest.approx(50, abs=1e-4)
    del disturbed, quiet
    gc.collect()
    idle = len(engine._idle)
    for _ in range(10):
        Plant(case("case1", 120))
    assert len(engine._idle) == idle >= 2
