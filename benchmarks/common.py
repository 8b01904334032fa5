"""What the virtual-time benchmarks share."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate

CASES = ("case1", "case2")
EVENTS = [("case1", kw) for kw in (80, 120, 160, 200)] + [("case2", kw) for kw in (90, 110, 130, 150)]
WRONG_MODELS = ("inertia=0.7", "inertia=1.3", "ramp=0", "ramp=0.5", "extra-load=60@3")
Row = tuple[str, str, float, float]
"""A measure, "at most" or "at least", the target, and what was measured."""
PAPER_BEST_KW = (58, 74, 150, 190, 40, 70, 102, 128)


def in_parallel(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, *zip(*jobs, strict=True), chunksize=2))


def summary(case: str, scenario: Scenario) -> dict[str, Any]:
    """The run's summary, and ``inverted_kw``: the most grade 2 that was off while grade 3 was on, for over 100 ms.

    Buses hear of each other's breakers a few frames late, so a shorter overlap says nothing of priority.
    """
    site = load_site(case)
    result = simulate(site, scenario)
    trace = result.bench.trace
    grade_3_kw = sum(load.kw for bus in site.buses for load in bus.blocks if load.grade == 3)
    later = zip(trace["shed_grade_2_kw"], trace["shed_grade_3_kw"][10:], strict=False)
    return result.summary | {"inverted_kw": max((two for two, three in later if three < grade_3_kw), default=0.0)}


def table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}")
    for row in rows:
        print(f"| {' | '.join(f'{cell:g}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)


def targets(rows: Iterable[Row]) -> None:
    table(
        ["Measure", "Target", "Measured", "Met"],
        [
            (name, f"{sense} {bound:g}", f"{value:.5g}", "yes" if _meets(sense, bound, value) else "NO")
            for name, sense, bound, value in rows
        ],
    )


def _meets(sense: str, bound: float, value: float) -> bool:
    return value <= bound if sense == "at most" else value >= bound
