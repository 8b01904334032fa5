"""Every single fault at every bus of both cases: with a deficit of 150 kW, and with none."""

from benchmarks.common import CASES, WRONG_MODELS, in_parallel, summary, table, targets
from grid_models.site.site_file import load_site
from hil.bench.faults import single_faults
from hil.bench.scenario import Scenario

DEFICIT_KW = 150
TIMES_S = (1, 2.05, 2.3)


def run() -> None:
    jobs = []
    for case in CASES:
        faults = {fault for at_s in TIMES_S for fault in single_faults(load_site(case), at_s)}
        jobs += [(fault.split("=")[0].split("@")[0], case, {"faults": (fault,)}) for fault in sorted(faults)]
        jobs += [("30 % loss", case, {"loss": 0.3, "seed": seed}) for seed in range(10)]
    quiet = _runs(jobs, 0)
    jobs += [(fault.split("=")[0], case, {"faults": (fault,)}) for fault in WRONG_MODELS for case in CASES]
    loaded = _runs(jobs, DEFICIT_KW)
    rows = []
    for kind in dict.fromkeys(job[0] for job in jobs):
        own = [run for job, run in zip(jobs, loaded, strict=True) if job[0] == kind]
        rows.append((kind, len(own), f"{min(r['nadir_hz'] for r in own):.2f}", max(r["shed_kw"] for r in own)))
    table(["Fault", "Runs", "Lowest nadir (Hz)", "Most shed (kW)"], rows)
    targets(
        [
            ("Lowest nadir (Hz)", "at least", 47.5, min(run["nadir_hz"] for run in loaded)),
            ("Most shed (kW)", "at most", 1.25 * DEFICIT_KW + 10, max(run["shed_kw"] for run in loaded)),
            ("Vital load shed (kW)", "at most", 0, max(run["vital_shed_kw"] for run in loaded)),
            (f"Runs of {len(quiet)} that tripped with no deficit", "at most", 0, sum(r["shed_kw"] > 0 for r in quiet)),
        ]
    )


def _runs(jobs: list[tuple[str, str, dict]], deficit_kw: float) -> list[dict]:
    return in_parallel(summary, [(case, Scenario(deficit_kw, duration_s=6, **flags)) for _, case, flags in jobs])
