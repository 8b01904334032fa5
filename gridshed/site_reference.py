"""The manual's site-file page, from the schema: ``python -m gridshed.site_reference > docs/site-file.md``."""

import inspect
import json
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from grid_models.site.governors import GovernorTable
from grid_models.site.schema import MAX_LOADS, MAX_NEIGHBOURS, Site
from grid_models.site.site_file import MAX_BYTES
from grid_models.site.table import tables_in

_INTRODUCTION = f"""\
# The site file

<!-- Generated from the schema by `python -m gridshed.site_reference > docs/site-file.md`. -->

One TOML file describes a microgrid, and every PC of the site runs from the same copy. `gridshed init` writes one to
start from, and `gridshed check` validates it. An unknown key is an error. A key's name ends in its unit.

A `[[table]]` may be repeated, or written as a list of inline tables. An address is `"host:port"`. A bus's name is up
to 64 letters, digits, `_`, `.` and `-`; any other name is up to 120 printable characters. A site may have \
{MAX_LOADS:,} loads
and {MAX_NEIGHBOURS} radio links at one bus, in a file of up to {MAX_BYTES // 2**20} MiB.
"""
_TYPES = {"string": "text", "integer": "whole number", "number": "number", "boolean": "`true`, `false`"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}

Table = type[BaseModel]


def reference() -> str:
    headings: dict[Table, list[str]] = {Site: ["Top level"]}
    _collect(Site, "", headings)
    return "\n".join([_INTRODUCTION, *(line for table in headings for line in _section(table, headings[table]))])


def _collect(table: Table, prefix: str, headings: dict[Table, list[str]]) -> None:
    for name, field in table.model_fields.items():
        for inner in tables_in(field.annotation):
            path = prefix + (field.alias or name) + (".NAME" if get_origin(field.annotation) is dict else "")
            headings.setdefault(inner, []).append(
                f"`[[{path}]]`" if ... in get_args(field.annotation) else f"`[{path}]`"
            )
            _collect(inner, f"{path}.", headings)


def _section(table: Table, headings: list[str]) -> Iterator[str]:
    model = get_args(table.model_fields["model"].annotation)[0] if issubclass(table, GovernorTable) else None
    yield f"## {', '.join(headings)}{f': {model}' if model else ''}\n"
    if table is not Site:
        yield f"{inspect.getdoc(table)}\n"
    yield "| Key | Values | Default | Meaning |\n|---|---|---|---|"
    properties = table.model_json_schema()["properties"]
    for name, field in table.model_fields.items():
        key = field.alias or name
        if not field.description:
            raise ValueError(f"{table.__name__}.{name} has no docstring")
        cells = (f"`{key}`", _values(properties[key]), _default(field), " ".join(field.description.split()))
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
    yield ""


def _values(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(_values(choice) for choice in schema["anyOf"] if choice.get("type") != "null")
    if "const" in schema or "enum" in schema:
        return ", ".join(f"`{_toml(value)}`" for value in schema.get("enum") or [schema["const"]])
    if "$ref" in schema or "oneOf" in schema or schema["type"] == "object":
        return "table"
    if "prefixItems" in schema:
        return f"[{', '.join(map(_values, schema['prefixItems']))}]"
    if schema["type"] == "array":
        most = f", at most {schema['maxItems']}" if "maxItems" in schema else ""
        return f"list of {_values(schema['items'])}{most}".replace("of table", "of tables")
    bounds = [f"{sign} {schema[key]:g}" for key, sign in _BOUNDS.items() if key in schema]
    return f"{_TYPES[schema['type']]} {', '.join(bounds)}".strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel) or value in (None, (), {}):
        return ""
    return f"`{_toml(to_jsonable_python(value))}`"


def _toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)


if __name__ == "__main__":
    print(reference(), end="")
