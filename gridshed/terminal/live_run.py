"""The live rig as ``hil`` and ``demo`` run it: with or without the console, and ending in an exit status."""

import asyncio
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from grid_models.site.schema import Site
from gridshed.terminal.live_account import Account, say
from hil.bench.scenario import EVENT_S, Scenario
from hil.rig.live_rig import Rig, RigError, RigInterruptedError, interruptible, run_live

WithConsole = Annotated[
    bool, typer.Option("--console", help="Open the console on the rig; its button starts the disturbance.")
]


def run_rig(site: Site, scenario: Scenario, out: Path | None, with_console: bool) -> dict[str, Any]:
    """The run's summary. A rig that fails or is interrupted ends the command."""
    account = Account(scenario.duration_s)
    try:
        if with_console:
            return interruptible(_operated(site, scenario, out, account))
        return run_live(site, scenario, out, account)
    except RigInterruptedError as error:
        say(f"gridshed: {error}; the plant and all daemons have ended")
        raise typer.Exit(error.exit_status) from None
    except RigError as error:
        say(f"gridshed: {error}")
        raise typer.Exit(1) from None


def fail_on_crashes(summary: dict[str, Any]) -> None:
    crashes = summary["live"]["crashes"]
    for bus, crash in crashes.items():
        say(f"gridshed: the daemon of bus {bus} {crash}")
    if crashes:
        raise typer.Exit(1)


async def _operated(site: Site, scenario: Scenario, out: Path | None, account: Account) -> dict[str, Any]:
    from gridshed.web.rig_console import RigConsole

    async with RigConsole() as panel, Rig(site, scenario, out, account, panel.listeners) as rig:
        say(await panel.open(rig.site))
        await rig.hold(panel.started())
        account.stage(f"The disturbance comes in {EVENT_S:g} s")
        await rig.play()
        panel.finished()
        account.stage("The scenario is over, and the rig runs on for the console. Ctrl-C ends it and shows the result")
        with suppress(asyncio.CancelledError):  # From here on, an interruption is the usual way to finish.
            await rig.hold(asyncio.Event().wait())
    return rig.summary
