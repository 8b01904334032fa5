"""The manual's site-file page, from the schema: ``python -m gridshed.site_reference > docs/site-file.md``."""

import inspect
import json
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from grid_models.site.governors import GovernorTable
from grid_models.site.schema import MAX_LINE_BREAKERS, MAX_LOADS, MAX_NEIGHBOURS, Site
from grid_models.site.site_file import MAX_BYTES
from grid_models.site.table import tables_in

_INTRODUCTION = f"""\
# The site file

<!-- Generated: python -m gridshed.site_reference > docs/site-file.md -->

One TOML file describes a microgrid, and every PC runs from the same copy. `gridshed check` validates it. An unknown
key is an error. A key's name ends in its unit. Defaults are **bold**; some ranges exclude their ends.

A `[[table]]` may be repeated, or be a list of inline tables. An address is `"host:port"`. Paths are relative to the
site file. A bus's name is up to 64 letters, digits, `_`, `.` and `-`; any other, 120 printable characters. The limits
are {MAX_BYTES // 2**20} MiB, {MAX_LOADS:,} loads, {MAX_LINE_BREAKERS} line breakers, and {MAX_NEIGHBOURS} radio \
links at one bus.
"""
_GOVERNORS = """\
`model` chooses a standard governor, per unit on `max_kw`. `grid_models/site/governors.py` defines each parameter. Any
letter case is read, and spellings such as `Kp` and `Rperm`. The defaults are OpenIPSL's examples, and Banshee's GGOV1.

| `model` | Parameters and defaults |
|---|---|"""
_TYPES = {"string": "text", "integer": "integer", "number": "number", "boolean": "boolean", "object": "table"}

Table = type[BaseModel]


def reference() -> str:
    headings: dict[Table, list[str]] = {Site: ["Top level"]}
    _collect(Site, "", headings)
    governors = [table for table in headings if issubclass(table, GovernorTable)]
    lines = [line for table in headings if table not in governors for line in _section(table, headings)]
    lines += [f"## {', '.join(headings[governors[0]])}\n", _GOVERNORS, *map(_governor_row, governors), ""]
    return "\n".join([_INTRODUCTION, *lines])


def _collect(table: Table, prefix: str, headings: dict[Table, list[str]]) -> None:
    for name, field in table.model_fields.items():
        for inner in tables_in(field.annotation):
            path = prefix + (field.alias or name) + (".NAME" if get_origin(field.annotation) is dict else "")
            headings.setdefault(inner, []).append(
                f"`[[{path}]]`" if ... in get_args(field.annotation) else f"`[{path}]`"
            )
            _collect(inner, f"{path}.", headings)


def _section(table: Table, headings: dict[Table, list[str]]) -> Iterator[str]:
    """A key that is the only holder of its table has that table's heading in place of a row."""
    yield f"## {', '.join(headings[table])}\n"
    if table is not Site:
        yield f"{inspect.getdoc(table)}\n"
    yield "| Key | Value | Meaning |\n|---|---|---|"
    properties, most = table.model_json_schema()["properties"], []
    for name, field in table.model_fields.items():
        key, inner = field.alias or name, tables_in(field.annotation)
        if not field.description:
            raise ValueError(f"{table.__name__}.{name} has no docstring")
        if len(inner) == 1 and len(headings[inner[0]]) == 1:
            most += [f"{properties[key]['maxItems']:,} of `{key}`"] if "maxItems" in properties[key] else []
            continue
        cells = (f"`{key}`", _value(field, properties[key]), " ".join(field.description.split()))
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
    yield f"\nAt most {', '.join(most)}.\n" if most else ""


def _governor_row(table: Table) -> str:
    fields = dict(table.model_fields)
    model = get_args(fields.pop("model").annotation)[0]
    defaults = (f"`{field.alias or name}`={field.default:g}" for name, field in fields.items())
    return f"| `{model}` | {', '.join(defaults)} |"


def _value(field: FieldInfo, schema: dict[str, Any]) -> str:
    allowed = _allowed(schema)
    if field.is_required():
        return f"required, {allowed}"
    value = field.get_default(call_default_factory=True)
    if value in (None, (), {}):
        return allowed
    if isinstance(value, tuple):
        return "; ".join(f"**{stage.hz:g} Hz, {stage.share:g}, {stage.delay_ms:g} ms**" for stage in value)
    default = f"`{_toml(value)}`"
    if "enum" in schema:
        return allowed.replace(default, f"**{default}**")
    return f"**{default}**" + (f", {allowed}" if schema["type"] in ("number", "integer") else "")


def _allowed(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(_allowed(choice) for choice in schema["anyOf"] if choice.get("type") != "null")
    if "const" in schema or "enum" in schema:
        return ", ".join(f"`{_toml(value)}`" for value in schema.get("enum") or [schema["const"]])
    if "$ref" in schema or "oneOf" in schema:
        return "table"
    if schema["type"] == "array":
        return f"list of ≤{schema['maxItems']}" if "maxItems" in schema else "list"
    low, high = (schema.get(end, schema.get(f"exclusive{end.title()}")) for end in ("minimum", "maximum"))
    if low is None:
        return _TYPES[schema["type"]]
    if high is None:
        return f"{'≥' if 'minimum' in schema else '>'}{low:.10g}"
    return f"{low:.10g}…{high:.10g}"


def _toml(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)


if __name__ == "__main__":
    print(reference(), end="")
