import csv
from pathlib import Path

import numpy as np
import pytest

from grid_models.errors import InputError
from grid_models.plant.load_bank import step_test
from grid_models.plant.open_loop import excursion
from grid_models.site.site_file import build_site, changed

ENGINES = ("diesel", "gas-engine", "gas-turbine", "steam-turbine", "hydro")


def site(step=0.2, **keys):
    """One 1,000 kW machine at half load, and a step of load that depends on nothing."""
    machine = {"name": "g", "kva": 1000, "inertia_s": 4} | keys
    plant = {"frequency_damping": 0, "voltage_dependence": 0, "frequency_noise_hz": 0, "power_noise": 0}
    bus = {"name": "a", "load": [{"name": "l", "grade": 2, "kw": 100, "count": 5}], "generator": [machine]}
    return build_site({"format": 1, "name": "s", "bus": [bus], "plant": plant, "scenario": {"deficit_kw": 1000 * step}})


def course_hz(site, step, seconds, sample_s):
    """Frequency from the step on."""
    rows = step_test(site, "g", (0.5, 0.5 + step), hold_s=seconds + sample_s, sample_s=sample_s)
    return np.array([hz for t_s, hz, _ in rows if t_s >= 2])


@pytest.mark.parametrize(
    ("step", "governor"),
    [
        (0.2, {"model": "TGOV1", "Vmax": 0.9}),
        (0.35, {"model": "GAST", "KT": 0.5}),
        (0.1, {"model": "HYGOV", "r": 0.4, "Tr": 2.5, "Tg": 0.2, "Tw": 0.8, "Velm": 9}),
    ],
    ids=["TGOV1", "GAST", "HYGOV"],
)
def test_a_model_is_within_30_mhz_of_andes(step, governor):
    with (Path(__file__).with_name("andes") / f"{governor['model'].lower()}.csv").open() as file:
        reference = [float(row["frequency_hz"]) for row in csv.DictReader(file) if float(row["t_s"]) >= 1]
    one = site(step, governor=governor)
    assert abs(course_hz(one, step, 15, 0.2) - reference).max() < 0.03
    assert excursion(one, duration_s=5).nadir_hz == pytest.approx(min(reference), abs=0.03)


def integrate(derivatives, state, seconds, dead_s, h=0.0005):
    """Heun's method. State 0 is the speed's deviation, and state 1 is passed through the dead time."""
    past = [state[1]] * (round(dead_s / h) + 1)
    hz = []
    for _ in range(round(seconds / h) + 1):
        hz.append(50 * (1 + state[0]))
        first = derivatives(state, past[-round(dead_s / h) - 1])
        second = derivatives([x + h * d for x, d in zip(state, first, strict=True)], past[-round(dead_s / h)])
        state = [x + h * (a + b) / 2 for x, a, b in zip(state, first, second, strict=True)]
        past.append(state[1])
    return np.array(hz[:: round(0.05 / h)])


@pytest.mark.parametrize(("droop", "step"), [(0, 0.45), (0.05, 0.3)])
def test_degov1_follows_its_block_diagram(droop, step):
    one = site(inertia_s=1.5, governor={"model": "DEGOV1", "droop": droop})
    m = one.generators[0].governor

    def derivatives(state, late_torque):
        speed, torque, x, rate, lagged, drive = state
        error = -speed - droop * (torque - 0.5)
        box = x + m.T3 * rate
        lead_lag = lagged + m.T4 * (box - lagged) / m.T5
        return [
            (late_torque * (1 + speed) - 0.5 - step) / 3,
            0 if torque >= 1 and drive > 0 else m.K * drive,
            rate,
            (error - x - m.T1 * rate) / (m.T1 * m.T2),
            (box - lagged) / m.T5,
            (lead_lag - drive) / m.T6,
        ]

    reference = integrate(derivatives, [0, 0.5, 0, 0, 0, 0], 4, m.TD)
    assert reference.min() < 49.3
    assert abs(course_hz(one, step, 4, 0.05) - reference).max() < 0.03


