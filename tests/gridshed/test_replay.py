import json
import os
import sqlite3
import zlib
from contextlib import closing
from dataclasses import astuple

import pytest

from controller.agent import Agent
from controller.journal import Journal, replayer
from controller.journal.format import ChunkRow, decode_input, encode, encode_outputs, inflate, unpack_steps
from controller.journal.reader import JournalFile
from controller.messages import Command, Reading, Start
from grid_models.site.site_file import changed, load_site
from gridshed.commands.replay import _show_what_if as show_what_if
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate
from tests.gridshed.recorded_runs import field_run, run, staged_run  # noqa: F401

# ruff: noqa: F811


def replayed(gridshed, *arguments):
    result = gridshed("replay", *arguments, "--json")
    outcome = json.loads(result.out)
    assert result.code == (0 if outcome.get("identical", True) else 1)
    return outcome


def execute(folder, statement):
    with closing(sqlite3.connect(folder / "journal.sqlite")) as db, db:
        assert db.execute(statement).rowcount


def change_readings(folder, change, forge):
    """With ``forge`` the checksums are made good again, so that only re-execution can tell."""
    with closing(sqlite3.connect(folder / "journal.sqlite")) as db, db:
        previous = ""
        for number, *columns in db.execute("SELECT * FROM chunks ORDER BY id").fetchall():
            row = ChunkRow(*columns)
            steps = unpack_steps(row.steps)
            if [fields for (name, fields), _ in steps if name == "Reading" and change(fields["t"], fields["values"])]:
                row.steps = zlib.compress(encode(steps))
            if forge:
                row.previous = previous
                previous = row.checksum = row.expected_checksum()
            db.execute("REPLACE INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", (number, *astuple(row)))


def nudge_voltage(t, values):
    values["voltage_v"] += 1e-6
    return True


def test_a_run_replays_identically_together_and_bus_by_bus(gridshed, run):
    outcome = replayed(gridshed, run)
    assert (outcome["identical"], outcome["complete"], outcome["first_difference"]) == (True, True, None)
    assert outcome["commands"] == json.loads((run / "summary.json").read_text())["shed_kw"] / 2 > 0
    alone = replayed(gridshed, run / "buses/3")
    assert alone["identical"]
    assert alone["commands"] == outcome["buses"][2]["commands"] > 0
    assert replayed(gridshed, run, "--bus", "3") == alone


def resumed_states(path):
    """Start a fresh agent at every saved state, so that whatever a snapshot leaves out shows as a wrong output."""
    resumed = 0
    with JournalFile(path) as journal:
        assert [entry.text for entry in journal.entries() if entry.kind == "journal"] == []
        setups = journal.setups()
        for row in journal.chunks():
            setup, steps = setups[row.setup], unpack_steps(row.steps)
            if row.state or steps[0][0][0] == "Start":
                agent = Agent(setup.site, setup.bus, row.state and inflate(row.state))
                resumed += bool(row.state)
            for message, outputs in steps:
                assert encode_outputs(agent.step(decode_input(message))) == encode(outputs), message
    return resumed


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(150, "dlss", loss=0.1, duration_s=3.5, faults=("restart=3@2.3", "clock=4:7@1.5")),
        Scenario(150, duration_s=3.5, faults=("kill=1@1", "stuck-breakers=4", "meter=3:47@1")),
    ],
    ids=["dlss", "predictive"],
)
def test_every_saved_state_is_enough_to_resume_from(tmp_path, scenario):
    simulate(load_site("case2"), scenario, tmp_path)
    for bus in "2345":
        assert resumed_states(tmp_path / "buses" / bus / "journal.sqlite") >= 3


def test_a_recording_that_lacks_its_start_replays_from_a_saved_state(gridshed, run):
    whole = replayed(gridshed, run / "buses/3")
    execute(run / "buses/3", "DELETE FROM chunks WHERE number = 0")
    part = replayed(gridshed, run / "buses/3")
    assert (part["identical"], part["commands"]) == (True, whole["commands"])
    assert part["inputs"] < whole["inputs"]


def test_replay_across_a_reload_uses_each_starts_settings(gridshed, tmp_path):
    site = load_site("case1")
    journal = Journal(tmp_path, site, "3", blocking=True)
    for t, kw in ((0.0, 2), (10.0, 4)):
        agent = Agent(changed(site, {"bus.2.load.2.kw": kw}), "3")
        closed = {f"load.{load.name}.closed": True for load in site.bus("3").blocks}
        journal.step(agent, Start(t, 1.7e9))
        journal.step(agent, Reading(t + 0.1, {"frequency_hz": 50.0, "voltage_v": 230.0} | closed))
        journal.step(agent, Command(t + 0.2, "ann", "shed", kw=8))
    journal.close()
    outcome = replayed(gridshed, tmp_path)
    assert (outcome["identical"], outcome["commands"]) == (True, 4 + 2)

    execute(tmp_path, "UPDATE chunks SET checksum = '' WHERE id = 1")
    first, second = (replayed(gridshed, tmp_path, "--event", number) for number in "12")
    assert (first["identical"], second["identical"], second["commands"]) == (False, True, 2)


