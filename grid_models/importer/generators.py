"""A model's sources as a site's generators, and those that form the grid once the tie has opened."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from grid_models.errors import InputError
from grid_models.importer import choices as defaults
from grid_models.importer.choices import INVERTER, Choices
from grid_models.importer.site_text import Default
from grid_models.plant.survey import ModelSource, Survey, some
from grid_models.site.machines import GRID_FORMING_DROOP_PERCENT

ADDED_NAME = "grid-former"


@dataclass(frozen=True, slots=True)
class Fleet:
    tables: list[tuple[str, dict[str, Any]]]
    """Each generator's model bus, and its table in the site file."""
    soc_percent: dict[str, float]
    """The charge of each store, by its name in the site."""
    notes: list[str]


def fleet_of(
    survey: Survey, sources: list[ModelSource], forming: list[str], deficit_kw: float, hz: float, choices: Choices
) -> Fleet:
    """``forming`` are the elements that the model has as grid-forming inverters."""
    fleet = Fleet([], {}, [])
    # Whatever forms the grid has to give, before the event, what the tie does not.
    extra_kw = round(survey.import_kw - deficit_kw, 6)
    inverters = [source for source in sources if source.element in forming and _most_kw(source) > 0]
    formers = _formers(sources, inverters, extra_kw, choices, fleet.notes)
    if not formers:
        demand_kw = survey.import_kw + sum(max(source.kw, 0) for source in sources)
        kva = Default(_round_up(defaults.DEFAULT_RATING_PU * demand_kw), "1.25 x load and losses; --generator-kva")
        table = _former(None, choices.generator_kva or kva, extra_kw, choices, fleet.notes)
        element = Default("Vsource.source", "added where the model has its source; --grid-former")
        fleet.tables.append((survey.source_bus, {"name": ADDED_NAME, **table, "element": element}))
    short = Counter(_short_name(source) for source in sources)
    for source in sources:
        name = _short_name(source)
        name = source.element if short[name] > 1 or name == ADDED_NAME else name
        if formers == [source]:
            table = _former(source, choices.generator_kva or source.kva, source.kw + extra_kw, choices, fleet.notes)
        elif source in inverters:
            table = _forming_inverter(source, source.kva, _most_kw(source))
            if source not in formers:
                table["kw"] = round(min(max(source.kw, table["min_kw"]), table["max_kw"]), 6) + 0.0
        else:
            table = _follower(source, hz)
        if source.kwh > 0 and table["kind"] == "storage":
            table["kwh"] = source.kwh
            fleet.soc_percent[name] = round(min(max(source.soc_percent, 0), 100), 3)
        fleet.tables.append((source.bus, {"name": name, **table, "element": source.element}))
    return fleet


def _short_name(source: ModelSource) -> str:
    return source.element.partition(".")[2]


def _formers(
    sources: list[ModelSource], inverters: list[ModelSource], extra_kw: float, choices: Choices, notes: list[str]
) -> list[ModelSource]:
    """The model's own sources that take the role; with none, one is added."""
    if (name := choices.grid_former) is not None:
        found = [s for s in sources if name.casefold() in (s.element.casefold(), _short_name(s).casefold())]
        if len(found) != 1:
            known = ", ".join(source.element for source in sources[:12]) or "none"
            raise InputError(f"--grid-former {name}: name one of the model's sources, which are: {known}")
        return found
    if not inverters or choices.asks_for_machine or (choices.generator_kva and inverters[1:]):
        return []
    needed_kw = extra_kw + sum(source.kw for source in inverters)
    most_kw = choices.generator_kva or sum(map(_most_kw, inverters))
    if -sum(_most_kw(source) for source in inverters if source.kwh) <= needed_kw <= most_kw:
        return inverters
    notes.append(
        f"A generator is added, since {some([source.element for source in inverters])}, of {most_kw:,.6g} kW, would "
        f"have to give {needed_kw:,.0f} kW before the event. To do without it, choose another --deficit."
    )
    return []


def _former(
    source: ModelSource | None, rating: float | Default, output_kw: float, choices: Choices, notes: list[str]
) -> dict[str, Any]:
    kva = rating.value if isinstance(rating, Default) else rating
    static = source is not None and not source.inertia_s
    inverter = choices.engine == INVERTER or (static and not choices.asks_for_machine)
    most_kw = _most_kw(source) if source and static and inverter and not choices.generator_kva else kva
    if output_kw > most_kw or most_kw <= 0:
        raise InputError(
            f"the grid-forming source can give {most_kw:g} kW but would have to give {output_kw:.0f} kW before the "
            "event; raise --generator-kva or --deficit"
        )
    if inverter:
        table = _forming_inverter(source, rating, most_kw)
    else:
        own_s = source.inertia_s if source else 0
        inertia = choices.inertia_s or own_s or Default(defaults.DEFAULT_INERTIA_S, "an engine set; --inertia")
        table = {"kind": "rotating", "kva": rating, "inertia_s": inertia, "control": "governor"}
        table |= _governor(kva, output_kw, static, choices, notes)
    if output_kw < table.get("min_kw", 0):
        table["min_kw"] = Default(-_round_up(max(kva, -output_kw)), "it must absorb the other sources' surplus")
    return table


def _governor(kva: float, output_kw: float, static: bool, choices: Choices, notes: list[str]) -> dict[str, Any]:
    if choices.ramp_kw_s:
        return {"ramp_kw_s": choices.ramp_kw_s}
    if output_kw < 0:
        surplus = f"the model's own sources leave {-output_kw:,.0f} kW to absorb before the event, which no engine can"
        if choices.engine:
            raise InputError(f"--engine {choices.engine}: {surplus}; lower --deficit, or give --engine {INVERTER}")
        notes.append(f"The grid-former is an ideal ramp, since {surplus}. For a battery, give --engine {INVERTER}.")
    # An inverter that is given inertia is a virtual machine, and has no engine either.
    elif choices.engine or not static:
        return {
            "engine": choices.engine or Default(defaults.DEFAULT_ENGINE, "assumed, with a preset governor; --engine")
        }
    return {"ramp_kw_s": Default(round(defaults.DEFAULT_RAMP_PU_S * kva, 3), "5 % of its rating a second; --ramp")}


def _forming_inverter(source: ModelSource | None, rating: float | Default, most_kw: float) -> dict[str, Any]:
    store = source is None or source.kwh > 0
    return {
        "kind": "storage" if store else "inverter",
        "kva": rating,
        "min_kw": -most_kw if store else 0,
        "max_kw": most_kw,
        "grid_forming": True,
        "droop_percent": Default(GRID_FORMING_DROOP_PERCENT, "usual for a grid-forming inverter"),
    }


def _most_kw(source: ModelSource) -> float:
    """A PVSystem has only what the sun gives it."""
    sunlit = source.element.lower().startswith("pvsystem.")
    return round(min(source.kva, source.kw if sunlit else source.rated_kw if source.kwh else source.kva), 6)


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
