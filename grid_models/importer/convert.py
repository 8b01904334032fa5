"""From a master file to a site file and the self-contained model beside it."""

import math
import re
import tomllib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx

from grid_models.errors import InputError
from grid_models.files.whole_files import write_files
from grid_models.importer.accounting import coarseness_notes, usable_loads
from grid_models.importer.choices import DEFAULT_AGENTS, DEFAULT_GRADE_SHARES, Choices
from grid_models.importer.generators import fleet_of
from grid_models.importer.grading import grades_by_size, listed_settings
from grid_models.importer.site_text import Default, write_toml
from grid_models.importer.zones import Zones, divide, radio_links
from grid_models.plant.amendments import Amendments
from grid_models.plant.model import prepare_model
from grid_models.plant.script import Script
from grid_models.plant.survey import ModelBus, Survey, some
from grid_models.site.machines import Motor
from grid_models.site.schema import FORMAT, Site
from grid_models.site.site_file import MAX_BYTES, build_site

_FIRST_DEVICE_PORT = 5020
_FIRST_PEER_PORT = 5121
_FIRST_OPERATOR_PORT = 8121
_SOURCE_KINDS = ("generator", "pvsystem", "storage")
_MOTOR_START = Motor().model_dump(exclude_none=True)
_SITE_HEADING = """\
# Made by `gridshed import`. Values marked "default" were not in the model: check each one.
# Default grades go by size alone, the largest loads being vital. Set them here, or import again with --loads.
# The site only monitors until you set mode = "armed".
"""
_MODEL_HEADING = "! Made by `gridshed import`: the model with its redirects written out and its reports left out.\n"


@dataclass(frozen=True, slots=True)
class Imported:
    site: Site
    survey: Survey
    model_path: Path
    notes: list[str]


def import_model(master: Path, out: Path, choices: Choices | None = None, replace: bool = False) -> Imported:
    """Write the site to ``out`` and its model beside it. Without ``replace``, other content there is refused."""
    choices = choices or Choices()
    if out.is_dir():
        raise InputError(f"--out {out}: this is a folder; name the site file, such as {out / 'site.toml'}")
    model_path = out.with_name(f"{out.stem}.model.dss")
    script, survey, amendments = prepare_model(master, choices.encoding)
    notes = _notes(script, survey) + amendments.notes
    site_text = _SITE_HEADING + write_toml(_document(script, survey, amendments, choices, model_path.name, notes))
    if len(site_text.encode()) > MAX_BYTES:
        raise InputError(f"{master}: its site file would be larger than the limit of {MAX_BYTES // 2**20} MiB")
    site = _checked_site(site_text, script)
    notes += coarseness_notes(site)
    texts = {model_path: _MODEL_HEADING + "".join(f"{command}\n" for command in script.commands), out: site_text}
    _write(texts, script.files | {(choices.loads or master).resolve()}, replace)
    return Imported(site, survey, model_path, notes)


def _checked_site(text: str, script: Script) -> Site:
    """A value that no site may have is refused at the line of the load or source that it came from."""
    try:
        return build_site(tomllib.loads(text), script.path)
    except InputError as error:
        named = re.search(r", (load|generator) '(.+?)'[,:]", str(error))
        kinds = () if not named else ("load", "indmach012") if named[1] == "load" else _SOURCE_KINDS
        for kind in kinds:
            if named and (element := f"{kind}.{named[2]}".lower()) in script.elements:
                raise InputError(str(error).replace(str(script.path), script.place_of(element), 1)) from None
        raise


