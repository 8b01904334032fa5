"""What polling costs a daemon, and how long a trip takes to reach a coil.

The plant is a process of its own. This one polls one bus, with no controller, so its time is the device layer's alone.
"""

import asyncio
import multiprocessing
import random
import statistics
import time
from bisect import bisect_left

from benchmarks.common import table, targets
from controller.devices.bus_devices import BusDevices
from controller.messages import Switch
from grid_models.site.site_file import changed, load_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario
from hil.rig.plant_server import PlantServer, with_plant_devices

POLL_S = 4
TRIPS = 100
CASES = {
    "50 loads": {},
    "1,900 loads": {"loads": 1900},
    "1,900 metered loads": {"loads": 1900, "metered": True},
    "50 loads, contacts every 5 ms": {"status_poll_ms": 5},
}


def _site(loads=0, metered=False, status_poll_ms=None):
    site = load_site("case1")
    if status_poll_ms:
        site = changed(site, {"timing.status_poll_ms": status_poll_ms, "timing.status_delay_ms": 0})
    if not loads:
        return site
    many = {"name": "flexible", "grade": 3, "kw": 100 / loads, "count": loads, "metered": metered}
    return changed(site, {"bus.0.load": [many]})


async def _serve(pipe, keys):
    site = _site(**keys)
    bench = Bench(site, Scenario())
    bench.hold()
    server = PlantServer(site, bench, [0] * len(site.buses))
    server.add_status_ports()
    await server.start()
    pipe.send((server.ports, server.status_ports))
    while await asyncio.to_thread(pipe.recv):
        bus = server.buses["1"]
        pipe.send((bus.requests, [write.t for write in bus.coil_writes]))
    await server.stop()


def _plant(*arguments):
    asyncio.run(_serve(*arguments))


async def _measure(pipe, site):
    def ask():
        pipe.send(True)
        return pipe.recv()

    side = BusDevices(site, "1", lambda message: None)
    await side.start()
    await asyncio.sleep(0.5)
    (before, _), own_s = ask(), time.process_time()
    await asyncio.sleep(POLL_S)
    own_s, (after, _) = time.process_time() - own_s, ask()
    asked, pauses = [], random.Random(0)
    for _ in range(TRIPS):
        await asyncio.sleep(pauses.uniform(0.01, 0.03))
        asked.append(time.monotonic())
        side.write(Switch(tuple(f"flexible-{n}" for n in range(1, 11)), close=False))
    await asyncio.sleep(0.5)
    _, arrivals = ask()
    await side.stop()
    # A trip that is still waiting when the next one comes goes out in the same write.
    delays_ms = sorted(1000 * (arrivals[bisect_left(arrivals, t)] - t) for t in asked)
    requests = (after - before) / POLL_S
    median_ms, p99_ms = statistics.median(delays_ms), delays_ms[int(0.99 * len(delays_ms)) - 1]
    return round(requests), round(100 * own_s / POLL_S, 1), f"{median_ms:.1f}, {p99_ms:.1f}"


def _case(keys):
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    plant = context.Process(target=_plant, args=(far_end, keys), daemon=True)
    plant.start()
    far_end.close()
    try:
        return asyncio.run(_measure(pipe, with_plant_devices(_site(**keys), *pipe.recv())))
    finally:
        pipe.send(False)
        plant.join()


def run() -> None:
    rows = {name: _case(keys) for name, keys in CASES.items()}
    heads = ["Bus", "Requests a second", "Polling, % of a core", "Trip to coil, median and p99, ms"]
    table(heads, [(name, *row) for name, row in rows.items()])
    targets([("Polling a bus of 50 loads, % of a core", "at most", 3, rows["50 loads"][1])])


if __name__ == "__main__":
    run()
