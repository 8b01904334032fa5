"""The records that say what was seen and done."""

from typing import Any

from controller.core import wording
from controller.core.decide.forecast import BY_SLOPE
from controller.core.decide.relay import Estimate
from controller.core.discover.picture import Picture
from controller.core.measure.series import BRIEF_S, USUAL_S
from controller.messages import Record

GRID_TEXTS = {
    "connected": "The grid tie is closed.",
    "islanded": "The grid tie is open.",
    "unknown": "The state of the grid tie is not known.",
}


def seen(picture: Picture, estimate: Estimate) -> dict[str, Any]:
    """The data of an ``estimate`` record, which a ``trip`` record holds too."""
    series, load_kw = picture.series, picture.totals.load_kw
    if picture.averages:
        load_kw = sum(picture.averages.values[: picture.site.grades]) * len(picture.island.buses)
    span_s = USUAL_S if estimate.evidence in (None, BY_SLOPE) else BRIEF_S
    values = {
        "frequency_hz": picture.hz if series else None,
        "rocof_hz_s": series.slope(span_s) if series else None,
        "voltage_pu": picture.local.voltage_pu,
        "deficit_kw": estimate.deficit_kw,
        "predicted_nadir_hz": estimate.nadir_hz,
        "required_kw": estimate.required_kw or None,
        "shed_kw": sum(picture.shed_kw),
        "total_load_kw": load_kw,
        "data_age_ms": picture.age_s * 1000,
    }
    rounded = {key: None if value is None else round(value, 3) for key, value in values.items()}
    return rounded | {"evidence": estimate.evidence, "heard": picture.totals.members.bit_count()}


def movements(moved: list[tuple[str, bool, bool]]) -> list[Record]:
    """``moved`` has each load, whether its breaker closed, and whether on this daemon's command."""
    groups: dict[tuple[bool, bool], list[str]] = {}
    for name, closed, ours in moved:
        groups.setdefault((closed, ours), []).append(name)
    records = []
    for (closed, ours), names in sorted(groups.items()):
        text = f"The {wording.breakers(names)} {'closed' if closed else 'opened'}"
        text += "." if ours else ", not on a command of this daemon."
        records.append(Record("breaker", text, {"loads": names, "closed": closed, "commanded": ours}))
    return records
