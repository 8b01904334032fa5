"""A list of loads, as CSV or a workbook, for a new site or an imported one."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from grid_models.files.csv_table import HEADER_SEARCH_ROWS, CsvTable, NoHeaderError, heading_key, parse_table
from grid_models.files.load_headings import HEADINGS, UNITS_KW, Layout, headed_keys, layout
from grid_models.files.problems import Problems
from grid_models.files.text_file import read_bytes
from grid_models.site.equipment import MAX_GRADES, MAX_KW, MAX_LOADS_PER_BUS
from grid_models.site.schema import MAX_LOADS

MAX_BYTES = 8 * 2**20
_MAX_NAME = 120
_YES = frozenset({"yes", "y", "true", "1", "x", "✓", "✔", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero"})
_NO = frozenset({"no", "n", "false", "0", "nein", "falsch", "non", "faux", "falso"})
_UNIT_CELLS = frozenset({"", "pu", *UNITS_KW})
_TOTAL = re.compile(r"(sub|grand)?[ -]?(totals?|sum|summe|gesamt)\b.*|.*\b(sub)?totals?:?", re.IGNORECASE)
_SPARE = re.compile(r"(spare|space|reserve)( ways?)?[ \d]*", re.IGNORECASE)
_NUMBERED_GRADE = re.compile(r"(?:p|priority|prio|grade|tier|level) ?(\d+)|(\d+) ?[-–:(=] ?[^\W\d]\D*", re.IGNORECASE)
# Words such as "essential" are not here: it is the top grade in one scheme and the second in another.
_GRADE_WORDS = {"high": "1", "medium": "2", "low": "3"}
_LIMITS = {"grade": MAX_GRADES, "count": MAX_LOADS_PER_BUS, "kw": MAX_KW, "power_factor": 1}


@dataclass(frozen=True, slots=True)
class ListedLoad:
    """One row. ``settings`` holds the cells that were filled, under the keys of a site file's load."""

    place: str
    """File and line, for errors."""
    name: str
    bus: str | None
    settings: dict[str, Any]


def read_load_list(
    path: Path,
    required: tuple[str, ...] = ("name", "bus", "grade", "kw"),
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    sheet: str | None = None,
    check: Callable[[ListedLoad], None] = lambda load: None,
    notes: list[str] | None = None,
) -> list[ListedLoad]:
    """``required`` are keys of ``HEADINGS`` that every row must fill. Columns with other headings are ignored.

    One InputError lists every problem, among them those that ``check`` raises for a load. ``notes`` is told of the
    rows that are left out. Power is read only where it is required.
    """
    required = tuple(dict.fromkeys(("name", *required)))
    problems = Problems()
    table = _table(path, required, encoding, sheet, problems)
    found = _layout(table, required, problems)
    columns = found.columns
    _drop_totals_and_spares(table, columns, [] if notes is None else notes)
    if "kw" not in required:
        columns.pop("kw", None)
    values = {key: _column(table, key, found, decimal, problems) for key in columns}
    loads: dict[tuple[str | None, str], ListedLoad] = {}
    for row, line in enumerate(table.lines):
        cells = {key: column[row] for key, column in values.items() if column[row] is not None}
        for key in (*required, *(["power_factor"] if found.unit == "kva" else [])):
            if key in columns and key not in cells and _is_blank(table, row, key, found):
                problems.add(line, f"{table.place(row, columns[key])}: a value is required")
        if found.unit == "kva" and "kw" in cells:
            cells["kw"] = round(cells["kw"] * cells.get("power_factor", 1), 9)
        if any(key in required and key not in cells for key in ("name", "bus")):
            continue
        load = ListedLoad(table.line(line), cells.pop("name"), cells.pop("bus", None), cells)
        try:
            first = loads.setdefault((load.bus, load.name), load)
            if first is not load:
                raise InputError(f"{load.place}: load {load.name!r:.60} is already listed ({first.place})")
            check(load)
        except InputError as error:
            problems.add(line, str(error))
    problems.refuse()
    if not loads:
        raise InputError(f"{path}: there are no loads under the header")
    return list(loads.values())


