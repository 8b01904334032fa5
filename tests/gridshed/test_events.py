import csv
import io
import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from controller.messages import Command
from gridshed.commands import events as command
from tests.controller.journal.toy import UTC_S, Bench
from tests.gridshed.recorded_runs import LOAD_NAME, run  # noqa: F401

# ruff: noqa: F811


def listed(gridshed, *arguments):
    result = gridshed("events", *arguments, "--json")
    assert result.code == 0, result.err
    return json.loads(result.out)["events"]


def test_the_buses_merge_in_order_and_each_trip_says_why(gridshed, run):
    events = listed(gridshed, run)
    assert [event["utc_ms"] for event in events] == sorted(event["utc_ms"] for event in events)
    assert {event["bus"] for event in events} == set("123456")
    assert "estimate" not in {event["kind"] for event in events}
    trips = [event for event in events if event["kind"] == "trip"]
    assert sum(trip["data"]["kw"] for trip in trips) == json.loads((run / "summary.json").read_text())["shed_kw"]
    text, data = trips[0]["text"], trips[0]["data"]
    assert data["rule"] in text
    assert data["loads"][0] in text
    for key, digits in (("frequency_hz", 2), ("deficit_kw", 0), ("predicted_nadir_hz", 2)):
        assert f"{data[key]:.{digits}f}" in text
    assert len(gridshed("events", run).out.splitlines()) == len(events)


def test_filters(gridshed, run):
    events = listed(gridshed, run)
    trips = [event for event in events if event["kind"] == "trip"]
    assert listed(gridshed, run, "--kind", "trip", "--bus", "3,4") == [t for t in trips if t["bus"] in "34"]
    moment = trips[0]["utc"]
    assert listed(gridshed, run, "--since", moment, "--until", moment) == [e for e in events if e["utc"] == moment]
    assert len(listed(gridshed, run, "--kind", "estimate")) > 30
    (event,) = listed(gridshed, run, "--list")
    assert event["trips"] == len(trips)
    assert listed(gridshed, run, "--event", "1", "--kind", "trip") == trips


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--bus", "9"], "no journal of bus '9'"),
        (["--kind", "trips"], "the kinds are"),
        (["--since", "noon"], "--since noon"),
        (["--event", "7"], "no event 7"),
        (["--json", "--follow"], "--json-lines"),
        (["--json", "--csv"], "only one"),
    ],
)
def test_bad_flags_are_named(gridshed, run, arguments, cause):
    result = gridshed("events", run, *arguments)
    assert (result.code, result.out) == (2, "")
    assert cause in result.err


def test_names_stay_text_in_a_terminal_and_a_spreadsheet(gridshed, run):
    assert LOAD_NAME in gridshed("events", run).out
    rows = list(csv.DictReader(io.StringIO(gridshed("events", run, "--csv").out)))
    assert not [cell for row in rows for cell in row.values() if cell.startswith(("=", "+", "-", "@"))]
    assert [row for row in rows if row["loads"].startswith(f"'{LOAD_NAME}")]


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("name", ["=1+1", " @SUM(A1)", "a;=1+1", 'a;"-1', "a\t=1", "a\n=1"])
def test_no_cell_is_a_formula_with_either_separator(gridshed, tmp_path, name, separator):
    bench = Bench(tmp_path)
    bench.step(Command(0.0, name, "arm"))
    bench.journal.close()
    out = gridshed("events", tmp_path, "--kind", "command", "--csv").out
    cells = [cell for row in csv.reader(io.StringIO(out), delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.strip(' "').startswith(("=", "+", "-", "@"))]
    (row,) = csv.DictReader(io.StringIO(out))
    assert json.loads(row["data"]) == {"who": name}


def test_an_operators_name_cannot_forge_a_line(gridshed, tmp_path):
    bench = Bench(tmp_path)
    bench.step(Command(0.0, "ann\n\x1b[2Jbob", "arm"))
    bench.journal.close()
    assert gridshed("events", tmp_path, "--kind", "command").out.endswith("ann\\n\\x1b[2Jbob spoke.\n")


def test_following_shows_each_record_once_through_a_new_bus_and_a_replaced_file(gridshed, tmp_path, monkeypatch):
    def session(bus, later_s):
        bench = Bench(tmp_path / bus, bus=bus, utc_s=UTC_S + later_s)
        bench.trip()
        bench.journal.close()

    def meanwhile():
        yield session("1", 10)
        yield session("2", 20)
        yield shutil.rmtree(tmp_path / "1")
        yield session("1", 30)
        yield
        raise KeyboardInterrupt

    session("1", 0)
    steps = meanwhile()
    monkeypatch.setattr(command.time, "sleep", lambda _: next(steps))
    result = gridshed("events", tmp_path, "--follow", "--json-lines", "--kind", "trip")
    shown = [(line["bus"], line["utc_ms"] // 1000 - UTC_S) for line in map(json.loads, result.out.splitlines())]
    assert (result.code, shown) == (0, [("1", 0), ("1", 10), ("2", 20), ("1", 30)])


@pytest.mark.parametrize("number", ["NaN", "1e999", "1" + "0" * 400], ids=["nan", "infinite", "huge"])
def test_an_impossible_number_reads_as_none(gridshed, run, number):
    with closing(sqlite3.connect(run / "buses/3/journal.sqlite")) as db, db:
        db.execute("UPDATE records SET data = ?", (f'{{"kw": {number}}}',))
    assert listed(gridshed, run / "buses/3", "--kind", "trip")[0]["data"] == {"kw": None}
    assert listed(gridshed, run / "buses/3", "--list")[0]["tripped_kw"] == 0


def test_one_ruined_journal_is_named_and_the_rest_are_shown(gridshed, run):
    (run / "buses/2/journal.sqlite").write_bytes(b"noise" * 999)
    result = gridshed("events", run)
    assert result.code == 0
    assert "buses/2/journal.sqlite" in result.err
    assert "bus 3" in result.out
    assert gridshed("events", run / "buses/2").code == 2
