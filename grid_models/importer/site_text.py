"""A site document as TOML to be read and edited, with each assumed value marked."""

import json
import re
from dataclasses import dataclass
from typing import Any

_BARE_KEY = re.compile(r"[A-Za-z0-9_]+")
_INLINE_LISTS = ("load", "device")


@dataclass(frozen=True, slots=True)
class Default:
    """A value that the model did not give, and where it came from."""

    value: Any
    reason: str


def write_toml(document: dict[str, Any], prefix: str = "") -> str:
    """Plain values come first in each table, as TOML requires."""
    values, tables = [], []
    for key, value in document.items():
        key = key if _BARE_KEY.fullmatch(key) else _value(key)
        if isinstance(value, dict):
            tables.append(f"\n[{prefix}{key}]\n{write_toml(value, f'{prefix}{key}.')}")
        elif isinstance(value, list) and key not in _INLINE_LISTS:
            tables += [f"\n[[{prefix}{key}]]\n{write_toml(item, f'{prefix}{key}.')}" for item in value]
        elif isinstance(value, list):
            values += [f"{key} = [\n", *(f"    {_value(item)},{_remark(item)}\n" for item in value), "]\n"]
        else:
            values.append(f"{key} = {_value(value)}{_remark(value)}\n")
    return "".join(values + tables)


def _value(value: Any) -> str:
    if isinstance(value, Default):
        return _value(value.value)
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # JSON's strings, numbers and arrays are TOML's too.
    return json.dumps(value, ensure_ascii=False)


def _remark(value: Any) -> str:
    if isinstance(value, dict):
        assumed = [key for key, item in value.items() if isinstance(item, Default)]
        return f"  # default {' and '.join(assumed)}" if assumed else ""
    return f"  # default: {value.reason}" if isinstance(value, Default) else ""
