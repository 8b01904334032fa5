"""A model's sources as a site's generators, and the machine that forms the grid once the tie has opened."""

import math
from typing import Any

from grid_models.errors import InputError
from grid_models.importer import choices as defaults
from grid_models.importer.choices import Choices
from grid_models.importer.site_text import Default
from grid_models.plant.survey import ModelSource, Survey

ADDED_NAME = "grid-former"


def generator_tables(
    survey: Survey, sources: list[ModelSource], deficit_kw: float, nominal_hz: float, choices: Choices
) -> list[tuple[str, dict[str, Any]]]:
    """Each generator's model bus, and its table in the site file."""
    chosen = _chosen_former(sources, choices.grid_former)
    short = [source.element.partition(".")[2] for source in sources]
    tables = []
    for source, name in zip(sources, short, strict=True):
        name = source.element if short.count(name) > 1 or name == ADDED_NAME else name
        if source is chosen:
            # It has to give whatever the tie does not.
            table = _former(source.kva, source.inertia_s, source.kw + survey.import_kw - deficit_kw, choices)
        else:
            table = _follower(source, nominal_hz)
        tables.append((source.bus, {"name": name, **table, "element": source.element}))
    if chosen is None:
        demand_kw = survey.import_kw + sum(source.kw for source in sources)
        kva = Default(_round_up(defaults.DEFAULT_RATING_PU * demand_kw), "1.25 x load and losses; --generator-kva")
        table = _former(kva, 0, survey.import_kw - deficit_kw, choices)
        element = Default("Vsource.source", "added where the model has its source; --grid-former")
        tables.insert(0, (survey.source_bus, {"name": ADDED_NAME, **table, "element": element}))
    return tables


def _chosen_former(sources: list[ModelSource], name: str | None) -> ModelSource | None:
    if name is None:
        return None
    found = [s for s in sources if name.casefold() in (s.element.casefold(), s.element.partition(".")[2].casefold())]
    if len(found) != 1:
        known = ", ".join(source.element for source in sources[:12]) or "none"
        raise InputError(f"--grid-former {name}: name one of the model's sources, which are: {known}")
    return found[0]


def _former(rating: float | Default, inertia_s: float, output_kw: float, choices: Choices) -> dict[str, Any]:
    rating = choices.generator_kva or rating
    kva = rating.value if isinstance(rating, Default) else rating
    if output_kw > kva:
        raise InputError(
            f"the grid-forming generator is rated {kva:g} kVA but would have to give {output_kw:.0f} kW before the "
            "event; raise --generator-kva or --deficit"
        )
    ramp = Default(round(defaults.DEFAULT_RAMP_PU_S * kva, 3), "5 % of its rating a second; --ramp")
    table = {
        "kind": "rotating",
        "kva": rating,
        "inertia_s": choices.inertia_s or inertia_s or Default(defaults.DEFAULT_INERTIA_S, "an engine set; --inertia"),
        "control": "governor",
        "ramp_kw_s": choices.ramp_kw_s or ramp,
    }
    if output_kw < 0:
        table["min_kw"] = Default(-_round_up(max(kva, -output_kw)), "it must absorb the other sources' surplus")
    return table


def _follower(source: ModelSource, nominal_hz: float) -> dict[str, Any]:
    kw = round(source.kw, 6) + 0.0
    table: dict[str, Any] = {"kind": "inverter", "kva": source.kva, "kw": kw}
    if source.inertia_s:
        table |= {"kind": "rotating", "inertia_s": Default(source.inertia_s, "the model's H, which is 1 unless set")}
    if source.element.lower().startswith("storage."):
        droop = round(source.rated_kw / (defaults.DEFAULT_STORAGE_DROOP_PU * nominal_hz), 3)
        table |= {"kind": "storage", "min_kw": min(-source.rated_kw, kw), "max_kw": max(source.rated_kw, kw)}
        table["droop_kw_hz"] = Default(droop, "a 5 % droop")
    elif kw < 0:
        table |= {"min_kw": kw, "max_kw": 0.0}
    return table


def _round_up(value: float) -> float:
    """To two significant figures."""
    unit = 10.0 ** (math.floor(math.log10(max(value, 1))) - 1)
    return round(max(math.ceil(value / unit), 1) * unit, 6)
