"""Where each bus goes in the one-line diagram, and the rest of what the page knows of a site."""

import math
from collections import deque
from typing import Any

from controller.alarm_priority import HIGH, LOW
from controller.core.plan import plan_of
from controller.services.page_status import loads_id
from grid_models.site.schema import Site
from gridshed.remote.overview import ALIKE

_SHORT = 5


def places(site: Site) -> list[tuple[int, int]]:
    """Each bus's column and row. A feeder runs to the right from the supply, and its branches start rows below it.

    A branch takes the first row in which it touches nothing, which keeps a large site compact.
    """
    children, roots = _spanning_forest(site)
    depth = _depths(children, roots)
    placed: dict[int, tuple[int, int]] = {}
    floor: dict[int, int] = {}  # The first free row of each column.
    waiting = [(root, 0, 0) for root in reversed(roots)]
    while waiting:
        bus, column, row = waiting.pop()
        run = [bus]
        while children[run[-1]]:
            run.append(max(children[run[-1]], key=lambda child: depth[child]))
        if not site.lines:  # Nothing joins them, so they fill a square.
            row, column = divmod(bus, max(round(len(site.buses) ** 0.5), 4))
        row = max(row, *(floor.get(column + n, 0) for n in range(len(run))))
        for n, member in enumerate(run):
            placed[member] = (column + n, row)
            floor[column + n] = row + 1
            # The branches farthest along are placed first, so that the nearer ones pass below them.
            waiting += [(c, column + n + 1, row + 1) for c in reversed(children[member]) if c not in run[n + 1 : n + 2]]
    return _folded([placed[bus] for bus in range(len(site.buses))])


def walk(site: Site) -> list[int]:
    """The buses along the feeders from the supply, short branches first, for a drawing that wraps like text.

    A line that is normally open is not followed, so the buses that are usually one island stay together.
    """
    children, roots = _spanning_forest(site)
    depth = _depths(children, roots)
    order, waiting = [], roots[::-1]
    while waiting:
        order.append(bus := waiting.pop())
        waiting += sorted(children[bus], key=lambda child: (-depth[child], -child))
    return order


def _folded(cells: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """A long, thin drawing is continued below itself, like lines of text, and a tall one beside itself."""
    width, height = (max(values) + 1 for values in zip(*cells, strict=True))
    if height > _SHORT * width:
        fold = math.ceil(math.sqrt(width * height / 2))
        return [(column + row // fold * width, row % fold) for column, row in cells]
    if width <= _SHORT * height:
        return cells
    fold = math.ceil(math.sqrt(2 * width * height))
    return [(column % fold, row + column // fold * height) for column, row in cells]


def _spanning_forest(site: Site) -> tuple[list[list[int]], list[int]]:
    joined: list[list[int]] = [[] for _ in site.buses]
    for line in (line for line in site.lines if not line.normally_open):
        a, b = site.index[line.from_bus], site.index[line.to_bus]
        joined[a].append(b)
        joined[b].append(a)
    children: list[list[int]] = [[] for _ in site.buses]
    roots, seen = [], set()
    for root in sorted(range(len(site.buses)), key=lambda bus: not site.buses[bus].tie):
        if root not in seen:
            roots.append(root)
            seen.add(root)
            queue = deque([root])
            while queue:
                for near in joined[bus := queue.popleft()]:
                    if near not in seen:
                        seen.add(near)
                        children[bus].append(near)
                        queue.append(near)
    return children, roots


def _depths(children: list[list[int]], roots: list[int]) -> list[int]:
    order = list(roots)
    for bus in order:
        order += children[bus]
    depth = [0] * len(children)
    for bus in reversed(order):
        depth[bus] = max((depth[child] + 1 for child in children[bus]), default=0)
    return depth


def drawing(site: Site) -> dict[str, Any]:
    protection, names = site.protection, list(site.index)
    return {
        "name": site.name,
        "nominal_hz": site.nominal_hz,
        "thresholds": {
            "trigger": protection.trigger_hz,
            "continuous": plan_of(site).continuous_hz,
            "safety": protection.safety_hz,
            "unsafe": protection.unsafe_hz,
            "high": site.unsafe_high_hz,
        },
        "grades": site.grades,
        "alarms": {"high": sorted(HIGH), "low": sorted(LOW), "alike": sorted(ALIKE)},
        "order": walk(site),
        "buses": [
            {
                "name": bus.name,
                "column": column,
                "row": row,
                "grades": sorted({load.grade for load in bus.loads}),
                "feeders": [
                    {"name": x.name, "grade": x.grade, "kw": x.kw, "count": x.count, "never_shed": x.never_shed}
                    for x in bus.loads
                ],
                "loads_id": loads_id(load.name for load in bus.blocks),
                "sources": [{"name": "Grid", "kind": "tie"}] * bus.tie
                + [{"name": generator.name, "kind": generator.kind} for generator in bus.generators],
            }
            for bus, (column, row) in zip(site.buses, places(site), strict=True)
        ],
        "lines": [{"from": x.from_bus, "to": x.to_bus, "name": x.name, "breaker": x.breaker} for x in site.lines],
        "links": [(names[a], names[b]) for a, heard in enumerate(site.neighbours) for b in heard if a < b],
    }
