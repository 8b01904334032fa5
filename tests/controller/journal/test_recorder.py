import os
import re
from itertools import pairwise

import pytest

from controller.agent import CORE_VERSION
from controller.journal.format import inflate, unpack_steps
from controller.journal.reader import JournalFile
from controller.messages import Clock, Command, Condition, Reading, Start
from grid_models.site.schema import Site
from grid_models.site.site_file import changed
from tests.controller.journal.toy import UTC_S, Bench, ToyAgent, entries, input_times, kinds


def test_quiet_time_leaves_records_but_no_inputs(tmp_path):
    bench = Bench(tmp_path)
    bench.run(30)
    bench.step(Condition(bench.t, "device-down", True, "The meter is silent."))
    bench.run(30)
    bench.journal.close()
    assert [(entry.kind, entry.utc_ms) for entry in entries(bench.journal.path)] == [
        ("start", UTC_S * 1000),
        ("alarm", UTC_S * 1000 + 30_000),
    ]
    assert input_times(bench.journal.path) == []
    assert os.listdir(tmp_path) == ["journal.sqlite"]


@pytest.mark.parametrize("cause", ["event", "trip", "command"])
def test_every_input_around_a_cause_is_kept_from_a_saved_state(tmp_path, cause):
    bench = Bench(tmp_path, before_s=3, after_s=4)
    bench.run(20)
    {
        "event": lambda: bench.run(0.02, 49.0),
        "trip": bench.trip,
        "command": lambda: bench.step(Command(bench.t, "ann", "arm")),
    }[cause]()
    bench.run(20)
    bench.journal.close()
    times = input_times(bench.journal.path)
    assert 15 <= times[0] <= 17.02
    assert 24 <= times[-1] <= 25.2
    assert max(b - a for a, b in pairwise(times)) == pytest.approx(0.02)
    with JournalFile(bench.journal.path) as journal:
        rows = list(journal.chunks())
    assert inflate(rows[0].state) == b'{"steps": %d}' % round(times[0] * 50)
    assert rows[-1].state
    assert unpack_steps(rows[-1].steps) == []


def test_a_long_event_pauses_and_resumes_before_the_next_trip(tmp_path):
    bench = Bench(tmp_path, before_s=2, after_s=2, max_event_s=10)
    bench.run(100, 49.0)
    bench.run(0.02, 47.9)
    bench.journal.close()
    times = input_times(bench.journal.path)
    assert not [t for t in times if 14 < t < 96]
    assert {11.0, 98.02, 100.02} <= set(times)


def test_times_follow_a_step_of_the_clock(tmp_path):
    bench = Bench(tmp_path)
    bench.step(Clock(0.0, UTC_S + 3600))
    bench.trip()
    bench.journal.close()
    assert entries(bench.journal.path)[1].utc_ms == (UTC_S + 3600) * 1000 + 20


def test_a_reload_stores_its_own_settings(tmp_path):
    bench = Bench(tmp_path)
    bench.trip()
    bench.agent = ToyAgent(changed(bench.site, {"protection.margin_hz": 0.3}))
    bench.step(Start(bench.t, UTC_S))
    bench.trip()
    bench.journal.close()
    with JournalFile(bench.journal.path) as journal:
        setups = journal.setups()
        used = [setups[row.setup] for row in journal.chunks()]
    assert (used[0].site, used[-1].site) == (bench.site, bench.agent.site)
    assert used[0].core_version == CORE_VERSION


def test_the_site_that_is_journalled_has_no_place_for_a_secret():
    tables = Site.model_json_schema()["$defs"].values()
    names = {name for table in tables for name in table.get("properties", ())}
    assert "key_file" in names
    assert not [name for name in names if re.search("key|token|secret|password", name) and not name.endswith("_file")]


def test_the_input_at_which_the_core_failed_is_kept(tmp_path):
    bench = Bench(tmp_path)
    with pytest.raises(KeyError):
        bench.step(Reading(1.0, {}))
    bench.journal.close()
    with JournalFile(bench.journal.path) as journal:
        steps = [step for row in journal.chunks() for step in unpack_steps(row.steps)]
    assert steps[-1] == (("Reading", {"t": 1.0, "values": {}, "age_s": 0.0}), [("Raised", {"error": "KeyError"})])


def test_neither_broken_text_nor_a_failing_snapshot_stops_protection(tmp_path):
    bench = Bench(tmp_path)
    bench.agent.snapshot = lambda: 1 / 0
    bench.step(Command(0.0, "\ud800", "arm"))
    bench.run(5)
    assert bench.trip()
    bench.journal.close()
    assert bench.journal.fault is None
    assert kinds(bench.journal.path).count("journal") == 1
    assert {"command", "trip"} <= set(kinds(bench.journal.path))


def test_old_events_are_deleted(tmp_path):
    for day in (0, 20, 40):
        bench = Bench(tmp_path, utc_s=UTC_S + day * 86_400, keep_days=30)
        bench.trip()
        bench.journal.close()
    trips = [entry for entry in entries(bench.journal.path) if entry.kind == "trip"]
    assert [round((trip.utc_ms / 1000 - UTC_S) / 86_400) for trip in trips] == [20, 40]
    assert len(input_times(bench.journal.path)) == 6


def test_size_is_bounded_and_the_timeline_outlasts_its_inputs(tmp_path):
    bench = Bench(tmp_path, max_mib=1)
    for _ in range(40):
        bench.trip()
        bench.run(1, values=lambda: {os.urandom(1000).hex(): 0.0})
        assert bench.journal.path.stat().st_size < 1.1 * 2**20
    bench.journal.close()
    trips = [entry for entry in entries(bench.journal.path) if entry.kind == "trip"]
    with JournalFile(bench.journal.path) as journal:
        rows = list(journal.chunks())
    assert len(trips) == 40
    assert trips[0].recording is None
    assert trips[-1].recording is not None
    assert rows[0].state
    assert {trip.chunk for trip in trips if trip.recording} <= {row.number for row in rows}
