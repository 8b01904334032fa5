"""The user's own site file with what was learnt put in, and its comments and layout as they were."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Comment, InlineTable, Table, Whitespace

from grid_models.errors import InputError
from grid_models.files.text_file import decode, read_bytes
from grid_models.site.schema import Site
from grid_models.site.site_file import MAX_BYTES, PATH_KEYS, anchor_paths, build_site
from hil.fitting.refitted import truth_to_keep, with_learnt

_BUS_HEADING = re.compile(r"(?m)^(?=[ \t]*\[\[[ \t]*bus[ \t]*\]\])")
_WHY_TRUTH = "# The test plant's machine, as it was before the fit. No controller reads this."


def edited(source: Path, site: Site, name: str, keys: dict[str, Any], out: Path) -> str:
    """The text for ``out`` of ``site``, which was read from ``source``."""
    wanted, data = with_learnt(site, name, keys), read_bytes(source, MAX_BYTES)
    folder = out.resolve().parent
    try:
        # tomlkit gathers all buses in one place, so it is given one at a time. That also spares it most of a long file.
        parts = _BUS_HEADING.split(decode(data, source).rstrip("\n") + "\n")
        _put_keys(parts, name, keys)
        _keep_truth(parts, name, truth_to_keep(site, name, keys))
        for number, part in enumerate(parts):
            if folder != source.resolve().parent and any(key in part for key in PATH_KEYS):
                with _editing(parts, number) as document:
                    _move_paths(document, source.resolve().parent, folder)
        text = "".join(parts)
        check = tomllib.loads(text)
    except (TOMLKitError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{source}: cannot be edited as it is laid out ({error}); copy in what fit prints") from None
    anchor_paths(check, folder)
    if _plain(build_site(check, out).document()) != _plain(wanted.document()):
        raise InputError(f"{source}: cannot be edited as it is laid out; copy in what fit prints without --out")
    return text.replace("\n", "\r\n") if b"\r\n" in data else text


def value_text(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {value_text(each)}" for key, each in value.items()) + " }"
    return repr(value)


@contextmanager
def _editing(parts: list[str], number: int) -> Iterator[Any]:
    document = tomlkit.parse(parts[number])
    yield document
    parts[number] = tomlkit.dumps(document)


def _put_keys(parts: list[str], name: str, keys: dict[str, Any]) -> None:
    def found(document: Any) -> list[Any]:
        buses = document.get("bus") or document.get("buses", [])
        generators = (each for bus in buses for each in bus.get("generator") or bus.get("generators", []))
        return [each for each in generators if str(each["name"]) == name]

    for number, part in enumerate(parts):
        if found(tomllib.loads(part)):
            with _editing(parts, number) as document:
                _put(found(document)[0], keys)


def _put(table: Any, keys: dict[str, Any]) -> None:
    # Comments after a table's last key are about what follows, so new keys go before them.
    tail = []
    body = table.value.body if isinstance(table, Table) else []
    while body and isinstance(body[-1][1], Comment | Whitespace):
        tail.append(body.pop())
    for key, value in keys.items():
        if isinstance(value, dict) and key in table and not isinstance(table[key], InlineTable):
            for stale in set(table[key]) - set(value):
                del table[key][stale]
            _put(table[key], value)
        else:
            table[key] = tomlkit.value(value_text(value))
    body.extend(reversed(tail))


def _keep_truth(parts: list[str], name: str, truth: dict[str, float]) -> None:
    """Where the file already has a place for it, or else in a new table at the end."""

    def deepest(table: Any) -> tuple[Any, list[str]]:
        missing = ["plant", "generators", name]
        while missing and missing[0] in table:
            table = table[missing.pop(0)]
        return table, missing

    if not truth:
        return
    number = min(range(len(parts)), key=lambda each: len(deepest(tomllib.loads(parts[each]))[1]))
    with _editing(parts, number) as document:
        table, missing = deepest(document)
        if not missing or isinstance(table, InlineTable):
            for key in missing:
                table[key] = tomlkit.inline_table()
                table = table[key]
            _put(table, truth)
            return
    lines = [f"{key} = {value_text(value)}" for key, value in truth.items()]
    parts.append("\n".join(["", _WHY_TRUTH, f"[plant.generators.{tomlkit.key(name).as_string()}]", *lines, ""]))


def _move_paths(value: Any, old: Path, new: Path) -> None:
    """A path in a site file is relative to the file's own folder."""
    for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
        if key in PATH_KEYS and isinstance(item, str):
            if not Path(item).is_absolute():
                value[key] = os.path.relpath((old / item).parent.resolve() / Path(item).name, new)
        elif key != "governor" and isinstance(item, dict | list):
            _move_paths(item, old, new)


def _plain(value: Any, key: str = "") -> Any:
    """With each path in one spelling."""
    if isinstance(value, dict):
        return value if key == "governor" else {name: _plain(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return os.path.realpath(value) if key in PATH_KEYS and isinstance(value, str) else value
