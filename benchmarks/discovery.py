"""Discovery on the bundled cases, and what it and one agent cost as a site grows."""

import os
import random
import tempfile
import time
import tracemalloc
from pathlib import Path

from benchmarks.common import CASES, table, targets
from benchmarks.feeders import MASTERS
from controller.agent import Agent
from controller.core.plan import plan_of
from controller.messages import Input
from grid_models.importer import import_model
from grid_models.site.schema import Site
from grid_models.site.site_file import build_site, changed, load_site
from hil.bench.scenario import Scenario
from hil.virtual.discovery_timing import discover
from hil.virtual.simulation import Simulation

SIZES = (6, 60, 600)
_RUN_S = 4.0


def run() -> None:
    cases = {(case, loss): discover(load_site(case), loss, runs=200) for case in CASES for loss in (0, 0.1, 0.3)}
    table(
        ["Exact discovery", "Median (ms)", "p95 (ms)", "Frame (bytes)"],
        [
            (f"{c}, {100 * loss:g} % loss", f["median_ms"], f["p95_ms"], f["frame_bytes"])
            for (c, loss), f in cases.items()
        ],
    )
    rows = [
        ("Median without loss (ms)", "at most", 60.0, max(cases[case, 0]["median_ms"] for case in CASES)),
        ("p95 at 10 % loss (ms)", "at most", 110.0, max(cases[case, 0.1]["p95_ms"] for case in CASES)),
    ]
    heads = ["Buses", "Hops across", "Slots", "Discovery (ms)", "Frame (bytes)", "Agent CPU (% of a core)"]
    table([*heads, "Agent and site memory (MiB)"], map(_at_size, SIZES))
    if data := os.environ.get("GRIDSHED_TEST_DATA"):
        rows.append(("IEEE 123: consensus time / exact time", "at least", 10, _ieee123(Path(data))))
    targets(rows)


def _ieee123(data: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        import_model(data / "feeders" / MASTERS["ieee123"], Path(folder) / "site.toml")
        site = load_site(Path(folder) / "site.toml")
    exact, consensus = (
        discover(changed(site, {"protection.discovery": way}))["median_ms"] for way in ("exact", "consensus")
    )
    print(f"\nIEEE 123, {len(site.buses)} agents: exact {exact:g} ms, consensus {consensus:g} ms.")
    return float(consensus / exact)


def feeder(buses: int) -> Site:
    """A random radial feeder in which no bus has more than three neighbours, and every bus has the same loads."""
    rng = random.Random(buses)
    lines, free = [], ["0", "0", "0"]
    for number in range(1, buses):
        lines.append({"from": free.pop(rng.randrange(len(free))), "to": str(number)})
        free += [str(number)] * 2
    loads = [{"name": f"grade{grade}", "grade": grade, "kw": 2, "count": 8} for grade in (1, 2, 3)]
    machine = {"name": "sg", "kind": "rotating", "kva": 50 * buses, "inertia_s": 2, "control": "governor"}
    first = {"tie": True, "generator": [machine | {"ramp_kw_s": 3 * buses}]}
    every = [{"name": str(number), "load": loads} | (first if number == 0 else {}) for number in range(buses)]
    return build_site({"format": 1, "name": "feeder", "nominal_kv": 11, "mode": "armed", "bus": every, "line": lines})


class _Tap:
    """Stands in for a journal, to keep one agent's inputs."""

    def __init__(self) -> None:
        self.inputs: list[Input] = []

    def step(self, agent: Agent, message: Input) -> list:
        self.inputs.append(message)
        return agent.step(message)


def _at_size(buses: int) -> tuple:
    """The agent of the first bus is given its inputs of a run through an event again, alone, and timed."""
    site, tap = feeder(buses), _Tap()
    simulation = Simulation(site, Scenario())
    node = simulation.network.nodes[0]
    node.journal = tap
    simulation.network.start(node)
    simulation.run_until(_RUN_S)

    def replay(agent: Agent) -> float:
        started = time.process_time()
        for message in tap.inputs:
            agent.step(message)
        return time.process_time() - started

    cpu_s = min(replay(Agent(site, "0")) for _ in range(3))
    tracemalloc.start()
    replay(Agent(feeder(buses), "0"))
    peak_mib = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    found, plan = discover(site, runs=5), plan_of(site)
    cost = (f"{100 * cpu_s / _RUN_S:.2f}", f"{peak_mib:.1f}")
    return (buses, plan.diameter, found["slots"], found["median_ms"], found["frame_bytes"], *cost)
