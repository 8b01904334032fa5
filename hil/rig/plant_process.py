"""The rig's plant process, and the air if there is any.

It reads one JSON line that describes the run, and then a line that releases the scenario. It answers in JSON lines:
``ports``, ``released``, a ``sample`` ten times a second and ``result``; or ``refused``. It ends when its input does,
and then deletes the rig's scratch folder, so that neither outlives a rig that was killed.
"""

import asyncio
import gc
import json
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from controller.daemon.statistics import Durations
from grid_models.errors import InputError
from grid_models.site.site_file import build_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario
from hil.rig.air import Air, needs_air
from hil.rig.plant_server import PlantServer

_SAMPLE_S = 0.1


def _tell(kind: str, **values: Any) -> None:
    with suppress(OSError):  # The rig is gone, and the end of the input will say so.
        sys.stdout.write(json.dumps({"kind": kind, **values}) + "\n")
        sys.stdout.flush()


async def _serve(order: dict[str, Any]) -> None:
    loop = asyncio.get_running_loop()
    site, scenario = build_site(order["site"]), Scenario(**order["scenario"])
    bench = Bench(site, scenario)
    bench.hold()
    server = PlantServer(site, bench, [0] * len(site.buses))
    server.add_status_ports()
    if site.plant.synchrophasor:
        server.add_streams([0] * len(site.buses))
    released = asyncio.Event()
    air = None
    if needs_air(site, scenario):
        air = Air(site, scenario, order["radio_ports"], lambda: bench.t_s if released.is_set() else None)
    gc.freeze()
    await server.start()
    ports = {"modbus": server.ports, "statuses": server.status_ports, "streams": server.stream_ports}
    _tell("ports", **ports, air=air.ports if air else None)

    async def play() -> None:
        while not server.error and not (released.is_set() and bench.t_s >= scenario.duration_s):
            _tell("sample", t_s=bench.t_s, frequency_hz=bench.frequency_hz, shed_kw=bench.shed_kw)
            await asyncio.sleep(min(_SAMPLE_S, scenario.duration_s - bench.t_s + 0.001))
        if server.error:
            raise server.error
        latency = Durations()
        for latency_s in server.trip_latencies_s():
            latency.add(latency_s)
        # The summary is taken before the trace is written, during which the devices do not answer.
        figures = {"trip_latency": latency.spread(), "contact_changes": server.contact_changes()}
        _tell("result", summary=bench.summary(), lag_s=server.max_lag_s, **figures)

    async def obey() -> None:
        commands = asyncio.StreamReader()
        await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(commands), sys.stdin)
        while await commands.readline():
            bench.release()
            released.set()
            server.max_lag_s = 0.0
            _tell("released", monotonic_s=loop.time() - bench.t_s, utc_s=time.time() - bench.t_s)

    playing, obeying = asyncio.create_task(play()), asyncio.create_task(obey())
    await asyncio.wait((playing, obeying), return_when=asyncio.FIRST_COMPLETED)
    if playing.done():
        playing.result()
        await obeying  # The devices go on answering until the daemons have stopped.
    await server.stop()
    if released.is_set():
        with suppress(FileNotFoundError):
            bench.write_trace(Path(order["trace"]))


def main(scratch: str) -> None:
    try:
        if line := sys.stdin.buffer.readline():  # The rig sends no more until this is answered.
            asyncio.run(_serve(json.loads(line)))
    except InputError as error:
        _tell("refused", text=str(error))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
