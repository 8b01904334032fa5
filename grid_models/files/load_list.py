"""A CSV list of loads, for a new site or an imported one."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from grid_models.files.csv_table import CsvTable, heading_key, read_table
from grid_models.site.equipment import MAX_GRADES, MAX_KW, MAX_LOADS_PER_BUS
from grid_models.site.schema import MAX_LOADS

MAX_BYTES = 8 * 2**20
HEADINGS = {
    "name": ("name", "load", "load name"),
    "bus": ("bus", "bus name"),
    "grade": ("grade", "priority"),
    "kw": ("kw", "power kw", "rated kw", "load kw", "rating kw", "rated power kw", "p kw"),
    "count": ("count", "quantity", "qty"),
    "power_factor": ("power factor", "pf"),
    "metered": ("metered",),
    "never_shed": ("never shed",),
}
_YES = frozenset({"yes", "y", "true", "1", "x", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero"})
_NO = frozenset({"no", "n", "false", "0", "nein", "falsch", "non", "faux", "falso"})
_UNITS = frozenset({"", "kw", "pu"})
_TOTALS = frozenset({"total", "totals", "grandtotal", "sum", "summe", "gesamt"})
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
) -> list[ListedLoad]:
    """``required`` are keys of ``HEADINGS`` that every row must fill. Columns with other headings are ignored."""
    required = tuple(dict.fromkeys(("name", *required)))

    def is_header(cells: list[str]) -> bool:
        keys = set(map(heading_key, cells))
        return sum(any(heading_key(name) in keys for name in names) for names in HEADINGS.values()) >= 2

    wanted = f"the columns {', '.join(required)}" if len(required) > 1 else "a name column and one to set"
    table = read_table(path, is_header, wanted, MAX_BYTES, encoding, max_rows=MAX_LOADS)
    found = {key: table.find(*names) for key, names in HEADINGS.items()}
    for key in required:
        if found[key] is None:
            raise InputError(f"{path}: there is no {key!r} column among {', '.join(table.header)!r:.200}")
    columns = {key: column for key, column in found.items() if column is not None}
    _drop_units_and_total(table, columns)
    if not table.rows:
        raise InputError(f"{path}: there are no loads under the header")
    values = {key: _column(table, key, column, decimal) for key, column in columns.items()}
    loads: dict[tuple[str | None, str], ListedLoad] = {}
    for row, line in enumerate(table.lines):
        cells = {key: column[row] for key, column in values.items() if column[row] is not None}
        for key in required:
            if key not in cells:
                raise InputError(f"{table.place(row, columns[key])}: a value is required")
        load = ListedLoad(f"{path}, line {line}", cells.pop("name"), cells.pop("bus", None), cells)
        first = loads.setdefault((load.bus, load.name), load)
        if first is not load:
            raise InputError(f"{load.place}: load {load.name!r:.60} is already listed ({first.place})")
    return list(loads.values())


def _drop_units_and_total(table: CsvTable, columns: dict[str, int]) -> None:
    """Spreadsheets often have a row of units under the header, and a row of sums at the end."""
    rows = table.rows
    if rows and all(heading_key(rows[0][column]) in _UNITS for column in columns.values()):
        del rows[0], table.lines[0]
    # A load has both a name and a bus, so a row with only one of them cannot be a load that is called "total".
    if rows and "bus" in columns and heading_key(rows[-1][columns["name"]] + rows[-1][columns["bus"]]) in _TOTALS:
        del rows[-1], table.lines[-1]


def _column(table: CsvTable, key: str, column: int, decimal: str | None) -> list[Any]:
    cells = [row[column] for row in table.rows]
    if key in ("name", "bus"):
        return [" ".join(unicodedata.normalize("NFC", cell).split()) or None for cell in cells]
    if key not in _LIMITS:
        for row, cell in enumerate(cells):
            if cell and cell.casefold() not in _YES | _NO:
                raise InputError(f"{table.place(row, column)}: {cell!r:.60} is neither yes nor no")
        return [cell.casefold() in _YES if cell else None for cell in cells]
    numbers = table.numbers(column, decimal, "kW" if key == "kw" else "")
    whole = key in ("grade", "count")
    for row, number in enumerate(numbers):
        if number is not None and (not 0 < number <= _LIMITS[key] or (whole and not number.is_integer())):
            kind = "a whole number from 1 to" if whole else "above 0 and at most"
            raise InputError(f"{table.place(row, column)}: {cells[row]!r:.60} is not {kind} {_LIMITS[key]}")
    return [int(number) if whole and number else number for number in numbers]
