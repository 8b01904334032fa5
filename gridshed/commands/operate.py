"""``gridshed operate``."""

import asyncio
import getpass
import os
import sys
from collections.abc import Awaitable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, NoReturn, TypeVar, cast, get_args

import typer

from controller.services.orders import Order, Verb
from grid_models.errors import InputError
from grid_models.files.text_file import read_text
from grid_models.site.site_file import find_bus, load_site
from gridshed.remote.client import Daemon, daemons_of
from gridshed.remote.site_orders import VALID_S, NothingToDoError, Plan, carry_out, prepare
from gridshed.terminal import options
from gridshed.terminal.guided_trip_test import run_trip_test, to_prove
from gridshed.terminal.plain_text import printable

T = TypeVar("T")

_TEST = "test"
_ACTIONS = ", ".join([*get_args(Verb), _TEST])
_STEPS_SHOWN = 30


def main(
    site: options.SiteArgument,
    action: Annotated[str, typer.Argument(metavar="ACTION", help=f"{_ACTIONS}.")],
    target: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The load, or the alarm to acknowledge.")
    ] = None,
    bus: Annotated[str | None, typer.Option(metavar="NAME", help="Only this bus. Default: the whole site.")] = None,
    kw: Annotated[float | None, typer.Option("--kw", metavar="KW", help="shed: how much.")] = None,
    grade: Annotated[int | None, typer.Option(metavar="G", help="shed: this grade and all of lower priority.")] = None,
    force: Annotated[bool, typer.Option("--force", help="restore, close: even without reserve.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Confirm without being asked.")] = False,
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds your token. Default: $GRIDSHED_TOKEN, or a prompt.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="test: keep the record in this new CSV.")] = None,
    as_json: options.Json = False,
) -> None:
    """Command running daemons. It shows what will happen and asks first; the journals record who gave the command.

    `test` guides you through opening and closing one breaker at a time, and times each.

    The exit status is 1 unless all that was asked for was accepted, or every breaker passed its test.
    """
    if action not in (*get_args(Verb), _TEST):
        raise InputError(f"there is no action {action!r}; the actions are {_ACTIONS}")
    if action == _TEST and (kw is not None or grade is not None or force):
        raise InputError("operate: test takes a load or --bus, and no --kw, --grade or --force")
    if out and action != _TEST:
        raise InputError("operate: only test takes --out")
    try:
        order = None if action == _TEST else Order(cast(Verb, action), target, kw, grade, force)
    except ValueError as error:
        raise InputError(f"operate: {error}") from None
    model = load_site(site)
    daemons = daemons_of(model, site)
    if bus is not None:
        find_bus(model, bus)
    token = _token(token_file)
    if order is None:
        proofs, spare_vital = to_prove(model, bus, target), yes and target is None
        passed = run_trip_test(
            model, daemons, proofs, token, unattended=yes, spare_vital=spare_vital, out=out, as_json=as_json
        )
        raise typer.Exit(0 if passed else 1)
    try:
        plan = _run(daemons, prepare(daemons, order, bus))
    except NothingToDoError as error:
        _give_up(str(error), as_json)
    _show(plan)
    if not yes and not _confirmed():
        _give_up("it was not confirmed; answer yes, or give --yes", as_json)
    if plan.expired:
        _give_up(f"it was not confirmed within {VALID_S} s, and the site may have changed", as_json)
    outcomes = _run(daemons, carry_out(daemons, plan, token))
    done = all(outcome.accepted for outcome in outcomes) and not plan.shortfalls
    if as_json:
        results = [{key: asdict(outcome)[key] for key in ("bus", "accepted", "result")} for outcome in outcomes]
        options.print_json({"done": done, "results": results, "problems": plan.shortfalls})
    else:
        for outcome in outcomes:
            print(printable(f"Bus {outcome.bus}: {'' if outcome.accepted else 'FAILED: '}{outcome.result}."))
    if not done:
        raise typer.Exit(1)


def _run(daemons: Mapping[str, Daemon], work: Awaitable[T]) -> T:
    async def run() -> T:
        try:
            return await work
        finally:
            for daemon in daemons.values():
                daemon.close()

    return asyncio.run(run())


def _token(file: Path | None) -> str:
    """Never an argument, which every user of the machine could read."""
    token = read_text(file, 2**16) if file else os.environ.get("GRIDSHED_TOKEN", "")
    if not file and not token and sys.stdin.isatty():
        token = getpass.getpass("Token: ")
    if len(token.split()) == 1:
        return token.strip()
    if file:
        raise InputError(f"{file}: must hold just the token that `gridshed token add` printed")
    raise InputError("a command needs a token: set GRIDSHED_TOKEN or give --token-file; `gridshed token add` makes one")


def _show(plan: Plan) -> None:
    lines = [plan.text, *(f"  bus {step.bus}: {step.text}" for step in plan.steps[:_STEPS_SHOWN])]
    if len(plan.steps) > _STEPS_SHOWN:
        lines.append(f"  and {len(plan.steps) - _STEPS_SHOWN} more")
    for line in lines + [f"Warning: {text}" for text in plan.shortfalls + plan.cautions]:
        print(printable(line), file=sys.stderr)


def _confirmed() -> bool:
    print("Go ahead? [yes/no] ", end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline()
    if not sys.stdin.isatty():
        print(file=sys.stderr)
    return answer.strip().lower() in ("y", "yes")


def _give_up(cause: str, as_json: bool) -> NoReturn:
    print(printable(f"Nothing was done: {cause}."), file=sys.stderr)
    if as_json:
        nothing: dict[str, Any] = {"done": False, "results": [], "problems": [cause]}
        options.print_json(nothing)
    raise typer.Exit(1)
