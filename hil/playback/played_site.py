"""The site's agents on a virtual radio, with meters that all show one recording and breakers that obey."""

import math
from contextlib import ExitStack
from functools import partial

from controller.messages import Consult, Memory, Output, Reading, Record, Switch, Value
from controller.plugins.runner import BlockingPlugin
from grid_models.site import signals
from grid_models.site.schema import Site
from hil.playback.feed import Feed
from hil.virtual.network import Network, Node


class Bench(ExitStack):
    """Starts at ``start_s`` of the recording. ``memories`` are those of an earlier bench whose loads are still off."""

    def __init__(self, site: Site, feed: Feed, start_s: float, grid: bool, memories: list[Memory] | None) -> None:
        super().__init__()
        self.site = site
        self.records: list[tuple[float, str, Record]] = []
        self._feed = feed
        self._start_s = start_s
        self._network = network = Network(site, 0.0, 0, self._act)
        self._plugin = BlockingPlugin(site.protection.strategy)
        self.callback(self._plugin.close)
        self._changes: list[dict[str, Value]] = []
        self._register: tuple[int | None, float | None, float | None] = (None, None, None)
        for node, bus in zip(network.nodes, site.buses, strict=True):
            node.memory = memories[node.number] if memories else Memory()
            statuses: dict[str, Value] = dict.fromkeys(signals.statuses(site, bus), True)
            statuses |= {signals.TIE_STATUS: grid} if bus.tie else {}
            self._changes.append(statuses | {signals.load_status(name): False for name in node.memory.opened})
            network.start(node)
            network.at(network.rng.random() * site.timing.poll_ms / 1000, self._poll, node)

    @property
    def in_event(self) -> bool:
        return any(node.agent and node.agent.in_event for node in self._network.nodes)

    @property
    def memories(self) -> list[Memory]:
        return [node.memory for node in self._network.nodes]

    def run_until(self, t_s: float) -> None:
        self._network.run_until(t_s - self._start_s)

    def _poll(self, node: Node) -> None:
        network, timing = self._network, self.site.timing
        network.at(network.t + timing.poll_ms / 1000, self._poll, node)
        refresh = math.floor((self._start_s + network.t) * 1000 / timing.meter_refresh_ms)
        if refresh != self._register[0]:
            hz, pu = self._feed.at((refresh * timing.meter_refresh_ms - timing.meter_delay_ms) / 1000)
            step_hz = timing.frequency_step_hz
            self._register = (refresh, hz and round(min(max(hz, -1e9), 1e9) / step_hz) * step_hz, pu)
        _, hz, pu = self._register
        volts = pu and pu * self.site.nominal_v(self.site.buses[node.number])
        changes, self._changes[node.number] = self._changes[node.number], {}
        values = changes | {signals.FREQUENCY: hz, signals.VOLTAGE: volts}
        network.deliver(node, Reading(network.t, values))

    def _act(self, node: Node, output: Output) -> None:
        network, timing = self._network, self.site.timing
        match output:
            case Record() if output.kind != "estimate":
                self.records.append((self._start_s + network.t, node.name, output))
            case Switch():
                seen_t = network.t + (timing.breaker_ms + timing.meter_delay_ms) / 1000
                network.at(seen_t, partial(self._move, node), output)
            case Consult():
                network.at(network.t, partial(network.deliver, node), self._plugin.ask(network.t, output.situation))

    def _move(self, node: Node, switch: Switch) -> None:
        self._changes[node.number] |= {signals.load_status(name): switch.close for name in switch.loads}
