"""Every release must open ``format-1.sqlite``, so never write it again: a new format gets a file of its own.

It is bus 1's journal of case 1, and names controller core 0, which no release has.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from controller.journal.history import event_detail

EVENT_MS = 1_767_225_602_922
_WITHOUT_THE_CORE = """
import sys
sys.modules["controller.agent"] = sys.modules["controller.core"] = None
from gridshed.cli import main
main(["events", sys.argv[1], "--json"])
"""


@pytest.fixture
def folder(tmp_path):
    shutil.copy(Path(__file__).with_name("format-1.sqlite"), tmp_path / "journal.sqlite")
    return tmp_path


def test_its_timeline_is_read_with_no_controller_core_at_all(folder):
    command = [sys.executable, "-c", _WITHOUT_THE_CORE, folder]
    shown = json.loads(subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, check=True).stdout)
    assert (len(shown["events"]), shown["problems"]) == (8, [])
    trip = shown["events"][3]
    assert (trip["utc"], trip["bus"], trip["kind"]) == ("2026-01-01T00:00:02.922Z", "1", "trip")
    assert trip["text"].startswith("Tripped 4.0 kW of grade 3")
    assert trip["data"]["loads"] == ["flexible-1", "flexible-2"]


def test_its_settings_and_readings_still_give_a_report(gridshed, folder):
    detail = event_detail(folder, EVENT_MS)
    assert (detail["tripped_kw"], detail["problems"]) == (6, [])
    assert 48.5 < min(hz for _, hz in detail["frequency_hz"]["1"]) < 49.3
    assert gridshed("report", folder).code == 0
    assert "6 kW was shed" in (folder / "report.html").read_text()


def test_replay_finds_it_intact_and_says_that_another_core_wrote_it(gridshed, folder):
    outcome = json.loads(gridshed("replay", folder, "--json").out)
    assert (outcome["first_difference"] or {}).get("aspect") not in ("checksum", "timeline")
    assert [note for note in outcome["buses"][0]["notes"] if "written by controller core 0" in note]
