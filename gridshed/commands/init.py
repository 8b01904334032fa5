"""``gridshed init``."""

import os
import shlex
import sys
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from comms.keys import KeyRing, dump_keys
from grid_models.errors import InputError
from grid_models.files.csv_table import decimal_option
from grid_models.files.load_list import read_load_list
from grid_models.files.whole_files import PRIVATE, write_files
from grid_models.site.site_file import MAX_BYTES, build_site
from gridshed.starter import EXAMPLE, Buses, Starter, starter_text
from gridshed.terminal.options import Json, print_json
from gridshed.terminal.plain_text import printable


def main(
    where: Annotated[
        Path, typer.Argument(metavar="[PATH]", help="A .toml file to write, or a folder for site.toml.")
    ] = Path(),
    loads: Annotated[
        Path | None, typer.Option(metavar="LIST", help="A CSV or .xlsx list of name, bus, grade and kw.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The workbook's sheet with the list.")] = None,
    name: Annotated[str | None, typer.Option(help="The site's name. Default: that of the file or folder.")] = None,
    hz: Annotated[int, typer.Option(metavar="50|60", help="Nominal frequency.")] = 50,
    encoding: Annotated[str | None, typer.Option(help="The list's code page, such as cp1252.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar="point|comma", help="The list's decimal mark.")] = None,
    as_json: Json = False,
) -> None:
    """Write a commented, monitor-only site and its key. It never overwrites a file."""
    if hz not in (50, 60):
        raise InputError(f"--hz {hz}: give 50 or 60")
    is_file = where.suffix.lower() == ".toml"
    path = where if is_file else where / "site.toml"
    key_path = path.with_suffix(".key")
    for taken in filter(os.path.lexists, (path, key_path)):
        raise InputError(f"{taken}: already exists, and is left as it is; name another file or folder")
    notes: list[str] = []
    grouped = EXAMPLE
    if loads:
        buses = Buses(notes)
        read_load_list(
            loads, encoding=encoding, decimal=decimal_option(decimal), sheet=sheet, check=buses.add, notes=notes
        )
        grouped = buses.loads
    default_name = (path.stem if is_file else where.resolve().name) or "site"
    text = starter_text(Starter(default_name if name is None else name, hz, key_path.name, grouped))
    site = build_site(tomllib.loads(text), loads or path)
    try:
        content = text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{path!a}: a site file can name only UTF-8 paths") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{loads}: the site would be larger than the limit of {MAX_BYTES // 2**20} MiB")
    write_files({path: content, key_path: dump_keys(KeyRing.make())}, replace=False, modes={key_path: PRIVATE})

    count = sum(len(bus.blocks) for bus in site.buses)
    if as_json:
        summary = {"buses": len(site.buses), "loads": count, "load_kw": round(site.load_kw, 6), "notes": notes}
        print_json({"site": str(path), "key_file": str(key_path)} | summary)
        return
    for note in notes:
        print(f"Note: {printable(note)}", file=sys.stderr)
    shown = printable(shlex.quote(str(path)))
    print(f"Wrote {shown} and its key, {printable(str(key_path))}. Keep the key secret.")
    print(f"Buses: {len(site.buses)}. Loads: {count}, {site.load_kw:,.1f} kW. The site is monitor-only.")
    print(f"Replace the values marked CHANGE, then try:\n  gridshed check {shown}\n  gridshed simulate {shown}")
