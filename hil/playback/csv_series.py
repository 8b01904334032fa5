"""CSV files that hold several series, one row for each meter and time."""

import re
import shlex

import numpy as np

from grid_models.errors import InputError
from grid_models.files.csv_table import CsvTable
from hil.playback import headings
from hil.playback.channels import Values
from hil.playback.columns import listed, named_column

_LABEL = re.compile(
    r"id(code)?|name|tag|series|station|substation|site|location|device|meter|sensor|pmu|fdr|unit|bus|node|feeder"
    r"|channel|source|area|region|zone|country|phase|serial"
)
_CONDITION = frozenset({"status", "quality", "flag", "flags", "state", "alarm", "event"})
_NUMBER = re.compile(r"[\d\s.,:/+eE-]*")
_MAX_SERIES = 2000


def one_series(table: CsvTable, wanted: tuple[str, ...], notes: list[str]) -> CsvTable:
    """The rows that have every COLUMN=VALUE."""
    for each in wanted:
        heading, equals, value = (part.strip() for part in each.partition("="))
        if not equals:
            raise InputError(f"--series {each}: give a column and its value, such as meter=north")
        column = named_column(table.path, table.header, heading, "--series")
        labels = [row[column] for row in table.rows]
        kept = [n for n, label in enumerate(labels) if label == value]
        kept = kept or [n for n, label in enumerate(labels) if label.casefold() == value.casefold()]
        if not kept:
            raise InputError(f"{table.path}: --series {each}: that column holds {listed(list(dict.fromkeys(labels)))}")
        notes.append(f"Only the rows with {each!r:.80} are read: {len(kept):,} of {len(labels):,}.")
        table = table.with_rows(kept)
    return table


def refuse_several(table: CsvTable, t_s: Values, used: set[int]) -> None:
    """Played as one, two meters' readings would hide each other's dips, or make some up."""
    for column, heading in enumerate(table.header):
        words = headings.words(heading)
        if column in used or not _CONDITION.isdisjoint(words):
            continue
        named = any(map(_LABEL.fullmatch, words))
        if not named and _NUMBER.fullmatch(table.rows[len(t_s) // 2][column]):
            continue
        codes: dict[str, int] = {}
        series = np.array([codes.setdefault(row[column], len(codes)) for row in table.rows])
        if not 1 < len(codes) <= min(_MAX_SERIES, len(t_s) / 2):
            continue
        turns = np.count_nonzero(np.diff(series[np.argsort(t_s, kind="stable")]))
        # A remark changes now and then. Series that cover the same time take turns.
        if turns >= len(codes) and (turns >= len(t_s) / 3 or (named and turns >= 2 * len(codes))):
            example = shlex.quote(f"{heading}={next(iter(codes))}"[:120])
            raise InputError(
                f"{table.path}: column {heading!r:.60} tells several series apart: {listed(list(codes))}; "
                f"choose one, as with --series {example if example.isprintable() else 'COLUMN=VALUE'}"
            )
