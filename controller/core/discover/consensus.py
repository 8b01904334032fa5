"""The paper's global information discovery (GID): Metropolis averaging, one iteration per TDMA frame.

It is section III-A, with the weights of section V; equations are in brackets. ``restart`` begins a round, ``iterate``
takes it one step on, and ``track`` lets the average follow values that change, as DLSS needs.

An iteration moves a_ij · (x_j − x_i) along each link. Both ends work that flow out from the same two values of the
same data index, whenever the other's arrives, so a retransmitted value keeps the sum and nobody waits for it.
"""

import math
import struct

from comms.frame import BITMAP_BITS, FrameError
from controller.core.plan import Plan

# The paper gives no end to a round, and an agent cannot see its own error. It stops when its neighbours' loads have
# agreed with its own this closely for a few iterations, and news has had time to cross the graph this often. With fewer
# crossings, a bus whose load is near the average stops early by chance, and starts to shed alone.
_AGREEMENT = 0.01
_AGREED_ITERATIONS = 2
_CROSSINGS = 4
# A round that has not converged after this many periods never will, as when a neighbour keeps restarting.
_PATIENCE_PERIODS = 30
# A higher round could soon overflow its 32 bits, and a larger value its float32.
_LAST_ROUND = 0xFFFF0000
_LARGEST = 1e30
# Keeps the relative difference finite between buses without load.
_LEAST_LOAD_KW = 1e-9


class Consensus:
    """Averages a vector whose first ``site.grades`` entries are load by grade. It tracks changes of the input."""

    round: int
    """Odd for a round started by an event. The highest number spreads."""
    x: list[float]
    local: list[float]
    index: int
    iterations: int
    agreed: int
    converged: bool
    own: dict[int, bytes]
    arrived: list[tuple[int, int, bytes]]

    def __init__(self, plan: Plan, me: int, length: int) -> None:
        neighbours = plan.site.neighbours
        # a_ij of (40). What is left of 1 is a_ii.
        self.weights = {near: 1 / (max(len(neighbours[me]), len(neighbours[near])) + 1) for near in neighbours[me]}
        self.grades = plan.site.grades
        self.diameter = plan.diameter
        self.period = plan.site.protection.dlss.discovery_period_s / plan.frame_s
        self.codec = struct.Struct(f"!I{length}f")
        self.round = self.index = self.iterations = self.agreed = 0
        self.converged = False
        self.x = [0.0] * length
        self.local = [0.0] * length
        self.own = {}
        self.arrived = []

    def restart(self, number: int) -> None:
        """x_i^(0) of (12): the bus's own values, whose average is kept from here on."""
        self.round = number
        self.x = list(self.local)
        self.iterations = self.agreed = 0
        self.converged = False

    @property
    def in_event_round(self) -> bool:
        return self.round % 2 == 1

    def trigger(self) -> None:
        """Start an event's round, at the trigger frequency f_tr, unless a neighbour already has."""
        if not self.in_event_round:
            self.restart(self.round + 1)

    def track(self, local: list[float]) -> None:
        """(26) and (27): a change of the bus's own values is added to its estimate."""
        self.x = [x + new - old for x, new, old in zip(self.x, local, self.local, strict=True)]
        self.local = local

    def receive(self, sender: int, index: int, data: bytes) -> None:
        if len(data) != self.codec.size:
            raise FrameError("data length")
        number, *values = self.codec.unpack(data)
        if not math.isfinite(sum(values)) or number > _LAST_ROUND:
            raise FrameError("data value")
        if number > self.round:
            self.restart(number)
        if len(self.arrived) < 2 * BITMAP_BITS * len(self.weights):
            self.arrived.append((sender, index, data))

    def iterate(self, index: int, in_event: bool) -> bytes:
        """(39) and (23): apply the flows of earlier frames, and give this agent's data for frame ``index``."""
        if index in self.own and index == self.index:
            return self.own[index]
        self.index = index
        waiting = [entry for entry in self.arrived if index <= entry[1] <= index + 2]
        gaps = [self._flow(*entry) for entry in self.arrived if entry[1] < index]
        self.arrived = waiting
        self._judge([gap for gap in gaps if gap is not None])
        # In normal operation discovery runs periodically.
        overdue = self.iterations >= self.period and (
            self.converged or self.iterations >= _PATIENCE_PERIODS * self.period
        )
        if overdue and not in_event:
            self.restart(self.round + 2 - self.round % 2)
        self.own = {old: data for old, data in self.own.items() if 0 < index - old <= BITMAP_BITS}
        self.own[index] = self.codec.pack(self.round, *[max(-_LARGEST, min(_LARGEST, x)) for x in self.x])
        return self.own[index]

    def _flow(self, sender: int, index: int, data: bytes) -> float | None:
        """Apply one link's flow of one iteration, and give the two ends' relative difference in load."""
        if index not in self.own:
            return None
        their_round, *theirs = self.codec.unpack(data)
        my_round, *mine = self.codec.unpack(self.own[index])
        if not their_round == my_round == self.round:
            return None
        weight = self.weights[sender]
        self.x = [x + weight * (other - own) for x, other, own in zip(self.x, theirs, mine, strict=True)]
        load = sum(mine[: self.grades])
        return float(abs(sum(theirs[: self.grades]) - load) / max(load, _LEAST_LOAD_KW))

    def _judge(self, gaps: list[float]) -> None:
        """Whether the round has converged, which marks T_gi."""
        self.iterations += 1
        self.agreed = self.agreed + 1 if max(gaps, default=0) < _AGREEMENT else 0
        if self.agreed >= _AGREED_ITERATIONS and self.iterations >= _CROSSINGS * self.diameter:
            self.converged = True
