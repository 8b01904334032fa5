"""The journal's SQLite file, as its writer uses it."""

import contextlib
import json
import sqlite3
import time
import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path

from controller.journal.format import (
    APPLICATION_ID,
    DECISIONS,
    FORMAT,
    SCHEMA,
    ChunkRow,
    pack_steps,
    storable,
)
from controller.messages import Record
from grid_models.site.journal_settings import JournalSettings

_PRUNED_TO = 0.85


class UnusableFileError(Exception):
    """The file in the journal's place is not one that this release may add to."""


@dataclass(slots=True)
class Setup:
    """The bus, the core's version and the site, as compressed JSON."""

    digest: str
    document: bytes
    utc_ms: int


@dataclass(slots=True)
class Chunk:
    """Encoded steps, laid end to end, and the agent's state before the first where it was taken."""

    t: float
    utc_offset_s: float
    setup: Setup
    state: bytes | None = None
    steps: bytearray = field(default_factory=bytearray)
    count: int = 0
    recording: int = 0
    number: int = 0

    @property
    def size_bytes(self) -> int:
        return len(self.steps) + len(self.state or b"")


@dataclass(slots=True)
class Line:
    """A record, with the chunk that holds its cause where one is kept."""

    utc_ms: int
    bus: str
    kind: str
    text: str
    data: dict[str, object]
    recording: int | None = None
    chunk: int | None = None

    @classmethod
    def of(cls, record: Record, utc_ms: int, bus: str) -> "Line":
        return cls(utc_ms, bus, record.kind, record.text, record.data)

    @property
    def is_decision(self) -> bool:
        return self.kind in DECISIONS


Item = Setup | Chunk | Line


