"""``gridshed events``: the buses' records as one timeline."""

import contextlib
import csv
import json
import math
import re
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, get_args

import typer

from controller.journal.history import Event, choose_event, find_events
from controller.journal.reader import Entry, JournalFile, find_journals, open_each, utc_text
from controller.messages import RecordKind
from grid_models.errors import InputError
from gridshed.terminal.options import Json, RunArgument, print_json
from gridshed.terminal.plain_text import printable, spreadsheet_text

KINDS = (*get_args(RecordKind), "journal")
FOLLOW_EVERY_S = 0.25
_AGO_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_TIME_HELP = "UTC, such as 2025-04-28T12:33:18; or an age, such as 90s, 15m, 2h or 7d."


@dataclass(frozen=True)
class _Filter:
    buses: list[str]
    kinds: list[str]
    since_ms: float
    until_ms: float

    def __call__(self, entry: Entry) -> bool:
        return (
            (entry.kind in self.kinds if self.kinds else entry.kind != "estimate")
            and (not self.buses or entry.bus in self.buses)
            and self.since_ms <= entry.utc_ms <= self.until_ms
        )


def main(
    run: RunArgument,
    bus: Annotated[list[str] | None, typer.Option("--bus", metavar="NAME", help="Only this bus. Repeatable.")] = None,
    kind: Annotated[
        list[str] | None, typer.Option("--kind", metavar="KIND", help=f"Only {', '.join(KINDS)}. Repeatable.")
    ] = None,
    since: Annotated[str | None, typer.Option("--since", metavar="TIME", help=_TIME_HELP)] = None,
    until: Annotated[str | None, typer.Option("--until", metavar="TIME", help="As --since.")] = None,
    event: Annotated[int | None, typer.Option("--event", metavar="N", help="Only around this event of --list.")] = None,
    listing: Annotated[bool, typer.Option("--list", help="One numbered line for each event.")] = False,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on showing new records until Ctrl-C.")] = False,
    as_json: Json = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_lines: Annotated[bool, typer.Option("--json-lines", help="Print a JSON object for each record.")] = False,
) -> None:
    """Show what the buses recorded, merged in order of time. Estimates are shown only with --kind estimate."""
    if as_json + as_csv + as_lines > 1:
        raise InputError("give only one of --json, --csv and --json-lines")
    if follow and as_json:
        raise InputError("--json prints one object, so it cannot follow; use --json-lines")
    if listing and (follow or as_csv or as_lines or kind):
        raise InputError("--list goes with neither --follow, --csv, --json-lines nor --kind")
    wanted = _Filter(
        _split(bus), _split(kind), _utc_ms("--since", since, -math.inf), _utc_ms("--until", until, math.inf)
    )
    for name in wanted.kinds:
        if name not in KINDS:
            raise InputError(f"--kind {name}: the kinds are {', '.join(KINDS)}")
    problems: list[str] = []
    estimates = "estimate" in wanted.kinds
    tail = _Tail(run, estimates)
    timeline = tail.first(problems)
    for name in wanted.buses:
        if name not in tail.buses and not follow:
            raise InputError(f"{run}: there is no journal of bus {name!r}")
    if event is not None and (chosen := choose_event(run, find_events(timeline), event)):
        start_ms, end_ms = chosen.window_ms
        wanted = _Filter(wanted.buses, wanted.kinds, max(start_ms, wanted.since_ms), min(end_ms, wanted.until_ms))
    for problem in problems:
        print(f"gridshed: warning: {printable(problem)}", file=sys.stderr)

    if listing:
        _list([found for found in find_events(timeline) if any(map(wanted, found.entries))], as_json, problems)
    elif as_json:
        print_json({"events": [entry.document() for entry in filter(wanted, timeline)], "problems": problems})
    else:
        show = _Csv() if as_csv else _print_json_line if as_lines else _Sentences(tail.buses)
        shown = list(filter(wanted, timeline))
        for entry in shown:
            show(entry)
        if not shown and not follow:
            print("No records match.", file=sys.stderr)
        with contextlib.suppress(KeyboardInterrupt):
            while follow:
                sys.stdout.flush()
                time.sleep(FOLLOW_EVERY_S)
                for entry in filter(wanted, tail.more()):
                    show(entry)


