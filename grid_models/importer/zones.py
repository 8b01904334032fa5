"""Dividing a feeder among agents, and the radio links between them."""

import heapq
from collections import Counter, deque
from dataclasses import dataclass

import networkx as nx

from grid_models.site.schema import MAX_NEIGHBOURS

_FAN_OUT = 4
_SPUR_WEIGHT = 2


@dataclass(frozen=True, slots=True)
class Zones:
    """A zone is named by its head: its load bus nearest the source. The source's own zone comes first."""

    heads: list[str]
    head_of: dict[str, str]
    """For every bus that the source reaches."""


def divide(graph: "nx.Graph[str]", source: str, loads: Counter[str], count: int) -> Zones:
    """Connected zones, ``count`` of them at most, each with a load. ``loads`` is the number of them at each bus."""
    order = {bus: rank for rank, bus in enumerate(nx.single_source_shortest_path_length(graph, source))}
    head_of = _nearest(graph, sorted(loads, key=order.__getitem__))
    joined: nx.Graph[str] = nx.Graph()
    joined.add_nodes_from(sorted(loads, key=order.__getitem__))
    joined.add_edges_from((head_of[a], head_of[b]) for a, b in graph.edges if head_of[a] != head_of[b])
    merged_into = _merge(joined, loads.copy(), order, count)
    for head in reversed(merged_into):
        merged_into[head] = merged_into.get(merged_into[head], merged_into[head])
    head_of = {bus: merged_into.get(head, head) for bus, head in head_of.items()}
    return Zones(sorted(joined, key=lambda head: (head != head_of[source], order[head])), head_of)


def radio_links(heads: list[str], lines: list[tuple[str, str]]) -> list[tuple[str, str]] | None:
    """None where the radio can follow the lines. A bus with too many of them reaches some neighbours by relay."""
    graph: nx.Graph[str] = nx.Graph(lines)
    if all(len(graph[head]) <= MAX_NEIGHBOURS for head in graph):
        return None
    children: dict[str, list[str]] = {head: [] for head in heads}
    children.update(nx.bfs_successors(graph, heads[0]))
    links = []
    waiting = deque(heads[:1])
    while waiting:
        head = waiting.popleft()
        direct = children[head]
        if len(direct) >= MAX_NEIGHBOURS // 2:
            direct, relayed = direct[:_FAN_OUT], direct[_FAN_OUT:]
            for number, relay in enumerate(direct):
                children[relay] += relayed[number::_FAN_OUT]
        links += [(head, child) for child in direct]
        waiting += direct
    return links


def _nearest(graph: "nx.Graph[str]", heads: list[str]) -> dict[str, str]:
    head_of = {head: head for head in heads}
    waiting = deque(heads)
    while waiting:
        bus = waiting.popleft()
        for neighbour in graph[bus]:
            if neighbour not in head_of:
                head_of[neighbour] = head_of[bus]
                waiting.append(neighbour)
    return head_of


def _merge(joined: "nx.Graph[str]", size: Counter[str], order: dict[str, int], count: int) -> dict[str, str]:
    """Join the smallest zone to its smallest neighbour until few enough are left; returns who joined whom.

    A zone at the end of a spur counts as larger than it is. So zones grow along the trunk first, and news has
    fewer hops to go.
    """

    def weight(head: str) -> tuple[int, int, str]:
        return size[head] * (_SPUR_WEIGHT if len(joined[head]) == 1 else 1), order[head], head

    merged_into = {}
    queue = sorted(map(weight, joined))
    while len(joined) > count:
        entry = heapq.heappop(queue)
        head = entry[-1]
        if head not in joined:
            continue
        if entry != weight(head):
            heapq.heappush(queue, weight(head))
            continue
        kept, gone = sorted((head, min(joined[head], key=weight)), key=order.__getitem__)
        joined.add_edges_from([(kept, other) for other in joined[gone] if other != kept])
        joined.remove_node(gone)
        size[kept] += size[gone]
        merged_into[gone] = kept
        heapq.heappush(queue, weight(kept))
    return merged_into
