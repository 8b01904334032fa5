"""What the controllers make of a recording."""

import json

import numpy as np
import pytest

from grid_models.site.site_file import changed, load_site
from hil.playback import Recording, play
from hil.playback.channels import Timeline

SITE = load_site("case1")
STAGED = changed(SITE, {"protection.strategy": "staged"})
FIRST_STAGE_KW = pytest.approx(690 / 8, abs=8)


def recording(corners, step_s=0.02, volts=None):
    """Straight lines through (t, Hz) corners."""
    t_s = np.arange(0, corners[-1][0] + 1e-9, step_s)
    pu = np.interp(t_s, *zip(*volts, strict=True)) if volts else np.full(len(t_s), np.nan)
    return Recording(len(t_s), Timeline(t_s), np.interp(t_s, *zip(*corners, strict=True)), pu)


def samples(*rows):
    t_s, hz, pu = np.array(rows, float).T
    return Recording(len(rows), Timeline(t_s), hz, pu)


def dip(at_s, to_hz=48.9):
    return [(at_s, 50), (at_s + 0.55, to_hz), (at_s + 1, to_hz), (at_s + 1.5, 50)]


def test_a_stage_trips_after_its_delay_and_the_meters_and_hours_around_it_are_skipped():
    result = play(STAGED, recording([(0, 50), *dip(7200), (14400, 50)], 0.05))
    assert 7200.5 + 0.04 + 0.04 <= result["first_trip_s"] <= 7200.5 + 0.15
    assert result["shed_kw"] == FIRST_STAGE_KW
    assert result["min_hz"] == 48.9
    assert result["played_s"] < 5


@pytest.mark.parametrize("strategy", ["predictive", "dlss"])
def test_skipping_changes_nothing(strategy):
    site = changed(SITE, {"protection.strategy": strategy})
    event = recording([(0, 50), (2, 49.55), (3, 50.2), (7, 50), (7.6, 48.3), (8, 50), (9, 50)])
    skipped, whole = play(site, event), play(site, event, skip=False)
    assert skipped["played_s"] < whole["played_s"] / 3
    assert skipped["first_trip_s"] == pytest.approx(whole["first_trip_s"], abs=0.021)
    assert skipped["shed_kw"] == pytest.approx(whole["shed_kw"], rel=0.1)


@pytest.mark.parametrize(("apart_s", "stages_off"), [(30, 2), (100, 1)])
def test_load_stays_off_until_the_hold_time_has_passed(apart_s, stages_off):
    result = play(STAGED, recording([(0, 50), *dip(5), *dip(5 + apart_s), (200, 50)]))
    assert sum(trip["kw"] for trip in result["trips"]) == pytest.approx(690 / 4, abs=16)
    assert result["shed_kw"] / stages_off == FIRST_STAGE_KW


def test_a_recording_that_starts_low_trips_after_its_start():
    assert 0 < play(SITE, recording([(0, 47.9), (1, 47)]))["first_trip_s"] < 0.5


def test_the_controllers_block_a_dead_bus_and_trip_on_a_live_one():
    falling = [(0, 50), (5, 50), (8, 46), (3600, 45)]
    dead = play(SITE, recording(falling, 0.1, volts=[(0, 1), (5, 1), (5.1, 0.02)]))
    assert (dead["first_trip_s"], dead["shed_kw"], dead["min_hz"]) == (None, 0, 50)
    assert {alarm["alarm"] for alarm in dead["alarms"]} == {"undervoltage"}
    live = play(SITE, recording(falling, 0.1, volts=[(0, 1), (5, 1), (5.1, 0.8)]))
    assert live["shed_by_grade_kw"] == [0, 234, 138]
    assert live["played_s"] < 30


@pytest.mark.parametrize(
    "middle",
    [
        [(4, 0, 1)],
        [(4, 0, 0)],
        [(4, 45, 0.01)],
        [(4, 45, 0.01), (5, 45.1, np.nan)],
        [(4, 65535, 1)],
        [(4, np.nan, np.nan)],
        [(4, 47, 1)],
    ],
)
def test_no_fall_is_invented_from_a_bad_reading_of_a_slow_recording(middle):
    result = play(STAGED, samples((0, 50, 1), (2, 49.9, 1), *middle, (6, 50, 1), (8, 50, 1)))
    assert (result["first_trip_s"], result["min_hz"]) == (None, 49.9)
    assert result["lone_readings"] == (middle == [(4, 47, 1)])


def test_no_line_is_drawn_across_a_gap():
    before, after = [(t, 50, 1) for t in range(5)], [(600 + t, 48.9 - t / 100, 1) for t in range(2)]
    assert 600 < play(STAGED, samples(*before, *after))["first_trip_s"] < 600.3


def test_a_spike_in_a_fast_recording_is_the_controllers_to_refuse():
    spiked = recording([(0, 50), (10, 50)])
    spiked.hz[250] = 46
    result = play(SITE, spiked)
    assert result["played_s"] > 0
    assert result["first_trip_s"] is None


