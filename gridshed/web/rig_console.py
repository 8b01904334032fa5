"""The console on the live rig, with the button that starts the disturbance."""

import asyncio
import os
import socket
import sys
import tempfile
import threading
import webbrowser
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self

from controller.services.tokens import add_operator
from grid_models.site.schema import Site
from grid_models.site.site_file import dump_site
from gridshed.web.page_server import Console, Disturbance

_LOOPBACK = "127.0.0.1"


class RigConsole:
    """Enter it before the rig, give the rig ``listeners``, and ``open`` it once the rig is running."""

    async def __aenter__(self) -> Self:
        self._resources = AsyncExitStack()
        self._folder = Path(self._resources.enter_context(tempfile.TemporaryDirectory(prefix="gridshed-console-")))
        self._pressed = asyncio.Event()
        self._disturbance = Disturbance(
            add_operator(self._folder / "operators.toml", "rig operator"), self._pressed.set
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._resources.aclose()

    def listeners(self, bus: str) -> dict[str, Any]:
        """A bus's ``listen`` table, on free ports."""
        ports = {name: self._reserve_port() for name in ("operator", "modbus", "metrics")}
        return ports | {"token_file": str(self._folder / "operators.toml")}

    async def open(self, site: Site, show: bool = True) -> str:
        """Serve the page, and show it if there is a desktop. Gives what to tell the user."""
        console = Console(site, _LOOPBACK, 0, disturbance=self._disturbance)
        self._resources.push_async_callback(console.stop)
        url = f"{console.url}#token={self._disturbance.token}"
        site_file, token_file, first = self._folder / "site.toml", self._folder / "token", site.buses[0]
        site_file.write_text(dump_site(site), encoding="utf-8")
        token_file.write_text(self._disturbance.token)
        # Without a desktop, webbrowser would start a text browser in this terminal.
        if show and sys.stderr.isatty() and (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        return (
            f"The console is at {url}\n"
            "Press its button to start the disturbance. In another terminal you can also try:\n"
            f"  gridshed status {site_file}\n"
            f"  gridshed operate {site_file} shed --kw 10 --token-file {token_file}\n"
            f"Bus {first.name} serves its Modbus status map at {first.listen.modbus}, "
            f"and metrics at http://{first.listen.metrics}/metrics"
        )

    async def started(self) -> None:
        """Return once the button has been pressed."""
        await self._pressed.wait()

    def finished(self) -> None:
        self._disturbance.stage = "over"

    def _reserve_port(self) -> int:
        """Bound but not listening: the kernel gives the port to no one else, yet the daemon can listen on it."""
        holder = self._resources.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((_LOOPBACK, 0))
        return int(holder.getsockname()[1])
