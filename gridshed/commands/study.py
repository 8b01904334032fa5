"""``gridshed study``."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from grid_models.errors import InputError
from grid_models.files.whole_files import naming_failure, write_files
from grid_models.site.site_file import changed, load_site
from gridshed.study import ranges, tables
from gridshed.terminal import options
from gridshed.terminal.plain_text import printable
from gridshed.terminal.progress import progress_bar
from hil.study.finished_tasks import open_store
from hil.study.pools import MAX_JOBS, cores, dask_pool, local_pool
from hil.study.search import Study
from hil.study.sweep import MAX_RUNS, plan_sweep
from hil.study.work import Subject, WorkerError

_GO_ON = "The finished runs are kept: give the same command to go on."


def _axis(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def main(
    site: options.SiteArgument,
    deficit: Annotated[list[str] | None, _axis("--deficit", "KW,...", "By default steps up to the load.")] = None,
    strategy: Annotated[list[str] | None, _axis("--strategy", "NAME,...", "By default the site's and staged.")] = None,
    step_divisor: Annotated[list[str] | None, _axis("--step-divisor", "N,...", "The n in dlss's step size.")] = None,
    delay_ms: Annotated[list[str] | None, _axis("--delay-ms", "MS,...", "The paper's added delay.")] = None,
    loss: Annotated[list[str] | None, _axis("--loss", "R,...", "Share of frames lost, per link.")] = None,
    fault: Annotated[list[str] | None, _axis("--fault", "F,...", "Each a case: none, a fault, or F+F.")] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="How many seeds to run each case with.")] = 1,
    seed: Annotated[int, typer.Option(metavar="N", help="The first seed.")] = 0,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Of each run. By default 20, or what ride-through needs.")
    ] = None,
    resolution: Annotated[
        float | None,
        typer.Option(metavar="KW", help="Of the largest deficit; by default up to 1 % of the load. 0: no search."),
    ] = None,
    settings: options.Settings = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="For results, tables and plots. By default study-NAME.")
    ] = None,
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Local processes. By default one per core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Simulate every combination, find the largest deficit survived, and compare the load shed.

    A list is given with commas or by repeating its flag; numbers also as FIRST:LAST:STEP. A study that was
    interrupted goes on where it stopped.
    """
    for flag, count, most in (("--seeds", seeds, MAX_RUNS), ("--jobs", jobs, MAX_JOBS)):
        if count is not None and not 1 <= count <= most:
            raise InputError(f"{flag} {count}: give from 1 to {most:,}")
    if scheduler is not None and (jobs or not scheduler.strip()):
        raise InputError("--scheduler takes an address such as tcp://host:8786, and does not go with --jobs")
    studied = changed(load_site(site), options.parse_settings(settings), "--set")
    sweep = plan_sweep(
        studied,
        deficits_kw=ranges.numbers("--deficit", deficit),
        strategies=ranges.words(strategy),
        step_divisors=ranges.numbers("--step-divisor", step_divisor),
        delays_ms=ranges.numbers("--delay-ms", delay_ms),
        losses=ranges.numbers("--loss", loss),
        faults=ranges.fault_cases(fault),
        seeds=range(seed, seed + seeds),
        duration_s=duration,
        resolution_kw=resolution,
    )
    folder = out or Path("study-" + re.sub(r"[^\w-]+", "_", studied.name)[:60])
    subject = Subject.of(studied)
    workers = dask_pool(subject, scheduler, _say) if scheduler else local_pool(subject, jobs or cores())
    try:
        with open_store(folder, subject) as store:
            if store.damaged:
                _say(f"Lines of the results file that cannot be read, and are passed over: {store.damaged}.")
            for earlier in store.earlier_releases:
                _say(f"Results of {earlier} are kept, and this is {subject.release}, which may decide otherwise.")
                _say("runs.csv gives each run's release. For this release's alone, give another --out.")
            study = Study(studied, sweep, store)
            with workers as pool, progress_bar("runs") as advance:
                study.run(pool, advance)
            _present(study, folder, as_json)
    except KeyboardInterrupt:
        _say(f"Interrupted. {_GO_ON}")
        raise typer.Exit(130) from None
    except WorkerError as error:
        _say(f"gridshed: {error}. {_GO_ON}")
        raise typer.Exit(1) from None
    if errors := study.errors:
        _say(
            f"gridshed: {len(errors)} runs ended in an error, and will be tried again next time. The first: {errors[0]}"
        )
        raise typer.Exit(1)


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _present(study: Study, folder: Path, as_json: bool) -> None:
    from gridshed.study.plots import CURVE_FILES, draw_plots  # Here, so that a mistyped flag is answered at once.

    rows, findings = study.rows(), [study.finding(variant) for variant in study.sweep.variants]
    if all(row["outcome"] == "impossible" for row in rows):
        raise InputError(f"--deficit: {rows[0]['note']}")
    runs = [tables.by_grade(row, study.site.grades) for row in rows]
    contents = {"runs.csv": tables.csv_bytes(runs), "summary.csv": tables.csv_bytes(findings)} | draw_plots(study)
    files = {folder / name: content for name, content in contents.items()}
    write_files(files)
    for stale in (folder / name for name in CURVE_FILES if name not in contents):
        with naming_failure(stale):
            stale.unlink(missing_ok=True)
    if as_json:
        counts = {"runs_done": study.done, "runs_resumed": study.resumed, "search_runs_done": study.searched}
        largest = {"site": study.site.name, "largest_deficit_kw": findings[0]["largest_deficit_kw"]}
        options.print_json(largest | counts | {"variants": findings, "runs": rows, "files": list(map(str, files))})
        return
    print(*tables.account(study), "", sep="\n")
    resumed = f", and {study.resumed:,} kept from before" if study.resumed else ""
    print(f"{study.done:,} runs done{resumed}; {study.searched:,} more in the search.")
    print(printable(f"In {folder}: {', '.join(path.name for path in files)}"))
