"""The writing thread, against stores that fail. Waits are for outcomes, and time nothing."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest

from controller.journal import store, writer
from controller.journal.reader import JournalFile
from tests.controller.journal.toy import Bench, entries, input_times, kinds, wait_for


@pytest.fixture(autouse=True)
def _prompt(monkeypatch):
    monkeypatch.setattr(writer, "COMMIT_EVERY_S", 0.01)
    monkeypatch.setattr(writer, "RETRY_S", 0.2)


def test_a_stuck_disk_holds_up_nothing_and_loses_inputs_before_trips(tmp_path, monkeypatch):
    moving, write = threading.Event(), store.Store.write
    monkeypatch.setattr(store.Store, "write", lambda *arguments: moving.wait(30) and write(*arguments))
    monkeypatch.setattr(writer, "SLOW_S", 0.05)
    monkeypatch.setattr(writer, "MAX_QUEUED_BYTES", 20_000)
    bench = Bench(tmp_path, blocking=False)
    for _ in range(20):
        assert bench.trip()
        bench.run(1)
    wait_for(lambda: bench.journal.fault)
    assert "disk" in bench.journal.fault
    moving.set()
    wait_for(lambda: not bench.journal.fault)
    bench.journal.close()
    assert kinds(bench.journal.path).count("trip") == 20
    lost = entries(bench.journal.path)[-1]
    assert f"lost 0 records and {bench.agent.steps - len(input_times(bench.journal.path))} inputs" in lost.text


def test_a_full_disk_raises_the_fault_and_nothing_is_lost_once_there_is_room(tmp_path, monkeypatch):
    pages, connect = [12], sqlite3.connect

    def cramped(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute(f"PRAGMA max_page_count = {pages[0]}")
        return db

    monkeypatch.setattr(sqlite3, "connect", cramped)
    bench = Bench(tmp_path, blocking=False)
    bench.run(2, values=lambda: {os.urandom(500).hex(): 0.0})
    assert bench.trip()
    wait_for(lambda: bench.journal.fault)
    assert "full" in bench.journal.fault
    pages[0] = 10_000
    wait_for(lambda: not bench.journal.fault)
    bench.journal.close()
    assert len(input_times(bench.journal.path)) == bench.agent.steps
    assert os.listdir(tmp_path) == ["journal.sqlite"]


def test_an_unwritable_folder_is_tried_until_it_works(tmp_path):
    (tmp_path / "state").write_text("a file where the folder should be")
    bench = Bench(tmp_path / "state", blocking=False)
    assert bench.trip()
    wait_for(lambda: bench.journal.fault)
    (tmp_path / "state").unlink()
    wait_for(lambda: not bench.journal.fault)
    bench.journal.close()
    assert "trip" in kinds(bench.journal.path)


@pytest.mark.parametrize("kind", ["noise", "foreign", "newer"])
def test_an_unusable_file_is_kept_and_a_new_one_begun(tmp_path, kind):
    path = tmp_path / "journal.sqlite"
    if kind == "noise":
        path.write_bytes(b"not a database " * 500)
    else:
        if kind == "newer":
            Bench(tmp_path).journal.close()
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA user_version = 2" if kind == "newer" else "CREATE TABLE other (x)")
    before = path.read_bytes()
    bench = Bench(tmp_path, blocking=False)
    bench.trip()
    wait_for(lambda: bench.journal.fault)
    wait_for(lambda: not bench.journal.fault)
    bench.journal.close()
    (aside,) = tmp_path.glob("journal-*.sqlite")
    assert aside.read_bytes() == before
    assert "trip" in kinds(path)
    assert [entry for entry in entries(path) if aside.name in entry.text]


def test_a_deleted_journal_is_begun_again_with_its_settings(tmp_path):
    bench = Bench(tmp_path, blocking=False)
    wait_for(lambda: bench.journal.path.exists() and kinds(bench.journal.path))
    for path in tmp_path.iterdir():
        path.unlink()
    bench.trip()
    bench.journal.close()
    assert "trip" in kinds(bench.journal.path)
    with JournalFile(bench.journal.path) as journal:
        assert [setup.site for setup in journal.setups().values()] == [bench.site]


_TRIPPING_FOR_EVER = """
import sys, time
from tests.controller.journal.toy import Bench
bench = Bench(sys.argv[1], blocking=False)
while True:
    bench.trip()
    bench.run(0.1)
    time.sleep(0.002)
"""


def test_all_that_was_committed_survives_sigkill(tmp_path):
    path = tmp_path / "journal.sqlite"
    root = Path(__file__).parents[3]
    with subprocess.Popen([sys.executable, "-c", _TRIPPING_FOR_EVER, tmp_path], cwd=root) as child:
        try:
            wait_for(lambda: path.exists() and kinds(path).count("trip") > 100, 60)
            seen = entries(path)
        finally:
            child.kill()
    assert child.returncode == -signal.SIGKILL
    with JournalFile(path) as journal:
        after, rows = list(journal.entries()), list(journal.chunks())
        assert journal.damage == []
    assert after[: len(seen)] == seen
    assert [row.number for row in rows] == list(range(len(rows)))
    assert all(row.checksum == row.expected_checksum() for row in rows)
    assert max(entry.chunk for entry in after if entry.kind == "trip") < len(rows)

    Bench(tmp_path, blocking=False).journal.close()
    assert entries(path)[:-1] == after
    assert os.listdir(tmp_path) == ["journal.sqlite"]
