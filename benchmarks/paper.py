"""The paper's four result tables beside ours. ``python -m benchmarks.paper docs/images`` also redraws the plots."""

import sys
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from statistics import mean
from unittest.mock import patch

from benchmarks.common import EVENTS, PAPER_BEST_KW, in_parallel, summary, table, targets
from controller.core.decide.rules import dlss
from grid_models.site.site_file import build_site, load_site
from hil.bench.scenario import Scenario
from hil.study.limit import physical_limit_kw
from hil.virtual.discovery_timing import discover
from hil.virtual.simulation import simulate

LOSSES = (0, 0.01, 0.05, 0.1)
PROTOCOLS = ("round-robin", "deterministic", "mmst")
STRATEGIES = ("predictive", "dlss", "single-step", "staged")
STEP_DIVISORS = (20, 15, 12, 10, 4)
DELAYS_MS = (100, 200, 400, 600, 800)
# As printed in arXiv 1701.02195: per loss, seconds and error in % for each protocol; per deficit, kW shed.
PRINTED_DISCOVERY = {
    "case1": [
        ((1.25, 0), (0.66, 0), (0.32, 0)),
        ((1.25, 1.3), (0.75, 1.29), (0.32, 0)),
        ((1.35, 1.6), (0.81, 1.61), (0.32, 0)),
        ((1.40, 1.55), (0.84, 1.54), (0.32, 0.01)),
    ],
    "case2": [
        ((0.95, 0), (0.57, 0), (0.29, 0)),
        ((0.95, 1.26), (0.65, 1.25), (0.29, 0)),
        ((1.05, 1.56), (0.70, 1.51), (0.29, 0)),
        ((1.10, 1.53), (0.75, 1.49), (0.29, 0.01)),
    ],
}
PRINTED_SHED_KW = [
    (58, 72, 72, 72, 74), (74, 92, 92, 94, 94), (156, 150, 152, 152, 154), (198, 190, 192, 192, 194),
    (40, 42, 52, 60, 70), (70, 76, 84, 94, 102), (102, 106, 116, 124, 130), (128, 134, 142, 150, 150),
]  # fmt: skip
# The last breaker has opened well before this.
SWEEP_S = 5.0
# The first slope of case 2 at 120 kW in Hz/s: by the paper's tables, and in its text.
TABLES_HZ_S, TEXT_HZ_S = 3.04, 1.75
BUNDLED = "As bundled"
# Each differs from the bundled cases in one respect: its settings here, or as ``_cell`` says.
EXPERIMENTS: dict[str, dict] = {
    BUNDLED: {},
    "No limit on a step": {},
    "Load relief left out of the steps": {},
    "The generator does not wait": {"protection.setpoints_wait": False},
    "C_λ = 1": {"protection.dlss.dual_limit": 1},
    "Inertia × 1.74": {},
}


def run(images: Path | None = None) -> None:
    for case in PRINTED_DISCOVERY:
        _discovery(case)
    _shedding()
    _strategies(images)


def _strategies(images: Path | None) -> None:
    columns = {"limit": [physical_limit_kw(load_site(case), Scenario(kw)) for case, kw in EVENTS]}
    cells = []
    for strategy in STRATEGIES:
        runs = in_parallel(summary, [(case, Scenario(kw, strategy, duration_s=10)) for case, kw in EVENTS])
        columns[strategy] = [run["shed_kw"] for run in runs]
        cells.append([f"{_shed(run)}, {run['nadir_hz']:.2f}" for run in runs])
        print(f"{strategy}: at most {max(run['inverted_kw'] for run in runs):g} kW of grade 2 off with grade 3 on")
    names = [f"{case}, {kw} kW" for case, kw in EVENTS]
    total = ("Sum", *map(sum, columns.values()))
    rows = [*zip(names, columns["limit"], *cells, strict=True), total]
    table(["Event", "Limit", *(f"`{strategy}`" for strategy in STRATEGIES)], rows)
    if images:
        _plot(images, columns | {"paper's best": list(PAPER_BEST_KW)})


def _discover(case: str, protocol: str, loss: float) -> str:
    found = discover(Scenario(discovery="consensus", protocol=protocol).configure(load_site(case)), loss, runs=40)
    took = "never" if found["median_ms"] is None else f"{found['median_ms'] / 1000:.2f}"
    return f"{took}, {100 * found['error']:.2f}"


def _discovery(case: str) -> None:
    rows = []
    for loss, printed in zip(LOSSES, PRINTED_DISCOVERY[case], strict=True):
        ours = in_parallel(_discover, [(case, protocol, loss) for protocol in PROTOCOLS])
        cells = [f"{own} ({seconds:.2f}, {error:g})" for own, (seconds, error) in zip(ours, printed, strict=True)]
        rows.append((f"{100 * loss:g} %", *cells))
    table([f"{case}, loss", "Round-robin", "Deterministic", "MMST"], rows)


