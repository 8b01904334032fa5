"""Reading a table from an Excel workbook (.xlsx), as its sheet shows it."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils.cell import range_boundaries

from grid_models.errors import InputError
from grid_models.files.csv_table import HEADER_SEARCH_ROWS, MAX_COLUMNS, CsvTable

MAX_UNPACKED_BYTES = 32 * 2**20
MAX_SHEETS = 100
# Empty cells count, since a few bytes can place one cell at the far corner of a sheet.
MAX_CELLS = 5_000_000
_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})[\"']")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")


@dataclass(frozen=True, slots=True)
class Sheet(CsvTable):
    name: str = ""
    numeric: dict[tuple[int, int], float] = field(default_factory=dict)
    """By line and column, the cells that hold numbers rather than text."""

    def line(self, line: int) -> str:
        return f"{self.path}, sheet {self.name!r:.40}, row {line}"

    def stored_number(self, row: int, column: int) -> float | None:
        return self.numeric.get((self.lines[row], column))


def read_sheets(
    path: Path, data: bytes, is_header: Callable[[list[str]], bool], max_rows: int, only: str | None = None
) -> list[Sheet]:
    """The table of each visible sheet that has a row which ``is_header`` accepts, or of the sheet named ``only``."""
    try:
        # openpyxl warns of each feature that it could not write back.
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            book = _Book(path, data, archive)
            tables = (book.table(sheet, is_header, max_rows) for sheet in book.sheets(only))
            return [table for table in tables if table is not None]
    except InputError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in the library, with an error of any type.
        raise InputError(
            f"{path}: not a readable .xlsx workbook ({error!s:.100}); save it again as .xlsx or CSV"
        ) from None


class _Book:
    def __init__(self, path: Path, data: bytes, archive: zipfile.ZipFile) -> None:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB")
        self._path, self._data, self._archive = path, data, archive
        self._values = self._load(values=True)
        self._formulas: Any = None
        self._cells = 0

    def sheets(self, only: str | None) -> list[Any]:
        sheets = self._values.worksheets
        if len(sheets) > MAX_SHEETS:
            raise InputError(f"{self._path}: more than the limit of {MAX_SHEETS} sheets")
        if only is None:
            return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == only.strip().casefold()]
        if not named:
            names = ", ".join(repr(sheet.title) for sheet in sheets)
            raise InputError(f"{self._path}: --sheet {only!r}: the sheets are {names:.400}")
        return named

    def table(self, sheet: Any, is_header: Callable[[list[str]], bool], max_rows: int) -> Sheet | None:
        # The streaming reader, which alone keeps memory bounded, does not tell of merged cells.
        xml = self._archive.read(sheet._worksheet_path)
        merged_to = self._merged_down(xml)
        table, seen = None, 0
        carried: dict[int, tuple[int, Any, bool]] = {}
        for line, cells in self._filled_rows(sheet, bool(_FORMULA.search(xml))):
            carried = {column: held for column, held in carried.items() if held[0] >= line}
            carried |= {n: (merged_to[line, n], *cell) for n, cell in cells.items() if (line, n) in merged_to}
            shown = {column: held[1:] for column, held in carried.items()} | cells
            width = len(table.header) if table else max(shown) + 1
            self._count(width)
            texts = [_text(shown[column][0]) if column in shown else "" for column in range(width)]
            if table is None:
                seen += 1
                if is_header(texts):
                    table = Sheet(self._path, "", texts, [], [], name=sheet.title)
                    carried = {}
                elif seen == HEADER_SEARCH_ROWS:
                    break
            elif any(texts) and texts != table.header:
                if len(table.rows) == max_rows:
                    raise InputError(f"{self._path}: more than the limit of {max_rows} rows")
                table.rows.append(texts)
                table.lines.append(line)
                for column, (cell, uncalculated) in shown.items():
                    if flaw := _flaw(cell, uncalculated):
                        table.flaws[line, column] = flaw
                    elif type(cell.value) in (int, float):
                        table.numeric[line, column] = float(_text(cell))
        return table

    def _load(self, values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=values, keep_links=False)

    def _merged_down(self, xml: bytes) -> dict[tuple[int, int], int]:
        """The last row of each merged range, by its first cell. A board's name often spans all its feeders' rows."""
        ranges: list[Any] = [range_boundaries(found.decode()) for found in _MERGE.findall(xml)]
        return {(top, left - 1): bottom for left, top, _, bottom in ranges if bottom > top}

    def _filled_rows(self, sheet: Any, has_formulas: bool) -> Iterator[tuple[int, dict[int, tuple[Any, bool]]]]:
        """Each row's number and filled cells, with whether the cell is a formula that was saved without its result."""
        formulas: Iterator[Any] = iter(())
        if has_formulas:
            self._formulas = self._formulas or self._load(values=False)
            formulas = _rows(self._formulas[sheet.title])
        for line, row in enumerate(_rows(sheet), 1):
            self._count(len(row) + 1)
            calculated = {n for n, cell in enumerate(next(formulas, ())[:MAX_COLUMNS]) if cell.data_type == "f"}
            cells = {
                n: (cell, cell.value is None)
                for n, cell in enumerate(row[:MAX_COLUMNS])
                if _text(cell) or (n in calculated and cell.value is None and cell.data_type != "str")
            }
            if cells:
                yield line, cells

    def _count(self, cells: int) -> None:
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise InputError(f"{self._path}: more than the limit of {MAX_CELLS:,} cells, counting empty ones")


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    yield from sheet.iter_rows()


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if type(value) in (int, float):
        # A spreadsheet shows 15 digits at most, and a format of zeros makes 7 the feeder 007.
        padded = re.fullmatch("0+", cell.number_format or "") and value == int(value)
        return f"{int(value):0{len(cell.number_format)}}" if padded else f"{value:.15g}"
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), str(value)).strip()


def _flaw(cell: Any, uncalculated: bool) -> str | None:
    if uncalculated:
        return "its formula was saved without a result; open the workbook in a spreadsheet and save it"
    if cell.data_type == "e":
        return f"it shows the error {cell.value!s:.20}"
    if isinstance(cell.value, datetime.date | datetime.time | datetime.timedelta):
        return f"the spreadsheet has made a date or time of it, {cell.value}; format the cell as text and type it again"
    if cell.font and cell.font.strike:
        return "it is struck through; delete it, or take the line off"
    return None
