"""Both cases live against virtual time, and what a daemon costs. It takes two and a half minutes; run it alone."""

from typing import Any

from grid_models.site_file import load_site
from hil.rig import run_live
from hil.scenario import Scenario
from hil.simulate import simulate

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

    print("| Run | Shed live, virtual (kW) | Nadir live, virtual (Hz) | First trip live, virtual (ms) |")
    print("|---|---|---|---|")
    for name, live, virtual in results:
        pairs = (("shed_kw", "g"), ("nadir_hz", ".2f"), ("first_trip_ms", ".0f"))
        print(f"| {name} | " + " | ".join(f"{live[key]:{form}}, {virtual[key]:{form}}" for key, form in pairs) + " |")

    print("\n| Run | CPU (% of a core) | Memory (MiB) | Slot lateness (ms) | Register to coil (ms) | Plant lag (ms) |")
    print("|---|---|---|---|---|---|")
    for name, live, _ in results:
        lateness = [daemon["slot_lateness"] for daemon in live["live"]["daemons"].values()]
        print(
            f"| {name} | {100 * _worst(live, 'cpu_share'):.1f} | {_worst(live, 'peak_rss_mib'):.0f} "
            f"| {_quantiles(lateness)} | {_quantiles([live['live']['trip_latency']])} "
            f"| {live['live']['plant_lag_ms']:.0f} |"
        )
    priority = "real-time" if all(live["live"]["raised_priority"] for _, live, _ in results) else "ordinary"
    print(f"\nThe worst of the six daemons, journal on, at {priority} priority. Pairs are median, p99.")

    print("\n| Measure | Target | Worst | Met |\n|---|---|---|---|")
    for measure, most, values in (
        ("Shed, live against virtual (kW)", 10, [abs(a["shed_kw"] - b["shed_kw"]) for _, a, b in results]),
        ("Nadir, live against virtual (Hz)", 0.15, [abs(a["nadir_hz"] - b["nadir_hz"]) for _, a, b in results]),
        ("A daemon's CPU (% of a core)", 10, [100 * _worst(live, "cpu_share") for _, live, _ in results]),
        ("A daemon's memory (MiB)", 80, [_worst(live, "peak_rss_mib") for _, live, _ in results]),
    ):
        print(f"| {measure} | at most {most:g} | {max(values):.3g} | {'yes' if max(values) <= most else 'NO'} |")


def _worst(summary: dict[str, Any], key: str) -> float:
    return float(max(daemon[key] for daemon in summary["live"]["daemons"].values()))


def _quantiles(spreads: list[dict[str, Any]]) -> str:
    return ", ".join(f"{max(spread[key] for spread in spreads):.1f}" for key in ("median_ms", "p99_ms"))


if __name__ == "__main__":
    run()
