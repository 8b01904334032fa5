"""5,000 random sites under random faults. ``python -m benchmarks.campaign SEED`` shows one of them in full."""

import sys

from benchmarks.common import in_parallel
from hil.campaign.invariants import broken_invariants
from hil.campaign.trials import draw, run_trial, trial

SEEDS = range(5000)


def run() -> None:
    broken = {seed: found for seed, found in zip(SEEDS, in_parallel(trial, zip(SEEDS)), strict=True) if found}
    for seed, found in broken.items():
        print(f"seed {seed}: {'; '.join(found)}")
    print(f"\n{len(broken)} of {len(SEEDS)} seeds broke an invariant.")


def show(seed: int) -> None:
    site, scenario = draw(seed)
    run = run_trial(site, scenario)
    for t, bus, record in run.records:
        if record.kind != "estimate":
            print(f"{t:7.3f} {bus}: {record.text}")
    print(scenario, run.summary(), broken_invariants(run, scenario) or "No invariant broke.", sep="\n")


if __name__ == "__main__":
    show(int(sys.argv[1])) if sys.argv[1:] else run()
