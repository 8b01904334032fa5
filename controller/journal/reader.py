"""Reading journals: without writing, while a daemon writes, and as far as a damaged file goes."""

import contextlib
import json
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from controller.journal import format as fmt
from grid_models.errors import InputError
from grid_models.site.schema import Site
from grid_models.site.site_file import build_site

BUSES_FOLDER = "buses"
_PAGE_ROWS = 200
_MAX_PROBES = 700
_LAST_UTC_MS = 253_402_300_000_000  # The year 9999.
_CHUNK_COLUMNS = "recording, number, utc_ms, utc_offset_s, setup, previous, checksum, state, steps"
_CHUNK_TYPES = (int, int, int, float, str, str, str, (bytes, type(None)), bytes)
_RECORD_COLUMNS = "utc_ms, bus, kind, text, data, recording, chunk"
_RECORD_TYPES = (int, str, str, str, str, (int, type(None)), (int, type(None)))

Span = tuple[int, int] | None


@dataclass(frozen=True, slots=True)
class Entry:
    """One line of a bus's sequence of events. ``recording`` and ``chunk`` say where its inputs are, if kept."""

    id: int
    utc_ms: int
    bus: str
    kind: str
    text: str
    data: dict[str, Any]
    recording: int | None = None
    chunk: int | None = None

    def document(self) -> dict[str, Any]:
        """As ``events --json`` gives it."""
        head = {"utc": utc_text(self.utc_ms), "utc_ms": self.utc_ms}
        return head | {"bus": self.bus, "kind": self.kind, "text": self.text, "data": self.data}


@dataclass(frozen=True)
class StoredSetup:
    """What a daemon was started with."""

    bus: str
    core_version: int
    document: dict[str, Any]
    origin: Path

    @cached_property
    def site(self) -> Site:
        return build_site(self.document, f"{self.origin}: the recorded settings")


class DamagedJournalError(InputError):
    """Nothing at all can be read from this file."""


def utc_text(utc_ms: float) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=min(max(round(utc_ms), 0), _LAST_UTC_MS))
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_data(text: str) -> Any:
    """A record's JSON, with None for any number that no measurement could be and arithmetic could not take."""
    return json.loads(text, parse_constant=lambda _: None, parse_float=_sane_float, parse_int=_sane_int)


def _sane_float(text: str) -> float | None:
    return value if abs(value := float(text)) < 1e18 else None


def _sane_int(text: str) -> int | None:
    return int(text) if len(text) <= 18 else None


def find_journals(run: Path, required: bool = True) -> list[Path]:
    """The journals of a run's folder, a folder of state folders, one bus's folder, or the file itself."""
    try:
        if run.is_file():
            return [run]
        if not run.is_dir():
            raise InputError(f"{run}: no such folder or file")
        next(run.iterdir(), None)  # glob() is silent about a folder that may not be read.
        for pattern in ("", f"{BUSES_FOLDER}/*/", "*/"):
            if found := [path for path in run.glob(pattern + fmt.FILE_NAME) if path.is_file()]:
                return sorted(found, key=lambda path: (len(path.parent.name), path))
    except OSError as error:
        raise InputError(f"{error.filename or run}: cannot be read: {error.strerror}") from None
    if required:
        raise InputError(f"{run}: there is no {fmt.FILE_NAME} in it, or in its buses' folders")
    return []