def test_a_changed_input_that_changes_no_command_is_found_by_its_checksum(gridshed, run):
    change_readings(run / "buses/3", nudge_voltage, forge=False)
    outcome = replayed(gridshed, run, "--bus", "3")
    assert (outcome["identical"], outcome["first_command_difference"]) == (False, None)
    assert outcome["first_difference"]["aspect"] == "checksum"


def test_with_a_valid_checksum_it_is_found_by_the_state(run):
    change_readings(run / "buses/3", nudge_voltage, forge=True)
    (result,) = replayer.replay_run(run, "3")
    aspects = {difference.aspect for difference in result.differences}
    assert "state" in aspects
    assert not aspects & {"checksum", "command"}


def test_a_changed_input_with_a_valid_checksum_is_found_by_the_commands(gridshed, run):
    def dead_bus(t, values):
        values.update(voltage_v=1.0, load_kw=0.0)
        return True

    change_readings(run / "buses/3", dead_bus, forge=True)
    difference = replayed(gridshed, run, "--bus", "3")["first_command_difference"]
    assert difference["recorded"].startswith("Switch(")
    assert difference["replayed"] == "nothing"
    shown = gridshed("replay", run / "buses/3").out
    assert "First different command: bus 3" in shown
    assert "after they were written" not in shown


@pytest.mark.parametrize(
    ("statement", "aspect"),
    [
        ("DELETE FROM chunks WHERE number = 1", "checksum"),
        ("UPDATE chunks SET utc_offset_s = utc_offset_s + 1 WHERE number = 1", "checksum"),
        ("UPDATE records SET text = 'Nothing happened.' WHERE kind = 'trip'", "timeline"),
        ("UPDATE records SET bus = '4' WHERE kind = 'trip'", "timeline"),
        ("UPDATE records SET data = json_set(data, '$.frequency_hz', 47) WHERE kind = 'estimate'", "timeline"),
        ("UPDATE chunks SET steps = substr(steps, 1, 50) WHERE number = 1", "checksum"),
        ("UPDATE records SET utc_ms = utc_ms - 5 WHERE kind = 'trip'", "timeline"),
    ],
)
def test_other_changes_are_found(gridshed, run, statement, aspect):
    execute(run / "buses/3", statement)
    assert replayed(gridshed, run / "buses/3")["first_difference"]["aspect"] == aspect


@pytest.mark.parametrize(
    "statement",
    ["DELETE FROM chunks", "DELETE FROM setups", "UPDATE setups SET document = x'00'"],
)
def test_trips_that_cannot_be_checked_are_never_called_identical(gridshed, run, statement):
    execute(run / "buses/3", statement)
    outcome = replayed(gridshed, run / "buses/3")
    assert (outcome["identical"], outcome["commands"]) == (False, 0)
    assert "Not confirmed" in gridshed("replay", run / "buses/3").out


def test_nor_are_trips_whose_inputs_have_all_expired(gridshed, run):
    execute(run / "buses/3", "DELETE FROM chunks")
    execute(run / "buses/3", "UPDATE records SET recording = NULL, chunk = NULL")
    assert not replayed(gridshed, run / "buses/3")["identical"]


def test_a_journal_cut_short_replays_as_far_as_it_goes(gridshed, run):
    path = run / "buses/3/journal.sqlite"
    whole = replayed(gridshed, path)
    size = path.stat().st_size
    for short_by in range(size // 8, size // 4, 3000):
        os.truncate(path, size - short_by)
        part = replayed(gridshed, path)
        assert 0 < part["inputs"] < whole["inputs"]
        assert part["commands"] > 0
        assert (part["complete"], part["first_difference"]) == (False, None)
    assert "cut short" in gridshed("replay", path).out


def test_what_if_gives_what_that_strategy_really_does(gridshed, capsys, run, staged_run):
    outcome = replayed(gridshed, run, "--strategy", "staged")
    recorded, rerun, staged = outcome["runs"]
    show_what_if(outcome)
    assert f"{staged['shed_kw']:.1f}" in capsys.readouterr().out
    truth = json.loads((staged_run / "summary.json").read_text())
    for key in ("nadir_hz", "shed_kw", "first_trip_ms"):
        assert recorded[key] == rerun[key]
        assert staged[key] == truth[key] != rerun[key]
    assert "180 kW" in outcome["assumptions"][0]


def test_what_if_refuses_an_unknown_setting(gridshed, run):
    result = gridshed("replay", run, "--set", "protection.margin=1")
    assert result.code == 2
    assert "margin_hz" in result.err
