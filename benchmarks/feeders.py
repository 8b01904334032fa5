"""The IEEE feeders, imported with every default and run through their default scenario.

GRIDSHED_TEST_DATA names a folder that holds ``feeders/``. Arguments choose among the feeders.
"""

import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

from benchmarks.common import table
from grid_models.importer import import_model
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate

MASTERS = {
    "ieee13": "ieee13/13Bus/IEEE13Nodeckt.dss",
    "ieee34": "ieee34/34Bus/ieee34Mod1.dss",
    "ieee123": "ieee123/123Bus/IEEE123Master.dss",
    "ieee8500": "ieee8500/Master.dss",
}


def _cpu_s() -> float:
    """With that of the child process in which a model is first solved."""
    return sum(os.times()[:4])


def _row(name: str, master: Path) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        started = _cpu_s()
        out = Path(folder) / "site.toml"
        import_model(master, out)
        imported = _cpu_s()
        site = load_site(out)
        summary = simulate(site, Scenario()).summary
        simulated = _cpu_s()
    return [
        name,
        len(site.buses),
        f"{summary['deficit_kw']:,.0f}",
        f"{summary['shed_kw']:,.0f}",
        f"{summary['vital_shed_kw']:,.0f}",
        f"{summary['nadir_hz']:.2f}",
        f"{imported - started:.1f}",
        f"{simulated - imported:.1f}",
    ]


def run(names: Iterable[str] = MASTERS) -> None:
    data = os.environ.get("GRIDSHED_TEST_DATA")
    if not data:
        print("Skipped: GRIDSHED_TEST_DATA does not name the folder of feeders.")
        return
    heads = ["Feeder", "Agents", "Deficit (kW)", "Shed (kW)", "Vital (kW)", "Nadir (Hz)"]
    table(
        [*heads, "Import (CPU s)", "Simulate (CPU s)"],
        (_row(name, Path(data) / "feeders" / MASTERS[name]) for name in names),
    )


if __name__ == "__main__":
    run(sys.argv[1:] or MASTERS)
