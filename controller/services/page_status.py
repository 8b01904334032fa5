"""A ``Status`` as the operator page draws it: small enough for hundreds of buses, or hundreds of moments."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from controller.bus_status import LoadStatus

LoadRow = tuple[str, int, float, bool, float | None]
"""Name, grade, kW, whether protection may shed it, and how many ms its last operation took."""

_AS_THEY_ARE = ("mode", "strategy", "state", "frequency_source", "meter", "grid", "links", "lines", "alarms")
_DECIMALS = {
    "frequency_hz": 3, "rocof_hz_s": 2, "voltage_pu": 3, "deficit_kw": 1, "required_kw": 1, "island_shed_kw": 1,
    "shed_kw": 1, "sheddable_kw": 1,
}  # fmt: skip
_NOT_IN_FLAGS = ("held", "stranded", "failed-to-close", "closing")
# The diagram shows the present power of each of so many loads, and the ratings of more.
_FEW_LOADS = 24


def page_status(status: Mapping[str, Any]) -> dict[str, Any]:
    """``grades`` holds [grade, kW on, kW off, kW of unknown state]; ``breakers`` has a character for each load."""
    heard, loads = status["heard"], status["loads"]
    grades: dict[int, list[float]] = {}
    for load in loads:
        grades.setdefault(load["grade"], [0.0, 0.0, 0.0])[(True, False, None).index(load["closed"])] += load["kw"]
    sources = [*status["generators"], *filter(None, [status["tie"]])]
    return {
        **{key: status[key] for key in _AS_THEY_ARE},
        **{key: _rounded(status[key], decimals) for key, decimals in _DECIMALS.items()},
        "heard": None if heard is None else len(heard),
        "data_age_ms": None if heard is None else round(max(heard.values(), default=0)),
        "sources": [{**source, "kw": _rounded(source["kw"], 0), "tie": source is status["tie"]} for source in sources],
        "grades": [[grade, *(round(kw, 1) for kw in grades[grade])] for grade in sorted(grades)],
        "breakers": "".join(map(_flags, loads)),
        "states": {str(n): load["state"] for n, load in enumerate(loads) if load.get("state") in _NOT_IN_FLAGS},
        "switchable": all("state" in load for load in loads),
        "loads_id": loads_id(load["name"] for load in loads),
        "load_kw": [round(load["kw"], 1) for load in loads] if len(loads) <= _FEW_LOADS else None,
        "reserve_kw": _rounded(status.get("reserve_kw"), 0),
        "restore_in_s": _rounded(status.get("restore_in_s"), 0),
    }


def loads_id(names: Iterable[str]) -> int:
    """The page puts its site file's names on ``breakers`` only if the daemon has the same, in the same order."""
    return zlib.crc32("\n".join(names).encode())


def load_list(status: Mapping[str, Any]) -> list[LoadRow]:
    """In the order of ``breakers``."""
    return [(x["name"], x["grade"], round(x["kw"], 1), x["sheddable"], x.get("took_ms")) for x in status["loads"]]


def _flags(load: LoadStatus) -> str:
    """A base-32 digit whose bits, from the lowest, are open, unknown, shed, inhibited and failed."""
    bits = (load["closed"] is False, load["closed"] is None, load["shed"], load["inhibited"], load["failed"])
    return "0123456789abcdefghijklmnopqrstuv"[sum(bit << place for place, bit in enumerate(bits))]


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)
