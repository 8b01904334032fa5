"""``gridshed run``."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from controller.daemon.config import Launch
from controller.daemon.process import run_daemon
from controller.daemon.state_folder import FolderBusyError
from gridshed.terminal.options import BusOption, SiteArgument


class Format(StrEnum):
    AUTO = "auto"
    JSON = "json"
    CONSOLE = "console"


def main(
    site: SiteArgument,
    bus: BusOption,
    state_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Journal and memory. Default: $STATE_DIRECTORY, or gridshed-state/SITE/BUS."
        ),
    ] = None,
    key_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The site key. Default: $CREDENTIALS_DIRECTORY/site.key, or radio.key_file."),
    ] = None,
    log_format: Annotated[Format, typer.Option(help="auto is console on a terminal, otherwise json.")] = Format.AUTO,
) -> None:
    """Run one bus's daemon. SIGTERM or Ctrl-C stops it and changes no breaker; SIGHUP reloads the site and key."""
    try:
        run_daemon(Launch(site, bus, state_dir, key_file), log_format.value)
    except FolderBusyError as error:
        print(f"gridshed: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
