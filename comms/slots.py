"""Who sends when: MMST's slot allocation, and the paper's two rival schedules."""

from collections.abc import Sequence
from dataclasses import dataclass

Graph = Sequence[Sequence[int]]


@dataclass(frozen=True, slots=True)
class Schedule:
    """One TDMA frame. ``turns[i]`` lists agent i's (slot, receiver), where receiver None is every neighbour."""

    slots: int
    turns: tuple[tuple[tuple[int, int | None], ...], ...]
    retransmits: bool


def allocate(neighbours: Graph) -> list[int]:
    """The paper's Algorithm 2: a slot per agent, shared by no two within two hops, busiest agents first."""
    slot_of = [0] * len(neighbours)
    waiting = sorted(range(len(neighbours)), key=lambda agent: -len(neighbours[agent]))
    slot = 0
    while waiting:
        barred: set[int] = set()
        left = []
        for agent in waiting:
            if agent in barred:
                left.append(agent)
                continue
            slot_of[agent] = slot
            for near in neighbours[agent]:
                barred.add(near)
                barred.update(neighbours[near])
        waiting = left
        slot += 1
    return slot_of


def build_schedule(neighbours: Graph, protocol: str) -> Schedule:
    if protocol == "round-robin":
        turns: list[tuple[tuple[int, int | None], ...]] = []
        slots = 0
        for heard in neighbours:
            turns.append(tuple(enumerate(heard, slots)) or ((0, None),))
            slots += len(heard)
        return Schedule(max(slots, 1), tuple(turns), retransmits=False)
    slot_of = allocate(neighbours) if protocol == "mmst" else range(len(neighbours))
    return Schedule(max(slot_of) + 1, tuple(((slot, None),) for slot in slot_of), retransmits=protocol == "mmst")


def hops_from(neighbours: Graph, start: int) -> dict[int, int]:
    """Distance to every agent that ``start`` can reach, nearest first."""
    hops = {start: 0}
    queue = [start]
    for agent in queue:
        for near in neighbours[agent]:
            if near not in hops:
                hops[near] = hops[agent] + 1
                queue.append(near)
    return hops


def seniority(neighbours: Graph) -> tuple[list[int], int]:
    """A rank per agent, counted outwards from the middle of its part of the graph, and the graph's diameter.

    Every agent but the middle one has a neighbour of lower rank, from which it can take its slot timing. The
    diameter is exact on a radial graph and a lower bound on a meshed one.
    """
    rank: dict[int, int] = {}
    diameter = 0
    for agent in range(len(neighbours)):
        if agent in rank:
            continue
        from_one_end = hops_from(neighbours, next(reversed(hops_from(neighbours, agent))))
        from_other_end = hops_from(neighbours, next(reversed(from_one_end)))
        diameter = max(diameter, *from_other_end.values())
        _, middle = min((max(hops, from_other_end[other]), other) for other, hops in from_one_end.items())
        for other in hops_from(neighbours, middle):
            rank[other] = len(rank)
    return [rank[agent] for agent in range(len(neighbours))], diameter
