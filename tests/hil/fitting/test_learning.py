"""What is learnt from a step test, and which recordings are refused."""

from functools import cache

import numpy as np
import pytest

from benchmarks.fitting import DIP, machine, panel_meter
from controller.core.decide.machines.presets import model_of
from grid_models.errors import InputError
from grid_models.plant.load_bank import step_test
from grid_models.site.site_file import changed, load_site
from hil.fitting import learn, with_learnt
from hil.fitting.lone_machine import Rotor
from hil.fitting.sampling import measured

GAS = machine("GGOV1", 0)


@cache
def recording(model="GGOV1", seed=0, levels=(0.2, 0.35, 0.75), hold_s=10):
    return np.array(step_test(machine(model, seed), "g", levels, hold_s=hold_s))


def learnt_rotor(site, rows, name="g"):
    learnt = learn(site, name, *rows.T)
    generator = next(each for each in with_learnt(site, name, learnt.keys).generators if each.name == name)
    return learnt, Rotor(model_of(generator), 2 * generator.inertia_s * generator.kva / generator.limit_kw)


def assert_predicts(site, rotor, within, name="g"):
    """The largest step that the model allows is never 3 % more than the machine takes, nor ``within`` less."""

    def holds(step):
        return min(hz for _, hz, _ in step_test(site, name, (0.4, 0.4 + step), hold_s=5)) > 50 * (1 - DIP)

    step = rotor.largest_step(0.4, DIP)
    assert holds(step / 1.03)
    assert not holds(step / (1 - within))


@pytest.mark.parametrize(("model", "seed"), [("DEGOV1", 0), ("GGOV1", 1), ("TGOV1", 1), ("HYGOV", 0)])
def test_each_kind_of_machine_is_predicted(model, seed):
    site = machine(model, seed)
    learnt, rotor = learnt_rotor(site, recording(model, seed, (0.1, 0.25, 0.75)))
    truth = site.plant.generators["g"]
    assert learnt.largest_step_kw == pytest.approx(500, rel=0.01)
    assert learnt.keys["inertia_s"] == pytest.approx(truth.inertia_s, rel=0.25)
    assert learnt.keys["droop_percent"] == pytest.approx(truth.droop_percent, rel=0.1)
    assert_predicts(site, rotor, 0.07)


def test_a_ramp_is_predicted():
    site = load_site("case1")
    _, rotor = learnt_rotor(site, np.array(step_test(site, "sg", (0.4, 0.5, 0.7), hold_s=7)), "sg")
    assert_predicts(site, rotor, 0.07, "sg")


def test_no_larger_step_is_counted_on_than_was_seen():
    """This diesel has air for about 40 %, but is shown 20 %."""
    learnt, _ = learnt_rotor(machine("DEGOV1", 0), recording("DEGOV1", 0, (0.3, 0.5), 5))
    assert 0.15 < learnt.keys["response"]["step_share"] <= 0.2
    assert any("only 20%" in note for note in learnt.notes)


def test_a_real_meter_a_ramped_step_and_a_lead_in_beside_the_grid_are_borne():
    levels = (0.2, *np.linspace(0.2, 0.55, 5), *[0.55] * 100)
    test = panel_meter(np.array(step_test(GAS, "g", levels, hold_s=0.1)))
    t_s = np.arange(-600, 0, 0.1)
    tied = np.c_[t_s, (50 + 0.02 * np.sin(t_s / 30)).round(2), np.where(t_s < -300, 700, 200)]
    learnt, rotor = learnt_rotor(GAS, np.r_[tied, test])
    assert learnt.largest_step_kw == pytest.approx(350, rel=0.02)
    assert any("left out" in note for note in learnt.notes)
    assert_predicts(GAS, rotor, 0.2)  # One deep step earns a wide margin.


def test_a_slow_meter_is_told_from_its_quick_recorder():
    t_s, hz, _ = recording().T
    assert measured(t_s, hz[np.arange(len(hz)) // 10 * 10].round(2)).refresh_s == pytest.approx(0.2)
    assert measured(t_s, hz.round(1)).refresh_s == pytest.approx(0.02)


def test_an_inverters_droop_is_learnt_but_not_from_a_steady_frequency():
    site = changed(load_site("village"), {"plant.generators.battery.droop_percent": 2.5})
    t_s, hz, kw = np.array(step_test(site, "battery", (0.2, 0.7), hold_s=4)).T
    assert learn(site, "battery", t_s, hz, kw).keys == {"droop_percent": pytest.approx(2.5, abs=0.03)}
    with pytest.raises(InputError, match="tied to the grid, or it is isochronous"):
        learn(site, "battery", t_s, 0 * hz + 50, kw)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t, hz, kw: (t[:5], hz[:5], kw[:5]), "fewer than 10 readings"),
        (lambda t, hz, kw: (t * 1e4, hz, kw), "longer than the limit"),
        (lambda t, hz, kw: (t[:90], hz[:90], kw[:90]), "no step of load"),
        (lambda t, hz, kw: (t, hz, 200 + kw / 10), "too small: it takes 80 kW"),
        (lambda t, hz, kw: (t[::100], hz[::100], kw[::100]), "too slow: it gives frequency every 2 s"),
        (
            lambda t, hz, kw: (t[:599], hz[:599], kw[np.arange(599) // 50 * 50]),
            "too slow for this machine: it gives power",
        ),
        (lambda t, hz, kw: (t, 50 + 0.01 * np.sin(t), kw), "tied to the grid"),
        (lambda t, hz, kw: (t, (50 + (hz - 50) / 20).round(1), kw), "too small for a meter that is good to 0.1 Hz"),
        (lambda t, hz, kw: (t, hz, -kw), "negative.*--negate-power"),
        (lambda t, hz, kw: (t, hz, 1000 - kw), "rises when the power does"),
        (lambda t, hz, kw: (t, hz, kw * 1000), "--power-unit"),
        (lambda t, hz, kw: (t, hz, kw / 1000), "--power-unit"),
        (lambda t, hz, kw: (t, 100 - hz, 1000 - kw), "only load going off"),
        (lambda t, hz, kw: (t[:140], hz[:140], kw[:140]), "until frequency has stopped falling"),
        (lambda t, hz, kw: (t[:550], (hz + np.sin(5 * t) * (t < 2))[:550], kw[:550]), "steady frequency"),
        (lambda t, hz, kw: (t[:800], (hz - (abs(t - 6) < 1) * 2)[:800], kw[:800]), "the fit is poor"),
    ],
)
def test_a_recording_that_shows_too_little_is_refused(spoil, cause):
    with pytest.raises(InputError, match=cause):
        learn(GAS, "g", *spoil(*recording().T))
