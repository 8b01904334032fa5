"""Discovery alone: how long until every agent knows the total load, with no plant and no shedding."""

import math
import statistics
from typing import Any

from comms.slots import hops_from
from controller.core import snapshot
from controller.core.discover.exchange import DLSS_VARIABLES, Exchange
from controller.core.discover.totals import Totals
from controller.core.plan import Plan, plan_of
from controller.messages import Input, Output, Received, Start, Tick
from grid_models.site.schema import Site
from hil.virtual.network import Network

TOLERANCE = 0.01
LONGEST_S = 600.0
_SETTLED = 2e-6
_WARM_UP_FRAMES = 12


class _Discoverer:
    """An agent's ``Exchange``, and nothing else of it."""

    in_event = True  # Which holds off consensus's periodic restart.

    def __init__(self, plan: Plan, me: int) -> None:
        self.exchange = Exchange(plan, me)
        self.frame_s = plan.frame_s
        self.bus = plan.site.buses[me]
        self.grades = plan.site.grades
        self.island = plan.island(me)
        self.error = 1.0
        self.right_since_t = math.inf
        self.told = False

    @property
    def deadline(self) -> float:
        return self.exchange.link.clock.deadline

    def snapshot(self) -> bytes:
        return snapshot.dump(self.exchange)

    def tell_load(self, t: float) -> None:
        self.told = True
        self.exchange.contribute(Totals(self.bus.load_kw))
        self.exchange.consensus.track([self.bus.load_kw] + [0.0] * (self.grades - 1 + DLSS_VARIABLES))
        self._judge(t)

    def step(self, message: Input) -> list[Output]:
        exchange, t = self.exchange, message.t
        out: list[Output] = []
        match message:
            case Start():
                exchange.start(t, message.utc_offset_s)
            case Received():
                exchange.receive(t, message.sender, message.payload)
            case Tick() if turn := exchange.link.take_turn(t):
                out.append(exchange.send(t, *turn, None, 0, self.in_event))
        if self.told:
            self._judge(t)
        return out

    def _judge(self, t: float) -> None:
        if self.exchange.averaging:
            known_kw = self.exchange.consensus.x[0] * len(self.island.buses)
        else:
            known_kw = self.exchange.gather(t)[0].load_kw
        true_kw = self.island.load_kw
        self.error = abs(known_kw - true_kw) / true_kw if true_kw else 0.0
        self.right_since_t = min(self.right_since_t, t) if self.error <= TOLERANCE else math.inf


def discover(
    site: Site, loss: float = 0.0, seed: int = 0, runs: int = 20, longest_s: float = LONGEST_S
) -> dict[str, Any]:
    """The keys of ``gridshed discover --json``. A time is None if it exceeds ``longest_s``, or never comes."""
    plan = plan_of(site)
    # Consensus starts with a frame, so without loss all its runs are the same.
    distinct = runs if loss or site.protection.discovery_method == "exact" else 1
    times_s, errors, sizes = zip(
        *(_once(plan, loss, seed * 100_003 + run, longest_s) for run in range(distinct)), strict=True
    )
    ordered = sorted(times_s)
    median_s, p95_s = statistics.median(ordered), ordered[math.ceil(0.95 * len(ordered)) - 1]
    return {
        "agents": len(site.buses),
        "slots": plan.schedule.slots,
        "median_ms": round(median_s * 1000, 1) if median_s < math.inf else None,
        "p95_ms": round(p95_s * 1000, 1) if p95_s < math.inf else None,
        "error": max(errors),
        "frame_bytes": max(sizes),
        "runs": runs,
        "unsettled_runs": sum(map(math.isinf, times_s)) * runs // distinct,
    }


def radio_covers_islands(plan: Plan) -> bool:
    """Whether every bus can reach all the others of its island."""
    islands = {plan.island(bus).buses for bus in range(len(plan.names))}
    return all(set(buses) <= hops_from(plan.site.neighbours, buses[0]).keys() for buses in islands)


def _once(plan: Plan, loss: float, seed: int, longest_s: float) -> tuple[float, float, int]:
    """Seconds from every bus learning its own load until all know the total; the last error; the largest frame."""
    network = Network(plan.site, loss, seed, lambda node, output: None)
    agents = [_Discoverer(plan, node.number) for node in network.nodes]
    for node, agent in zip(network.nodes, agents, strict=True):
        network.start(node, agent)
    averaging = agents[0].exchange.averaging
    # The paper's rounds start with a frame. Exact discovery is always running, so news can come at any instant.
    frames = _WARM_UP_FRAMES + 2 * plan.diameter * plan.meshed + (-1e-3 if averaging else network.rng.random())
    start_t = frames * plan.frame_s - network.utc_start_s % plan.frame_s
    network.run_until(start_t)
    for agent in agents:
        agent.tell_load(start_t)
    if not radio_covers_islands(plan):
        longest_s = min(longest_s, (2 * plan.diameter + 2) * plan.frame_s)
    while True:
        network.run_until(network.t + plan.frame_s)
        elapsed_s, errors = network.t - start_t, [agent.error for agent in agents]
        took_s = max(agent.right_since_t for agent in agents) - start_t
        # Agents that have lost part of the sum agree on a wrong value, and stay there.
        agreed = averaging and max(errors) - min(errors) < _SETTLED and elapsed_s > 2 * plan.diameter * plan.frame_s
        if max(errors) < _SETTLED or agreed or elapsed_s > min(longest_s, 4 * took_s + 1):
            return took_s, round(max(errors), 9), network.radio.largest_bytes
