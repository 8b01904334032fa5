"""What the listeners cost a daemon during a live event."""

import asyncio
import struct
from contextlib import suppress
from typing import Any

from benchmarks.common import table
from grid_models.site.listener_settings import Listeners
from grid_models.site.site_file import load_site
from grid_models.site.table import split_address
from gridshed.web.rig_console import RigConsole
from hil.bench.scenario import Scenario
from hil.rig.live_rig import Rig

_BUS = "2"
_REQUESTS = {
    "operator": b"GET /v1/status HTTP/1.1\r\nHost: localhost\r\n\r\n",
    "modbus": struct.pack(">HHHBBHH", 1, 0, 6, 1, 4, 0, 31),
    "metrics": b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n",
}
# For each listener, how many clients there are and how long each pauses between requests.
_USES: dict[str, dict[str, tuple[int, float]]] = {
    "No listeners": {},
    "Console, Modbus at 10 Hz, metrics at 1 Hz": {"modbus": (1, 0.1), "metrics": (1, 1.0)},
    "Console, and 12 clients without pause on each listener": dict.fromkeys(_REQUESTS, (12, 0.0)),
}


async def _client(listen: Listeners, name: str, pause_s: float) -> None:
    reader, writer = await asyncio.open_connection(*split_address(getattr(listen, name)))
    try:
        while True:
            writer.write(_REQUESTS[name])
            if not await reader.read(2**20):
                raise ConnectionError(f"the {name} listener hung up")
            await asyncio.sleep(pause_s)
    finally:
        writer.close()


async def _measure(use: dict[str, tuple[int, float]]) -> dict[str, Any]:
    site, scenario = load_site("case1"), Scenario(deficit_kw=200, duration_s=12)
    async with RigConsole() as panel, Rig(site, scenario, listeners=panel.listeners if use else lambda _: {}) as rig:
        if use:
            await panel.open(rig.site, show=False)
        listen = rig.site.bus(_BUS).listen
        clients = [
            asyncio.create_task(_client(listen, name, pause_s))
            for name, (count, pause_s) in use.items()
            for _ in range(count)
        ]
        await rig.play()
        for client in clients:
            client.cancel()
            with suppress(asyncio.CancelledError):
                await client
    return rig.summary


def _row(name: str) -> tuple[str, ...]:
    summary = asyncio.run(_measure(_USES[name]))
    daemon = summary["live"]["daemons"][_BUS]
    return (
        name,
        f"{100 * daemon['cpu_share']:.1f} %",
        f"{daemon['peak_rss_mib']:.0f} MiB",
        f"{daemon['slot_lateness']['p99_ms']:.1f} ms",
        f"{summary['nadir_hz']:.2f} Hz",
        f"{summary['shed_kw']:.0f} kW",
    )


def run() -> None:
    table(["Clients", "CPU", "Peak memory", "Slot lateness, p99", "Nadir", "Shed"], map(_row, _USES))


if __name__ == "__main__":
    run()
