"""How little ``predictive`` sheds, on the bundled cases and on random sites, and how fast ``simulate`` runs."""

import math
import statistics
import time

from benchmarks.common import CASES, EVENTS, WRONG_MODELS, Row, in_parallel, summary, table, targets
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.campaign.random_sites import random_site
from hil.study.limit import physical_limit_kw
from hil.virtual.simulation import simulate

SEEDS = range(5)
BETWEEN = [("case1", kw) for kw in range(85, 200, 10)] + [("case2", kw) for kw in range(95, 150, 10)]
RANDOM_SITES = 100


def run() -> None:
    targets([*_events(), *_between(), *_wrong_models(), *_speed()])
    _random_sites()


def _limit_kw(case: str, deficit_kw: float) -> float:
    return physical_limit_kw(load_site(case), Scenario(deficit_kw))


def _events() -> list[Row]:
    keys = [(case, kw, loss, seed) for case, kw in EVENTS for loss in (0, 0.1) for seed in SEEDS]
    jobs = [(case, Scenario(kw, loss=loss, seed=seed, duration_s=8)) for case, kw, loss, seed in keys]
    runs = dict(zip(keys, in_parallel(summary, jobs), strict=True))
    rows = []
    for case, kw in EVENTS:
        row = [f"{case}, {kw} kW", _limit_kw(case, kw)]
        for loss in (0, 0.1):
            own = [runs[case, kw, loss, seed] for seed in SEEDS]
            row += [statistics.mean(r["shed_kw"] for r in own), f"{min(r['nadir_hz'] for r in own):.2f}"]
        rows.append(row)
    rows.append(["Sum", sum(r[1] for r in rows), sum(r[2] for r in rows), "", sum(r[4] for r in rows), ""])
    table(["Event", "Limit (kW)", "Shed (kW)", "Nadir (Hz)", "Shed at 10 % loss", "Nadir at 10 % loss"], rows)
    sums = [sum(runs[case, kw, loss, seed]["shed_kw"] for case, kw in EVENTS) for loss in (0, 0.1) for seed in SEEDS]
    first_ms = max(r["first_trip_ms"] for key, r in runs.items() if key[:2] == ("case1", 200))
    return [
        ("Sum over the eight events, worst run (kW)", "at most", 360, max(sums)),
        ("Lowest nadir (Hz)", "at least", 48, min(r["nadir_hz"] for r in runs.values())),
        ("Runs that reached the safety threshold", "at most", 0, sum(r["safety_shed"] for r in runs.values())),
        ("Grade 2 off while grade 3 is on (kW)", "at most", 4, max(r["inverted_kw"] for r in runs.values())),
        ("First command, case 1 at 200 kW (ms)", "at most", 150, first_ms),
    ]


def _between() -> list[Row]:
    runs = in_parallel(summary, [(case, Scenario(kw, duration_s=8)) for case, kw in BETWEEN])
    excess_kw = [run["shed_kw"] - limit for run, limit in zip(runs, in_parallel(_limit_kw, BETWEEN), strict=True)]
    print(f"\nAt {len(BETWEEN)} deficits in between, the excess over the limit is at most {max(excess_kw):g} kW.")
    return [
        ("Mean excess over the limit in between (kW)", "at most", (430 - 316) / 8, statistics.mean(excess_kw)),
        ("Lowest nadir in between (Hz)", "at least", 48, min(run["nadir_hz"] for run in runs)),
    ]


def _wrong_models() -> list[Row]:
    rows = []
    for fault in WRONG_MODELS:
        runs = in_parallel(summary, [(case, Scenario(kw, duration_s=30, faults=(fault,))) for case, kw in EVENTS])
        extra_kw = 60 if fault.startswith("extra-load") else 0
        used = max(run["shed_kw"] / (1.1 * (run["deficit_kw"] + extra_kw) + 10) for run in runs)
        lowest = [round(min(run[key] for run in runs), 2) for key in ("nadir_hz", "final_hz")]
        rows.append((f"`{fault}`", sum(run["shed_kw"] for run in runs), *lowest, round(used, 2)))
    table(["Fault", "Sum shed (kW)", "Lowest nadir (Hz)", "Lowest at 30 s (Hz)", "Most of the allowance"], rows)
    return [
        ("Wrong model: lowest nadir (Hz)", "at least", 47.5, min(row[2] for row in rows)),
        ("Wrong model: lowest at 30 s (Hz)", "at least", 49.5, min(row[3] for row in rows)),
        ("Wrong model: shed / (1.1 × deficit + 10 kW)", "at most", 1, max(row[4] for row in rows)),
    ]


def _speed() -> list[Row]:
    rows = []
    for strategy in ("predictive", "dlss", "none"):
        speeds = []
        for case in CASES:
            site, scenario, started = load_site(case), Scenario(strategy=strategy), time.perf_counter()
            simulate(site, scenario)
            speeds.append(round(scenario.duration_s / (time.perf_counter() - started), 1))
        rows.append((f"`simulate`, `{strategy}`, slower case (× real time)", "at least", 10.0, min(speeds)))
    return rows


def _against_limit(seed: int) -> tuple[float, float, float]:
    """Excess over the limit as a share of the deficit, the nadir above the safety threshold, and the limit."""
    site, scenario = random_site(seed), Scenario(seed=seed, duration_s=8)
    found, limit_kw = simulate(site, scenario).summary, physical_limit_kw(site, scenario)
    return (found["shed_kw"] - limit_kw) / site.deficit_kw, found["nadir_hz"] - site.protection.safety_hz, limit_kw


def _random_sites() -> None:
    found = in_parallel(_against_limit, [(seed,) for seed in range(RANDOM_SITES)])
    rows = []
    for name, group in (
        ("Limit above 0", [each for each in found if 0 < each[2] < math.inf]),
        ("Limit 0", [each for each in found if each[2] == 0]),
    ):
        excess = [100 * each[0] for each in group]
        spread = (f"{statistics.median(excess):.1f}", f"{max(excess):.1f}")
        rows.append((name, len(group), *spread, f"{min(each[1] for each in group):+.2f}"))
    heads = ["Median excess (% of deficit)", "Worst excess", "Lowest nadir against the safety threshold (Hz)"]
    table(["Random sites", "Count", *heads], rows)
