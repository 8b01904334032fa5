"""A ``Status`` as the operator page draws it: small enough for hundreds of buses, or hundreds of moments."""

from collections.abc import Mapping
from typing import Any

from controller.bus_status import LoadStatus

_AS_THEY_ARE = ("mode", "strategy", "state", "frequency_source", "meter", "grid", "links", "lines", "alarms")
_DECIMALS = {
    "frequency_hz": 3, "rocof_hz_s": 2, "voltage_pu": 3, "deficit_kw": 1, "required_kw": 1, "island_shed_kw": 1,
    "shed_kw": 1, "sheddable_kw": 1,
}  # fmt: skip


def page_status(status: Mapping[str, Any]) -> dict[str, Any]:
    """``grades`` holds [grade, kW on, kW off, kW of unknown state]; ``breakers`` has a character for each load."""
    heard = status["heard"]
    grades: dict[int, list[float]] = {}
    for load in status["loads"]:
        grades.setdefault(load["grade"], [0.0, 0.0, 0.0])[(True, False, None).index(load["closed"])] += load["kw"]
    sources = [*status["generators"], *filter(None, [status["tie"]])]
    return {
        **{key: status[key] for key in _AS_THEY_ARE},
        **{key: _rounded(status[key], decimals) for key, decimals in _DECIMALS.items()},
        "heard": None if heard is None else len(heard),
        "data_age_ms": None if heard is None else round(max(heard.values(), default=0)),
        "sources": [{**source, "kw": _rounded(source["kw"], 0), "tie": source is status["tie"]} for source in sources],
        "grades": [[grade, *(round(kw, 1) for kw in grades[grade])] for grade in sorted(grades)],
        "breakers": "".join(map(_flags, status["loads"])),
    }


def load_list(status: Mapping[str, Any]) -> list[tuple[str, int, float, bool]]:
    """Name, grade, kW and whether it may be shed, in the order of ``breakers``."""
    return [(load["name"], load["grade"], round(load["kw"], 1), load["sheddable"]) for load in status["loads"]]


def _flags(load: LoadStatus) -> str:
    """A base-32 digit whose bits, from the lowest, are open, unknown, shed, inhibited and failed."""
    bits = (load["closed"] is False, load["closed"] is None, load["shed"], load["inhibited"], load["failed"])
    return "0123456789abcdefghijklmnopqrstuv"[sum(bit << place for place, bit in enumerate(bits))]


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)
