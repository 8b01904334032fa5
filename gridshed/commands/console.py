"""``gridshed console``."""

import asyncio
import os
import signal
import sys
from ipaddress import ip_address
from typing import Annotated

import typer

from grid_models.errors import InputError
from grid_models.site.listener_settings import listen_address
from grid_models.site.schema import Site
from grid_models.site.site_file import load_site
from grid_models.site.table import split_address
from gridshed.remote.client import daemons_of
from gridshed.terminal import options
from gridshed.web.page_server import Console


def main(
    site: options.SiteArgument,
    listen: Annotated[str, typer.Option(metavar="[IP:]PORT", help="A port alone means loopback.")] = "8100",
    names: Annotated[
        list[str] | None,
        typer.Option("--host-name", metavar="NAME", help="A name under which browsers reach it. Repeatable."),
    ] = None,
) -> None:
    """Serve the operator page for a site's running daemons, until Ctrl-C. Protection does not depend on it."""
    try:
        host, port = split_address(listen_address(listen))
    except ValueError as error:
        raise InputError(f"--listen {listen}: {error}") from None
    model = load_site(site)
    daemons_of(model, site)
    asyncio.run(_serve(model, host, port, names or []))


async def _serve(site: Site, host: str, port: int, names: list[str]) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    try:
        console = Console(site, host, port, names)
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        print(f"gridshed: cannot listen on {host}:{port}: {cause}; choose another with --listen", file=sys.stderr)
        raise typer.Exit(1) from None
    print(f"The console is at {console.url}", flush=True)
    if not ip_address(host).is_loopback:
        print("Warning: a browser on another machine sends its token here unencrypted.", file=sys.stderr)
    await stopping.wait()
    await console.stop()