def _cell(experiment: str, row: int, column: int) -> dict:
    case, kw = EVENTS[row]
    document = load_site(case.replace("case", "paper")).document()
    swept = {"protection.dlss.step_divisor": STEP_DIVISORS[column]}
    if case == "case2":
        swept = {"protection.delay_ms": DELAYS_MS[column]}
    with ExitStack() as patches:
        if experiment == "No limit on a step":
            patches.enter_context(patch.object(dlss.Dlss, "_lowest_level", return_value=0.0))
        elif experiment == "Load relief left out of the steps":
            patches.enter_context(patch.object(dlss, "relief_kw", return_value=0.0))
        elif experiment == "Inertia × 1.74":
            for generator in (each for bus in document["bus"] for each in bus["generator"]):
                generator["inertia_s"] *= TABLES_HZ_S / TEXT_HZ_S
        scenario = Scenario(kw, "dlss", duration_s=SWEEP_S, settings=swept | EXPERIMENTS[experiment])
        return simulate(build_site(document), scenario).summary


def _sweep(experiment: str) -> tuple[float, float, float, int]:
    """Print the 40 cells. Give each case's mean distance, the most shed above a deficit, and the reversed rows."""
    rows = [in_parallel(_cell, [(experiment, row, column) for column in range(5)]) for row in range(len(EVENTS))]
    pairs = [list(zip(runs, printed, strict=True)) for runs, printed in zip(rows, PRINTED_SHED_KW, strict=True)]
    lines = [
        (f"{kw} kW", *(f"{_shed(run)} ({theirs})" for run, theirs in row))
        for (_, kw), row in zip(EVENTS, pairs, strict=True)
    ]
    print(f"\n{experiment}")
    table(["paper1, deficit", *(f"n = {n}" for n in STEP_DIVISORS)], lines[:4])
    table(["paper2, deficit", *(f"{ms} ms" for ms in DELAYS_MS)], lines[4:])
    distances_kw = [mean(abs(run["shed_kw"] - theirs) for run, theirs in row) for row in pairs]
    excess_kw = max(run["shed_kw"] - kw for (_, kw), runs in zip(EVENTS, rows, strict=True) for run in runs)
    reversals = sum(any(late["shed_kw"] < early["shed_kw"] for early, late in pairwise(runs)) for runs in rows[4:])
    return round(mean(distances_kw[:4]), 1), round(mean(distances_kw[4:]), 1), excess_kw, reversals


def _shedding() -> None:
    found = {experiment: _sweep(experiment) for experiment in EXPERIMENTS}
    heads = ["Experiment", "Distance, paper1", "Distance, paper2", "Most above the deficit", "Reversed rows"]
    table(heads, [(experiment, *figures) for experiment, figures in found.items()])
    *distances_kw, excess_kw, reversals = found[BUNDLED]
    targets(
        [
            ("Mean distance from the printed cells (kW)", "at most", 17, mean(distances_kw)),
            ("Most shed above the deficit (kW)", "at most", 12, excess_kw),
            ("Rows in which more delay sheds less", "at most", 0, reversals),
        ]
    )


def _shed(run: dict) -> str:
    return f"{run['shed_kw']:g}" + ("†" if run["safety_shed"] else "")


def _plot(images: Path, columns: dict[str, list[float]]) -> None:
    from matplotlib.figure import Figure

    styles = {"limit": "k:", "paper's best": "k--s"} | {name: f"C{n}-o" for n, name in enumerate(STRATEGIES)}
    shed, traces = Figure((10, 3.6), layout="constrained"), Figure((10, 3.6), layout="constrained")
    for first, left, right in zip((0, 4), shed.subplots(1, 2), traces.subplots(1, 2), strict=True):
        case, deficits_kw = EVENTS[first][0], [kw for _, kw in EVENTS[first : first + 4]]
        for name, values in columns.items():
            left.plot(deficits_kw, values[first : first + 4], styles[name], label=name, markersize=4)
        left.set(title=case, xlabel="Deficit (kW)", ylabel="Load shed (kW)", xticks=deficits_kw)
        for strategy in STRATEGIES:
            result = simulate(load_site(case), Scenario(deficits_kw[2], strategy, duration_s=9))
            trace = result.bench.trace
            right.plot(trace["t_s"], trace["frequency_hz"], label=f"{strategy}, {result.summary['shed_kw']:g} kW")
        right.axhline(48, color="grey", linestyle=":")
        right.set(title=f"{case}, {deficits_kw[2]} kW", xlabel="Time (s)", ylabel="Frequency (Hz)", xlim=(1.5, 9))
        left.legend(frameon=False, fontsize=8)
        right.legend(edgecolor="white", framealpha=1, fontsize=8, loc="lower right")
    shed.savefig(images / "paper-shed.png", dpi=90)
    traces.savefig(images / "paper-frequency.png", dpi=90)


if __name__ == "__main__":
    run(Path(sys.argv[1]) if sys.argv[1:] else None)
