"""The test plant alone: its share of a simulation's time, and its memory over many runs."""

import resource
import time

from grid_models.site.site_file import load_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario

RUNS = 1000


def _twenty_seconds(case: str) -> float:
    """CPU seconds for 4,000 steps, 6,000 polls and the trace, with 40 kW shed so that the island survives."""
    scenario = Scenario()
    site = scenario.configure(load_site(case))
    flexible = [(bus.name, load.name) for bus in site.buses for load in bus.blocks if load.grade == 3]
    started = time.process_time()
    bench = Bench(site, scenario)
    for poll in range(1, 1001):
        bench.advance(poll * 0.02)
        for bus in site.buses:
            bench.poll(bus.name)
        if poll == 105:
            for bus_name, load_name in flexible[:20]:
                bench.switch(bus_name, load_name, False)
    return round(time.process_time() - started, 3)


def _growth_mib() -> float:
    scenario = Scenario()
    site = scenario.configure(load_site("case1"))
    before_kib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for _ in range(RUNS):
        bench = Bench(site, scenario)
        bench.plant.disturb()
        bench.advance(0.05)
    return round((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before_kib) / 1024, 1)


def run() -> None:
    print("| Measure | Result |")
    print("|---|---|")
    for case in ("case1", "case2"):
        print(f"| CPU for 20 s of `{case}`, with its meters and trace | {_twenty_seconds(case):.2f} s |")
    print(f"| Growth of peak memory over {RUNS:,} runs | {_growth_mib()} MiB |")


if __name__ == "__main__":
    run()