def test_a_reading_stuck_low_is_not_played_for_hours():
    one_bus = changed(STAGED, {"bus": SITE.document()["bus"][1:2], "radio.links": [], "line": [], "scenario": {}})
    result = play(one_bus, recording([(0, 50), (1, 49.3), (7200, 49.3), (7201, 48.9), (7202, 48.9)], 1))
    assert result["played_s"] < 80
    assert result["first_trip_s"] == pytest.approx(7200.85, abs=0.05)


def test_on_the_grid_only_the_grid_stages_apply():
    event = recording([(0, 50), *dip(1, 47.6), (3, 50)])
    assert play(SITE, event, grid_connected=True)["shed_kw"] == 0
    staged = changed(SITE, {"protection.grid_stages": [{"hz": 49, "share": 0.125}]})
    result = play(staged, event, grid_connected=True)
    assert {trip["rule"] for trip in result["trips"]} == {"grid-stage"}
    assert result["shed_kw"] == FIRST_STAGE_KW


@pytest.mark.parametrize(
    ("ending", "said"),
    [
        ("", None),
        ("10,,230\n11,Bad,230\n", "no frequency, though the bus is not known to be dead, at 2 of"),
        ("10,,0\n11,,0\n", None),
        ("10,65535,230\n", "too far from 50 Hz"),
        ("100,50,230\n", "the longest 91 s"),
        ("9,47,230\n", "repeat the time"),
        ("9,50,230\n", None),
        (",47,230\n10,50,230\n", "Rows with no time"),
        ("Mean,50,230\n", None),
    ],
)
def test_no_trip_is_said_only_of_a_file_that_was_understood_whole(gridshed, tmp_path, ending, said):
    (tmp_path / "r.csv").write_text("t_s,f,v\n" + "".join(f"{n},50,230\n" for n in range(10)) + ending)
    out = gridshed("playback", "case1", tmp_path / "r.csv").out
    assert ("It would not have tripped" in out, "Cannot tell" in out) == (not said, bool(said))
    assert (said or "") in out.partition("Not judged:")[2].partition("Assumed:")[0]


def test_a_recorder_that_slows_down_leaves_no_gap_and_its_glitches_are_still_known():
    rows = [(n / 100, 50, 1) for n in range(100)] + [(t, 47 if t == 4 else 50, 1) for t in range(2, 9)]
    result = play(STAGED, samples(*rows))
    assert (result["first_trip_s"], result["lone_readings"]) == (None, 1)
    assert not any("Gaps" in line for line in result["assumptions"])


def test_the_iberian_blackout(gridshed, shared_data):
    run = gridshed("playback", "case1", shared_data / "recordings" / "iberia-2025-04-28-toledo.csv", "--json")
    result = json.loads(run.out)
    assert (run.code, result["samples"], result["min_hz"]) == (0, 3600, 47.476)
    collapse_s, dead_s = 93 * 60 + 18, 93 * 60 + 24
    assert all(collapse_s < entry["t_s"] < dead_s for entry in result["events"] + result["trips"])
    assert result["first_trip_time"].startswith("2025-04-28 12:33:")
    assert result["shed_by_grade_kw"][0] == 0 < result["shed_kw"]


def test_the_dead_iberian_bus_sheds_nothing_at_a_site_that_still_has_all_its_load(gridshed, shared_data, tmp_path):
    lines = (shared_data / "recordings" / "iberia-2025-04-28-toledo.csv").read_text().splitlines()
    (tmp_path / "r.csv").write_text("\n".join(line for line in lines if line[-8:] not in ("12:33:20", "12:33:22")))
    result = json.loads(gridshed("playback", "case1", tmp_path / "r.csv", "--json").out)
    assert result["trips"] == []
    assert "undervoltage" in {alarm["alarm"] for alarm in result["alarms"]}


def test_a_run_s_trace_and_exported_record_play_back_alike(gridshed, tmp_path):
    assert gridshed("simulate", "case1", "--deficit", 160, "--duration", 3, "--out", tmp_path).code == 0
    assert gridshed("report", tmp_path).code == 0
    trace, record = (
        json.loads(gridshed("playback", "case1", tmp_path / name, "--json").out) for name in ("trace.csv", "record.cfg")
    )
    assert 2 < record["first_trip_s"] < 2.5
    assert record["first_trip_s"] == pytest.approx(trace["first_trip_s"], abs=0.021)
    assert record["min_hz"] == pytest.approx(trace["min_hz"], abs=0.001)


def test_the_account_for_a_person(gridshed, tmp_path):
    (tmp_path / "r.csv").write_text("time,f\x1b[2J\n10:00:00,50\n10:00:01,48.9\n10:00:02,48.9\n")
    run = gridshed("playback", "case1", tmp_path / "r.csv", "--strategy", "staged")
    assert "It would have tripped 1.0" in run.out
    assert "6 buses: Shed" in run.out
    for assumed in ("straight lines", "is an island", "frozen-meter test is off", "no voltage", "loop is open"):
        assert assumed in run.out
    assert "\x1b" not in run.out
    refused = gridshed("playback", "case2", tmp_path / "r.csv", "--grid-connected")
    assert refused.code == 2
    assert "no bus with tie" in refused.err
