"""Reading and writing the site key's file."""

import os
from pathlib import Path

from comms.keys import KeyRing, dump_keys, parse_keys
from grid_models.errors import InputError
from grid_models.files.text_file import read_text
from grid_models.files.whole_files import PRIVATE, write_files

_MAX_BYTES = 2**20


def read_keys(path: Path) -> KeyRing:
    try:
        # Keys are ASCII, so the code page of a comment does not matter.
        return parse_keys(read_text(path, _MAX_BYTES, fallback="latin-1"))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def write_keys(path: Path, ring: KeyRing, replace: bool = False) -> None:
    """Write the file with mode 600. An existing one is refused unless ``replace`` is set."""
    if not replace and os.path.lexists(path):
        raise InputError(f"{path}: already exists; `gridshed key add` begins to replace a key in use")
    write_files({path: dump_keys(ring)}, replace=replace, modes={path: PRIVATE})
