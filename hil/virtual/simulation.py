"""A scenario in virtual time: the daemons' own agents, on the plant and a virtual radio."""

import random
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

from controller.agent import Agent
from controller.journal import Journal
from controller.messages import Action, Command, Consult, Output, Reading, Record, Setpoint, Switch, Value, WriteFailed
from controller.plugins.runner import BlockingPlugin, require_strategy
from grid_models.site.schema import Site
from hil.bench.bench import Bench
from hil.bench.faults import Edge, Fault, edges
from hil.bench.scenario import Scenario
from hil.runs import run_folder
from hil.virtual.network import Network, Node, Sender
from hil.virtual.slow_devices import SlowDevice, slow_devices

RESTART_S = 0.7
"""From a daemon's death until its successor is ready: about what Python takes to start it."""
_PLUGIN_S = 0.002

AgentFactory = Callable[[Site, str], Sender]
"""Makes the agent of the named bus, each time that its daemon starts."""


@dataclass(frozen=True, slots=True)
class Result:
    summary: dict[str, Any]
    bench: Bench
    records: list[tuple[float, str, Record]]
    """Each with its time and bus."""


def simulate(site: Site, scenario: Scenario, out: Path | None = None, agents: AgentFactory = Agent) -> Result:
    """Run the scenario, the same for the same seed. With ``out``, keep the run in that folder."""
    with Simulation(site, scenario, out, agents) as simulation:
        simulation.run_until(scenario.duration_s)
    result = Result(simulation.summary(), simulation.bench, simulation.records)
    if out:
        simulation.bench.write_trace(out / run_folder.TRACE_FILE)
        run_folder.write_summary(out, result.summary, scenario)
    return result


