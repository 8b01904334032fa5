"""A study's own logic, on made-up results."""

import csv
import json

import pytest

from grid_models.errors import InputError
from grid_models.site.site_file import changed, load_site
from gridshed.study import ranges, tables
from hil.study import work
from hil.study.finished_tasks import RESULTS_FILE, open_store
from hil.study.search import Study
from hil.study.sweep import plan_sweep
from hil.study.work import Subject

SITE = load_site("case1")
HELD = {
    "nadir_hz": 48.0, "final_hz": 50.0, "peak_hz": 50.0, "shed_kw": 0.0, "vital_shed_kw": 0.0,
    "shed_by_grade_kw": [0.0, 0.0, 0.0], "first_trip_ms": None, "safety_shed": False, "blackout": False,
}  # fmt: skip


def made_up(task):
    """Staged relays shed twice the deficit and fail above 222 kW; others shed it once and fail above 333 kW."""
    scenario = task.scenario
    if task.kind == "limit":
        return {"limit_kw": scenario.deficit_kw / 2}
    staged = scenario.strategy == "staged"
    holds = scenario.deficit_kw <= (222 if staged else 333)
    return HELD | {"shed_kw": scenario.deficit_kw * (1 + staged), "nadir_hz": 48.0 if holds else 47.0}


def study(folder, answer=made_up, site=SITE, stop_after=None, **axes):
    def pool(tasks):
        for task in tasks:
            if stop_after is not None and result.done + result.searched == stop_after:
                raise KeyboardInterrupt
            yield task, answer(task)

    with open_store(folder, Subject.of(site)) as store:
        result = Study(site, plan_sweep(site, **{"deficits_kw": [100, 200, 300, 400]} | axes), store)
        result.run(pool)
    return result


def failing(when, **figures):
    def answer(task):
        return made_up(task) | (figures or {"nadir_hz": 47.0} if task.kind != "limit" and when(task.scenario) else {})

    return answer


def findings(result):
    return [result.finding(variant) for variant in result.sweep.variants]


def test_the_largest_deficit_is_the_worst_seed_s_and_shed_is_compared_where_both_survive(tmp_path):
    unlucky = failing(lambda scenario: scenario.seed == 1 and scenario.deficit_kw > 323)
    ours, staged = findings(study(tmp_path, unlucky, seeds=[0, 1]))
    assert (ours["largest_deficit_kw"], ours["next_deficit_kw"], ours["next_outcome"]) == (320, 325, "unsafe")
    assert staged["largest_deficit_kw"] == 220
    assert ours["compared_deficits_kw"] == [100, 200]
    assert (ours["shed_kw"], ours["staged_shed_kw"], ours["limit_kw"]) == (300, 600, 150)


@pytest.mark.parametrize(
    ("axes", "largest_kw", "next_kw"),
    [
        ({"resolution_kw": 0}, 300, 400),
        ({"resolution_kw": 1}, 333, 334),
        ({"deficits_kw": [600]}, 330, 335),
        ({"deficits_kw": [50, 100]}, 100, None),
    ],
)
def test_the_search(tmp_path, axes, largest_kw, next_kw):
    found = findings(study(tmp_path, **axes))[0]
    assert (found["largest_deficit_kw"], found["next_deficit_kw"]) == (largest_kw, next_kw)


@pytest.mark.parametrize(
    ("figures", "outcome"),
    [
        ({"blackout": True}, "blackout"),
        ({"nadir_hz": 47.49}, "unsafe"),
        ({"tripped_sources": [{"source": "pv", "cause": "under-frequency"}]}, "source-tripped"),
        ({"peak_hz": 51.51}, "over-frequency"),
        ({"about_to_trip": ["battery"]}, "not-recovered"),
        ({"vital_shed_kw": 2}, "vital-shed"),
        ({"final_hz": 49.4}, "not-recovered"),
    ],
)
def test_surviving_a_larger_deficit_does_not_excuse_a_failure_below_it(tmp_path, figures, outcome):
    found = findings(study(tmp_path, failing(lambda scenario: scenario.deficit_kw == 200, **figures)))[0]
    assert (found["largest_deficit_kw"], found["next_outcome"]) == (195, outcome)


@pytest.mark.parametrize(("resolution_kw", "largest_kw"), [(None, 150), (0, 100)])
def test_a_lucky_seed_makes_no_claim(tmp_path, resolution_kw, largest_kw):
    late = failing(lambda scenario: "meter-phase=0.75" in scenario.faults and scenario.deficit_kw > 150)
    result = study(tmp_path, late, resolution_kw=resolution_kw)
    assert result.worst(result.sweep.variants[0], 300.0) == "survived"
    assert findings(result)[0]["largest_deficit_kw"] == largest_kw
    assert "--fault meter-phase=0.75" in "".join(tables.account(result))


def test_a_failure_between_the_sweep_s_deficits_is_found(tmp_path):
    found = findings(study(tmp_path, failing(lambda scenario: 27 < scenario.deficit_kw < 70, peak_hz=52)))[0]
    assert (found["largest_deficit_kw"], found["next_deficit_kw"], found["next_outcome"]) == (25, 30, "over-frequency")


