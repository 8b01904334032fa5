"""The report of a run or an event: one HTML page that needs no network, and a COMTRADE record."""

from collections.abc import Mapping
from pathlib import Path

from grid_models.errors import InputError
from grid_models.files.whole_files import naming_failure, write_files
from gridshed.report.comtrade_export import DEVICE, comtrade_files
from gridshed.report.page import GENERATOR_TAG, render_page
from hil.runs.recorded import read_recorded
from hil.runs.run_folder import COMTRADE_STEM, REPORT_FILE

__all__ = ["comtrade_path", "require_replaceable", "write_report"]


def write_report(
    run: Path, compare: Mapping[str, Path] | None = None, out: Path | None = None, event: int | None = None
) -> Path:
    """Write the page, by default into ``run``, with the COMTRADE files beside it. ``compare`` names other runs."""
    recorded = read_recorded(run, event)
    others = {name: read_recorded(path) for name, path in (compare or {}).items()}
    page = out or (run.parent if run.is_file() else run)
    if page.is_dir() or not page.suffix:
        page /= REPORT_FILE
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page}: give a name that ends in .html, or a folder")
    cfg = comtrade_path(page)
    dat = cfg.with_suffix(".dat")
    cfg_text, dat_text = comtrade_files(recorded)
    for path, marked, mark in ((page, page, GENERATOR_TAG), (cfg, cfg, f",{DEVICE},"), (dat, cfg, f",{DEVICE},")):
        require_replaceable(path, marked, mark)
    html = render_page(recorded, others, cfg.name).encode(errors="replace")
    try:
        write_files({page: html, cfg: cfg_text, dat: dat_text})
    except InputError as error:
        raise InputError(f"{error}; try --out") from None
    return page


def comtrade_path(page: Path) -> Path:
    """The configuration file that goes with a page. The data file differs only in its suffix."""
    return page.with_name(f"{COMTRADE_STEM}.cfg") if page.name == REPORT_FILE else page.with_suffix(".cfg")


def require_replaceable(path: Path, marked: Path, mark: str) -> None:
    """Refuse to write over a file, unless the start of ``marked`` shows that an earlier report wrote it."""
    with naming_failure(path):
        # An empty file holds nothing to lose.
        if path.exists() and path.stat().st_size and not _begins_with(marked, mark):
            raise InputError(f"{path}: exists, and is not from an earlier report; choose another name with --out")


def _begins_with(path: Path, mark: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return mark.encode() in file.read(400)
