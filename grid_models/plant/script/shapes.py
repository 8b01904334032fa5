"""Which shapes a snapshot needs. The others, often a year of values for each load, are made flat and never read."""

import networkx as nx

from grid_models.plant.script.statement import Statement
from grid_models.plant.script.syntax import split

_KINDS = frozenset({"loadshape", "tshape", "priceshape"})


def without_idle_shapes(statements: list[Statement]) -> list[Statement]:
    needed = _needed(statements)
    kept = []
    for statement in statements:
        if statement.kind not in _KINDS or not statement.edits or statement.element in needed:
            kept.append(statement)
        elif statement.verb == "new":
            flat = split("npts=1 interval=1" + " mult=[1]" * (statement.kind == "loadshape"))
            kept.append(Statement(statement.line, "new", flat, statement.kind, statement.name))
    return kept


def _needed(statements: list[Statement]) -> set[str]:
    """A load shape counts where it gives an element its kW, or switches a capacitor."""
    shapes = [statement for statement in statements if statement.kind == "loadshape" and statement.edits]
    needed = {
        f"loadshape.{parameter.value.lower()}"
        for statement in statements
        for parameter in statement.parameters
        if parameter.name == "controlsignal"
    }
    copies: nx.Graph[str] = nx.Graph()
    for shape in shapes:
        for parameter in shape.parameters:
            if parameter.name == "useactual" and parameter.value[:1].lower() in ("y", "t"):
                needed.add(shape.element)
            elif parameter.name == "like":
                copies.add_edge(shape.element, f"loadshape.{parameter.value.lower()}")
    if needed and any(shape.verb == "batchedit" for shape in shapes):
        # Only the engine matches a batch's pattern, so it may reach any of them.
        return {shape.element for shape in shapes}
    return needed.union(*(group for group in nx.connected_components(copies) if group & needed))
