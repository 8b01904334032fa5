"""What polling costs a daemon and the plant, and how long a trip takes to reach a coil.

The plant is a process of its own. This one polls every bus, with no controller, so its time is the field side's alone.
"""

import asyncio
import json
import multiprocessing
import random
import statistics
import time

from controller.field_io import FieldIO
from controller.messages import Switch
from grid_models.site_file import changed, load_site
from hil.field import Field
from hil.plant_server import PlantServer, with_plant_devices
from hil.scenario import Scenario

POLL_S = 4
TRIPS = 100


def _site(loads, metered):
    site = load_site("case1")
    if not loads:
        return site
    many = {"name": "flexible", "grade": 3, "kw": 100 / loads, "count": loads, "metered": metered}
    return changed(site, {"bus.0.load": [many]})


async def _serve(pipe, loads, metered):
    site = _site(loads, metered)
    field = Field(site, Scenario())
    field.hold()
    server = PlantServer(site, field, [0] * len(site.buses))
    await server.start()
    pipe.send(server.ports)
    while await asyncio.to_thread(pipe.recv):
        bus = server.buses["1"]
        pipe.send((time.process_time(), bus.requests, [write.t for write in bus.coil_writes]))
    await server.stop()


def _plant(*arguments):
    asyncio.run(_serve(*arguments))


async def _measure(pipe, site, buses):
    def ask():
        pipe.send(True)
        return pipe.recv()

    sides = [FieldIO(site, bus, lambda message: None) for bus in site.buses[:buses]]
    for side in sides:
        await side.start()
    await asyncio.sleep(0.5)
    before, own_s = ask(), time.process_time()
    await asyncio.sleep(POLL_S)
    own_s, after = time.process_time() - own_s, ask()
    asked, pauses = [], random.Random(0)
    for _ in range(TRIPS):
        await asyncio.sleep(pauses.uniform(0.01, 0.03))
        asked.append(time.monotonic())
        sides[0].write(Switch(tuple(f"flexible-{n}" for n in range(1, 11)), close=False))
    await asyncio.sleep(0.2)
    delays_ms = sorted(1000 * (arrived - t) for t, arrived in zip(asked, ask()[2], strict=False))
    for side in sides:
        await side.stop()
    return {
        "requests_per_poll": round((after[1] - before[1]) * site.timing.poll_ms / 1000 / POLL_S, 2),
        "daemon_cpu_percent": round(100 * own_s / POLL_S / buses, 2),
        "plant_cpu_percent": round(100 * (after[0] - before[0]) / POLL_S, 1),
        "trips_arrived": len(delays_ms),
        "switch_to_coil_median_ms": round(statistics.median(delays_ms), 2),
        "switch_to_coil_p99_ms": round(delays_ms[int(0.99 * len(delays_ms)) - 1], 2),
    }


def _case(buses, loads=0, metered=False):
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    plant = context.Process(target=_plant, args=(far_end, loads, metered), daemon=True)
    plant.start()
    far_end.close()
    try:
        return asyncio.run(_measure(pipe, with_plant_devices(_site(loads, metered), pipe.recv()), buses))
    finally:
        pipe.send(False)
        plant.join()


def run() -> dict:
    return {
        "case1_one_bus": _case(1),
        "case1_six_buses": _case(6),
        "1900_loads": _case(1, 1900),
        "1900_metered_loads": _case(1, 1900, metered=True),
    }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
