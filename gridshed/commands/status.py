"""``gridshed status``."""

import asyncio
from contextlib import suppress
from typing import Annotated

import typer
from rich.console import Console
from rich.live import Live

from grid_models.errors import InputError
from grid_models.site.schema import Site
from grid_models.site.site_file import find_bus, load_site
from gridshed.remote.client import Daemon, daemons_of, survey
from gridshed.remote.status_table import site_view
from gridshed.terminal import options

_WATCH_S = 1.0


def main(
    site: options.SiteArgument,
    bus: Annotated[str | None, typer.Option(metavar="NAME", help="Only this bus, with its loads.")] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Refresh each second until Ctrl-C.")] = False,
    as_json: options.Json = False,
) -> None:
    """Show the daemons' live state and alarms. The exit status is 1 if a daemon does not answer."""
    if watch and as_json:
        raise InputError("--json prints one object, so it does not go with --watch")
    model = load_site(site)
    daemons = daemons_of(model, site)
    asked = list(daemons.values()) if bus is None else [daemons[find_bus(model, bus).name]]
    if watch:
        with suppress(KeyboardInterrupt):
            asyncio.run(_watch(model, asked, bus is not None))
    elif not asyncio.run(_show(model, asked, bus is not None, as_json)):
        raise typer.Exit(1)


async def _show(site: Site, daemons: list[Daemon], loads: bool, as_json: bool) -> bool:
    statuses, silent = await survey(daemons)
    for daemon in daemons:
        daemon.close()
    if as_json:
        options.print_json({"site": site.name, "buses": statuses, "unreachable": silent})
    else:
        _terminal().print(site_view(site, statuses, silent, loads))
    return not silent


async def _watch(site: Site, daemons: list[Daemon], loads: bool) -> None:
    terminal = _terminal()
    with Live(console=terminal, auto_refresh=False) as live:
        while True:
            view = site_view(site, *await survey(daemons), loads)
            if terminal.is_terminal:
                live.update(view, refresh=True)
            else:
                terminal.print(view)
            await asyncio.sleep(_WATCH_S)


def _terminal() -> Console:
    terminal = Console()
    return terminal if terminal.is_terminal else Console(width=1000)  # A line in a pipe stays one line.
