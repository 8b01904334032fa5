"""The field case: the disturbance is inferred from journals, with no summary or trace."""

import pytest

from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.runs import what_if as module
from hil.runs.recorded import read_recorded
from hil.virtual.simulation import simulate


@pytest.mark.parametrize(
    ("case", "settings", "part", "event", "said", "within"),
    [
        ("case1", {}, "", "island", "grid tie opened", 0.02),
        ("case2", {}, "", "generator-trip", "tripped while giving", 0.02),
        ("case1", {}, "4", "island", "whose journal is not here", 0.2),
        ("case2", {"scenario.event": "load-step"}, "", "load-step", "a step of load", 0.2),
    ],
)
def test_the_disturbance_is_inferred(tmp_path, case, settings, part, event, said, within):
    simulate(load_site(case), Scenario(140, duration_s=2.6, settings=settings), tmp_path)
    rerun = module.rerun_of(read_recorded(tmp_path / "buses" / part))
    assert (rerun.source, rerun.site.event) == ("journals", event)
    assert rerun.site.deficit_kw == pytest.approx(140, rel=within)
    assert said in rerun.assumptions[0]


def test_a_monitored_event_shows_what_arming_would_have_done(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "MAX_DURATION_S", 4)
    truth = simulate(load_site("case1"), Scenario(duration_s=4, settings={"mode": "monitor"}), tmp_path).summary
    outcome = module.what_if(tmp_path / "buses", [], {"protection.margin_hz": 1.0})
    recorded, rerun, cautious = outcome["runs"]
    assert recorded["nadir_hz"] == pytest.approx(truth["nadir_hz"], abs=0.05)
    assert recorded["first_trip_ms"] == pytest.approx(rerun["first_trip_ms"], abs=30)
    assert recorded["shed_kw"] == 0 < rerun["shed_kw"] < cautious["shed_kw"]
    assert "monitor mode" in outcome["assumptions"][-1]


def test_quiet_journals_have_nothing_to_rerun(tmp_path):
    simulate(load_site("case1"), Scenario(0, duration_s=1), tmp_path)
    with pytest.raises(InputError, match="no disturbance"):
        module.what_if(tmp_path / "buses", ["staged"], {})
