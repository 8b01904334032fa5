"""A study's results as CSV files and as text."""

import csv
import io
from collections.abc import Iterator
from statistics import fmean
from typing import Any

from gridshed.terminal.plain_text import printable, spreadsheet_text
from gridshed.terminal.verdict_text import simulate_flags
from hil.study.outcomes import UNJUDGED, recovered_hz
from hil.study.search import Study
from hil.study.sweep import Conditions, Variant

_TABLES_SHOWN = 6


def csv_bytes(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(rows[0])
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    # The byte-order mark is how a spreadsheet knows that the file is UTF-8.
    return text.getvalue().encode("utf-8" if _is_ascii(rows) else "utf-8-sig")


def by_grade(row: dict[str, Any], grades: int) -> dict[str, Any]:
    """A run's row with a column for each grade."""
    shed_kw = row["shed_by_grade_kw"] or [None] * grades
    rest = {name: value for name, value in row.items() if name != "shed_by_grade_kw"}
    return rest | {f"shed_grade_{grade}_kw": kw for grade, kw in enumerate(shed_kw, 1)}


def _is_ascii(rows: list[dict[str, Any]]) -> bool:
    return all(str(value).isascii() for row in rows for value in row.values())


def _cell(value: object) -> object:
    if isinstance(value, list):
        value = " ".join(item if isinstance(item, str) else f"{item:.10g}" for item in value)
    if isinstance(value, bool):
        return "true" if value else "false"
    return spreadsheet_text(value) if isinstance(value, str) else value


def by_conditions(study: Study) -> dict[Conditions, list[Variant]]:
    groups: dict[Conditions, list[Variant]] = {}
    for variant in study.sweep.variants:
        groups.setdefault(variant.conditions, []).append(variant)
    return groups


def account(study: Study) -> Iterator[str]:
    """The lines that the terminal shows."""
    groups, seeds = by_conditions(study), len(study.sweep.seeds)
    for conditions, variants in groups.items() if len(groups) <= _TABLES_SHOWN else ():
        title = "Load shed, kW" + (f", mean of {seeds} seeds" if seeds > 1 else "")
        yield printable(title + (f", with {conditions.label}" if conditions.label else ""))
        rows = [["Deficit", "Limit", *(variant.method for variant in variants)]]
        for kw in study.sweep.deficits_kw:
            limit_kw = study.limit_kw(variants[0], kw)
            shed = [_shed(study, variant, kw) for variant in variants]
            rows.append([f"{kw:g}", "-" if limit_kw is None else _kw(limit_kw), *shed])
        yield from _aligned(rows, left=0)
        yield "  The limit holds the safety threshold, and relieves no overload."
        yield ""
    site = study.site
    where = "every deficit tried below" if study.sweep.resolution_kw else "the sweep's deficits below"
    yield f"Largest deficit survived, at the worst timing and at {where}"
    recovery = f"at {recovered_hz(site):g} Hz or above by the end" if study.judge.recovery else "recovery not judged"
    band = f"{site.protection.unsafe_hz:g} to {site.unsafe_high_hz:g} Hz"
    yield f"({band}, no source tripped, no vital load shed, {recovery})"
    findings = {variant: study.finding(variant) for variant in study.sweep.variants}
    yield from _aligned([[variant.label, _survival(found)] for variant, found in findings.items()], left=2)
    for variant, bracket in study.brackets.items() if len(findings) <= _TABLES_SHOWN else ():
        # The table above shows only the sweep's own runs, which may all have been survived.
        if (failure := bracket.next_verdict) and failure.outcome not in UNJUDGED:
            yield printable(f"  {variant.label} at {bracket.next_kw:g} kW: {failure.why}")
            yield printable(f"    simulate {simulate_flags(failure.scenario)}")
    compared = [[v.label, _comparison(found)] for v, found in findings.items() if v.strategy != "staged"]
    if compared:
        yield ""
        yield "Load shed in all, over the deficits that are survived"
        yield from _aligned(compared, left=2)


def _kw(kw: float) -> str:
    return f"{round(kw, 1):.10g}"


def _shed(study: Study, variant: Variant, deficit_kw: float) -> str:
    outcome = study.worst(variant, deficit_kw)
    if outcome in UNJUDGED:
        return outcome
    shed = _kw(fmean(study.figures(variant, deficit_kw, "shed_kw")))
    return shed if outcome == "survived" else f"({outcome}) {shed}"


def _survival(found: dict[str, Any]) -> str:
    largest_kw, next_kw, outcome = (found[key] for key in ("largest_deficit_kw", "next_deficit_kw", "next_outcome"))
    if next_kw is None:
        return "none was tried" if largest_kw is None else f"at least {largest_kw:g} kW, the largest tried"
    if outcome == "impossible":
        return f"{largest_kw:g} kW; the scenario cannot lose {next_kw:g} kW"
    return f"{'none' if largest_kw is None else f'{largest_kw:g} kW'}; at {next_kw:g} kW: {outcome}"


def _comparison(found: dict[str, Any]) -> str:
    deficits_kw, staged_kw = found["compared_deficits_kw"], found["staged_shed_kw"]
    if not deficits_kw:
        return "nothing to compare"
    staged = "" if staged_kw is None else f"; staged relays {_kw(staged_kw)} kW"
    over = f"{deficits_kw[0]:g}" + (f" to {deficits_kw[-1]:g}" if len(deficits_kw) > 1 else "")
    which = f"{len(deficits_kw)} deficit{'s' * (len(deficits_kw) > 1)} of {over} kW"
    return f"{_kw(found['shed_kw'])} kW{staged}; limit {_kw(found['limit_kw'])} kW ({which})"


def _aligned(rows: list[list[str]], left: int) -> Iterator[str]:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [(cell.ljust if n < left else cell.rjust)(widths[n]) for n, cell in enumerate(row)]
        yield ("  " + "   ".join(cells)).rstrip()
