"""The IEEE feeders, imported with every default and run through their default scenario.

GRIDSHED_TEST_DATA names a folder that holds ``feeders/``. Arguments choose among the feeders.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from grid_models.importer import import_model
from grid_models.site_file import load_site
from hil.limit import physical_limit_kw
from hil.scenario import Scenario
from hil.simulate import simulate

MASTERS = {
    "ieee13": "ieee13/13Bus/IEEE13Nodeckt.dss",
    "ieee34": "ieee34/34Bus/ieee34Mod1.dss",
    "ieee123": "ieee123/123Bus/IEEE123Master.dss",
    "ieee8500": "ieee8500/Master.dss",
}
_SHOWN = ("deficit_kw", "nadir_hz", "final_hz", "shed_kw", "vital_shed_kw", "first_trip_ms", "safety_shed")


def _measure(master: Path) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        out = Path(folder) / "site.toml"
        import_model(master, out)
        imported = time.perf_counter()
        site = load_site(out)
        summary = simulate(site, Scenario()).summary
        simulated = time.perf_counter()
        limit_kw = physical_limit_kw(site, Scenario())
    return {
        "agents": len(site.buses),
        "import_s": round(imported - started, 1),
        "simulate_20_s_in_s": round(simulated - imported, 1),
        **{key: summary[key] for key in _SHOWN},
        "limit_kw": limit_kw,
        "rides_through": summary["nadir_hz"] >= 0.95 * site.nominal_hz and not summary["vital_shed_kw"],
    }


def run(names: Iterable[str] = MASTERS) -> dict:
    data = os.environ.get("GRIDSHED_TEST_DATA")
    if not data:
        return {"skipped": "GRIDSHED_TEST_DATA does not name the folder of feeders"}
    return {name: _measure(Path(data) / "feeders" / MASTERS[name]) for name in names}


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1:] or MASTERS), indent=2))