def test_a_claim_keeps_a_margin_that_grows_with_the_spread_of_timings(tmp_path):
    def answer(task):
        """The worst timing reaches 47.5 Hz at 250 kW, and the best stays at 48.5 Hz."""
        scenario = task.scenario
        nadir_hz = 48.5 - scenario.deficit_kw / 250 * ("meter-phase=0" in scenario.faults)
        return made_up(task) | ({} if task.kind == "limit" else {"nadir_hz": nadir_hz})

    found = findings(study(tmp_path, answer, resolution_kw=7))[0]
    assert (found["largest_deficit_kw"], found["next_outcome"]) == (200, "marginal")


@pytest.mark.parametrize(("rating_used", "outcome"), [(0.9, "unsafe"), (0.995, "blackout")])
def test_a_source_left_near_its_rating_is_tried_at_every_timing(tmp_path, rating_used, outcome):
    def answer(task):
        rare = task.scenario.seed == 20 and task.scenario.deficit_kw > 150
        return made_up(task) | {"rating_used": rating_used, "blackout": rare}

    assert findings(study(tmp_path, answer))[0]["next_outcome"] == outcome


def test_deficits_too_small_for_the_scenario_are_no_failure(tmp_path):
    found = findings(study(tmp_path, failing(lambda scenario: scenario.deficit_kw < 130, impossible="too little")))[0]
    assert found["largest_deficit_kw"] == 330


def test_an_interrupted_study_goes_on_to_the_same_end_and_repeats_nothing(tmp_path):
    whole = study(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        study(tmp_path, stop_after=10)
    with (tmp_path / RESULTS_FILE).open("a") as file:
        file.write('{"task": {"kind": "run"}, "result": {"nadir_hz": "low"}}\n{"task": {"defi')
    resumed = study(tmp_path)
    assert (resumed.resumed, resumed.done, resumed.searched) == (8, 0, whole.searched - 2)
    assert (resumed.rows(), findings(resumed)) == (whole.rows(), findings(whole))
    assert study(tmp_path).searched == 0
    assert study(tmp_path, duration_s=25).resumed == 0


def test_a_run_that_ends_in_an_error_proves_nothing_and_is_tried_again(tmp_path):
    def answer(task):
        return {"error": "oops"} if task.kind == "run" and task.scenario.deficit_kw == 200 else made_up(task)

    broken = study(tmp_path, answer)
    assert broken.errors == ["oops", "oops"]
    assert findings(broken)[0]["largest_deficit_kw"] == 100
    assert findings(study(tmp_path))[0]["largest_deficit_kw"] == 330


def test_results_of_other_sites_settings_releases_and_formats_are_never_mixed(tmp_path, monkeypatch):
    study(tmp_path)
    path = tmp_path / RESULTS_FILE
    before = path.read_text()
    with pytest.raises(InputError, match="results of site 'case1'"):
        study(tmp_path, site=load_site("case2"))
    with pytest.raises(InputError, match="other settings"):
        study(tmp_path, site=changed(SITE, {"protection.margin_hz": 0.3}))
    assert study(tmp_path, site=changed(SITE, {"bus.0.peer": "127.0.0.1:1"})).done == 0
    monkeypatch.setattr(work, "CORE_VERSION", -1)
    with pytest.raises(InputError, match=r"this is 'gridshed .*, core -1'"):
        study(tmp_path)
    assert path.read_text() == before
    for text, cause in ((json.dumps({"gridshed_study": 2}), "format 2"), ("shopping list", "not a study's")):
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            study(tmp_path)
        assert path.read_text() == text


def test_one_study_at_a_time_in_a_folder(tmp_path):
    with open_store(tmp_path, Subject.of(SITE)), pytest.raises(InputError, match="another study"):
        study(tmp_path)


def test_every_combination_reaches_a_scenario(tmp_path):
    seen = []
    study(
        tmp_path,
        lambda task: seen.append(task) or made_up(task),
        deficits_kw=[100],
        strategies=["dlss", "predictive"],
        step_divisors=[20, 4],
        delays_ms=[0, 50],
        losses=[0, 0.1],
        faults=ranges.fault_cases(["none,kill=3@1+ramp=0.5"]),
        seeds=[3, 4],
    )
    runs = [task.scenario for task in seen if task.kind == "run"]
    assert len({repr(scenario) for scenario in runs}) == len(runs) == 3 * 2 * 2 * 2 * 2
    last = [scenario for scenario in runs if scenario.strategy == "dlss"][-1]
    assert (last.loss, last.seed, last.faults) == (0.1, 4, ("kill=3@1", "ramp=0.5"))
    assert (last.configure(SITE).protection.dlss.step_divisor, last.configure(SITE).protection.delay_ms) == (4, 50)
    assert [task.scenario.faults for task in seen if task.kind == "limit"] == [(), ("ramp=0.5",)]


def test_default_deficits_stop_at_what_the_scenario_can_lose():
    assert plan_sweep(load_site("case2")).deficits_kw == (20, 40, 60, 80, 100, 120, 140, 150)


def test_ranges():
    assert ranges.numbers("--loss", ["0:0.3:0.1, 0.5", "1"]) == [0, 0.1, 0.2, 0.3, 0.5, 1]
    assert ranges.fault_cases(["clock=3:+7+radio-off@1"]) == [("clock=3:+7", "radio-off@1")]


def test_text_stays_text_in_a_table(tmp_path):
    rows = [{"strategy": "=1+1", "faults": ["kill=Süd@1"], "first_trip_ms": -5.0}]
    (tmp_path / "t.csv").write_bytes(tables.csv_bytes(rows))
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.DictReader(file)) == [{"strategy": "'=1+1", "faults": "kill=Süd@1", "first_trip_ms": "-5.0"}]
