"""Commands that follow a model's own, where the circuit as its script leaves it cannot be a site."""

from dataclasses import dataclass, field
from itertools import pairwise

import networkx as nx

from grid_models.plant.engine import Engine
from grid_models.plant.script import Script
from grid_models.plant.script.objects import word
from grid_models.plant.survey import Element, some

_SOURCE = "Vsource.source"
# What can keep a cut-off part alive. A PVSystem cannot, unless it is grid-forming.
_SUPPLIES = ("generator", "storage", "vsource", "isource")
_SWITCHED = ("load", "indmach012", "generator", "pvsystem", "storage")
# A running motor holds its power through a far deeper sag than the 5 % at which a load turns into an impedance.
_MOTOR_BAND = "vminpu=0.7 vmaxpu=1.3"
# A power factor of 0.86, usual at full load.
_MOTOR_KVAR_PER_KW = 0.6


@dataclass(slots=True)
class Amendments:
    commands: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    forming: list[str] = field(default_factory=list)
    """The inverters that the model had forming a grid."""
    motors: list[str] = field(default_factory=list)
    """The loads that stand for motors."""
    rounds: int = 0

    def extend(self, more: "Amendments") -> None:
        self.rounds += 1
        self.commands += more.commands
        self.notes += more.notes
        self.forming += more.forming
        self.motors += more.motors


def switch_off(found: list[Element]) -> Amendments:
    """Disable loads and sources whose terminal is open. The engine still counts their power, or fails to converge."""
    opened = [e.name for e in found if e.enabled and e.kind in _SWITCHED and e.open_terminals]
    if not opened:
        return Amendments()
    note = f"Loads and sources that the script opens are disabled, and do not count ({len(opened)}): {some(opened)}"
    return Amendments([f"disable {word(name)}" for name in opened], [note])


def rejoin(engine: Engine, found: list[Element], script: Script) -> Amendments:
    """Put a model that ends islanded back on the grid, since losing the grid is the site's event."""
    done = Amendments()
    for element in found:
        inverter = element.enabled and element.kind in ("storage", "pvsystem")
        if inverter and _value(engine, element.name, "controlmode").lower() == "gfm":
            done.forming.append(element.name)
            # While it formed a grid it gave what was taken, so its set power means nothing.
            done.commands.append(
                f"edit {word(element.name)} controlmode=gfl{' state=idling' * (element.kind == 'storage')}"
            )
    if done.forming:
        done.notes.append(f"Grid-forming inverters follow the grid until the tie opens: {some(done.forming)}")

    source = next(element for element in found if element.name == _SOURCE)
    part_of = _parts(found)
    home = part_of[source.buses[0]]
    loaded = {part_of[e.buses[0]] for e in found if e.enabled and e.kind in ("load", "indmach012")}
    supplies = [e for e in found if e.enabled and e is not source and not e.in_series]
    supplies = [e for e in supplies if e.kind in _SUPPLIES or e.name in done.forming]
    islands = loaded & {part_of[element.buses[0]] for element in supplies} if home in loaded else loaded
    switches, joined = _switches_to(islands - {home}, home, part_of, found, script)
    others = [element for element in supplies if element.kind == "vsource" and not element.open_terminals]
    source_off = not source.enabled or source.open_terminals
    if home not in loaded and not joined:
        stand_in = next((element for element in others if part_of[element.buses[0]] in loaded), None)
        if stand_in:
            _take_over(engine, stand_in, script, done)
            return done
    for element in [source] * bool(source_off) + switches:
        _close(engine, element, found, script, done)
    for element in others:
        if part_of[element.buses[0]] in joined or (source_off and part_of[element.buses[0]] == home):
            done.commands.append(f"disable {word(element.name)}")
            done.notes.append(
                f"{script.place_of(element.name)}: {element.name} supplied the island and is switched off, "
                "since it has no rating and would fight the grid."
            )
    return done


def drop_cut_off(found: list[Element]) -> Amendments:
    """Disable the loads and sources that no Vsource reaches. With no earth, one keeps the rest from converging."""
    found = [element for element in found if element.enabled]
    part_of = _parts(found)
    supplied = {part_of[element.buses[0]] for element in found if element.kind == "vsource"}
    apart = [e.name for e in found if e.kind in _SWITCHED and part_of[e.buses[0]] not in supplied]
    if not apart:
        return Amendments()
    note = f"Loads and sources with no closed path to the source are disabled, and do not count ({len(apart)})"
    return Amendments([f"disable {word(name)}" for name in apart], [f"{note}: {some(apart)}"])


