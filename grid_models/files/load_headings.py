"""Which column of a load list holds what, under the headings that electricians and planners use."""

import re
from dataclasses import dataclass, field

from grid_models.files.csv_table import heading_key

# Where a list has several of one key's headings, the earliest here counts.
HEADINGS = {
    "name": (
        "name", "load", "load name", "feeder", "feeder name", "circuit", "circuit name", "consumer", "equipment",
        "equipment name", "tag", "tag no", "equipment tag", "load id", "feeder id", "feeder no", "circuit id",
        "circuit ref", "description", "load description", "feeder description", "circuit description",
        "equipment description", "designation", "circuit no", "breaker",
    ),
    "bus": (
        "bus", "bus name", "switchboard", "switchboard name", "board", "board name", "distribution board", "db",
        "swbd", "panel", "panel name", "panelboard", "switchgear", "busbar", "mcc", "fed from", "supplied from",
    ),
    "grade": (
        "grade", "priority", "load priority", "priority level", "priority class", "shed priority", "shedding priority",
        "load shed priority", "load shedding priority", "prio", "tier",
    ),
    "kw": ("kw", "power kw", "rated kw", "load kw", "rating kw", "rated power kw", "p kw"),
    "count": ("count", "quantity", "qty", "no off", "number off"),
    "power_factor": ("power factor", "pf", "cos phi", "cos φ", "power factor pf"),
    "metered": ("metered",),
    "never_shed": ("never shed", "do not shed", "non sheddable"),
}  # fmt: skip
UNITS_KW = {"kw": 1.0, "w": 1e-3, "watts": 1e-3, "mw": 1e3, "kva": 1.0}
_KEYS = {key: [heading_key(name) for name in names] for key, names in HEADINGS.items()}
_KNOWN = {name: key for key, names in _KEYS.items() for name in names}
_POWER = re.compile(
    r"(?:power|rated|rating|load|connected|installed|demand|max|maximum|peak|nominal|nameplate|active|real|apparent"
    r"|running|size|capacity|in|p|s)*"
)
_REMARK = re.compile(r"\s*[(\[].*", re.DOTALL)


@dataclass
class Layout:
    columns: dict[str, int] = field(default_factory=dict)
    unit: str = "kw"
    """Of the column under "kw", as a key of ``UNITS_KW``."""
    doubts: dict[str, str] = field(default_factory=dict)
    """By key, why no column could be chosen."""

    def unit_of(self, key: str) -> str:
        return self.unit if key == "kw" else ""


def headed_keys(cells: list[str]) -> set[str]:
    """The keys of ``HEADINGS`` that a row names."""
    return {"kw" if _power_unit(cell) else _KNOWN.get(_key(cell), "") for cell in cells if cell} - {""}


def layout(header: list[str]) -> Layout:
    keys, found = list(map(_key, header)), Layout()
    units = list(map(_power_unit, header))
    for key, names in _KEYS.items():
        # Beside a column of names, and with no other for the bus, a feeder is what the loads hang on.
        if key == "bus" and "name" in found.columns and keys[found.columns["name"]] != "feeder":
            names = [*names, "feeder"]
        name = next((name for name in names if name in keys), None)
        columns = [n for n, each in enumerate(keys) if each == name]
        if key == "kw" and not columns:
            powers = [n for n, unit in enumerate(units) if unit]
            columns = [n for n in powers if units[n] != "kva"] or powers
        if len(columns) > 1:
            choices = " and ".join(f"{header[n]!r:.60}" for n in columns[:5])
            found.doubts[key] = f"more than one column could be {key!r}: {choices}; head only one of them {key!r}"
        elif columns:
            found.columns[key] = columns[0]
    if "kw" in found.columns:
        found.unit = units[found.columns["kw"]] or "kw"
    return found


def _key(heading: str) -> str:
    """``Priority (1 = vital)`` is a priority, but ``Load (kW)`` and ``Load (A)`` are no names."""
    whole, bare = heading_key(heading), heading_key(_REMARK.sub("", heading[:200]))
    return bare if whole not in _KNOWN and bare != "load" and _KNOWN.get(bare, "kw") != "kw" else whole


def _power_unit(heading: str) -> str | None:
    key = heading_key(heading[:200])
    for unit in UNITS_KW:
        if any(rest != key and _POWER.fullmatch(rest) for rest in (key.removesuffix(unit), key.removeprefix(unit))):
            return unit
    return None
