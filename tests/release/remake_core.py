"""Records ``core/`` afresh once ``CORE_VERSION`` has been raised: ``python -m tests.release.remake_core``."""

import shutil
import sys
import tempfile
from pathlib import Path

from controller.agent import CORE_VERSION
from controller.journal.reader import JournalFile
from controller.journal.replayer import replay_run
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate
from tests.release.make_released import HERE, STORED, compact

JOURNALS = HERE / "core"
_FROM_START = {"journal.before_s": 5}
_QUICK_RETURN = {"restoration.hold_s": 1, "restoration.step_s": 1}
# The bus whose journal is kept, and what it goes through. Bus 1 has the tie, and bus 2 the governor.
CASES = {
    "predictive": ("1", Scenario(160, loss=0.2, duration_s=3.5, faults=("stuck-breakers=1",), settings=_FROM_START)),
    "restoration": ("1", Scenario(130, duration_s=10, settings=_QUICK_RETURN)),
    "dlss": ("2", Scenario(200, "dlss", loss=0.1, duration_s=3.5, faults=("meter=2:nan@1",))),
    "staged": ("3", Scenario(160, "staged", duration_s=3.5)),
    "alone": ("3", Scenario(200, duration_s=4, faults=("radio-off@1",))),
    "campus": ("intake", Scenario(duration_s=3.5, faults=("weak=diesel:0.5", "stuck-breakers=science"))),
    "village": ("powerhouse", Scenario(58, duration_s=8.5)),
}
# The others run on the site that the release stored.
_BUNDLED = ("campus", "village")


def recorded_core(journal):
    with JournalFile(journal) as file:
        return max(setup.core_version for setup in file.setups().values())


def remake(folder=JOURNALS, cases=CASES):
    """Gives the names of the cases that it recorded. A journal of this very core is never replaced."""
    paths = {name: folder / f"{name}.sqlite" for name in cases}
    kept = {name for name, path in paths.items() if path.exists() and recorded_core(path) >= CORE_VERSION}
    for name in sorted(kept):
        (result,) = replay_run(paths[name])
        if not result.identical:
            cause = next((difference.text for difference in result.differences), "it cannot be replayed")
            sys.exit(f"{paths[name]}: {cause}, yet CORE_VERSION is still {CORE_VERSION}. Raise it, or undo the change.")
    folder.mkdir(exist_ok=True)
    due = [name for name in cases if name not in kept]
    for name in due:
        bus, scenario = cases[name]
        with tempfile.TemporaryDirectory() as run:
            simulate(load_site(name if name in _BUNDLED else STORED / "site.toml"), scenario, Path(run))
            compact(journal := Path(run, "buses", bus, "journal.sqlite"))
            shutil.copyfile(journal, paths[name])
    return due


if __name__ == "__main__":
    print(f"Core {CORE_VERSION}: recorded {', '.join(remake()) or 'nothing, since all replay identically'}.")
