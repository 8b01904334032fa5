"""From a tie's contacts to the last coil write, live and three hops away. It takes three minutes; run it alone."""

import statistics

from benchmarks.common import targets
from grid_models.site.site_file import changed, load_site
from hil.bench.scenario import EVENT_S, Scenario
from hil.rig.live_rig import run_live

RUNS = 30
# Enough for the answer to hold a load at the far end.
_DEFICIT_KW = 1500
_ROW = [["intake", "energy"], ["energy", "science"], ["science", "halls"]]


def run() -> None:
    site = changed(load_site("campus"), {"radio.links": _ROW})
    times_ms = []
    for seed in range(RUNS):
        summary = run_live(site, Scenario(_DEFICIT_KW, seed=seed, duration_s=EVENT_S + 0.3))
        assert summary["shed_by_bus_kw"]["halls"] > 0
        times_ms.append(summary["live"]["contact_changes"][0]["last_write_ms"])
    daemons = run_live(site, Scenario(_DEFICIT_KW))["live"]["daemons"].values()
    print(f"\n{RUNS} runs, in ms: {', '.join(f'{ms:.1f}' for ms in sorted(times_ms))}")
    targets(
        [
            ("Contacts to the last coil, median (ms)", "at most", 15, statistics.median(times_ms)),
            ("The slowest (ms)", "at most", 30, max(times_ms)),
            ("A daemon's CPU (% of a core)", "at most", 15, 100 * max(each["cpu_share"] for each in daemons)),
            ("A daemon's memory (MiB)", "at most", 80, max(each["peak_rss_mib"] for each in daemons)),
        ]
    )
