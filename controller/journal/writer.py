"""The bounded queue between the control path and the disk, and the thread that empties it."""

import sqlite3
import threading
import time
from collections import deque
from pathlib import Path

from controller.journal.store import Chunk, Item, Line, Setup, Store, UnusableFileError
from grid_models.site.journal_settings import JournalSettings

COMMIT_EVERY_S = 0.1
RETRY_S = 2.0
SLOW_S = 3.0
CLOSE_WAIT_S = 3.0
MAX_QUEUED_BYTES = 6 * 2**20
MAX_QUEUED_LINES = 2000
_BATCH = 200


class Writer:
    """Takes items without ever waiting, and commits them ten times a second; or, if ``blocking``, on ``flush``."""

    def __init__(self, path: Path, bus: str, limits: JournalSettings, blocking: bool) -> None:
        self.limits = limits
        self.now_ms = 0
        """UTC as the agent has it, which in a simulation is not this machine's."""
        self._bus = bus
        self._store = Store(path, durable=not blocking)
        self._setup: Setup | None = None
        self._lock = threading.Lock()  # Guards the queue and its counts, and is never held across the disk.
        self._writing = threading.Lock()
        self._queue: deque[Item] = deque()
        self._queued_bytes = self._queued_lines = self._lost_lines = self._lost_inputs = 0
        self._busy_since: float | None = None
        self._error: str | None = None
        self._prune_due = self._unsettled = False
        self._may_set_aside = True  # Once for each file that has worked, or a bad disk would fill with them.
        self._stop = threading.Event()
        self._thread = None if blocking else threading.Thread(target=self._run, name="journal", daemon=True)
        if self._thread:
            self._thread.start()

    @property
    def fault(self) -> str | None:
        since = self._busy_since
        if self._error is None and self._thread and since is not None and time.monotonic() - since > SLOW_S:
            return f"the disk has taken more than {SLOW_S:g} s to accept a write"
        return self._error

    def put(self, items: list[Item]) -> None:
        """Queue items for one commit. A full queue refuses the newest, since an event's start says the most."""
        with self._lock:
            for item in items:
                if self._thread and not self._fits(item):
                    self._lost_inputs += item.count if isinstance(item, Chunk) else 0
                    self._lost_lines += isinstance(item, Line)
                    continue
                self._count(item, 1)
                self._queue.append(item)

    def prune(self) -> None:
        self._prune_due = True
        if not self._thread:
            self.flush()

    def flush(self) -> None:
        """Write all that is queued. A failure leaves it queued, and sets ``fault``."""
        with self._writing:
            self._busy_since = time.monotonic()
            try:
                self._write()
                self._error = None
            except Exception as error:  # Whatever went wrong, protection goes on and the write is tried again.
                self._recover(error)
            finally:
                self._busy_since = None
                if not self._thread:
                    self._store.close()  # A simulation of 2,000 buses cannot hold a file open for each.

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join(CLOSE_WAIT_S)
        else:
            self._finish()

    def _run(self) -> None:
        while not self._stop.wait(RETRY_S if self._error else COMMIT_EVERY_S):
            if self._queue or self._prune_due or self._unsettled or self._error:
                self.flush()
        self._finish()

    def _finish(self) -> None:
        self.flush()
        if self._error:  # A damaged file has just been set aside, perhaps.
            self.flush()
        self._store.close(finished=True)

    def _fits(self, item: Item) -> bool:
        if isinstance(item, Chunk):
            return self._queued_bytes + item.size_bytes <= MAX_QUEUED_BYTES
        if isinstance(item, Line):
            # Estimates give way first, and trips last.
            share = 0.5 if item.kind == "estimate" else 1.5 if item.is_decision else 1
            return self._queued_lines < MAX_QUEUED_LINES * share
        return True

    def _count(self, item: Item, sign: int) -> None:
        if isinstance(item, Chunk):
            self._queued_bytes += sign * item.size_bytes
        elif isinstance(item, Line):
            self._queued_lines += sign

    def _write(self) -> None:
        if not self._queue and self._unsettled:
            self._store.settle()
            self._unsettled = False
        while self._queue:
            with self._lock:
                batch = list(self._queue)
            # A backlog goes in pieces, each ending before a chunk so that no record is parted from its inputs.
            end = next((n for n in range(_BATCH, len(batch)) if isinstance(batch[n], Chunk)), len(batch))
            self._commit(batch[:end])
            if self._thread and end == len(batch):
                break
        if self._prune_due:
            self._store.prune(self.limits, self.now_ms)
            self._prune_due = False

    def _commit(self, batch: list[Item]) -> None:
        self._setup = next((item for item in reversed(batch) if isinstance(item, Setup)), self._setup)
        self._store.write(batch, self._setup)
        with self._lock:
            for _ in batch:
                self._count(self._queue.popleft(), -1)
            lines, inputs = self._lost_lines, self._lost_inputs
            self._lost_lines = self._lost_inputs = 0
        if lines or inputs:
            self._note(f"The journal could not keep up, and lost {lines} records and {inputs} inputs.")
        self._unsettled = self._may_set_aside = True
        if self._store.size_bytes() > self.limits.max_mib * 2**20:
            self._prune_due = True

    def _recover(self, error: Exception) -> None:
        self._error = f"{self._store.path} cannot be written: {getattr(error, 'strerror', None) or error}"
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        # SQLITE_ERROR, from statements that never change, means that the tables are not ours any more.
        ruined = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
        if self._may_set_aside and (ruined or isinstance(error, UnusableFileError)):
            try:
                aside = self._store.set_aside()
            except OSError as refusal:
                self._error += f"; nor can it be moved aside: {refusal.strerror}"
            else:
                self._may_set_aside = False
                self._note(f"The journal was unusable ({error}). It is kept as {aside.name}, and a new one begins.")
        self._store.close()

    def _note(self, text: str) -> None:
        note = Line(self.now_ms, self._bus, "journal", text, {})
        with self._lock:
            self._count(note, 1)
            self._queue.append(note)
