"""The folder that a run leaves: ``site.toml``, ``summary.json``, ``trace.csv`` and ``buses/NAME/journal.sqlite``."""

import dataclasses
import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from controller.core.operate.alarms import LATCHED
from controller.journal.reader import BUSES_FOLDER, find_journals, read_timeline
from grid_models.errors import InputError
from grid_models.files.text_file import read_text
from grid_models.files.whole_files import naming_failure, write_files
from grid_models.site.schema import Site
from grid_models.site.site_file import dump_site
from hil.bench.scenario import Scenario

FORMAT = 1
SITE_FILE = "site.toml"
SUMMARY_FILE = "summary.json"
TRACE_FILE = "trace.csv"
REPORT_FILE = "report.html"
COMTRADE_STEM = "record"
WORK_FOLDER = "work"
"""For whatever else a run makes, such as logs and compared runs. The next run into the folder deletes it."""

_MARK = ".gridshed-run"
_OWN_FILES = (SITE_FILE, SUMMARY_FILE, TRACE_FILE, REPORT_FILE, f"{COMTRADE_STEM}.cfg", f"{COMTRADE_STEM}.dat")
_MAX_SUMMARY_BYTES = 16 * 2**20


def prepare_run(path: Path, site: Site) -> Path:
    """Make the folder and write the site into it. Of what is there, only an earlier run's own files are replaced."""
    try:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; a run needs a folder")
        path.mkdir(parents=True, exist_ok=True)
        if not (path / _MARK).is_file() and any(path.iterdir()):
            raise InputError(f"{path}: is not empty and holds no earlier run; name a new or empty folder")
        (path / _MARK).touch()  # Before all else, so that whatever a failure leaves is known as a run's.
        for name in (*_OWN_FILES, BUSES_FOLDER, WORK_FOLDER):
            old = path / name
            if old.is_dir() and not old.is_symlink():
                shutil.rmtree(old)
            else:
                old.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be written: {error.strerror}") from None
    mark = "A run of gridshed. The next run into this folder replaces it.\n"
    write_files({path / _MARK: mark, path / SITE_FILE: dump_site(site)})
    return path


def bus_folder(run: Path, bus_name: str) -> Path:
    """That bus's state folder, made if need be."""
    folder = run / BUSES_FOLDER / bus_name
    with naming_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def write_summary(run: Path, summary: dict[str, Any], scenario: Scenario) -> None:
    document = summary | {"format": FORMAT, "scenario": dataclasses.asdict(scenario)}
    write_files({run / SUMMARY_FILE: json.dumps(document, indent=2, default=str) + "\n"})


def read_summary(run: Path) -> dict[str, Any] | None:
    """None where there is none, as in a daemon's state folder."""
    path = run / SUMMARY_FILE
    if not path.is_file():
        return None
    try:
        summary = json.loads(read_text(path, _MAX_SUMMARY_BYTES), parse_constant=lambda _: None)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError(f"{path}: not the summary of a gridshed run")
    if summary["format"] > FORMAT:
        raise InputError(f"{path}: format {summary['format']} is newer than this gridshed, which reads format {FORMAT}")
    return summary


def controller_summary(run: Path) -> dict[str, Any]:
    """What only the controllers know: whether a safety or backup rule tripped, and each alarm that was raised."""
    entries = read_timeline(run, []) if find_journals(run, required=False) else []
    return summarise_records((entry.bus, entry.kind, entry.text, entry.data) for entry in entries)


def tells_of_the_event(alarm: dict[str, Any]) -> bool:
    """Whether this is one of the alarms that every bus raises in an event. They are no faults, and would bury those."""
    return str(alarm.get("alarm")) in LATCHED


def summarise_records(records: Iterable[tuple[str, str, str, dict[str, Any]]]) -> dict[str, Any]:
    """``controller_summary`` of records given as bus, kind, text and data."""
    safety_shed = False
    alarms: dict[tuple[str, Any], str] = {}
    for bus, kind, text, data in records:
        safety_shed |= kind == "trip" and data.get("rule") in ("safety", "backup")
        if kind == "alarm" and not tells_of_the_event(data):
            alarms.setdefault((bus, data.get("alarm")), text)
    return {
        "safety_shed": safety_shed,
        "alarms": [{"bus": bus, "alarm": alarm, "text": text} for (bus, alarm), text in alarms.items()],
    }
