"""``gridshed import``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from grid_models.errors import InputError
from grid_models.files.csv_table import decimal_option
from grid_models.importer import Choices, import_model
from grid_models.importer.choices import ENGINES
from gridshed.terminal.options import Json, print_json


def main(
    master: Annotated[Path, typer.Argument(metavar="MASTER.dss", help="The model's master file.")],
    out: Annotated[Path, typer.Option(metavar="SITE", help="The site file to write. Its model goes beside it.")],
    agents: Annotated[
        int | None, typer.Option(metavar="N", help="Number of zones. By default one per load bus, up to 100.")
    ] = None,
    loads: Annotated[
        Path | None, typer.Option(metavar="LIST", help="CSV or .xlsx: load names with grade, metered or never_shed.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The list's sheet in a workbook.")] = None,
    grade_shares: Annotated[
        str | None, typer.Option(metavar="30,35,35", help="Each grade's share of the load, grade 1 first.")
    ] = None,
    grid_former: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The model's source that forms the grid. By default one is added."),
    ] = None,
    engine: Annotated[
        str | None, typer.Option(metavar="KIND", help=f"What drives the grid-former: {', '.join(ENGINES)}.")
    ] = None,
    generator_kva: Annotated[float | None, typer.Option(metavar="KVA", help="The grid-former's rating.")] = None,
    inertia: Annotated[float | None, typer.Option(metavar="S", help="The grid-former's inertia constant H.")] = None,
    ramp: Annotated[float | None, typer.Option(metavar="KW/S", help="An ideal ramp in place of an engine.")] = None,
    deficit: Annotated[float | None, typer.Option(metavar="KW", help="The import that the scenario loses.")] = None,
    name: Annotated[str | None, typer.Option(help="The site's name. By default the master file's.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Code page of the model and the list, such as cp1252.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar="point|comma", help="The list's decimal mark.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier site and its model.")] = False,
    as_json: Json = False,
) -> None:
    """Make a runnable, editable site from an OpenDSS model."""
    choices = Choices(
        name=name,
        agents=agents,
        loads=loads,
        sheet=sheet,
        grade_shares=_shares(grade_shares),
        grid_former=grid_former,
        engine=engine,
        generator_kva=generator_kva,
        inertia_s=inertia,
        ramp_kw_s=ramp,
        deficit_kw=deficit,
        encoding=encoding,
        decimal=decimal_option(decimal),
    )
    imported = import_model(master, out, choices, force)
    site, survey = imported.site, imported.survey
    load_kw = round(sum(load.kw for load in survey.loads), 6)
    for note in imported.notes:
        print(f"Note: {note}", file=sys.stderr)
    if as_json:
        print_json(
            {
                "agents": len(site.buses),
                "loads": len(survey.loads),
                "load_kw": load_kw,
                "nominal_hz": site.nominal_hz,
                "losses_kw": round(survey.losses_kw, 3),
                "deficit_kw": site.deficit_kw,
                "site": str(out),
                "model": str(imported.model_path),
                "notes": imported.notes,
            }
        )
        return
    print(f"Wrote {out} and its model, {imported.model_path}.")
    print(f"Agents: {len(site.buses)}. Loads: {len(survey.loads)}, {load_kw:,.1f} kW at {site.nominal_hz} Hz.")
    print(f"Losses: {survey.losses_kw:,.1f} kW. The scenario islands with a deficit of {site.deficit_kw:,.1f} kW.")
    print(f'Check the values marked "default" in the site file, then try: gridshed simulate {out}')


def _shares(text: str | None) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(f"--grade-shares {text}: give numbers with commas between, such as 30,35,35") from None
