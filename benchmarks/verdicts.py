"""The verdicts of ``check`` and ``study`` on random sites, against seeds that neither has used.

The sites are the campaign's, without its faults: real machines, batteries and the paper's kind, with meters of 20 to
500 ms, and with or without fast contacts. ``python -m benchmarks.verdicts SITES STUDIED`` checks SITES of them, and
makes a default study of the first STUDIED. A study costs about ten checks.
"""

import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.common import table
from grid_models.errors import InputError
from grid_models.plant import Plant
from grid_models.site.schema import Site
from grid_models.site.site_file import changed
from hil.bench.scenario import Scenario
from hil.campaign.trials import draw
from hil.study.examination import Examination
from hil.study.finished_tasks import open_store
from hil.study.follow import follow
from hil.study.outcomes import Judge, usual_duration_s
from hil.study.pools import local_pool
from hil.study.search import Study
from hil.study.sweep import plan_sweep
from hil.study.work import Subject

SITES = 100
FRESH_SEEDS = 5
# The sites' own losses are mostly easy, and a verdict is tested only near the edge.
_HARDER = (1.0, 2.0)


def hard_site(seed: int) -> Site:
    site, _ = draw(seed)
    deficit_kw = round(site.deficit_kw * random.Random(f"harder {seed}").uniform(*_HARDER), 1)
    harder = changed(site, {"scenario.deficit_kw": deficit_kw})
    return harder if _possible(harder) else site


def _possible(site: Site) -> bool:
    try:
        Plant(site)
    except InputError:
        return False
    return True


def fresh_failure(site: Site, deficits_kw: list[float], rng: random.Random) -> str | None:
    """One run with a new seed at each deficit, until one fails."""
    judge = Judge(site)
    for deficit_kw in deficits_kw:
        scenario = Scenario(deficit_kw, seed=rng.randrange(1000, 10**9), duration_s=usual_duration_s(site))
        if _possible(scenario.configure(site)):
            result = follow(site, scenario, until_calm=True)
            if judge.outcome(result) != "survived":
                return f"{deficit_kw:g} kW, seed {scenario.seed}: {judge.why(result)}"
    return None


def checked(seed: int) -> dict[str, Any]:
    site, started = hard_site(seed), time.process_time()
    verdict = Examination(site).own_event()
    cpu_s = time.process_time() - started
    failure = fresh_failure(site, [site.deficit_kw] * FRESH_SEEDS, random.Random(f"fresh check {seed}"))
    return {"cpu_s": cpu_s, "verdicts": [(verdict.outcome, failure)]}


def studied(seed: int) -> dict[str, Any]:
    """Two verdicts: the claim, with as many runs again at random deficits below it; and the next deficit up."""
    site, rng, started = hard_site(seed), random.Random(f"fresh study {seed}"), time.process_time()
    subject = Subject.of(site)
    with tempfile.TemporaryDirectory() as folder, open_store(Path(folder), subject) as store:
        study = Study(site, plan_sweep(site, strategies=[site.protection.strategy]), store)
        with local_pool(subject, 1) as pool:
            study.run(pool)
    cpu_s = time.process_time() - started
    [bracket], verdicts = study.brackets.values(), []
    if claim_kw := bracket.survived_kw:
        below_kw = [round(rng.uniform(0, claim_kw), 1) for _ in range(FRESH_SEEDS)]
        verdicts.append(("survived", fresh_failure(site, [claim_kw] * FRESH_SEEDS + below_kw, rng)))
    if bracket.next_kw and bracket.next_outcome != "impossible":
        verdicts.append((bracket.next_outcome, fresh_failure(site, [bracket.next_kw] * FRESH_SEEDS, rng)))
    return {"cpu_s": cpu_s, "verdicts": verdicts}


def run(sites: int = SITES, studies: int = SITES) -> None:
    rows = []
    for name, examine, count in (("check", checked, sites), ("study", studied, studies)):
        counts: Counter[tuple[bool, bool]] = Counter()
        cpu_s = []
        with ProcessPoolExecutor() as pool:
            for seed, found in enumerate(pool.map(examine, range(count))):
                cpu_s.append(found["cpu_s"])
                for outcome, failure in found["verdicts"]:
                    counts[outcome == "survived", failure is None] += 1
                    print(f"{name}, site {seed}: {outcome}; fresh seeds: {failure or 'all survived'}", flush=True)
        cells = [counts[called, shown] for called in (True, False) for shown in (True, False)]
        rows += [(name, count, *cells, round(sorted(cpu_s)[count // 2], 1))] if count else []
    heads = ["Called safe, survived", "Called safe, FAILED", "Not called safe, survived", "Not called safe, failed"]
    table(["Tool", "Sites", *heads, "Median CPU s"], rows)


if __name__ == "__main__":
    run(*map(int, sys.argv[1:]))
