import json
import os

import pytest

from controller.daemon.logs import open_log


def written(tmp_path, log_format, monkeypatch=None):
    with (tmp_path / "log").open("wb") as file:
        if monkeypatch:
            stream = os.fstat(file.fileno())
            monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
        log, sink = open_log(log_format, file.fileno())
        log.warning("trip", text="Opened \x1b[2Jpump\nforged", data={"kw": 2})
        log.error("alarm", text="Stuck.")
        sink.close(10)
    return (tmp_path / "log").read_text().splitlines()


def test_a_file_gets_json_and_an_inherited_journal_stream_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", "8:1")
    trip, alarm = map(json.loads, written(tmp_path, "auto"))
    assert (trip["event"], trip["level"], trip["data"], alarm["level"]) == ("trip", "warning", {"kw": 2}, "error")


@pytest.mark.parametrize("log_format", ["json", "console"])
def test_journald_gets_priorities(tmp_path, monkeypatch, log_format):
    assert [line[:3] for line in written(tmp_path, log_format, monkeypatch)] == ["<4>", "<3>"]


def test_a_readable_line_cannot_drive_the_terminal(tmp_path):
    trip, _ = written(tmp_path, "console")
    assert r"Opened \x1b[2Jpump\x0aforged" in trip


def test_a_pipe_that_nobody_reads_loses_lines_and_holds_nothing_up():
    reading, writing = os.pipe()
    log, sink = open_log("json", writing)
    for _ in range(4000):
        log.info("health", text="x" * 200)
    assert sink.dropped > 1000
    os.close(reading)
    sink.close(10)
    os.close(writing)
