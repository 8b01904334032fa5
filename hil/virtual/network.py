"""A site's agents and the radio between them, in virtual time."""

import heapq
import random
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Protocol, TypeVar

from comms import frame as wire
from comms.guard import Guard, fresh_for
from controller.agent import Agent
from controller.journal import Journal
from controller.journal.recorder import Core
from controller.messages import Clock, Input, Memory, Output, Received, Remember, Send, Start, Tick
from grid_models.site.schema import Site
from hil.virtual.virtual_radio import Transmission, VirtualRadio

T = TypeVar("T")
EPOCH_S = 1_767_225_600.0
"""Virtual time starts within a second of the start of 2026, UTC."""


class Sender(Core, Protocol):
    @property
    def frame_s(self) -> float: ...


@dataclass(slots=True)
class Node:
    """One bus's computer. It has no agent while its daemon is dead."""

    number: int
    name: str
    utc_offset_s: float
    agent: Sender | None = None
    guard: Guard | None = None
    journal: Journal | None = None
    memory: Memory = field(default_factory=Memory)
    deadline: float = -1.0
    garbles: bool = False
    """Whether its frames are authentic and have a sound header, but a body that means nothing."""


class Network:
    """Drives the agents as their daemons would. Outputs other than frames and memory go to ``act``."""

    def __init__(self, site: Site, loss: float, seed: int, act: Callable[[Node, Output], None]) -> None:
        self.site = site
        self.t = 0.0
        self.rng = random.Random(seed)
        self.utc_start_s = EPOCH_S + round(self.rng.random(), 3)
        self.radio = VirtualRadio(site.neighbours, site.radio.slot_ms / 1000, loss, random.Random(f"radio {seed}"))
        self.nodes = [Node(number, bus.name, self.utc_start_s) for number, bus in enumerate(site.buses)]
        self._act = act
        self._key = self.rng.randbytes(32)
        self._queue: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._order = count()

    def at(self, t: float, action: Callable[[T], None], subject: T) -> None:
        heapq.heappush(self._queue, (t, next(self._order), action, subject))

    def run_until(self, t: float) -> None:
        queue = self._queue
        while queue and queue[0][0] <= t:
            self.t, _, action, subject = heapq.heappop(queue)
            action(subject)
        self.t = t

    def start(self, node: Node, agent: Sender | None = None) -> None:
        """Start the bus's daemon, with the controller or with a part of it."""
        site = self.site
        node.agent, node.deadline = agent or Agent(site, node.name), -1.0
        neighbours, nonce = site.neighbours[node.number], self.rng.randbytes(8)
        node.guard = Guard(site.name, node.number, neighbours, [self._key], nonce, fresh_for(node.agent.frame_s))
        self.deliver(node, Start(self.t, node.utc_offset_s, node.memory))

    def kill(self, node: Node) -> None:
        node.agent = None

    def shift_clock(self, node: Node, by_s: float) -> None:
        node.utc_offset_s += by_s
        self.deliver(node, Clock(self.t, node.utc_offset_s))

    def deliver(self, node: Node, message: Input) -> None:
        agent = node.agent
        if agent is None:
            return
        for output in node.journal.step(agent, message) if node.journal else agent.step(message):
            if type(output) is Send:
                assert node.guard
                payload = _garbled(output.payload) if node.garbles else output.payload
                sent = self.radio.send(self.t, node.number, node.guard.seal(payload, self.t), output.to)
                self.at(sent.end_t, self._arrive, sent)
            elif type(output) is Remember:
                node.memory = output.memory
            else:
                self._act(node, output)
        if agent.deadline != node.deadline:
            node.deadline = agent.deadline
            self.at(node.deadline, self._wake, node)

    def _wake(self, node: Node) -> None:
        if node.deadline == self.t:
            self.deliver(node, Tick(self.t))

    def _arrive(self, sent: Transmission) -> None:
        for number in self.radio.receivers(sent):
            node = self.nodes[number]
            if node.agent and node.guard and (opened := node.guard.open(sent.data, self.t)):
                self.deliver(node, Received(self.t, *opened))


def _garbled(payload: bytes) -> bytes:
    """The body is cut short, since one that is too long may pass for a later release's."""
    frame = wire.decode(payload)
    return wire.encode(replace(frame, body=frame.body[:3]))
