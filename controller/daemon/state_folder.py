"""A daemon's state folder: the lock on it, and the agent's ``Memory`` in it."""

import errno
import fcntl
import itertools
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from controller.messages import Memory
from grid_models.errors import InputError
from grid_models.files.whole_files import PRIVATE, write_files

FORMAT = 1
MEMORY_FILE = "memory.json"
_MAX_BYTES = 4 * 2**20
_RETRY_S = 2.0
_LOCK_WAIT_S = 1.0
# The disk's fault rather than the user's. The alarms of the journal and the memory report it, and protection runs.
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS)


class FolderBusyError(Exception):
    """Another daemon has the state folder."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. The kernel releases the lock however the process ends."""
    descriptor = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        if error.errno not in _DISK_FAULTS:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{folder}: cannot be the state folder: {cause}; name another with --state-dir") from None
    if descriptor is None:
        yield
        return
    try:
        give_up_t = time.monotonic() + _LOCK_WAIT_S  # A daemon that was just killed may not be gone yet.
        while not try_lock(descriptor):
            if time.monotonic() > give_up_t:
                raise FolderBusyError(f"{folder}: another daemon is using this state folder")
            time.sleep(0.02)
        yield
    finally:
        os.close(descriptor)


def try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # A file system without locks is no reason to go unprotected.
        pass
    return True


class _Version(msgspec.Struct):
    format: int


class _Stored(_Version):
    bus: str
    memory: Memory


class MemoryStore:
    """Holds the latest ``Memory``, and writes it from a thread of its own."""

    def __init__(self, folder: Path, bus: str) -> None:
        self.lost: str | None = None
        """Why the stored memory could not be used."""
        self.fault: str | None = None
        """Why the memory is not being stored, while that is so."""
        self._path, self._bus = folder / MEMORY_FILE, bus
        self._latest = self._written = self._encode(self._read())
        self._due = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="memory", daemon=True)
        self._thread.start()

    def recall(self) -> Memory:
        return msgspec.json.decode(self._latest, type=_Stored).memory

    def remember(self, memory: Memory) -> None:
        self._latest = self._encode(memory)
        self._due.set()

    def close(self, wait_s: float = 2.0) -> None:
        self._closing = True
        self._due.set()
        self._thread.join(wait_s)

    def _encode(self, memory: Memory) -> bytes:
        return msgspec.json.encode(_Stored(FORMAT, self._bus, memory))

    def _read(self) -> Memory:
        try:
            with self._path.open("rb") as file:
                data = file.read(_MAX_BYTES)
            version = msgspec.json.decode(data, type=_Version).format
            if version > FORMAT:
                return self._set_aside(f"has format {version}, and this gridshed reads format {FORMAT}")
            stored = msgspec.json.decode(data, type=_Stored)
        except FileNotFoundError:
            return Memory()
        except OSError as error:
            return self._set_aside(f"cannot be read ({error.strerror})")
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            return self._set_aside(f"is damaged ({error})")
        if stored.bus != self._bus:
            raise InputError(f"{self._path.parent}: is the state folder of bus {stored.bus!r}; each bus needs its own")
        return stored.memory

    def _set_aside(self, cause: str) -> Memory:
        names = (self._path.with_name(f"memory.unusable-{number}.json") for number in itertools.count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        try:
            self._path.rename(aside)
            cause += f", and is kept as {aside.name}"
        except OSError:
            pass
        self.lost = f"{self._path} {cause}. Check the mode and inhibits; loads shed earlier must be closed by hand."
        return Memory()

    def _run(self) -> None:
        while True:
            self._due.wait(_RETRY_S if self.fault else None)
            self._due.clear()
            closing, latest = self._closing, self._latest
            try:
                if latest != self._written:
                    write_files({self._path: latest + b"\n"}, modes={self._path: PRIVATE})
                self._written, self.fault = latest, None
            except InputError as error:
                self.fault = str(error)
            if closing:
                return
