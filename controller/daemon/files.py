"""Writing a private file so that a crash or a power cut leaves the old content or the new, never a part."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path


def create_private(path: Path, text: str) -> None:
    """Write a new file with mode 600; raises FileExistsError rather than overwrite."""
    _fill(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), path, text)
    _sync(path.parent)


def replace_private(path: Path, text: str) -> None:
    """Swap the content in one step, with mode 600."""
    path = path.resolve()
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    _fill(descriptor, Path(name), text)
    try:
        # The daemon's user must still be able to read a file that root has replaced.
        with suppress(FileNotFoundError, PermissionError):
            before = path.stat()
            os.chown(name, before.st_uid, before.st_gid)
        os.replace(name, path)
    except OSError:
        os.unlink(name)
        raise
    _sync(path.parent)


def _fill(descriptor: int, path: Path, text: str) -> None:
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
    except OSError:
        path.unlink()
        raise


def _sync(folder: Path) -> None:
    with suppress(OSError):  # Some file systems cannot sync a folder; the file itself is already written.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
