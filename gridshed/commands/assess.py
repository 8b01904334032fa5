"""``gridshed assess``: the settings report."""

import re
from pathlib import Path
from typing import Annotated

import typer

from controller.plugins.runner import require_strategy
from grid_models.errors import InputError
from grid_models.files.whole_files import write_files
from grid_models.site.site_file import changed, load_site
from gridshed.report import require_replaceable
from gridshed.report.settings_page import GENERATOR_TAG, SettingsReport, headlines
from gridshed.terminal import options
from gridshed.terminal.plain_text import printable
from gridshed.terminal.progress import progress_bar
from hil.study.assessment import assess
from hil.study.examination import Examination
from hil.study.losses import credible_losses
from hil.study.pools import MAX_JOBS, cores

_LIGHT_SHARE_OF_HEAVY = 0.5
_LEAST_SHARE = 0.01


def main(
    site: options.SiteArgument,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The page. By default settings-NAME.html.")] = None,
    heavy: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Heavy load, as a share of rated. By default plant.demand.")
    ] = None,
    light: Annotated[float | None, typer.Option(metavar="SHARE", help="Light load. By default half of that.")] = None,
    settings: options.Settings = None,
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Local processes. By default one per core.")] = None,
    as_json: options.Json = False,
) -> None:
    """Simulate every credible loss, and write the settings report to print and sign.

    Exits 1 if a loss is not safe with everything working, or if settings gravely contradict each other.
    """
    loaded = changed(load_site(site), options.parse_settings(settings), "--set")
    require_strategy(loaded.protection.strategy)
    heavy = loaded.plant.demand if heavy is None else heavy
    light = round(heavy * _LIGHT_SHARE_OF_HEAVY, 4) if light is None else light
    if not _LEAST_SHARE <= light <= heavy <= 1:
        raise InputError(
            f"--light {light:g}, --heavy {heavy:g}: give shares with {_LEAST_SHARE} <= light <= heavy <= 1"
        )
    if jobs is not None and not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"--jobs {jobs}: give from 1 to {MAX_JOBS}")
    page = _page(out, loaded.name)
    levels = {"heavy": heavy} | ({"light": light} if light < heavy else {})
    with progress_bar("runs") as advance:
        examination = Examination(loaded, jobs or cores(), advance)
        cases = assess(examination, credible_losses(loaded, levels))
    report = SettingsReport(loaded, cases, len(examination.results))
    write_files({page: report.page().encode(errors="replace")})
    document = report.document()
    if as_json:
        options.print_json(document | {"report": str(page)})
    else:
        print(*headlines(document), sep="\n")
        for case in document["cases"]:
            if case["sound"] and not case["sound"]["safe"]:
                print(printable(f"  {case['loss']}, at {case['level']} load: {case['sound']['why']}"))
        print(printable(f"Report: {page}"))
    if not document["passed"]:
        raise typer.Exit(1)


def _page(out: Path | None, name: str) -> Path:
    """Refused now, and not after minutes of simulation."""
    usual = "settings-" + re.sub(r"[^\w-]+", "_", name)[:60] + ".html"
    page = out / usual if out and out.is_dir() else out or Path(usual)
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page}: give a name that ends in .html, or a folder that exists; print it from a browser")
    if not page.parent.is_dir():
        raise InputError(f"{page}: cannot be written: there is no folder {page.parent}")
    require_replaceable(page, page, GENERATOR_TAG)
    return page
