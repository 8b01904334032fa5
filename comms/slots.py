"""MMST, the paper's section IV: who sends when, beside its two rival schedules.

Slots (IV-A)        ``allocate`` is Algorithm 2. A TDMA frame of those slots is t_one of equation (39).
The frame (IV-B)    ``frame.Frame`` holds Index_DATA, Index_NEIG with the Bitmap, and current and history data.
Sending             ``link.Link.compose`` sets a Status_NEIG bit for each data that has arrived, and adds as history
                    whatever a neighbour has not confirmed.
Receiving           ``link.Link.receive`` strikes off what the Bitmap confirms, and passes on the data that is new.
"""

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
    # Line 1. This is N*, in the order in which lines 4 and 7 extract from it.
    waiting = sorted(range(len(neighbours)), key=lambda agent: -len(neighbours[agent]))
    slot = 0
    while waiting:  # Lines 2 and 3: one slot a pass.
        barred: set[int] = set()  # N'
        left = []
        # Lines 4 and 6 to 8. As printed, line 7 may pick an agent that has a slot, and line 4's never leaves N*.
        for agent in waiting:
            if agent in barred:
                left.append(agent)
                continue
            slot_of[agent] = slot
            # Lines 5 and 9: N_2, whose frames would collide with this agent's at a neighbour.
            for near in neighbours[agent]:
                barred.add(near)
                barred.update(neighbours[near])
        waiting = left
        slot += 1
    return slot_of


def build_schedule(neighbours: Graph, protocol: str) -> Schedule:
    """Round-robin takes 2|E| slots, deterministic scheduling N, and MMST what Algorithm 2 leaves."""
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
