"""Numbers that a script keeps in other files, written into the script itself."""

import re
import struct

from grid_models.plant.script.redirects import Line, Reader, find
from grid_models.plant.script.syntax import Parameter, expand, split

FILE_PROPERTIES = frozenset({"csvfile", "pqcsvfile", "sngfile", "dblfile"})
_COLUMNS = {
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "spectrum": ("harmonic", "%mag", "angle"),
    "loadshape": ("mult",),
}
_SEPARATOR = re.compile(r"\s*,\s*|\s+")
_IDLE = str.maketrans("", "", '"\0')
_CELL = re.compile(r"[\w.+-]+")


def inline_array(parameter: Parameter, line: Line, reader: Reader) -> Parameter:
    """``mult=(file=a.csv, column=2, header=yes)`` as ``mult=[...]``."""
    source, *settings = split(parameter.value) or [Parameter("", "")]
    form = expand(source.name, ("file", "sngfile", "dblfile"))
    if form is None:
        raise ValueError(f"{parameter!s:.80} is neither a value nor a file of values")
    given = {expand(setting.name, ("column", "header")): setting.value.lower() for setting in settings}
    rows = _rows(form, source.value, 1, line, reader)[given.get("header", "").startswith(("y", "t")) :]
    return _array(parameter.name, rows, int(given.get("column", 1)) - 1, source.value)


def inline_file(kind: str, parameter: Parameter, timed: bool, line: Line, reader: Reader) -> list[Parameter]:
    """``csvfile=a.csv`` and its like, as one array per column. A ``timed`` shape has its hours in the first."""
    names = ("hour",) * timed + _COLUMNS[kind] + ("qmult",) * (parameter.name == "pqcsvfile")
    rows = _rows(parameter.name, parameter.value, len(names), line, reader)
    return [_array(name, rows, column, parameter.value) for column, name in enumerate(names)]


def _rows(form: str, name: str, width: int, line: Line, reader: Reader) -> list[list[str]]:
    path = find(name, line.folder)
    if path is None:
        raise ValueError(f"there is no file {name!r:.200} in {line.folder}")
    if form not in ("sngfile", "dblfile"):
        return [_SEPARATOR.split(row.strip()) for row in reader.text(path).translate(_IDLE).split("\n") if row.strip()]
    try:
        rows = struct.iter_unpack(f"<{width}{'f' if form == 'sngfile' else 'd'}", reader.data(path))
    except struct.error:
        raise ValueError(f"{name} does not hold whole rows of binary numbers") from None
    return [list(map(repr, row)) for row in rows]


def _array(name: str, rows: list[list[str]], column: int, file: str) -> Parameter:
    for number, row in enumerate(rows, 1):
        if not 0 <= column < len(row) or not _CELL.fullmatch(row[column]):
            raise ValueError(f"row {number} of {file} has no plain value in column {column + 1}")
    return Parameter(name, " ".join(row[column] for row in rows), "[")