class _Tail:
    """Each journal's records once, through restarts, replaced files and buses that appear later."""

    def __init__(self, run: Path, estimates: bool) -> None:
        self.buses: set[str] = set()
        self._run = run
        self._estimates = estimates
        self._last: dict[Path, Entry] = {}

    def first(self, problems: list[str]) -> list[Entry]:
        entries = [entry for journal in open_each(self._run, problems) for entry in self._new(journal)]
        self.buses = {entry.bus for entry in entries}
        return sorted(entries, key=lambda entry: entry.utc_ms)

    def more(self) -> list[Entry]:
        entries: list[Entry] = []
        with contextlib.suppress(InputError):  # A run that starts again empties its folder for a moment.
            for path in find_journals(self._run):
                with contextlib.suppress(InputError), JournalFile(path) as journal:
                    entries += self._new(journal)
        return sorted(entries, key=lambda entry: entry.utc_ms)

    def _new(self, journal: JournalFile) -> Iterator[Entry]:
        last = self._last.get(journal.path)
        entries = list(journal.entries(last.id - 1 if last else 0, self._estimates))
        if last and entries and (entries[0].id, entries[0].utc_ms) == (last.id, last.utc_ms):
            del entries[0]
        elif last and journal.damage:  # Perhaps it is only locked; starting again would repeat all of it.
            entries = [entry for entry in entries if entry.id > last.id]
        elif last:  # Another file has taken this one's place.
            entries = list(journal.entries(0, self._estimates))
        if entries:
            self._last[journal.path] = entries[-1]
        return iter(entries)


class _Sentences:
    def __init__(self, buses: set[str]) -> None:
        self._width = max(map(len, buses), default=1)

    def __call__(self, entry: Entry) -> None:
        line = printable(f"{utc_text(entry.utc_ms)}  bus {entry.bus:<{self._width}}  {entry.kind:<11}  {entry.text}")
        typer.secho(line, fg={"trip": "red", "alarm": "yellow", "journal": "yellow"}.get(entry.kind))


class _Csv:
    def __init__(self) -> None:
        self._writer = csv.writer(sys.stdout)
        self._writer.writerow(["utc", "utc_ms", "bus", "kind", "text", "loads", "kw", "rule", "data"])

    def __call__(self, entry: Entry) -> None:
        loads, kw = entry.data.get("loads"), entry.data.get("kw")
        texts = entry.bus, entry.kind, entry.text, ", ".join(map(str, loads)) if isinstance(loads, list) else ""
        rule = spreadsheet_text(str(entry.data.get("rule", "")))
        kw = kw if isinstance(kw, int | float) else ""
        data = json.dumps(entry.data).replace(";", r"\u003b")  # A semicolon could start a cell.
        self._writer.writerow([utc_text(entry.utc_ms), entry.utc_ms, *map(spreadsheet_text, texts), kw, rule, data])


def _print_json_line(entry: Entry) -> None:
    print(json.dumps(entry.document()))


def _list(events: list[Event], as_json: bool, problems: list[str]) -> None:
    if as_json:
        print_json({"events": [event.document() for event in events], "problems": problems})
        return
    for event in events:
        print(
            f"{event.number:>3}  {utc_text(event.start_ms)}  {(event.end_ms - event.start_ms) / 1000:6.1f} s"
            f"  {event.tripped_kw:7.1f} kW tripped  {printable(event.entries[0].text)}"
        )
    if not events:
        print("No events match.", file=sys.stderr)


def _split(values: list[str] | None) -> list[str]:
    return [part.strip() for value in values or () for part in value.split(",")]


def _utc_ms(flag: str, text: str | None, default: float) -> float:
    if text is None:
        return default
    if age := re.fullmatch(r"(\d+(?:\.\d+)?) ?([smhd])", text.strip()):
        return (time.time() - float(age[1]) * _AGO_S[age[2]]) * 1000
    try:
        moment = datetime.fromisoformat(text.strip())
        return round((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() * 1000)
    except (ValueError, OverflowError):
        raise InputError(f"{flag} {text}: give {_TIME_HELP[:-1]}") from None
