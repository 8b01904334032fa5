"""The commented site file that ``gridshed init`` writes."""

import json
import math
import re
import unicodedata
from dataclasses import dataclass
from importlib import resources
from typing import Any

from jinja2 import Environment, StrictUndefined

from grid_models.errors import InputError
from grid_models.files.load_list import ListedLoad
from grid_models.site.settings import Protection

Loads = dict[str, list[dict[str, Any]]]
"""Each bus's loads, under the keys of the site file."""

EXAMPLE: Loads = {
    "powerhouse": [
        {"name": "controls", "grade": 1, "kw": 5, "never_shed": True},
        {"name": "workshop", "grade": 2, "kw": 25},
        {"name": "chiller", "grade": 3, "kw": 15, "count": 2},
    ],
    "clinic": [
        {"name": "wards", "grade": 1, "kw": 60},
        {"name": "kitchen", "grade": 2, "kw": 30},
        {"name": "laundry", "grade": 3, "kw": 20},
    ],
    "pumps": [
        {"name": "drinking water", "grade": 1, "kw": 30},
        {"name": "irrigation", "grade": 3, "kw": 10, "count": 4},
    ],
}
# The voltage at which the test plant's short default cables carry a load of up to so many kW.
_VOLTAGES = ((2_000, 0.4), (50_000, 11), (math.inf, 66))
_BRANCHES = 3
_MAX_BUS_NAME = 64


@dataclass(frozen=True, slots=True)
class Starter:
    name: str
    nominal_hz: int
    key_file: str
    loads: Loads


class Buses:
    """Groups the loads of a list, turning a name such as ``Pump house`` into one that a bus may have."""

    def __init__(self, notes: list[str]) -> None:
        self.loads: Loads = {}
        self._written: dict[str, str] = {}
        self._notes = notes

    def add(self, load: ListedLoad) -> None:
        given = load.bus or ""
        name = re.sub(r"[^\w.-]+", "-", unicodedata.normalize("NFKC", given)).strip("-.")[:_MAX_BUS_NAME]
        if not name:
            raise InputError(f"{load.place}: the bus name {given!r:.60} needs a letter or a digit")
        first = self._written.setdefault(name.casefold(), given)
        if first != given:
            raise InputError(f"{load.place}: bus {given!r:.60} is too like {first!r:.60}; spell one bus one way")
        if name != given and name not in self.loads:
            self._notes.append(f"Bus {given!r} is named {name!r} in the site.")
        self.loads.setdefault(name, []).append({"name": load.name} | load.settings)


def starter_text(starter: Starter) -> str:
    """A site around the loads. What they do not say is filled in so that the site can be simulated, and marked."""
    every = [load for loads in starter.loads.values() for load in loads]
    load_kw = _total_kw(every)
    sheddable_kw = _total_kw([load for load in every if load["grade"] > 1 and not load.get("never_shed")])
    names = list(starter.loads)
    environment = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters["toml"] = _toml
    template = resources.files("gridshed").joinpath("starter.toml.jinja").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        site=starter,
        protection=Protection.scaled_defaults(starter.nominal_hz),
        nominal_kv=next(kv for up_to_kw, kv in _VOLTAGES if load_kw <= up_to_kw),
        deficit_kw=_rounded(min(load_kw / 4, 0.8 * sheddable_kw)),
        kva=_rounded(1.25 * load_kw),
        ramp_kw_s=_rounded(load_kw / 20),
        lines=[(names[(number - 1) // _BRANCHES], names[number]) for number in range(1, len(names))],
    )


def _total_kw(loads: list[dict[str, Any]]) -> float:
    return float(sum(load["kw"] * load.get("count", 1) for load in loads))


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # JSON's strings, numbers and booleans are TOML's too, except that TOML wants DEL escaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
