"""``gridshed install``."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from grid_models.errors import InputError
from gridshed.install.planning import Pc, Plan, plan_install, plan_removal
from gridshed.terminal.options import Json, print_json
from gridshed.terminal.plain_text import printable


def main(
    site: Annotated[
        str | None, typer.Argument(metavar="SITE", help="A site file, or case1 or case2. Default: the installed one.")
    ] = None,
    bus: Annotated[
        list[str] | None, typer.Option("--bus", metavar="NAME", help="A bus that this PC protects. Repeatable.")
    ] = None,
    all_buses: Annotated[bool, typer.Option("--all-buses", help="Every bus of the site.")] = False,
    console: Annotated[bool, typer.Option("--console", help="Serve the operator page from this PC.")] = False,
    key_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The site key. Default: the installed one, or radio.key_file.")
    ] = None,
    program: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The gridshed command that the units run. Default: this one.")
    ] = None,
    root: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Write under this folder, and run nothing.", show_default=False)
    ] = Path("/"),
    remove: Annotated[
        bool, typer.Option("--remove", help="Stop and remove what is named, or everything. Journals are kept.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and show the steps without taking them.")] = False,
    as_json: Json = False,
) -> None:
    """Install a site's systemd units on this PC, adding to what it runs already. It starts and restarts nothing."""
    if bus and all_buses:
        raise InputError("give --bus or --all-buses, not both")
    pc, buses = Pc(root.resolve()), None if all_buses else bus or []
    try:
        plan = plan_removal(pc, buses, console) if remove else plan_install(pc, site, buses, console, key_file, program)
        if pc.is_this_machine and not dry_run:
            _require_possible(plan)
        described = [str(step) for step in plan.steps]
        for step, text in zip(plan.steps, described, strict=True):
            if not dry_run:
                step.do()
            if not as_json:
                print(printable(f"would {text}" if dry_run else text))
    except OSError as error:
        raise InputError(f"{error.filename or root}: {error.strerror}") from None
    notes = plan.notes + [f"On this machine the units would not start: {text}." for text in plan.obstacles]
    if as_json:
        print_json({"dry_run": dry_run, "steps": described, "enabled": plan.enabled, "notes": notes})
        return
    for note in notes:
        print(f"Note: {printable(note)}", file=sys.stderr)
    print(_closing_words(pc, plan, remove, dry_run))


def _require_possible(plan: Plan) -> None:
    if plan.obstacles:
        raise InputError(plan.obstacles[0])
    if os.geteuid() != 0:
        raise InputError("changing this PC's services needs root; use sudo, or try --dry-run or --root FOLDER")


def _closing_words(pc: Pc, plan: Plan, remove: bool, dry_run: bool) -> str:
    if dry_run or not plan.steps:
        return "Nothing was changed."
    lines = [f"Starts at boot: {', '.join(plan.enabled) or 'nothing'}."]
    if pc.runs_systemd and not remove:
        lines += [
            "To start now: systemctl start gridshed.target",
            "A running daemon takes a new site file on `systemctl reload`, and a new release or key on `restart`.",
        ]
    return "\n".join(lines)
