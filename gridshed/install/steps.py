"""The four things that an installation does to a PC. Each says what it is, and can be done again harmlessly."""

import os
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from grid_models.errors import InputError


@dataclass(frozen=True, slots=True)
class Write:
    path: Path
    content: bytes = field(repr=False)
    mode: int = 0o644
    keep_previous: bool = False

    def __str__(self) -> str:
        if self.keep_previous and self.path.exists():
            return f"replace {self.path}, keeping {self.path.name}.previous"
        return f"write {self.path}"

    def is_due(self) -> bool:
        try:
            return self.path.read_bytes() != self.content
        except OSError:
            return True

    def do(self) -> None:
        _make_folder(self.path.parent)
        if self.keep_previous and self.path.exists():
            self._put(self.path.with_name(f"{self.path.name}.previous"), self.path.read_bytes())
        self._put(self.path, self.content)

    def _put(self, path: Path, content: bytes) -> None:
        """In one step, since a daemon may be starting, and durably, since a substation PC may lose its supply."""
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".gridshed-")
        try:
            with open(descriptor, "wb") as file:
                file.write(content)
                file.flush()
                with suppress(FileNotFoundError, PermissionError):
                    before = self.path.stat()
                    os.fchown(descriptor, before.st_uid, before.st_gid)
                os.fchmod(descriptor, self.mode)
                os.fsync(descriptor)
            os.replace(name, path)
        except OSError:
            os.unlink(name)
            raise


@dataclass(frozen=True, slots=True)
class Link:
    path: Path
    target: Path

    def __str__(self) -> str:
        return f"link {self.path}"

    def is_due(self) -> bool:
        return not self.path.is_symlink()

    def do(self) -> None:
        _make_folder(self.path.parent)
        self.path.symlink_to(self.target)


@dataclass(frozen=True, slots=True)
class Delete:
    path: Path

    def __str__(self) -> str:
        return f"delete {self.path}"

    def is_due(self) -> bool:
        return os.path.lexists(self.path)

    def do(self) -> None:
        self.path.unlink()
        if self.path.parent.name.startswith("gridshed"):
            with suppress(OSError):  # It stays while it holds anything else, such as the user's own drop-in.
                self.path.parent.rmdir()


@dataclass(frozen=True, slots=True)
class Run:
    command: tuple[str, ...]

    def __str__(self) -> str:
        return f"run {shlex.join(self.command)}"

    def is_due(self) -> bool:
        return True

    def do(self) -> None:
        if not shutil.which(self.command[0]):
            raise InputError(f"{self.command[0]} is not on this PC's PATH")
        done = subprocess.run(self.command, capture_output=True, text=True, errors="replace", check=False)
        if done.returncode:
            raise InputError(f"`{shlex.join(self.command)}` failed: {done.stderr.strip() or done.returncode}")


Step = Write | Link | Delete | Run


def _make_folder(folder: Path) -> None:
    """With parents, and open to the daemon's user whatever root's umask is."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        folder.chmod(0o755)
