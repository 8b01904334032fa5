"""``gridshed report``: an HTML page and a COMTRADE record of a run or an event."""

from pathlib import Path
from typing import Annotated

import typer

from grid_models.errors import InputError
from gridshed.report import comtrade_path, write_report
from gridshed.terminal.options import Json, RunArgument, print_json


def main(
    run: RunArgument,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="The page, or a folder for it. By default in RUN.")
    ] = None,
    compare: Annotated[
        list[str] | None, typer.Option("--compare", metavar="[NAME=]RUN", help="Another run to show. Repeatable.")
    ] = None,
    event: Annotated[
        int | None, typer.Option("--event", metavar="N", help="This event of 'events --list', from the journals alone.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page, and a COMTRADE record beside it."""
    others: dict[str, Path] = {}
    for text in compare or ():
        name, equals, folder = text.partition("=")
        if not equals or Path(text).exists():
            name, folder = text, text
        if name in others or name == "this run":
            raise InputError(f"--compare {text}: the name {name!r} is taken")
        others[name] = Path(folder)
    page = write_report(run, others, out, event)
    if as_json:
        print_json({"report": str(page), "comtrade": str(comtrade_path(page))})
    else:
        print(f"Report:   {page}\nCOMTRADE: {comtrade_path(page)}")