def _document(
    script: Script, survey: Survey, amendments: Amendments, choices: Choices, model: str, notes: list[str]
) -> dict[str, Any]:
    graph: nx.Graph[str] = nx.Graph((a, b) for _, a, b in survey.branches)
    graph.add_node(survey.source_bus)
    reached = nx.node_connected_component(graph, survey.source_bus)
    graph.remove_nodes_from(set(graph) - reached)
    loads = usable_loads(script, survey, reached, notes)
    load_buses = Counter(load.bus for load in loads)
    if choices.agents and choices.agents > len(load_buses):
        notes.append(f"The model has only {len(load_buses)} load buses, so there are that many agents.")
    zones = divide(graph, survey.source_bus, load_buses, choices.agents or DEFAULT_AGENTS)
    names = _bus_names(zones.heads)
    buses = {head: _bus(number, names[head], head, survey.buses[head]) for number, head in enumerate(zones.heads)}

    listed = listed_settings(survey.loads, choices, notes)
    grades = grades_by_size(loads, choices.grade_shares or DEFAULT_GRADE_SHARES)
    for load in loads:
        table = {"name": load.name, "grade": Default(grades[load.name], ""), "kw": float(f"{load.kw:.9g}")}
        if f"Load.{load.name}" in amendments.motors:
            table["motor"] = Default(_MOTOR_START, "")
        buses[zones.head_of[load.bus]]["load"].append(
            table | listed.get(load.name, {}) | {"element": f"Load.{load.name}"}
        )

    quarter_kw = round(sum(load.expected_kw for load in loads) / 4, 6)
    deficit_kw = quarter_kw if choices.deficit_kw is None else choices.deficit_kw
    deficit = Default(deficit_kw, "a quarter of the load; --deficit") if choices.deficit_kw is None else deficit_kw
    sources = [source for source in survey.sources if source.bus in reached and source.kva > 0]
    for reason, left_out in (
        ("no rating", [source.element for source in survey.sources if source.kva <= 0]),
        ("no closed path to the tie", [each.element for each in survey.sources if each.bus not in reached]),
    ):
        if left_out:
            notes.append(f"Sources with {reason} are not in the site ({len(left_out)}): {some(left_out)}")
    fleet = fleet_of(survey, sources, amendments.forming, deficit_kw, script.nominal_hz, choices)
    notes += fleet.notes
    for bus, table in fleet.tables:
        buses[zones.head_of[bus]]["generator"].append(table)

    lines = _lines(survey, zones)
    plant = {"model": model, "line_elements": {f"{names[a]}-{names[b]}": tuple(e) for (a, b), e in lines.items()}}
    if fleet.soc_percent:
        plant["generators"] = {name: {"soc_percent": percent} for name, percent in fleet.soc_percent.items()}
    links = radio_links(zones.heads, list(lines))
    if links:
        notes.append("A bus has more lines than a radio has neighbours, so radio.links relays some of them.")
    return {
        "format": FORMAT,
        "name": choices.name or script.path.stem[:120],
        "nominal_hz": script.nominal_hz,
        "nominal_kv": survey.source_kv,
        "mode": "monitor",
        "scenario": {"event": "island", "deficit_kw": deficit},
        **({"radio": {"links": tuple((names[a], names[b]) for a, b in links)}} if links else {}),
        "bus": list(buses.values()),
        "line": [{"from": names[a], "to": names[b]} for a, b in lines],
        "plant": plant,
    }


def _bus_names(heads: list[str]) -> dict[str, str]:
    """The model's names, as far as a site file allows them."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    for head in heads:
        name = stem = re.sub(r"^\W|[^\w.-]", "_", head)[:58]
        copies = 1
        while name in taken:
            copies += 1
            name = f"{stem}_{copies}"
        taken.add(name)
        names[head] = name
    return names


def _bus(number: int, name: str, head: str, bus: ModelBus) -> dict[str, Any]:
    return {
        "name": name,
        "model_bus": head,
        **({"tie": True} if number == 0 else {}),
        "nominal_v": _nominal_v(bus),
        "peer": Default(f"127.0.0.1:{_FIRST_PEER_PORT + number}", "this machine"),
        "listen": Default({"operator": _FIRST_OPERATOR_PORT + number}, "for status and console, on this machine"),
        "device": [{"address": Default(f"127.0.0.1:{_FIRST_DEVICE_PORT + number}", "")}],
        "load": [],
        "generator": [],
    }


def _nominal_v(bus: ModelBus) -> float | Default:
    """The meter may be across one phase, two of three, or both halves of a split phase."""
    bases_v = [bus.base_v * factor for factor in (1, math.sqrt(3), 2)]
    nearest_v = min(bases_v, key=lambda base_v: abs(base_v - bus.meter_v))
    if bus.meter_v and abs(nearest_v - bus.meter_v) < 0.2 * nearest_v:
        return round(nearest_v, 2)
    return Default(max(round(bus.meter_v, 2), 1.0), "the solved voltage, for want of a voltage base")


def _lines(survey: Survey, zones: Zones) -> dict[tuple[str, str], list[str]]:
    """The elements between each pair of zones, the one nearer the source first."""
    rank = {head: number for number, head in enumerate(zones.heads)}
    lines: dict[tuple[str, str], list[str]] = {}
    for element, a, b in survey.branches:
        if a in zones.head_of and zones.head_of[a] != zones.head_of[b]:
            near, far = sorted((zones.head_of[a], zones.head_of[b]), key=rank.__getitem__)
            lines.setdefault((near, far), []).append(element)
    return dict(sorted(lines.items(), key=lambda line: (rank[line[0][1]], rank[line[0][0]])))


def _notes(script: Script, survey: Survey) -> list[str]:
    notes = []
    if script.left_out:
        notes.append(f"Left out, since a snapshot of the circuit needs none of them: {', '.join(script.left_out)}.")
    if script.guessed_names:
        notes.append("The model is not UTF-8, so its names were read as cp1252. If they look wrong, give --encoding.")
    if not survey.controls_settled:
        notes.append("The model's regulators or capacitor controls never came to rest; they are frozen as they stood.")
    return notes + script.notes


def _write(texts: dict[Path, str], inputs: frozenset[Path], replace: bool) -> None:
    try:
        for path, text in texts.items():
            if path.resolve() in inputs:
                raise InputError(f"{path}: this is one of the files being imported; choose another --out")
            if path.exists() and not replace and not (path.is_file() and path.read_bytes() == text.encode()):
                raise InputError(f"{path}: already exists; choose another --out, or replace it with --force")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None
    write_files(texts)
