"""``gridshed fit``."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from grid_models.errors import InputError
from grid_models.files.csv_table import decimal_option
from grid_models.files.whole_files import naming_failure, write_files
from grid_models.site.equipment import Generator
from grid_models.site.schema import Site
from grid_models.site.site_file import load_site, site_path
from gridshed.fit_plot import FORMATS, draw_fit
from gridshed.terminal import options
from gridshed.terminal.plain_text import printable
from hil.fitting import Learnt, learn
from hil.fitting.journalled import read_event
from hil.fitting.learning import learnable
from hil.fitting.site_edit import edited, value_text
from hil.playback import Hints, PowerRecording, read_power_recording


def _text(metavar: str, explanation: str) -> Any:
    return typer.Option(metavar=metavar, help=explanation)


def main(
    site: options.SiteArgument,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A CSV or COMTRADE file, a run's folder, or a state folder.")
    ],
    generator: Annotated[str | None, _text("NAME", "The source that was recorded.")] = None,
    out: Annotated[Path | None, _text("SITE2", "Write the site here; it may be SITE itself.")] = None,
    plot: Annotated[Path | None, _text("FILE", "A .png, .svg or .pdf. By default beside SITE2.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace SITE2 even if it is not this site.")] = False,
    event: Annotated[int | None, _text("N", "The journal's event, as events --list numbers them.")] = None,
    power_column: Annotated[str | None, _text("NAME", "The power's column or channel, or its phases as 4,5,6.")] = None,
    power_unit: Annotated[str | None, _text("UNIT", "W, kW or MW.")] = None,
    negate_power: Annotated[bool, typer.Option("--negate-power", help="The meter shows output as negative.")] = False,
    frequency_column: Annotated[str | None, _text("NAME", "The frequency's column or channel.")] = None,
    frequency_unit: Annotated[str | None, _text("UNIT", "hz, mhz, pu, percent, hz-deviation or mhz-deviation.")] = None,
    voltage_column: Annotated[str | None, _text("NAME", "The voltage's column, its phases as 4,5,6, or none.")] = None,
    nominal_voltage: Annotated[float | None, _text("V", "What the recorded voltage reads at 1 pu.")] = None,
    series: Annotated[list[str] | None, _text("COLUMN=VALUE", "Use only the rows with this value. Repeatable.")] = None,
    time_column: Annotated[str | None, _text("NAME", "The column of times.")] = None,
    time_unit: Annotated[str | None, _text("UNIT", "Of times that are numbers: s, ms, us, ns, min, h or days.")] = None,
    date_order: Annotated[str | None, _text("ORDER", "dmy, mdy or ymd.")] = None,
    encoding: Annotated[str | None, _text("NAME", "The file's code page, such as cp1252.")] = None,
    decimal: Annotated[str | None, _text("point|comma", "The file's decimal mark.")] = None,
    as_json: options.Json = False,
) -> None:
    """Learn how one source answers a step of load, from a load-bank test or a journalled event."""
    loaded = load_site(site)
    source = learnable(loaded, generator)
    if out and not force:
        _check_replaceable(out, loaded)
    if plot is None and out:
        plot = out.parent / "{}-{}.png".format(out.stem, re.sub(r"[^\w.-]", "_", source.name)[:40])
    if plot and (plot.suffix.lower() not in FORMATS or plot == out):
        raise InputError(f"--plot {plot}: give a file of its own that ends in {', '.join(FORMATS)}")
    hints = Hints(
        frequency_column=frequency_column,
        voltage_column=voltage_column,
        frequency_unit=frequency_unit and frequency_unit.lower(),
        series=tuple(series or ()),
        time_column=time_column,
        time_unit=time_unit,
        date_order=date_order,
        nominal_voltage=nominal_voltage,
        encoding=encoding,
        decimal=decimal_option(decimal),
        power_column=power_column,
        power_unit=power_unit,
    )
    read = _read(recording, loaded, source, hints, event)
    try:
        learnt = learn(loaded, source.name, read.t_s, read.hz, -read.kw if negate_power else read.kw)
    except InputError as error:
        raise InputError(f"{recording}: nothing is learnt of {source.name!r}, because {error}") from None
    files: dict[Path, str | bytes] = {}
    if out:
        files[out] = edited(site_path(site), loaded, source.name, learnt.keys, out)
    if plot:
        files[plot] = draw_fit(learnt, source.name, plot.suffix.lower())
    write_files(files)
    result = {
        "generator": source.name,
        "rms_hz": round(learnt.rms_hz, 4),
        "largest_step_kw": round(learnt.largest_step_kw, 1),
        "margin_percent": round(100 * learnt.margin, 1),
        "steps": [
            {"t_s": round(step.t_s, 2), "kw": round(step.kw, 1), "moved_hz": round(step.dip_hz, 3)}
            for step in learnt.steps
        ],
        **learnt.keys,
        "out": out and str(out),
        "plot": plot and str(plot),
        "notes": [*learnt.notes, *read.notes],
    }
    if as_json:
        options.print_json(result)
    else:
        _show(result, learnt, source)


def _check_replaceable(out: Path, site: Site) -> None:
    with naming_failure(out):
        if not out.is_file() or not out.stat().st_size:
            return
    with suppress(InputError):
        if load_site(out).name == site.name:
            return
    raise InputError(f"{out}: already exists, and is not site {site.name!r}; --force replaces it")


def _read(path: Path, site: Site, source: Generator, hints: Hints, event: int | None) -> PowerRecording:
    if path.is_dir() or path.suffix == ".sqlite":
        if hints != Hints():
            raise InputError(f"{path}: a journal has no columns or units to choose; only --event applies")
        return read_event(path, source.name, event)
    if event is not None:
        raise InputError(f"--event is for a run or a state folder, which {path} is not")
    return read_power_recording(path, site, hints)


def _show(result: dict[str, Any], learnt: Learnt, source: Generator) -> None:
    share = learnt.largest_step_kw / source.limit_kw
    rows = {
        "Source": source.name,
        "Steps, kW": ", ".join(f"{step.kw:+.0f}" for step in learnt.steps),
        "Largest taken": f"{learnt.largest_step_kw:.0f} kW, which is {share:.0%} of max_kw",
        "Fit": f"{learnt.rms_hz:.3f} Hz RMS",
        "Margin": learnt.margin and f"{learnt.margin:.0%} off the gains",
        "Site": result["out"] or "not written; give --out",
        "Plot": result["plot"],
    }
    for label, text in rows.items():
        if text:
            print(f"{label:<16}{printable(text)}")
    print("", *(f"{key} = {value_text(value)}" for key, value in learnt.keys.items()), sep="\n")
    print("\nNotes:", *(f"  - {printable(note)}" for note in result["notes"]), sep="\n")
