"""The field case: the disturbance is inferred from journals, with no summary or trace."""

import pytest

from grid_models.errors import InputError
from grid_models.site_file import load_site
from hil import what_if as module
from hil.scenario import Scenario
from hil.simulate import simulate


@pytest.fixture(autouse=True)
def _short(monkeypatch):
    monkeypatch.setattr(module, "MIN_DURATION_S", 4)
    monkeypatch.setattr(module, "MAX_DURATION_S", 4)


@pytest.mark.parametrize(
    ("case", "settings", "part", "event", "said", "within"),
    [
        ("case1", {}, "", "island", "grid tie opened", 0.02),
        ("case2", {}, "", "generator-trip", "tripped while giving", 0.02),
        ("case1", {}, "4", "island", "whose journal is not here", 0.1),
        ("case2", {"scenario.event": "load-step"}, "", "load-step", "a step of load", 0.2),
    ],
)
def test_the_disturbance_is_inferred(tmp_path, case, settings, part, event, said, within):
    truth = simulate(load_site(case), Scenario(140, duration_s=4, settings=settings), tmp_path).summary
    outcome = module.what_if(tmp_path / "buses" / part, [], {"protection.margin_hz": 1.0})
    recorded, rerun, cautious = outcome["runs"]
    assert (outcome["source"], outcome["event"]) == ("journals", event)
    assert outcome["deficit_kw"] == pytest.approx(140, rel=within)
    assert said in outcome["assumptions"][0]
    assert recorded["nadir_hz"] == pytest.approx(truth["nadir_hz"], abs=0.03)
    assert rerun["nadir_hz"] == pytest.approx(truth["nadir_hz"], abs=0.2)
    assert cautious["shed_kw"] > rerun["shed_kw"]


def test_quiet_journals_have_nothing_to_rerun(tmp_path):
    simulate(load_site("case1"), Scenario(0, duration_s=1), tmp_path)
    with pytest.raises(InputError, match="no disturbance"):
        module.what_if(tmp_path / "buses", ["staged"], {})