def _table(
    path: Path, required: tuple[str, ...], encoding: str | None, sheet: str | None, problems: Problems
) -> CsvTable:
    """A schedule's title block has words such as Switchboard and Rating too, so the fullest header is sought first."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an .xls workbook, or has a password; save it as plain .xlsx or as CSV")
    is_workbook = data.startswith(b"PK\x03\x04")
    if sheet is not None and not is_workbook:
        raise InputError(f"{path}: --sheet is for a workbook, and this is not one")
    wanted = f"the columns {', '.join(required)}" if len(required) > 1 else "a name column and one to set"
    for lacking in range(len(required) + 1):

        def is_header(cells: list[str], lacking: int = lacking) -> bool:
            keys = headed_keys(cells)
            return len(keys) >= 2 and len(set(required) - keys) <= lacking

        with suppress(NoHeaderError):
            if is_workbook:
                return _sheet(path, data, is_header, sheet)
            return parse_table(path, data, is_header, wanted, encoding, max_rows=MAX_LOADS, problems=problems)
    raise InputError(f"{path}: no header row with {wanted} in the first {HEADER_SEARCH_ROWS} rows")


def _sheet(path: Path, data: bytes, is_header: Callable[[list[str]], bool], name: str | None) -> CsvTable:
    from grid_models.files.workbook import read_sheets  # Here, since openpyxl is slow to load.

    tables = read_sheets(path, data, is_header, MAX_LOADS, name)
    tables = [table for table in tables if table.rows] or tables[:1]
    if not tables:
        raise NoHeaderError
    if len(tables) > 1:
        names = ", ".join(repr(table.name) for table in tables)
        raise InputError(f"{path}: any of the sheets {names:.400} could be the list; choose with --sheet")
    return tables[0]


def _layout(table: CsvTable, required: tuple[str, ...], problems: Problems) -> Layout:
    """A row of units under the header becomes part of it."""
    found = layout(table.header)
    if table.rows and all(heading_key(table.rows[0][n]) in _UNIT_CELLS for n in found.columns.values()):
        for n, unit in enumerate(map(heading_key, table.rows[0])):
            if unit in UNITS_KW and unit not in heading_key(table.header[n]):
                table.header[n] += f" ({table.rows[0][n].strip('[]()')})"
        if not any(line == table.lines[0] for line, _ in table.flaws):
            del table.rows[0], table.lines[0]
        found = layout(table.header)
    if "kw" not in required:
        # The caller has the power from elsewhere, so a doubt about it must not refuse the list.
        found.doubts.pop("kw", None)
        found.unit = "kw"
    for doubt in found.doubts.values():
        problems.add(0, f"{table.path}: {doubt}")
    for key in required:
        if key not in found.columns and key not in found.doubts:
            others = ", ".join(repr(name) for name in HEADINGS[key][1:4])
            among = f"{', '.join(table.header)!r:.200}"
            problems.add(0, f"{table.path}: there is no {key!r} column among {among}; it may also be headed {others}")
    if found.unit == "kva" and "power_factor" not in found.columns:
        problems.add(0, f"{table.path}: the power is in kVA; add a column of power factors, or one of kW")
    return found


def _drop_totals_and_spares(table: CsvTable, columns: dict[str, int], notes: list[str]) -> None:
    """A row that has all that a load needs is a load, whatever it is called."""
    kept = []
    for row, line in zip(table.rows, table.lines, strict=True):
        name, bus, grade, kw = (row[columns[key]] if key in columns else None for key in ("name", "bus", "grade", "kw"))
        label = name or bus or next(filter(None, row), "")
        total = "" in (name, bus, grade) and _TOTAL.fullmatch(label[:200])
        if total or (kw in ("", "0", "-") and _SPARE.fullmatch(name or "")):
            notes.append(f"{table.line(line)} is left out as {'a total' if total else 'a spare way'}.")
        else:
            kept.append((row, line))
    table.rows[:], table.lines[:] = [row for row, _ in kept], [line for _, line in kept]


def _column(table: CsvTable, key: str, found: Layout, decimal: str | None, problems: Problems) -> list[Any]:
    """None for a cell that is empty or has a problem."""
    column = found.columns[key]

    def refuse(row: int, cause: str) -> None:
        problems.add(table.lines[row], f"{table.place(row, column)}: {cause}")

    for row, line in enumerate(table.lines):
        if flaw := table.flaws.get((line, column)):
            refuse(row, flaw)
            table.rows[row][column] = ""
        elif key == "grade":
            table.rows[row][column] = _grade(table.rows[row][column])
    cells = [row[column] for row in table.rows]
    values: list[Any]
    if key in ("name", "bus"):
        values = [" ".join(unicodedata.normalize("NFC", cell).split()) or None for cell in cells]
        wrong = [bool(text) and not (len(text) <= _MAX_NAME and text.isprintable()) for text in values]
        cause = f"is not 1 to {_MAX_NAME} printable characters"
    elif key in _LIMITS:
        unit, whole = found.unit_of(key), key in ("grade", "count")
        numbers = table.numbers(column, decimal, unit, problems)
        values = [number and round(number * UNITS_KW.get(unit, 1), 9) for number in numbers]
        wrong = [n is not None and (not 0 < n <= _LIMITS[key] or (whole and n != int(n))) for n in values]
        values = [int(number) if whole and number else number for number in values]
        cause = f"is not {'a whole number from 1 to' if whole else 'above 0 and at most'} {_LIMITS[key]}"
    else:
        values = [cell.casefold() in _YES if cell else None for cell in cells]
        wrong = [bool(cell) and cell.casefold() not in _YES | _NO for cell in cells]
        cause = "is neither yes nor no"
    for row in (row for row, is_wrong in enumerate(wrong) if is_wrong):
        refuse(row, f"{cells[row]!r:.60} {cause}")
        values[row] = None
    return values


def _is_blank(table: CsvTable, row: int, key: str, found: Layout) -> bool:
    """As against holding something wrong, which has been reported."""
    column = found.columns[key]
    return (table.lines[row], column) not in table.flaws and table.lacks_number(row, column, found.unit_of(key))


def _grade(cell: str) -> str:
    numbered = _NUMBERED_GRADE.fullmatch(cell)
    return (numbered[1] or numbered[2]) if numbered else _GRADE_WORDS.get(cell.casefold(), cell)
