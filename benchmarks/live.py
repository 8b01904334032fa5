"""Both cases live against virtual time, and what a daemon costs. It takes two and a half minutes; run it alone."""

from typing import Any

from benchmarks.common import table, targets
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.rig.live_rig import run_live
from hil.virtual.simulation import simulate

RUNS = [
    ("case1", "120 kW", Scenario()),
    ("case1", "200 kW", Scenario(deficit_kw=200)),
    ("case1", "120 kW, 10 % loss", Scenario(loss=0.1)),
    ("case2", "120 kW", Scenario()),
    ("case2", "150 kW", Scenario(deficit_kw=150)),
    ("case2", "120 kW, 10 % loss", Scenario(loss=0.1)),
]


def run() -> None:
    results = []
    for case, name, scenario in RUNS:
        site = load_site(case)
        results.append((f"{case}, {name}", run_live(site, scenario), simulate(site, scenario).summary))

    pairs = (("shed_kw", "g"), ("nadir_hz", ".2f"), ("first_trip_ms", ".0f"))
    table(
        ["Run", "Shed live, virtual (kW)", "Nadir live, virtual (Hz)", "First trip live, virtual (ms)"],
        [(name, *(f"{a[key]:{form}}, {b[key]:{form}}" for key, form in pairs)) for name, a, b in results],
    )
    table(
        ["Run", "CPU (% of a core)", "Memory (MiB)", "Slot lateness (ms)", "Register to coil (ms)", "Plant lag (ms)"],
        [(name, *_cost(live)) for name, live, _ in results],
    )
    priority = "real-time" if all(live["live"]["raised_priority"] for _, live, _ in results) else "ordinary"
    print(f"\nThe worst of the six daemons, journal on, at {priority} priority. Pairs are median, p99.")

    gap = {key: max(abs(a[key] - b[key]) for _, a, b in results) for key in ("shed_kw", "nadir_hz")}
    most = {key: max(_worst(live, key) for _, live, _ in results) for key in ("cpu_share", "peak_rss_mib")}
    targets(
        [
            ("Shed, live against virtual (kW)", "at most", 10, gap["shed_kw"]),
            ("Nadir, live against virtual (Hz)", "at most", 0.15, gap["nadir_hz"]),
            ("A daemon's CPU (% of a core)", "at most", 10, 100 * most["cpu_share"]),
            ("A daemon's memory (MiB)", "at most", 80, most["peak_rss_mib"]),
        ]
    )


def _cost(summary: dict[str, Any]) -> tuple[str, ...]:
    live = summary["live"]
    return (
        f"{100 * _worst(summary, 'cpu_share'):.1f}",
        f"{_worst(summary, 'peak_rss_mib'):.0f}",
        _quantiles([daemon["slot_lateness"] for daemon in live["daemons"].values()]),
        _quantiles([live["trip_latency"]]),
        f"{live['plant_lag_ms']:.0f}",
    )


def _worst(summary: dict[str, Any], key: str) -> float:
    return float(max(daemon[key] for daemon in summary["live"]["daemons"].values()))


def _quantiles(spreads: list[dict[str, Any]]) -> str:
    return ", ".join(f"{max(spread[key] for spread in spreads):.1f}" for key in ("median_ms", "p99_ms"))


if __name__ == "__main__":
    run()
