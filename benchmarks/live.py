"""Both cases live against virtual time, and what a daemon costs. It takes a minute and a half; run it alone."""

import json
from typing import Any

from hil.simulate import simulate

from grid_models.site_file import BUNDLED, load_site
from hil.rig import run_live
from hil.scenario import Scenario

SCENARIOS = {"predictive": Scenario(), "predictive at 10 % loss": Scenario(loss=0.1)}
TARGETS = {"shed_difference_kw": 10, "nadir_difference_hz": 0.15, "cpu_share": 0.10, "peak_rss_mib": 80}


def measure(case: str, scenario: Scenario) -> dict[str, Any]:
    """The daemons' figures are those of the worst."""
    site = load_site(case)
    live, virtual = run_live(site, scenario), simulate(site, scenario).summary
    daemons = live["live"]["daemons"].values()
    return {
        **{key: {"live": live[key], "virtual": virtual[key]} for key in ("shed_kw", "nadir_hz", "first_trip_ms")},
        "shed_difference_kw": abs(live["shed_kw"] - virtual["shed_kw"]),
        "nadir_difference_hz": round(abs(live["nadir_hz"] - virtual["nadir_hz"]), 4),
        **{key: max(daemon[key] for daemon in daemons) for key in ("cpu_share", "peak_rss_mib")},
        "slot_lateness_ms": {
            quantile: max(daemon["slot_lateness"][f"{quantile}_ms"] for daemon in daemons)
            for quantile in ("median", "p99")
        },
        **{key: live["live"][key] for key in ("trip_latency", "plant_lag_ms", "plant_fell_behind", "raised_priority")},
    }


def run() -> dict[str, Any]:
    runs = {f"{case}, {name}": measure(case, scenario) for case in BUNDLED for name, scenario in SCENARIOS.items()}
    worst = {key: max(figures[key] for figures in runs.values()) for key in TARGETS}
    targets = {key: {"at_most": most, "worst": worst[key], "met": worst[key] <= most} for key, most in TARGETS.items()}
    return {"runs": runs, "targets": targets}


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