class Store:
    """One thread's handle on the file. ``durable`` flushes each commit to the disk and lets others read meanwhile."""

    def __init__(self, path: Path, durable: bool) -> None:
        self.path = path
        self._durable = durable
        self._db: sqlite3.Connection | None = None
        self._inode = 0
        self._chain = (0, "")  # The newest committed chunk's recording and checksum.

    def write(self, items: Sequence[Item], setup: Setup | None) -> None:
        """Commit all of the items, or none. ``setup`` is the one in force, which a new file must be given."""
        db = self._open()
        chain = self._chain
        with db:
            db.execute("BEGIN IMMEDIATE")
            setups = [item.setup for item in items if isinstance(item, Chunk)] + ([setup] if setup else [])
            for used in {used.digest: used for used in setups}.values():
                db.execute("INSERT OR IGNORE INTO setups VALUES (NULL, ?, ?, ?)", _setup_row(used))
            for item in items:
                if isinstance(item, Setup):
                    db.execute("INSERT OR REPLACE INTO setups VALUES (NULL, ?, ?, ?)", _setup_row(item))
                elif isinstance(item, Line):
                    db.execute("INSERT INTO records VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", _record_row(item))
                else:
                    row = _chunk_row(item, chain[1] if chain[0] == item.recording else "")
                    db.execute("INSERT INTO chunks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", astuple(row))
                    chain = (row.recording, row.checksum)
        self._chain = chain

    def settle(self) -> None:
        """Move the write-ahead log into the main file, so that a copy of that file alone is complete."""
        if self._db:
            self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def size_bytes(self) -> int:
        used = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        return used * self._number("PRAGMA page_size")

    def prune(self, limits: JournalSettings, now_ms: int) -> None:
        """Delete what is too old, then the oldest inputs until the file fits. The timeline outlasts its inputs."""
        db = self._open()
        oldest_ms = now_ms - round(limits.keep_days * 86_400_000)
        limit_bytes = limits.max_mib * 2**20
        with db:
            db.execute("BEGIN IMMEDIATE")
            changes = db.total_changes
            db.execute("DELETE FROM records WHERE utc_ms < ?", (oldest_ms,))
            self._delete_chunks("utc_ms < ?", oldest_ms)
            if self.size_bytes() > limit_bytes:
                self._shrink(limit_bytes)
            if db.total_changes == changes:
                return
            db.execute(
                "DELETE FROM setups WHERE id < (SELECT max(id) FROM setups)"
                " AND digest NOT IN (SELECT setup FROM chunks)"
            )
        db.executescript("PRAGMA incremental_vacuum")
        self.settle()

    def set_aside(self) -> Path:
        """Rename the file, with its write-ahead log, so that a new one can start."""
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        aside = self.path.with_name(f"journal-{stamp}.sqlite")
        while aside.exists():
            aside = aside.with_stem(aside.stem + "a")
        for suffix in ("-wal", "-shm", "-journal"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{aside}{suffix}")
        self.path.rename(aside)
        self.close()
        return aside

    def close(self, finished: bool = False) -> None:
        """A ``finished`` journal leaves write-ahead mode, and so becomes one file that opens from any medium."""
        db, self._db = self._db, None
        if db:
            with contextlib.suppress(sqlite3.Error), contextlib.closing(db):
                if finished:
                    db.execute("PRAGMA busy_timeout = 200")
                    db.execute("PRAGMA journal_mode = DELETE").fetchall()

    def _open(self) -> sqlite3.Connection:
        # Writes to a file that someone has deleted or moved would succeed, and be seen by nobody.
        if self._db and not (self.path.exists() and self.path.stat().st_ino == self._inode):
            self.close()
        if self._db:
            return self._db
        self.path.parent.mkdir(parents=True, exist_ok=True)
        db = self._db = sqlite3.connect(self.path, timeout=2, isolation_level=None, check_same_thread=False)
        self._inode = self.path.stat().st_ino
        tables = self._number("SELECT count(*) FROM sqlite_master")
        if tables and self._number("PRAGMA application_id") != APPLICATION_ID:
            raise UnusableFileError("it is another program's database")
        if tables and (version := self._number("PRAGMA user_version")) != FORMAT:
            raise UnusableFileError(f"it has format {version}, and this gridshed writes format {FORMAT}")
        db.execute(f"PRAGMA synchronous = {'FULL' if self._durable else 'OFF'}")
        db.execute("PRAGMA cache_size = -512")
        if not tables:
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        if self._durable:
            db.executescript("PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 1048576")
            db.execute("PRAGMA wal_autocheckpoint = 250")
        if not tables:
            db.executescript(SCHEMA)
        return db

    def _number(self, query: str, *values: float) -> int:
        db = self._db or self._open()
        return int(db.execute(query, values).fetchone()[0] or 0)

    def _shrink(self, limit_bytes: float) -> None:
        db = self._open()
        last_record = self._number(
            "SELECT max(id) FROM (SELECT id, sum(length(text) + length(data) + 60) OVER (ORDER BY id DESC) AS newer"
            " FROM records) WHERE newer > ?",
            limit_bytes / 4,
        )
        db.execute("DELETE FROM records WHERE id <= ?", (last_record,))
        while self.size_bytes() > limit_bytes * _PRUNED_TO and (count := self._number("SELECT count(*) FROM chunks")):
            self._delete_chunks("id <= ?", self._number("SELECT min(id) FROM chunks") + count // 20)

    def _delete_chunks(self, condition: str, value: int) -> None:
        db = self._open()
        ends = db.execute(f"SELECT recording, max(number) FROM chunks WHERE {condition} GROUP BY recording", (value,))
        for recording, last in ends.fetchall():
            # What remains of a recording must begin with a state to resume from.
            first_kept = self._number(
                "SELECT min(number) FROM chunks WHERE recording = ? AND number > ? AND state NOT NULL", recording, last
            )
            gone = (recording, first_kept or 2**62)
            db.execute("DELETE FROM chunks WHERE recording = ? AND number < ?", gone)
            db.execute("DELETE FROM records WHERE recording = ? AND chunk < ? AND kind = 'estimate'", gone)
            db.execute("UPDATE records SET recording = NULL, chunk = NULL WHERE recording = ? AND chunk < ?", gone)


def _setup_row(setup: Setup) -> tuple[object, ...]:
    return setup.digest, setup.utc_ms, setup.document


def _record_row(line: Line) -> tuple[object, ...]:
    data = json.dumps(line.data, separators=(",", ":"), default=str, skipkeys=True)
    return line.utc_ms, line.bus, line.kind, storable(line.text), data, line.recording, line.chunk


def _chunk_row(chunk: Chunk, previous: str) -> ChunkRow:
    row = ChunkRow(
        recording=chunk.recording,
        number=chunk.number,
        utc_ms=round((chunk.t + chunk.utc_offset_s) * 1000),
        utc_offset_s=float(chunk.utc_offset_s) + 0.0,  # SQLite reads -0.0 back as 0.0.
        setup=chunk.setup.digest,
        previous=previous,
        checksum="",
        state=None if chunk.state is None else zlib.compress(chunk.state, 1),
        steps=pack_steps(chunk.count, chunk.steps),
    )
    row.checksum = row.expected_checksum()
    return row