def motors_as_loads(engine: Engine, found: list[Element], converged: bool) -> Amendments:
    """Each induction machine as a load, or a generator, of its solved power: the plant can switch and scale those."""
    taken = {element.name.lower() for element in found}
    done = Amendments()
    machines = [element for element in found if element.enabled and element.kind == "indmach012"]
    unsolved = []
    for machine in machines:
        engine.select(machine.name)
        element, value = engine.dss.CktElement, engine.dss.Properties.Value
        kw, kvar = element.TotalPowers()[:2]
        rated_kw = float(value("kw"))
        # The engine's machine is a three-phase one: on fewer, its power is arbitrary.
        if not (converged and element.NumPhases() == 3 and kw * rated_kw > 0):
            kw, kvar = rated_kw, abs(rated_kw) * _MOTOR_KVAR_PER_KW
            unsolved.append(machine.name)
        kind, sign = ("Load", 1) if kw >= 0 else ("Generator", -1)
        name = f"{kind}.{machine.name.partition('.')[2]}"
        while name.lower() in taken:
            name += "_motor"
        taken.add(name.lower())
        done.commands += [
            f"disable {word(machine.name)}",
            f"new {word(name)} phases={element.NumPhases()} bus1={word(element.BusNames()[0])} conn={value('conn')} "
            f"kv={value('kv')} kw={sign * kw:.5g} kvar={sign * kvar:.5g} status=fixed {_MOTOR_BAND}"
            + f" kva={value('kva')} h={value('h')}"
            * (kw < 0),
        ]
        done.motors += [name] * (kw >= 0)
    if machines:
        names = some([machine.name for machine in machines])
        done.notes.append(f"Induction machines become loads or generators of their solved power: {names}")
    if unsolved:
        done.notes.append(f"OpenDSS finds no sound power for these, so they take their rated kW: {some(unsolved)}")
    return done


def _parts(found: list[Element]) -> dict[str, int]:
    """A number for each bus, the same where a closed path joins two."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(bus for element in found for bus in element.buses)
    graph.add_edges_from(pair for element in found for pair in element.closed_pairs)
    return {bus: number for number, part in enumerate(nx.connected_components(graph)) for bus in part}


def _switches_to(
    islands: set[int], home: int, part_of: dict[str, int], found: list[Element], script: Script
) -> tuple[list[Element], set[int]]:
    """The open elements to close, and the parts that this joins. Those opened last go first, and no loop is made."""
    if not islands:
        return [], set()
    last = {element: number for number, element in enumerate(script.elements)}
    parts: nx.MultiGraph[int] = nx.MultiGraph()
    parts.add_node(home)
    for element in found:
        if element.in_series and (element.open_terminals or not element.enabled):
            for bus in element.buses[1:]:
                age = -last.get(element.name.lower(), 0)
                parts.add_edge(part_of[element.buses[0]], part_of[bus], weight=age, element=element)
    tree = nx.minimum_spanning_tree(parts)
    paths = [path for part, path in nx.single_source_shortest_path(tree, home).items() if part in islands]
    switches = {edge["element"]: None for path in paths for a, b in pairwise(path) for edge in tree[a][b].values()}
    return list(switches), {part for path in paths for part in path[1:]}


def _close(engine: Engine, element: Element, found: list[Element], script: Script, done: Amendments) -> None:
    for control in found:
        switching = control.enabled and control.kind in ("swtcontrol", "relay", "recloser", "fuse")
        if switching and _value(engine, control.name, "switchedobj").lower() == element.name.lower():
            done.commands.append(f"disable {word(control.name)}")
    done.commands += [f"enable {word(element.name)}"] * (not element.enabled)
    done.commands += [f"close {word(element.name)} {terminal}" for terminal in element.open_terminals]
    place = script.places[script.last_change(element.name) or 0]
    done.notes.append(f"{place}: the model ends islanded, so {element.name} is closed again. The event opens the tie.")


def _take_over(engine: Engine, stand_in: Element, script: Script, done: Amendments) -> None:
    """The circuit's own source is connected to nothing, and another does its job."""
    settings = ("phases", "bus1", "bus2", "basekv", "pu", "angle", "r1", "x1", "r0", "x0")
    copied = " ".join(f"{name}={word(_value(engine, stand_in.name, name))}" for name in settings)
    done.commands += [f"enable {_SOURCE}", f"edit {_SOURCE} {copied}", f"disable {word(stand_in.name)}"]
    done.notes.append(
        f"{script.place_of(stand_in.name)}: the circuit's source supplies no load, so {stand_in.name} is the tie."
    )


def _value(engine: Engine, element: str, name: str) -> str:
    engine.select(element)
    return str(engine.dss.Properties.Value(name))
