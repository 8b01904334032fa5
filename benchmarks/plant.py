"""The test plant alone: its share of a simulation's time, how that grows with a site, and its memory over many runs."""

import resource
import time

from benchmarks.common import table
from benchmarks.discovery import feeder
from grid_models.site.schema import Site
from grid_models.site.site_file import BUNDLED, load_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario

RUNS = 1000


def _twenty_seconds(site: Site) -> float:
    """CPU seconds for the steps, polls and trace, with grade 3 shed just after the event so that the site survives."""
    scenario = Scenario()
    site = scenario.configure(site)
    flexible = [(bus.name, load.name) for bus in site.buses for load in bus.blocks if load.grade == 3]
    started = time.process_time()
    bench = Bench(site, scenario)
    for poll in range(1, 1001):
        bench.advance(poll * 0.02)
        for bus in site.buses:
            bench.poll(bus.name)
        if poll == 103:
            for bus_name, load_name in flexible[: max(len(flexible) * 2 // 3, 6)]:
                bench.switch(bus_name, load_name, False)
    if bench.plant.blackout:
        raise RuntimeError(f"{site.name} blacked out, and a dead plant costs nothing")
    return round(time.process_time() - started, 2)


def _growth_mib() -> float:
    scenario = Scenario()
    site = scenario.configure(load_site("case1"))
    Bench(site, scenario)  # The first loads the engine.
    before_kib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for _ in range(RUNS):
        bench = Bench(site, scenario)
        bench.plant.disturb()
        bench.advance(0.05)
    return round((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before_kib) / 1024, 1)


def run() -> None:
    # First, since a larger site would raise the peak out of reach.
    growth_mib = _growth_mib()
    sites = {f"`{case}`": load_site(case) for case in BUNDLED if not case.startswith("paper")}
    sites |= {f"{n} buses": feeder(n) for n in (60, 600)}
    table(["Site", *sites], [["CPU for 20 s, s", *map(_twenty_seconds, sites.values())]])
    table(["Measure", "Result"], [[f"Growth of peak memory over {RUNS:,} runs, MiB", growth_mib]])


if __name__ == "__main__":
    run()
