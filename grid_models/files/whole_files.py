"""Writing files whole or not at all, so that a full disk loses nothing and leaves nothing in the way of a retry."""

import os
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from grid_models.errors import InputError

PRIVATE = 0o600


def write_files(
    contents: Mapping[Path, str | bytes], *, replace: bool = True, modes: Mapping[Path, int] | None = None
) -> None:
    """Write every file, text as UTF-8, and make the folders that they need; or raise InputError and leave no trace.

    All are written and synced under other names before the first takes its place, so a reader, a crash or a failure
    finds the old content or the new, never a part. A file that is replaced keeps its owner and, unless ``modes``
    gives one, its mode. Without ``replace``, a file that exists is refused.
    """
    with ExitStack() as undo:
        drafts = []
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            with naming_failure(path):
                _make_folder(path.parent, undo)
                if replace and path.exists() and not path.is_file():
                    path.write_bytes(data)  # A pipe or a device must not be renamed over.
                    continue
                target = Path(os.path.realpath(path)) if replace else path
                drafts.append((path, target, _draft(target, data, (modes or {}).get(path), undo)))
        # New names go first: only they can need more room, and only they can be taken back.
        for path, target, draft in sorted(drafts, key=lambda each: os.path.lexists(each[1])):
            with naming_failure(path):
                if not replace or not os.path.lexists(target):
                    target.touch(PRIVATE, exist_ok=replace)
                    undo.callback(_remove, target)
                draft.replace(target)
        undo.pop_all()
    for folder in {target.parent for _, target, _ in drafts}:
        _sync(folder)


@contextmanager
def naming_failure(path: Path) -> Iterator[None]:
    """Turns the system's refusal to write ``path`` into an InputError."""
    try:
        yield
    except FileExistsError:
        raise InputError(f"{path}: already exists, and is left as it is") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _make_folder(folder: Path, undo: ExitStack) -> None:
    for each in (*reversed(folder.parents), folder):
        if each.is_dir():
            continue
        if os.path.lexists(each):
            raise OSError(0, f"{each} is not a folder")
        each.mkdir(exist_ok=True)
        undo.callback(_remove, each)


def _draft(target: Path, data: bytes, mode: int | None, undo: ExitStack) -> Path:
    before = target.stat() if target.exists() else None
    if mode is None and before:
        mode = stat.S_IMODE(before.st_mode)
    draft = target.with_name(f".gridshed-{secrets.token_hex(8)}")
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666 if mode is None else PRIVATE)
    undo.callback(_remove, draft)
    with open(descriptor, "wb") as file:
        file.write(data)
        file.flush()
        # A daemon's user must still be able to read what root has replaced. A USB stick has no owners or modes.
        if before:
            with suppress(OSError):
                os.fchown(descriptor, before.st_uid, before.st_gid)
        if mode is not None:
            with suppress(OSError):
                os.fchmod(descriptor, mode)
        os.fsync(descriptor)
    return draft


def _remove(path: Path) -> None:
    with suppress(OSError):
        (path.rmdir if path.is_dir() else path.unlink)()


def _sync(folder: Path) -> None:
    with suppress(OSError):  # Some file systems cannot sync a folder; the files themselves are already written.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
