"""The ``gridshed`` command."""

import errno
import io
import os
import sys
from importlib import import_module, metadata
from typing import Annotated

import typer

from grid_models.errors import InputError

# Each command is the function ``main`` of the module of that name in ``gridshed.commands``. Only the one that was
# asked for is imported, which keeps OpenDSS and matplotlib out of a daemon.
COMMANDS = {
    "demo": "Run case 1 live and write its report.",
    "simulate": "Run a scenario in virtual time.",
    "hil": "Run a scenario in real time: a plant process and one daemon per bus.",
    "discover": "Time discovery alone, in virtual time.",
    "study": "Sweep scenarios, and tabulate and plot the results.",
    "playback": "Ask whether a recording would have tripped the site.",
    "init": "Write a starter site and its key.",
    "import": "Make a site from an OpenDSS model.",
    "fit": "Learn a source from a load-bank test or a journalled event.",
    "check": "Validate a site, and say whether its event is safe.",
    "assess": "Try every credible loss, and write the settings report to sign.",
    "points": "List a bus's Modbus points.",
    "commission": "Read every point of a live site and say what looks wrong.",
    "key": "Make or rotate the site key.",
    "install": "Install or remove the systemd units for a site.",
    "run": "Run one bus's daemon.",
    "plant": "Serve the test plant over Modbus TCP.",
    "status": "Show the daemons' live state.",
    "operate": "Arm, disarm, open, close, test, shed, restore or acknowledge.",
    "console": "Serve the operator page.",
    "token": "Give operators their tokens.",
    "events": "Show a run's timeline.",
    "replay": "Re-execute a run from its journals.",
    "report": "Write a run's HTML report and COMTRADE record.",
}


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gridshed {metadata.version('gridshed')}")
        raise typer.Exit


def _top(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Distributed under-frequency load shedding for microgrids."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit: 0 done, 1 a check failed, 2 bad input."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names are not always in the terminal's character set.
    asked = next((word for word in arguments if not word.startswith("-")), None)
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_top)
    try:
        for name, summary in COMMANDS.items():
            function = import_module(f"gridshed.commands.{name}").main if name == asked else lambda: None
            app.command(name, short_help=summary)(function)
        try:
            app(arguments, prog_name="gridshed")
        finally:
            print(end="", flush=True)  # A failure to write the result must be met here, not as Python ends.
    except KeyboardInterrupt:
        sys.exit(130)
    except InputError as error:
        print(f"gridshed: {error}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        _drop_output()
        sys.exit(0)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        _drop_output()
        print(f"gridshed: {error.filename or 'output'}: cannot be written: {error.strerror}", file=sys.stderr)
        sys.exit(2)


def _drop_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
