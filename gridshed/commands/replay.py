"""``gridshed replay``: confirm that the controller gives the recorded commands, or ask what else it might have done."""

from typing import Annotated, Any

import typer

from controller.agent import CORE_VERSION
from controller.journal.history import choose_event, find_events
from controller.journal.reader import read_timeline, utc_text
from controller.journal.replayer import BusReplay, Difference, replay_run
from grid_models.errors import InputError
from gridshed.terminal.options import Json, RunArgument, Settings, parse_settings, print_json
from gridshed.terminal.plain_text import printable

_RELEASES = {1: "gridshed 0.1.0 (commit be47901)"}
"""By the version of its controller core."""


def main(
    run: RunArgument,
    bus: Annotated[str | None, typer.Option("--bus", metavar="NAME", help="Replay only this bus.")] = None,
    strategy: Annotated[
        list[str] | None, typer.Option("--strategy", metavar="NAME", help="What-if: try this strategy. Repeatable.")
    ] = None,
    settings: Settings = None,
    event: Annotated[
        int | None, typer.Option("--event", metavar="N", help="Only this event of 'events --list'.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Feed the journals to the controller again and compare; exit 1 where they differ.

    With --strategy or --set, rerun the recorded disturbance on the plant instead, and show the results side by side.
    """
    if strategy or settings:
        if bus is not None:
            raise InputError("--bus does not go with a what-if, which reruns the whole site")
        from hil.runs.what_if import what_if  # Here, so that a plain replay does not load OpenDSS.

        outcome = what_if(run, strategy or [], parse_settings(settings), event)
        (print_json if as_json else _show_what_if)(outcome)
        return
    chosen = None if event is None else choose_event(run, find_events(read_timeline(run, [])), event)
    results = replay_run(run, bus, (chosen.start_ms, chosen.end_ms) if chosen else None)
    if as_json:
        print_json(_document(results))
    else:
        _show(results)
    if not all(result.identical for result in results):
        raise typer.Exit(1)


def _earliest(results: list[BusReplay], commands_only: bool = False) -> Difference | None:
    found = [d for result in results for d in result.differences if d.aspect == "command" or not commands_only]
    return min(found, key=lambda difference: difference.utc_ms, default=None)


def _notes(result: BusReplay) -> list[str]:
    notes = [f"damaged: {what}" for what in result.damage]
    notes += [
        f"{inputs} inputs were written by controller core {version}, and this gridshed has core {CORE_VERSION}: "
        "their checksums and timeline were checked, but they were not replayed"
        for version, inputs in sorted(result.other_cores.items())
    ]
    if result.unchecked:
        notes.append(f"{result.unchecked} trips or restores could not be checked, for want of their inputs")
    if result.expired:
        notes.append(f"{result.expired} older trips or restores were not checked: retention has deleted their inputs")
    return notes


def _document(results: list[BusReplay]) -> dict[str, Any]:
    first, first_command = _earliest(results), _earliest(results, commands_only=True)
    return {
        "identical": all(result.identical for result in results),
        "commands": sum(result.commands for result in results),
        "decisions": sum(result.decisions for result in results),
        "inputs": sum(result.inputs for result in results),
        "complete": all(result.complete for result in results),
        "intact": all(result.intact for result in results),
        "core_version": CORE_VERSION,
        "other_cores": sorted({version for result in results for version in result.other_cores}),
        "first_difference": first and first.document(),
        "first_command_difference": first_command and first_command.document(),
        "buses": [
            {"bus": result.bus, "path": str(result.path), "identical": result.identical}
            | {"commands": result.commands, "inputs": result.inputs, "notes": _notes(result)}
            for result in results
        ],
    }


def _verdict(result: BusReplay) -> str:
    if result.identical:
        return "identical"
    if result.differences:
        return "DIFFERENT"
    return "INTACT, NOT REPLAYED" if result.intact and result.other_cores else "NOT CONFIRMED"


def _show(results: list[BusReplay]) -> None:
    width = max(len(result.bus) for result in results)
    for result in results:
        counts = f"{result.inputs:>6} inputs  {result.commands:>4} breaker commands"
        print(printable(f"bus {result.bus:<{width}}  {counts}  {_verdict(result)}"))
        for note in _notes(result):
            print(printable(f"    {note}"))
    first, first_command = _earliest(results), _earliest(results, commands_only=True)
    total = _document(results)
    print()
    if first:
        _show_difference("First difference", first)
        if first_command is None and total["inputs"]:
            print(f"No breaker command differs, of the {total['commands']} that were re-derived.")
        elif first_command and first_command is not first:
            _show_difference("First different command", first_command)
    elif not total["identical"] and total["intact"] and total["other_cores"]:
        print("Intact: the checksums hold, and the timeline is what the controllers gave.")
    elif not total["identical"]:
        print("Not confirmed: no difference was found, but some of what happened could not be replayed.")
    elif not total["inputs"]:
        print("Nothing to replay: the journals hold no event, trip or command.")
    else:
        extent = "" if total["complete"] else " as far as the journals go"
        print(
            f"Identical{extent}: {total['inputs']} inputs gave the same breaker commands ({total['commands']}), "
            f"trips and restores ({total['decisions']}), frames and records."
        )
    for version in total["other_cores"]:
        release = _RELEASES.get(version, "the release that has it")
        print(
            f"Only core {version} can confirm that its inputs give its commands. For that, install {release} in a "
            "virtual environment of its own and run its `gridshed replay`. What-if (--strategy, --set) works here."
        )


def _show_difference(title: str, difference: Difference) -> None:
    print(printable(f"{title}: bus {difference.bus} at {utc_text(difference.utc_ms)}: {difference.text}."))
    for label in ("input", "recorded", "replayed"):
        if (text := getattr(difference, label)) is not None:
            print(printable(f"    {label + ':':<9} {text}"))


def _show_what_if(outcome: dict[str, Any]) -> None:
    def cell(value: object, digits: int) -> str:
        if isinstance(value, list):
            return " / ".join(item["source"] if isinstance(item, dict) else f"{item:g}" for item in value) or "-"
        if isinstance(value, bool):
            return "yes" if value else "no"
        return "-" if value is None else f"{value:.{digits}f}" if isinstance(value, int | float) else str(value)

    rows = [
        ("", "name", 0),
        ("Strategy", "strategy", 0),
        ("Nadir, Hz", "nadir_hz", 2),
        ("Peak, Hz", "peak_hz", 2),
        ("Final, Hz", "final_hz", 2),
        ("Shed, kW", "shed_kw", 1),
        ("By grade, kW", "shed_by_grade_kw", 0),
        ("First trip, ms", "first_trip_ms", 0),
        ("Safety shed", "safety_shed", 0),
        ("Blackout", "blackout", 0),
        ("Sources tripped", "tripped_sources", 0),
    ]
    table = [[title, *(printable(cell(run[key], digits)) for run in outcome["runs"])] for title, key, digits in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for title, *cells in table:
        print(title.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="   ")
    print("\n'rerun' changes nothing: its gap from 'recorded' shows how far to trust the model.")
    if outcome["settings"]:
        print(printable("Settings: " + ", ".join(f"{key}={value}" for key, value in outcome["settings"].items())))
    print("Assumed:")
    for line in outcome["assumptions"] + [f"Damaged: {problem}" for problem in outcome["problems"]]:
        print(printable(f"  - {line}"))