def test_ggov1_follows_its_block_diagram():
    one = site(
        inertia_s=2.32, governor={"model": "GGOV1", "Kd": 1, "Teng": 0.05, "Tc": 0.03, "minerr": -0.01, "maxerr": 0.02}
    )
    m = one.generators[0].governor

    def derivatives(state, late_valve):
        speed, valve, electrical, integral, washed, turbine = state
        error = min(max(-speed - m.R * (electrical - 0.5), m.minerr), m.maxerr)
        fuel = m.Kpgov * error + integral + m.Kdgov * (error - washed) / m.Tdgov
        gap = m.Kturb * (late_valve - m.Wfnl) - turbine
        return [
            (turbine + m.Tc * gap / m.Tb - 0.8) / 4.64,
            (fuel - valve) / m.Tact,
            (0.8 - electrical) / m.Tpelec,
            m.Kigov * error,
            (error - washed) / m.Tdgov,
            gap / m.Tb,
        ]

    fuel = m.Wfnl + 0.5 / m.Kturb
    reference = integrate(derivatives, [0, fuel, 0.5, fuel, 0, 0.5], 6, m.Teng)
    assert reference.min() < 48.5
    assert abs(course_hz(one, 0.3, 6, 0.05) - reference).max() < 0.03


@pytest.mark.parametrize("droop_percent", [0, 5])
@pytest.mark.parametrize(
    "keys",
    [{"engine": engine, "inertia_s": 0} for engine in ENGINES]
    + [{"kind": "rotating", "control": "governor", "ramp_kw_s": 100}],
    ids=[*ENGINES, "ramp"],
)
def test_each_kind_starts_steady_and_settles_on_its_droop_line(keys, droop_percent):
    tolerance_hz = 0.01 if droop_percent or "engine" in keys else 0.05  # An isochronous ramp has a deadband.
    rows = step_test(site(droop_percent=droop_percent, **keys), "g", (0.5, 0.6), hold_s=45, sample_s=0.5)
    assert [hz for t_s, hz, _ in rows if t_s <= 2] == pytest.approx([50] * 5, abs=1e-9)
    assert [hz for _, hz, _ in rows[-6:]] == pytest.approx([50 - droop_percent / 20] * 6, abs=tolerance_hz)


def test_a_water_turbine_first_moves_the_wrong_way():
    hz = course_hz(site(governor="HYGOV"), 0.1, 1, 0.5)
    assert hz[1] - hz[2] > hz[0] - hz[1] > 0.1 * 50 / 8 * 0.5


def test_a_turbocharger_holds_back_only_a_step_above_its_limit():
    def nadir_hz(step, step_percent):
        return course_hz(site(engine="diesel", step_percent=step_percent), step, 4, 0.05).min()

    assert nadir_hz(0.1, 20) == nadir_hz(0.1, 100)
    # 20 % at once and 20 % in each 1.5 s leave 0.15 per-unit seconds to the inertia, which is 0.94 Hz.
    # The governor's delay and the power lost with speed add to it.
    assert 50 - 2 * 0.94 < nadir_hz(0.4, 20) < 50 - 0.94 < nadir_hz(0.4, 100)


@pytest.mark.parametrize("engine", ENGINES)
def test_ramp_makes_a_governor_worse_or_dead(engine):
    one = site(0.1, engine=engine)
    sound, worse, dead = (50 - excursion(one, duration_s=4, ramp=ramp).nadir_hz for ramp in (1, 0.7, 0))
    assert 1.05 * sound < worse < sound / 0.7
    assert dead == pytest.approx(4 * 0.1 * 50 / 8, rel=0.15)


def test_the_plant_runs_the_truth_and_never_the_response():
    fitted = site(response={"kp": 20})
    with pytest.raises(InputError, match=r"does not read response.*plant\.generators\.g"):
        excursion(fitted)
    truth = {"engine": "gas-engine", "inertia_s": 2, "step_percent": 15, "droop_percent": 3}
    told = excursion(site(**truth), duration_s=2)
    for wrong in (fitted, site(governor="TGOV1")):
        assert excursion(changed(wrong, {"plant.generators.g": truth}), duration_s=2) == told


def test_a_step_test_has_the_plants_noise_and_repeats():
    noisy = changed(site(engine="diesel"), {"plant.frequency_noise_hz": 0.01, "plant.power_noise": 0.02})
    rows = step_test(noisy, "g", (0.2, 0.5), hold_s=1, seed=3)
    assert rows == step_test(noisy, "g", (0.2, 0.5), hold_s=1, seed=3) != step_test(noisy, "g", (0.2, 0.5), hold_s=1)
    assert np.std(rows[:100], axis=0)[1:] == pytest.approx([0.01, 4], rel=0.25)
    assert np.mean(rows[100:], axis=0)[2] == pytest.approx(500, rel=0.01)
