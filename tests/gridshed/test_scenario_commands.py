import csv
import json

import pytest


def as_json(gridshed, *arguments):
    result = gridshed(*arguments, "--json")
    assert result.code == 0, result.err
    return json.loads(result.out)


@pytest.mark.parametrize(("case", "slots", "ms"), [("case1", 4, 320), ("case2", 3, 270)])
def test_consensus_takes_the_papers_time_and_survives_loss(gridshed, case, slots, ms):
    found = as_json(gridshed, "discover", case, "--discovery", "consensus")
    assert (found["agents"], found["slots"], found["median_ms"]) == (6, slots, pytest.approx(ms, abs=15))
    lossy = ("discover", case, "--discovery", "consensus", "--loss", 0.1, "--runs", 4)
    assert as_json(gridshed, *lossy)["error"] < 1e-4
    for protocol, count in (("deterministic", 6), ("round-robin", 10)):
        rival = as_json(gridshed, *lossy, "--protocol", protocol)
        assert rival["slots"] == count
        assert rival["error"] > 1e-3


@pytest.mark.parametrize("case", ["case1", "case2"])
def test_exact_discovery(gridshed, case):
    assert as_json(gridshed, "discover", case)["median_ms"] <= 60
    lossy = as_json(gridshed, "discover", case, "--loss", 0.1, "--runs", 60)
    assert lossy["p95_ms"] <= 110
    assert lossy["error"] == 0


def test_discovery_that_cannot_end_says_so(gridshed):
    assert "never within 1 %" in gridshed("discover", "case1", "--set", "radio.links=[]").out


def test_check_shows_the_budget(gridshed):
    budget = as_json(gridshed, "check", "case1", "--set", "protection.strategy=dlss", "--validate-only")["budget"]
    inertia = 2 * 807.8 / 50
    assert budget["t_tr_ms"] == pytest.approx(500 * inertia / 120, abs=0.1)
    assert budget["t_fa_ms"] == pytest.approx(2500 * inertia / 120, abs=0.1)
    assert budget["largest_deficit_kw"] == pytest.approx(2000 * inertia / budget["t_gi_ms"], abs=0.1)
    late = gridshed("check", "case1", "--set", "protection.delay_ms=600", "--validate-only")
    assert (late.code, "NOT MET" in late.out, "4 slots" in late.out) == (1, True, True)


def test_simulate_keeps_a_run(gridshed, tmp_path):
    summary = as_json(gridshed, "simulate", "case2", "--duration", 4, "--out", tmp_path)
    assert summary.items() <= json.loads((tmp_path / "summary.json").read_text()).items()
    assert sum(summary["shed_by_grade_kw"]) == sum(summary["shed_by_bus_kw"].values()) == summary["shed_kw"] > 0
    with (tmp_path / "trace.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) >= 400
    assert min(float(row["frequency_hz"]) for row in rows) == pytest.approx(summary["nadir_hz"], abs=0.001)


def test_a_blackout_is_a_result(gridshed):
    result = gridshed("simulate", "case1", "--strategy", "none", "--deficit", 300, "--fault", "ramp=0", "--duration", 6)
    assert (result.code, "BLACKOUT" in result.out) == (0, True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--fault", "kill=9@1"), "no bus '9'"),
        (("--fault", "cut=1-6@1"), "no radio link"),
        (("--fault", "flood"), "unknown fault"),
        (("--loss", "nan"), "--loss"),
        (("--deficit", "-1"), "--deficit"),
        (("--strategy", "best"), "predictive"),
        (("--protocol", "aloha"), "mmst"),
        (("--set", "protection.safety_hz=49.9"), "safety_hz"),
    ],
)
def test_bad_flags_name_their_cause(gridshed, flags, cause):
    result = gridshed("simulate", "case1", *flags)
    assert (result.code, result.out) == (2, "")
    assert cause in result.err
