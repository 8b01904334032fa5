"""Finding the program that the units run, and what their sandbox and their user cannot reach."""

import os
import stat
import sys
from importlib import metadata
from pathlib import Path

from grid_models.errors import InputError

# ProtectHome and PrivateTmp.
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def own_program() -> Path:
    """The ``gridshed`` command of the environment that this process runs in."""
    beside = Path(sys.executable).with_name("gridshed")
    listed = (Path(os.path.normpath(str(file.locate()))) for file in metadata.files("gridshed") or ())
    for program in (beside, *listed):
        if program.name == "gridshed" and program.is_file():
            return program
    raise InputError("cannot find this installation's `gridshed` command; name it with --program")


def program_problem(program: Path, is_own: bool) -> str | None:
    """Why a unit could not run it, as far as can be told from here."""
    if not program.is_file():
        return f"{program}: no such file"
    for path in (program, *([Path(sys.executable), Path(__file__)] if is_own else [])):
        cause = hidden_from_units(path)
        if not cause and any(not part.stat().st_mode & stat.S_IROTH for part in (path.resolve(), path.parent)):
            cause = "the units' user may not read it"
        if cause:
            return f"{path}: {cause}"
    return None


def hidden_from_units(path: Path) -> str | None:
    for folder in _HIDDEN:
        if path.is_relative_to(folder) or path.resolve().is_relative_to(folder):
            return f"it lies under {folder}, which the units cannot see"
    return None