class JournalFile:
    """One journal. What cannot be read is skipped, and described in ``damage``."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damage: list[str] = []
        self._resources = contextlib.ExitStack()
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    def entries(self, after_id: int = 0, estimates: bool = True, between_ms: Span = None) -> Iterator[Entry]:
        """The records, in the order in which they were written."""
        condition = _within(between_ms) + ("" if estimates else " AND kind != 'estimate'")
        for row in self._rows("records", _RECORD_COLUMNS, _RECORD_TYPES, after_id, condition):
            number, utc_ms, bus, kind, text, stored, recording, chunk = row
            try:
                data = parse_data(stored)
            except (ValueError, RecursionError):
                data = None
            if not isinstance(data, dict):
                self.note_damage("the data of some records cannot be read")
                data = {}
            yield Entry(number, utc_ms, bus, kind, text, data, recording, chunk)

    def chunks(self, between_ms: Span = None) -> Iterator[fmt.ChunkRow]:
        """The recorded inputs, in the order in which they were written."""
        for row in self._rows("chunks", _CHUNK_COLUMNS, _CHUNK_TYPES, 0, _within(between_ms)):
            yield fmt.ChunkRow(*row[1:])

    def setups(self) -> dict[str, StoredSetup]:
        """By digest, the latest last. One that no longer matches its digest is left out."""
        found = {}
        for _, digest, blob in self._rows("setups", "digest, document", (str, bytes), 0, "1"):
            try:
                text = fmt.inflate(blob)
                if fmt.digest(text) != digest:
                    raise ValueError
                stored = json.loads(text)
                found[digest] = StoredSetup(stored["bus"], stored["core_version"], dict(stored["site"]), self.path)
            except (ValueError, KeyError, TypeError, RecursionError):
                self.note_damage("the recorded settings have been changed or damaged")
        return found

    def note_damage(self, what: str) -> None:
        if what not in self.damage:
            self.damage.append(what)

    def _open(self) -> None:
        try:
            try:
                self._connect(self.path, "ro")
            except sqlite3.OperationalError:
                # A write-ahead log or an interrupted commit needs a folder that can be written.
                self._connect(self._copy(), "rw")
            application, version = self._one("PRAGMA application_id"), self._one("PRAGMA user_version")
            self._empty = not self._one("SELECT count(*) FROM sqlite_master") and not application
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from None
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise DamagedJournalError(f"{self.path}: not a journal, or damaged beyond reading ({error})") from None
        if self._empty:
            self.note_damage("the file is empty")
        elif application != fmt.APPLICATION_ID:
            raise DamagedJournalError(f"{self.path}: not a gridshed journal")
        elif version > fmt.FORMAT:
            raise InputError(
                f"{self.path}: format {version} is newer than this gridshed, which reads format {fmt.FORMAT}"
            )

    def _connect(self, path: Path, mode: str) -> None:
        self._db = sqlite3.connect(f"{path.resolve().as_uri()}?mode={mode}", uri=True, isolation_level=None)
        self._resources.callback(self._db.close)
        self._db.text_factory = lambda data: data.decode(errors="replace")
        self._db.execute("PRAGMA trusted_schema = OFF")
        try:
            self._one("SELECT count(*) FROM sqlite_master")
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError:
            # Despite its name, this is what lets SQLite read a file that is shorter than its header says.
            self._db.execute("PRAGMA writable_schema = ON")
            self.note_damage("the file is cut short, or its first page is damaged")

    def _copy(self) -> Path:
        copy = Path(self._resources.enter_context(tempfile.TemporaryDirectory(prefix="gridshed-"))) / fmt.FILE_NAME
        shutil.copyfile(self.path, copy)
        for suffix in ("-wal", "-journal"):
            with contextlib.suppress(FileNotFoundError):
                shutil.copyfile(f"{self.path}{suffix}", f"{copy}{suffix}")
        return copy

    def _one(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0] or 0)

    def _rows(self, table: str, columns: str, types: tuple[Any, ...], after: int, condition: str) -> Iterator[Any]:
        """Short queries, so that a slow reader never holds up the writer; row by row where a page is damaged."""
        query = f"SELECT id, {columns} FROM {table} WHERE id > ? AND {condition} ORDER BY id LIMIT ?"
        limit, failures = _PAGE_ROWS, 0
        while not self._empty and failures < _MAX_PROBES:
            try:
                rows = self._db.execute(query, (after, limit)).fetchall()
            except (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError) as error:
                self.note_damage(f"some of its {table} cannot be read ({error})")
                if isinstance(error, sqlite3.OperationalError):
                    return
                # Ever longer strides, since what is lost may be the whole rest of the file.
                after, limit, failures = after + (int(1.02**failures) if limit == 1 else 0), 1, failures + 1
                continue
            if not rows or not isinstance(rows[-1][0], int) or rows[-1][0] <= after:
                return
            after, failures = rows[-1][0], 0
            for row in rows:
                if all(map(isinstance, row[1:], types)):
                    yield row
                else:
                    self.note_damage(f"some of its {table} hold values of the wrong type")


def _within(span: Span) -> str:
    return f"utc_ms BETWEEN {span[0]:d} AND {span[1]:d}" if span else "1"


def open_each(run: Path, problems: list[str]) -> Iterator[JournalFile]:
    """Each readable journal in turn. Damage is added to ``problems``, unless it leaves nothing to read at all."""
    paths = find_journals(run)
    ruined = []
    for path in paths:
        try:
            journal = JournalFile(path)
        except DamagedJournalError as error:
            ruined.append(str(error))
            continue
        with journal:
            yield journal
        problems.extend(f"{path}: {what}" for what in journal.damage)
    if len(ruined) == len(paths):
        raise InputError(ruined[0])
    problems.extend(ruined)


def read_timeline(run: Path, problems: list[str], estimates: bool = False) -> list[Entry]:
    """All buses' records in order of time."""
    entries = [entry for journal in open_each(run, problems) for entry in journal.entries(estimates=estimates)]
    return sorted(entries, key=lambda entry: entry.utc_ms)
