"""Reading a CSV file as spreadsheets and loggers really save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

from grid_models.errors import InputError
from grid_models.files.problems import Problems, report
from grid_models.files.text_file import decode, read_bytes

MAX_COLUMNS = 1000
_SEPARATORS = ",;\t|"
HEADER_SEARCH_ROWS = 100
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
# Spaces and apostrophes group digits in every locale that uses them, and never mark decimals.
_GROUPING = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_PLAIN = {mark: re.compile(rf"[+-]?(\d+(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?", re.ASCII) for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?", re.ASCII) for mark, group in (".,", ",.")
}
_MISSING = frozenset({"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"})


class NoHeaderError(InputError):
    """No row passed the test for a header, so another test may be tried."""


@dataclass(frozen=True, slots=True)
class CsvTable:
    """Cells are trimmed, empty rows are gone, and every row is as long as the header."""

    path: Path
    separator: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    """The line of the file on which each row ends."""
    flaws: dict[tuple[int, int], str] = field(default_factory=dict)
    """By line and column, why a workbook's cell cannot be taken at its word."""

    def with_rows(self, kept: list[int]) -> Self:
        return replace(self, rows=[self.rows[n] for n in kept], lines=[self.lines[n] for n in kept])

    def line(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def place(self, row: int, column: int) -> str:
        return f"{self.line(self.lines[row])}, column {self.header[column]!r:.60}"

    def stored_number(self, row: int, column: int) -> float | None:
        """A number that the file holds as one, so that it has no decimal mark to doubt. CSV holds only text."""
        return None

    def lacks_number(self, row: int, column: int, unit: str = "") -> bool:
        return _tidy_number(self.rows[row][column], unit).casefold() in _MISSING

    def numbers(
        self, column: int, decimal: str | None = None, unit: str = "", problems: Problems | None = None
    ) -> list[float | None]:
        """The column's values, None where a cell is empty or says so. A cell may end in ``unit``.

        Without ``decimal``, the decimal mark comes from the column, then from the rest of the table. Where nothing
        tells whether ``1,234`` is about one or about a thousand, that is an error.
        """
        values = [self.stored_number(row, column) for row in range(len(self.rows))]
        cells = [self._typed(row, column, unit) for row in range(len(self.rows))]
        mark = decimal or self._decimal_mark(cells, column, problems)
        for row, cell in enumerate(cells):
            if cell.casefold() in _MISSING:
                continue
            values[row] = _parse(cell, mark)
            if values[row] is None:
                hint = f" with the decimal mark {mark!r}" if _parse(cell, _other(mark)) is not None else ""
                cause = f"{self.rows[row][column]!r:.60} is not a number{hint}"
                report(problems, self.lines[row], f"{self.place(row, column)}: {cause}")
        return values

    def _typed(self, row: int, column: int, unit: str = "") -> str:
        return _tidy_number(self.rows[row][column], unit) if self.stored_number(row, column) is None else ""

    def _decimal_mark(self, cells: list[str], column: int, problems: Problems | None) -> str:
        mark = _telling_mark(iter(cells))
        doubtful = None if mark else next((row for row, cell in enumerate(cells) if _is_doubtful(cell)), None)
        if doubtful is None:
            return mark or "."
        mark = _telling_mark(self._typed(row, n) for row in range(len(self.rows)) for n in range(len(self.header)))
        # Spreadsheets separate with commas only where the decimal mark is a point.
        if mark is None and self.separator == "," and "." in cells[doubtful]:
            return "."
        if mark is None:
            report(
                problems,
                self.lines[doubtful],
                f"{self.place(doubtful, column)}: {cells[doubtful]!r} may have a decimal mark or a thousands "
                "separator; say which with --decimal point or --decimal comma",
            )
        return mark or "."


def heading_key(heading: str) -> str:
    """A heading without case, spaces or punctuation: ``Power (kW)`` and ``power_kw`` are the same."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", heading).casefold()))


def decimal_option(word: str | None) -> str | None:
    """The mark that ``--decimal`` names."""
    marks = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
    if word not in marks:
        raise InputError(f"--decimal {word}: give point or comma")
    return marks[word]


def read_table(
    path: Path, is_header: Callable[[list[str]], bool], wanted: str, limit_bytes: int, fallback: str | None = None
) -> CsvTable:
    """``parse_table`` applied to ``read_bytes``."""
    return parse_table(path, read_bytes(path, limit_bytes), is_header, wanted, fallback=fallback)


def parse_table(
    path: Path,
    data: bytes,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    encoding: str | None = None,
    fallback: str | None = None,
    max_rows: int | None = None,
    problems: Problems | None = None,
) -> CsvTable:
    """The table under the first row that ``is_header`` accepts; ``wanted`` describes that row in the error.

    ``encoding`` and ``fallback`` are as in ``text_file.decode``.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or an archive; save the sheet as CSV")
    try:
        text = decode(data, path, encoding, fallback)
    except InputError as error:
        raise InputError(f"{error}, or name its code page, such as --encoding cp1252") from None
    declared = _DECLARED.match(text)
    if declared:
        text = text[declared.end() - 1 :]
    found = [_find_header(text, separator, path, is_header) for separator in (declared[1] if declared else _SEPARATORS)]
    best = max(filter(None, found), key=lambda header: (header.filled, -header.line), default=None)
    if not declared and (best is None or best.filled == 1):
        spaced = _find_header(text, " ", path, is_header)
        # Headings have spaces in them too, so the row below must split into as many cells.
        if spaced and spaced.filled == spaced.filled_below > 1:
            best = spaced
    if best is None:
        raise NoHeaderError(f"{path}: no header row with {wanted} in the first {HEADER_SEARCH_ROWS} rows")
    header_line, separator, header = best.line, best.separator, best.cells
    while not header[-1]:
        header.pop()
    width = len(header)
    table = CsvTable(path, separator, header, [], [])
    for line, cells in _records(text, separator, path):
        if line <= header_line or cells[:width] == header:
            continue
        if len(cells) != width:
            if any(cells[width:]):
                cause = f"{len(cells)} cells under {width} headings; put quotes around any value that holds"
                report(problems, line, f"{path}, line {line}: {cause} {separator!r}")
                continue
            cells = cells[:width] + [""] * (width - len(cells))
        if len(table.rows) == max_rows:
            raise InputError(f"{path}: more than the limit of {max_rows} rows")
        table.rows.append(cells)
        table.lines.append(line)
    return table


class _Header(NamedTuple):
    separator: str
    line: int
    cells: list[str]
    filled: int
    filled_below: int


class _Unreadable(InputError):
    """The text is not CSV under this separator."""


def _find_header(text: str, separator: str, path: Path, is_header: Callable[[list[str]], bool]) -> _Header | None:
    records = _records(text, separator, path)
    # Quotes need not pair up under the wrong separator.
    with suppress(_Unreadable):
        for line, cells in islice(records, HEADER_SEARCH_ROWS):
            if is_header(cells):
                below: list[str] = []
                with suppress(_Unreadable):
                    _, below = next(records, (0, below))
                return _Header(separator, line, cells, sum(map(bool, cells)), sum(map(bool, below)))
    return None


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """With a space as the separator, a run of spaces counts as one."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    last_line = 0
    try:
        for record in reader:
            # An open quote would otherwise swallow the rest of the file as one cell.
            if reader.line_num > last_line + 1 and record[-1].endswith(text[-20:]) and text.count('"') % 2:
                raise csv.Error("a quote is never closed")
            last_line = reader.line_num
            if len(record) > MAX_COLUMNS and any(record[MAX_COLUMNS:]):
                raise InputError(f"{path}, line {last_line}: more than the limit of {MAX_COLUMNS} columns")
            cells = [cell.strip() for cell in record[:MAX_COLUMNS]]
            if any(cells):
                yield last_line, cells
    except csv.Error as error:
        raise _Unreadable(f"{path}, line {last_line + 1}: {error}") from None


def _tidy_number(cell: str, unit: str) -> str:
    if unit and cell.casefold().endswith(unit.casefold()):
        cell = cell[: -len(unit)].rstrip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    # A leading apostrophe is how a spreadsheet marks a number kept as text.
    return _GROUPING.sub("", cell.removeprefix("'"))


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _parse(cell: str, mark: str) -> float | None:
    if not _PLAIN[mark].fullmatch(cell):
        if not _GROUPED[mark].fullmatch(cell):
            return None
        cell = cell.replace(_other(mark), "")
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


def _is_doubtful(cell: str) -> bool:
    return not cell.isdigit() and len({_parse(cell, "."), _parse(cell, ",")} - {None}) == 2


def _telling_mark(cells: Iterator[str]) -> str | None:
    """The mark of the first cell that is a number under only one."""
    for cell in cells:
        marks = [mark for mark in ".," if _parse(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0]
    return None