class Simulation(ExitStack):
    """A scenario that can be run a stretch at a time. Leaving it as a context closes its journals and plug-ins."""

    def __init__(self, site: Site, scenario: Scenario, out: Path | None = None, agents: AgentFactory = Agent) -> None:
        super().__init__()
        self.site = site = scenario.configure(site)
        require_strategy(site.protection.strategy)
        self.bench = Bench(site, scenario)
        self.network = network = Network(site, scenario.loss, scenario.seed, self._act)
        self.records: list[tuple[float, str, Record]] = []
        self._poll_s = site.timing.poll_ms / 1000
        self._agents = agents
        self._fresh: set[int] = set()
        self._fresh_statuses: set[int] = set()
        self._slow = [slow_devices(site, bus) for bus in site.buses]
        self._in_force: list[Fault] = []
        self._plugins: dict[int, BlockingPlugin] = {}
        if out:
            run_folder.prepare_run(out, site)
        for edge in edges(fault for fault in scenario.parsed_faults(site) if fault.place != "bench"):
            if edge.fault.kind == "clock" and not edge.t_s:  # An offset, not a step.
                edge.update(self._in_force)
                self._node(edge.fault.bus).utc_offset_s += (edge.fault.value or 0) / 1000
            else:
                network.at(edge.t_s, self._inject, edge)
        phases = random.Random(f"status polls {scenario.seed}")
        for node in network.nodes:
            if out:
                node.journal = Journal(run_folder.bus_folder(out, node.name), site, node.name, blocking=True)
                self.callback(node.journal.close)
            self._start(node)
            network.at(network.rng.random() * self._poll_s, self._poll, node)
            if period_s := self.bench.status_poll_s(node.name):
                network.at(phases.random() * period_s, self._poll_statuses, (node, period_s))
            for device in self._slow[node.number]:
                network.at(phases.random() * device.period_s, self._poll_slow, (node, device))

    def run_until(self, t_s: float) -> None:
        self.network.run_until(t_s)
        self.bench.advance(t_s)

    def summary(self) -> dict[str, Any]:
        return (
            self.bench.summary()
            | run_folder.summarise_records((bus, r.kind, r.text, r.data) for _, bus, r in self.records)
            | {"utc_start_s": self.network.utc_start_s}
        )

    def _node(self, bus: str | None) -> Node:
        return self.network.nodes[self.site.index[str(bus)]]

    def _start(self, node: Node) -> None:
        self._fresh.add(node.number)
        self._fresh_statuses.add(node.number)
        self.network.start(node, self._agents(self.site, node.name))

    def _suffers(self, node: Node, kind: str) -> bool:
        return any(fault.kind == kind and fault.bus == node.name for fault in self._in_force)

    def _poll(self, node: Node) -> None:
        network = self.network
        network.at(network.t + self._poll_s, self._poll, node)
        if node.agent:
            self.bench.advance(network.t)
            values = self.bench.poll(node.name, node.number in self._fresh)
            self._fresh.discard(node.number)
            self._read(node, values)

    def _poll_statuses(self, poll: tuple[Node, float]) -> None:
        network, (node, period_s) = self.network, poll
        network.at(network.t + period_s, self._poll_statuses, poll)
        if node.agent:
            self.bench.advance(network.t)
            values = self.bench.poll_statuses(node.name, node.number in self._fresh_statuses)
            self._fresh_statuses.discard(node.number)
            self._read(node, values)

    def _poll_slow(self, poll: tuple[Node, SlowDevice]) -> None:
        network, (node, device) = self.network, poll
        network.at(network.t + device.period_s, self._poll_slow, poll)
        if (values := device.poll()) and node.agent:
            network.deliver(node, Reading(network.t, values))

    def _read(self, node: Node, values: dict[str, Value]) -> None:
        for device in self._slow[node.number]:
            values = device.hold(values)
        if values:
            self.network.deliver(node, Reading(self.network.t, values))

    def _act(self, node: Node, output: Output) -> None:
        network, t = self.network, self.network.t
        match output:
            case Record():
                self.records.append((t, node.name, output))
            case Switch():
                self.bench.advance(t)
                for load in output.loads:
                    if not self.bench.switch(node.name, load, output.close):
                        network.at(
                            t, partial(network.deliver, node), WriteFailed(t, load, "the device does not answer")
                        )
            case Setpoint():
                self.bench.advance(t)
                self.bench.setpoint(node.name, output.generator, output.kw)
            case Consult():
                advice = self._plugin(node).ask(t + _PLUGIN_S, output.situation)
                network.at(advice.t, partial(network.deliver, node), advice)

    def _plugin(self, node: Node) -> BlockingPlugin:
        if node.number not in self._plugins:
            self._plugins[node.number] = BlockingPlugin(self.site.protection.strategy)
            self.callback(self._plugins[node.number].close)
        return self._plugins[node.number]

    def _inject(self, edge: Edge) -> None:
        """The faults of daemons and radios; ``Bench`` has the rest."""
        network, fault = self.network, edge.fault
        edge.update(self._in_force)
        if fault.place == "radio":
            self._set_radio()
            return
        node = self._node(fault.bus)
        match fault.kind:
            case "kill" if edge.begins:
                network.kill(node)
            case "kill" if node.agent is None and not self._suffers(node, "kill"):
                self._start(node)
            case "restart":
                network.kill(node)
                network.at(network.t + RESTART_S, self._start, node)
            case "clock":
                network.shift_clock(node, (fault.value or 0) / (1000 if edge.begins else -1000))
            case "garble":
                node.garbles = self._suffers(node, "garble")
            case "operator":
                network.deliver(node, _command(network.t, fault))

    def _set_radio(self) -> None:
        radio = self.network.radio
        radio.mend()
        for fault in self._in_force:
            if fault.kind == "cut":
                radio.cut(self._node(fault.bus).number, self._node(fault.other_bus).number)
            elif fault.kind == "radio-off":
                radio.silence()


def _command(t: float, fault: Fault) -> Command:
    kw, grade = (None, int(fault.value or 0)) if fault.option == "grade" else (fault.value, None)
    return Command(t, "operator", cast(Action, fault.how), fault.name, kw, grade, force=fault.option == "force")
