"""Reading, writing and changing site files."""

import difflib
import re
import tomllib
import unicodedata
from importlib import resources
from itertools import pairwise
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from grid_models.errors import InputError
from grid_models.files.text_file import read_text
from grid_models.site.equipment import Bus
from grid_models.site.governors import MODELS
from grid_models.site.schema import FORMAT, Site
from grid_models.site.settings import Protection
from grid_models.site.table import tables_in

BUNDLED = ("case1", "case2", "campus", "village", "banshee", "paper1", "paper2")
MAX_BYTES = 4 * 2**20
_ERRORS_SHOWN = 8
# Keys that hold a path, which the file gives relative to its own folder.
PATH_KEYS = frozenset({"key_file", "model", "token_file", "ca_file", "cert_file"})


def site_path(site: str | Path) -> Path:
    """The file that a ``SITE`` argument stands for."""
    # The first two names have always meant the cases. A user's own file may have had any other.
    if site in BUNDLED[:2] or (site in BUNDLED and not Path(site).is_file()):
        return Path(str(resources.files("grid_models") / "cases" / f"{site}.toml"))
    path = Path(site)
    if not path.exists():
        raise InputError(f"{path}: no such site file (the bundled cases are {', '.join(BUNDLED)})")
    return path


def load_site(site: str | Path) -> Site:
    """Read and validate a site file or a bundled case. Paths inside it come back absolute."""
    path = site_path(site)
    text = read_text(path, MAX_BYTES)
    # The parser's time and memory grow with the square of a dotted key's length.
    if long_key := re.search(r"""(?m)(?:^|[{,])[ \t\[]*+(?:(?:[\w \t-]|"[^"\n]*+"|'[^'\n]*+')++\.){32}""", text):
        line = text.count("\n", 0, long_key.start()) + 1
        raise InputError(f"{path}: line {line}: values are nested too deeply")
    try:
        document = tomllib.loads(text)
        anchor_paths(document, path.resolve().parent)
    except RecursionError:
        raise InputError(f"{path}: values are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_stray_character(text, str(error))}") from None
    return build_site(document, path)


def _stray_character(text: str, error: str) -> str:
    """Word processors put in curly quotes and no-break spaces, which look right in the line that is blamed."""
    place = re.search(r"line (\d+), column (\d+)", error)
    rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :] if place else ""
    if rest[:1].isascii():
        return ""
    return f"; the character there is {unicodedata.name(rest[0], ascii(rest[0])).lower()}: retype it in a text editor"


def build_site(document: dict[str, Any], origin: object = "site") -> Site:
    """Validate plain data as a site; ``origin`` names it in errors."""
    version = document.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(f"{origin}: format {version} is newer than this gridshed, which reads format {FORMAT}")
    try:
        return Site.model_validate(document)
    except ValidationError as error:
        # A list whose only entry is invalid is also reported as too short, which would mislead.
        found = [e for e in error.errors() if e["type"] != "too_short" or not e["input"]] or error.errors()
        lines = [f"{origin}: {_explain(dict(problem), document)}" for problem in found[:_ERRORS_SHOWN]]
        if len(found) > _ERRORS_SHOWN:
            lines.append(f"... and {len(found) - _ERRORS_SHOWN} more")
        raise InputError("\n".join(lines)) from None


def changed(site: Site, changes: dict[str, Any], origin: object = "settings") -> Site:
    """A validated copy with values set by dotted key, such as ``protection.margin_hz`` or ``bus.0.peer``.

    Stages that are at their defaults go on following the thresholds.
    """
    document = site.document()
    defaults = Protection.defaults_beside(document["protection"], site.nominal_hz)
    for key in ("stages", "backup_stages"):
        named = any(change.startswith(f"protection.{key}") for change in changes)
        if not named and document["protection"][key] == defaults[key]:
            del document["protection"][key]
    for key, value in changes.items():
        *parents, last = key.split(".")
        try:
            table: Any = document
            for part in parents:
                # A table that holds nothing is not written out. Validation refuses one that does not exist.
                table = table[int(part)] if isinstance(table, list) else table.setdefault(part, {})
            table[int(last) if isinstance(table, list) else last] = value
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(f"{origin}: there is no setting {key!r}") from None
    return build_site(document, origin)


def dump_site(site: Site) -> str:
    """TOML that reads back as the same site."""
    return tomli_w.dumps(site.document())


def find_bus(site: Site, name: str) -> Bus:
    """The bus that a user named."""
    if name not in site.index:
        names = ", ".join(list(site.index)[:12]) + (", ..." if len(site.index) > 12 else "")
        raise InputError(f"site {site.name!r} has no bus {name!r}; its buses are {names}")
    return site.bus(name)


def anchor_paths(value: Any, folder: Path) -> None:
    if isinstance(value, list):
        for item in value:
            anchor_paths(item, folder)
    elif isinstance(value, dict):
        for key, item in value.items():
            if key in PATH_KEYS and isinstance(item, str):
                value[key] = str(folder / item)
            elif key != "governor":  # Its model is a name.
                anchor_paths(item, folder)


def _explain(problem: dict[str, Any], document: dict[str, Any]) -> str:
    """One of pydantic's errors, with list positions replaced by the names that the user wrote."""
    place = ""
    value: Any = document
    for before, part in pairwise(("", *problem["loc"])):
        if before == "governor" and part in MODELS:
            continue
        try:
            value = value[part]
        except (KeyError, IndexError, TypeError):
            value = None
        if isinstance(part, int):
            name = value.get("name") if isinstance(value, dict) else None
            place += f" {name!r:.60}" if name is not None else f" no. {part + 1}"
        else:
            place += f"{', ' if place else ''}{part}"
    cause = str(problem["msg"]).removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(str(problem["loc"][-1]), _keys_at(problem["loc"][:-1]), 1)
        cause = "unknown key" + (f"; did you mean {close[0]!r}?" if close else "")
    elif problem["type"] == "missing":
        cause = "this key is required"
    elif not isinstance(problem["input"], dict | list):
        cause += f" (found {problem['input']!r:.60})"
    return f"{place}: {cause}" if place else cause


def _keys_at(place: tuple[int | str, ...]) -> list[str]:
    tables: list[type[BaseModel]] = [Site]
    for part in place:
        kinds = [f.annotation for t in tables for name, f in t.model_fields.items() if part == (f.alias or name)]
        # A part that is no key is a place in a list, a name, or the model that picks one of several tables.
        picked = [table for table in tables if table.__name__.upper() == part]
        tables = [table for kind in kinds for table in tables_in(kind)] if kinds else picked or tables
    return [field.alias or name for table in tables for name, field in table.model_fields.items()]
