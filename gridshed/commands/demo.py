"""``gridshed demo``."""

import os
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from grid_models.site.schema import Site
from grid_models.site.site_file import load_site
from gridshed.terminal import options
from gridshed.terminal.live_account import print_live_figures, say
from gridshed.terminal.live_run import WithConsole, fail_on_crashes, run_rig
from gridshed.terminal.outcome import print_outcome
from hil.bench.scenario import EVENT_S, Scenario
from hil.runs.run_folder import WORK_FOLDER

_RIVALS = ("dlss", "staged")


def main(
    site_name: options.SiteArgument = "case1",
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="RUN", help="Where the run and its report go. Default: gridshed-demo."),
    ] = None,
    duration: options.Duration = 20.0,
    with_console: WithConsole = False,
    as_json: options.Json = False,
) -> None:
    """Run a site live, compare it with the published method and with staged relays, and write the report."""
    site, scenario, run = load_site(site_name), Scenario(duration_s=duration), out or _default_folder()
    say(
        f"A microgrid of {len(site.buses)} buses and {site.load_kw:g} kW {_event(site)} at {EVENT_S:g} s.\n"
        f"Its daemons must shed just enough to keep frequency above {site.protection.safety_hz:g} Hz and its sources "
        "running."
    )
    summary = run_rig(site, scenario, run, with_console)

    say(f"Simulating the same event under {' and '.join(_RIVALS)}, and writing the report.")
    # Imported only now, so that the run starts without waiting for OpenDSS and matplotlib.
    from gridshed.report import write_report
    from hil.virtual.simulation import simulate

    folders = {name: run / WORK_FOLDER / name for name in _RIVALS}
    rivals = {
        name: simulate(site, Scenario(strategy=name, duration_s=duration), folder).summary
        for name, folder in folders.items()
    }
    report = write_report(run, compare=folders).resolve()
    if as_json:
        options.print_json(summary | {"compared": rivals, "report": str(report)})
    else:
        print()
        print_outcome(summary)
        print_live_figures(summary["live"])
        _print_comparison(
            {f"{site.protection.strategy}, live": summary} | {f"{n}, simulated": s for n, s in rivals.items()}
        )
        print(f"\nReport: {report}")
    fail_on_crashes(summary)


def _event(site: Site) -> str:
    kw, scenario = f"{site.deficit_kw:g} kW", site.scenario
    return {
        "island": f"loses the grid, and with it {kw},",
        "generator-trip": f"loses {scenario.generator}, and with it {kw},",
        "load-step": f"takes on {kw} more",
        "motor-start": f"starts {scenario.load}, which draws {kw},",
    }[site.event]


def _default_folder() -> Path:
    if os.access(".", os.W_OK | os.X_OK):
        return Path("gridshed-demo")
    return Path(tempfile.mkdtemp(prefix="gridshed-demo-"))


def _print_comparison(summaries: dict[str, dict[str, Any]]) -> None:
    print(f"\n{'Strategy':<18}  {'Shed':>7}  {'Nadir':>8}")
    for name, summary in summaries.items():
        print(f"{name:<18}  {summary['shed_kw']:4.0f} kW  {summary['nadir_hz']:5.2f} Hz")
