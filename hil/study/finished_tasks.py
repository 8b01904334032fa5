"""A study's finished tasks, one JSON line each, so that it can go on where it stopped."""

import fcntl
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from grid_models.errors import InputError
from grid_models.files.whole_files import naming_failure
from hil.bench.scenario import Scenario
from hil.study.outcomes import Result
from hil.study.work import Subject, Task

FORMAT = 1
RESULTS_FILE = "results.jsonl"
MAX_BYTES = 512 * 2**20


class _Trip(msgspec.Struct):
    source: str
    cause: str


class _Run(msgspec.Struct):
    nadir_hz: float
    final_hz: float
    peak_hz: float
    shed_kw: float
    vital_shed_kw: float
    shed_by_grade_kw: list[float]
    first_trip_ms: float | None
    safety_shed: bool
    blackout: bool
    tripped_sources: tuple[_Trip, ...] = ()
    about_to_trip: tuple[str, ...] = ()
    trip_time_used: float = 0.0


class _Limit(msgspec.Struct):
    limit_kw: float | None


class Store:
    def __init__(self, file: BinaryIO, path: Path, release: str) -> None:
        self.results: dict[str, Result] = {}
        """By ``Task.key``. Each names the ``release`` that gave it."""
        self.damaged = 0
        """Lines that could not be read. Their tasks are done again."""
        self._file, self._path, self._release = file, path, release

    @property
    def earlier_releases(self) -> list[str]:
        return sorted({result["release"] for result in self.results.values()} - {self._release})

    def add(self, task: Task, result: Result) -> None:
        """An error is not written, so that the next start tries the task again."""
        self.results[task.key] = result = result | {"release": self._release}
        if "error" not in result:
            self._append({"task": json.loads(task.key), "result": result})

    def _append(self, entry: dict[str, Any]) -> None:
        self._write(json.dumps(entry).encode() + b"\n")

    def _write(self, data: bytes) -> None:
        """All of it or none: half a heading would make the next start refuse the file."""
        with naming_failure(self._path):
            size = self._file.seek(0, os.SEEK_END)
            try:
                while data:
                    data = data[self._file.write(data) :]
            except OSError:
                self._file.truncate(size)
                raise

    def _load(self, subject: Subject) -> None:
        heading = {"gridshed_study": FORMAT, "site": subject.document["name"], "release": subject.release}
        heading["digest"] = subject.digest
        if os.fstat(self._file.fileno()).st_size > MAX_BYTES:
            raise InputError(f"{self._path}: larger than the limit of {MAX_BYTES // 2**20} MiB; give another --out")
        self._file.seek(0)
        data = self._file.read()
        if not data:
            self._append(heading)
            return
        first, *lines = data.splitlines()
        begun_by = self._check(first, heading, subject)
        for line in filter(bytes.strip, lines):
            try:
                entry = msgspec.json.decode(line)
                task, result = entry["task"], entry["result"]
                if not isinstance(result.get("impossible"), str):
                    msgspec.convert(result, _Limit if task["kind"] == "limit" else _Run)
                # Built afresh, so that a task stored before a scenario gained a flag is still the same task.
                key = Task(task.pop("kind"), Scenario(**task)).key
                self.results[key] = result | {"release": str(result.get("release", begun_by))}
            except (
                msgspec.MsgspecError,
                InputError,
                KeyError,
                TypeError,
                AttributeError,
                RecursionError,
                UnicodeError,
            ):
                self.damaged += 1
        if not data.endswith(b"\n"):
            self._write(b"\n")

    def _check(self, line: bytes, heading: dict[str, Any], subject: Subject) -> str:
        """Gives the release that began the file."""
        try:
            found = json.loads(line)
            version = found["gridshed_study"]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{self._path}, line 1: this is not a study's results file; give another --out") from None
        if version != FORMAT:
            cause = f"is of format {version!r:.20}, and this gridshed reads format {FORMAT}"
        elif found.get("site") != heading["site"]:
            cause = f"holds results of site {found.get('site')!r:.120}"
        elif not _numbers(found.get("release")) or _numbers(found["release"]) > _numbers(heading["release"]):
            cause = f"holds results of {found.get('release')!r:.60}, and this is {heading['release']!r}"
        elif found.get("digest") != (
            subject.digest_without_devices if _numbers(found["release"])[0] == 1 else subject.digest
        ):
            cause = "holds results of this site with other settings or another model"
        else:
            return str(found["release"])
        raise InputError(f"{self._path} {cause}; give another --out, or delete the file to start afresh")


def _numbers(release: object) -> list[int]:
    """The core's version and then gridshed's, by which releases are in order."""
    numbers = [int(number) for number in re.findall(r"-?\d{1,9}", str(release))]
    return numbers[-1:] + numbers[:-1]


@contextmanager
def open_store(folder: Path, subject: Subject) -> Iterator[Store]:
    path = folder / RESULTS_FILE
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b", buffering=0)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another study is running in this folder") from None
        store = Store(file, path, subject.release)
        store._load(subject)
        yield store
