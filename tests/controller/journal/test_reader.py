import os
import random
import shutil
import sqlite3
from contextlib import closing, suppress

import pytest

from controller.journal.history import event_detail, find_events, list_events
from controller.journal.reader import Entry, JournalFile, find_journals, read_timeline
from grid_models.errors import InputError
from tests.controller.journal.toy import UTC_S, Bench, kinds, wait_for


def written(folder, trips=1, bus="1"):
    bench = Bench(folder, bus=bus)
    for _ in range(trips):
        bench.run(3)
        bench.trip()
    bench.run(1)
    bench.journal.close()
    return bench.journal.path


def test_a_run_a_state_folder_a_folder_of_them_and_the_file_are_all_found(tmp_path):
    run = tmp_path / "a run #1?%20"
    paths = [written(run / "buses" / bus, bus=bus) for bus in ("2", "10")]
    assert find_journals(run) == find_journals(run / "buses") == paths
    assert find_journals(paths[0]) == find_journals(paths[0].parent) == paths[:1]
    assert [entry.bus for entry in read_timeline(run, []) if entry.kind == "trip"] == ["2", "10"]
    with pytest.raises(InputError, match="there is no journal"):
        find_journals(tmp_path)


def test_a_newer_format_is_refused(tmp_path):
    with closing(sqlite3.connect(written(tmp_path))) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="format 2 is newer"):
        read_timeline(tmp_path, [])


def test_a_killed_daemons_journal_is_read_from_a_folder_that_cannot_be_written(tmp_path):
    bench = Bench(tmp_path / "live", blocking=False)
    bench.trip()
    wait_for(lambda: bench.journal.path.exists() and "trip" in kinds(bench.journal.path))
    copy = shutil.copytree(tmp_path / "live", tmp_path / "copy", ignore=shutil.ignore_patterns("*-shm"))
    bench.journal.close()
    # Root may write anywhere, so the index file that SQLite needs is barred in another way.
    (copy / "journal.sqlite-shm").symlink_to(tmp_path / "absent" / "file")
    before = {path: path.read_bytes() for path in copy.iterdir() if path.is_file()}
    assert "trip" in kinds(copy / "journal.sqlite")
    assert {path: path.read_bytes() for path in copy.iterdir() if path.is_file()} == before


def test_a_file_cut_short_is_read_as_far_as_it_goes(tmp_path):
    path = written(tmp_path, trips=60)
    whole = read_timeline(path, [])
    os.truncate(path, path.stat().st_size // 2)
    problems = []
    part = read_timeline(path, problems)
    assert 30 < len(part) < len(whole)
    assert part == whole[: len(part)]
    assert "cut short" in problems[0]


def test_no_damage_gives_anything_but_records_or_a_message(tmp_path):
    path = written(tmp_path, trips=4)
    clean, draw, read = path.read_bytes(), random.Random(1), 0
    for _ in range(150):
        data = bytearray(clean)
        at = draw.randrange(len(data) // 4096) * 4096 + draw.choice([0, draw.randrange(4000)])
        data[at : at + 40] = draw.randbytes(40)
        path.write_bytes(data)
        with suppress(InputError), JournalFile(path) as journal:
            journal.setups()
            read += bool(list(journal.entries()) and list(journal.chunks()))
    assert read > 75


def test_buses_spans_merge_into_events_and_a_killed_bus_holds_none_open():
    def entry(t_s, bus, kind):
        return Entry(0, t_s * 1000, bus, kind, "", {"kw": 2})

    timeline = [
        *(entry(10, bus, "event-start") for bus in "ab"),
        entry(11, "b", "trip"),
        entry(20, "a", "trip"),
        entry(25, "a", "event-end"),
        entry(90, "b", "start"),
        entry(100, "b", "trip"),
    ]
    assert [(e.number, e.start_ms, e.end_ms, e.tripped_kw) for e in find_events(timeline)] == [
        (1, 10_000, 25_000, 4),
        (2, 100_000, 100_000, 2),
    ]


def test_past_events_come_with_records_and_frequency(tmp_path):
    written(tmp_path, trips=2)
    first, second = list_events(tmp_path)
    assert (first["start_utc_ms"], second["tripped_kw"]) == (UTC_S * 1000 + 3020, 2)
    detail = event_detail(tmp_path, first["start_utc_ms"])
    assert [UTC_S * 1000 + 3020, 47.9] in detail["frequency_hz"]["1"]
    assert [record["kind"] for record in detail["records"]][:3] == ["event-start", "trip", "event-end"]
    with pytest.raises(InputError, match="no event"):
        event_detail(tmp_path, 5)
