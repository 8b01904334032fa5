"""Real listeners on real sockets in front of simulated buses, whose time moves only when a test moves it."""

import asyncio
import gc
import http.client
import json
import socket
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pytest

from controller.bus_status import AlarmStatus, LoadStatus, SourceStatus
from controller.daemon.statistics import Durations
from controller.messages import Condition, Switch
from controller.services import start_services
from controller.services.host import DaemonStatus
from controller.services.tokens import add_operator
from grid_models.site.site_file import changed, dump_site, load_site
from grid_models.site.table import split_address
from gridshed.web.page_server import Console
from hil.bench.scenario import Scenario
from hil.runs.run_folder import bus_folder
from hil.virtual.simulation import Simulation

SITE_NAME = '=<script>window.hacked=1</script> "\\'
LOAD_NAME = "=<img src=x onerror=window.hacked=1>[red]"
SOURCE_NAME = "</svg><b>北"
OPERATOR = "<i>Zoë</i>"
AWKWARD = {"name": SITE_NAME, "bus.2.load.2.name": LOAD_NAME, "bus.1.generator.0.name": SOURCE_NAME}
_PARTS = {"loads": LoadStatus, "alarms": AlarmStatus, "generators": SourceStatus}


class _Simulation(Simulation):
    """OpenDSS must stay on one thread, so a breaker command from the listeners' thread waits for the next advance."""

    def _act(self, node, output):
        if isinstance(output, Switch) and threading.current_thread().name == "listeners":
            self.network.at(self.network.t, lambda _: self._act(node, output), None)
        else:
            super()._act(node, output)


class SimulatedHost:
    def __init__(self, bench, node):
        self.site, self.bus = bench.site, bench.site.bus(node.name)
        self.state_folder = bus_folder(bench.folder / "run", node.name)
        self._simulation, self._network, self._node = bench.simulation, bench.simulation.network, node
        self.raised = set()

    def status(self):
        health = {"pid": 1, "uptime_s": self._network.t, "cpu_s": 0.5, "peak_rss_mib": 50.0, "agent_restarts": 0}
        health |= {"cycles": round(self._network.t * 100), "drops": {"forged": 3}, "send_errors": 0, "key_ids": []}
        health |= {"log_lines_dropped": 0, "slot_lateness": Durations().spread(), "cycle": Durations().spread()}
        return self._node.agent.status(self._network.t) | {"daemon": health}

    def submit(self, command):
        self._network.deliver(self._node, replace(command, t=self._network.t))
        return next(record for _, _, record in reversed(self._simulation.records) if record.kind == "command")

    def recent_records(self):
        own = [(t, record) for t, bus, record in self._simulation.records if bus == self.bus.name]
        return [(t + self._node.utc_offset_s, record) for t, record in own if record.kind != "estimate"][-500:]

    def condition(self, alarm, active, detail=""):
        if active != (alarm in self.raised):
            self.raised ^= {alarm}
            self._network.deliver(self._node, Condition(self._network.t, alarm, active, detail))


class Bench(ExitStack):
    def __init__(self, folder, site="case1", changes=None, listen=None, **scenario):
        super().__init__()
        self.folder, self.token_file, self.site_file = folder, folder / "operators.toml", folder / "site.toml"
        self.token = add_operator(self.token_file, OPERATOR)
        site = load_site(site) if isinstance(site, str) else site
        ports = {
            f"bus.{n}.listen": {
                name: self.free_port() for name in ("operator", "modbus", "metrics")[: 3 if n < 6 else 1]
            }
            | {"token_file": str(self.token_file)}
            | (listen or {})
            for n in range(len(site.buses))
        }
        self.loop = asyncio.new_event_loop()
        thread = threading.Thread(target=self.loop.run_forever, name="listeners", daemon=True)
        thread.start()
        self.callback(lambda: (self.loop.call_soon_threadsafe(self.loop.stop), thread.join(), self.loop.close()))
        scenario = Scenario(**{"deficit_kw": 0} | scenario)
        gc.collect()  # An earlier test's plant must not be freed on the listeners' thread.
        site = changed(site, ports | (changes or {}))
        self.simulation = self.enter_context(_Simulation(site, scenario, folder / "run"))
        self.site = self.simulation.site
        self.site_file.write_text(dump_site(self.site), encoding="utf-8")
        self.hosts = {node.name: SimulatedHost(self, node) for node in self.simulation.network.nodes}
        self.advance(0.5)
        self.services = {name: self.wait(start_services(host)) for name, host in self.hosts.items()}
        self.callback(lambda: [self.silence(name) for name in list(self.services)])

    def free_port(self):
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def wait(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result(120)

    def call(self, function, *arguments, **keywords):
        async def work():
            return function(*arguments, **keywords)

        return self.wait(work())

    def advance(self, seconds):
        """The listeners stand still meanwhile."""
        meeting = threading.Barrier(2)
        self.loop.call_soon_threadsafe(lambda: (meeting.wait(), meeting.wait()))
        meeting.wait()
        try:
            self.simulation.run_until(self.simulation.network.t + seconds)
        finally:
            meeting.wait()

    def silence(self, bus):
        self.wait(self.services.pop(bus).stop())

    def status(self, bus):
        return self.call(self.hosts[bus].status)

    def shed_kw(self, grade):
        """By bus, of loads whose breakers read open."""
        loads = {bus: self.status(bus)["loads"] for bus in self.hosts}
        return {bus: sum(x["kw"] for x in loads[bus] if x["grade"] == grade and not x["closed"]) for bus in loads}

    def commands(self):
        return [(bus, record.data) for _, bus, record in self.simulation.records if record.kind == "command"]

    def address(self, listener, bus="1"):
        return split_address(getattr(self.site.bus(bus).listen, listener))

    @contextmanager
    def console(self, **keywords):
        console = self.call(Console, self.site, "127.0.0.1", 0, **keywords)
        try:
            yield console
        finally:
            self.wait(console.stop())


@pytest.fixture
def make_bench(tmp_path, monkeypatch):
    # Simulated seconds pass in an instant, so a value kept for a tenth of a real one would be old.
    monkeypatch.setattr("controller.services.cached._LONGEST_LIFE_S", 0)
    with ExitStack() as stack:
        yield lambda *arguments, **keywords: stack.enter_context(Bench(tmp_path, *arguments, **keywords))


@pytest.fixture
def bench(make_bench):
    """Case 1, undisturbed, with awkward names."""
    return make_bench(changes=AWKWARD)


def fetch(address, path, body=None, headers=None):
    """The status and, if it is JSON, the decoded body."""
    connection = http.client.HTTPConnection(*address, timeout=60)
    data = body if body is None or isinstance(body, bytes) else json.dumps(body)
    given = ({} if body is None else {"Content-Type": "application/json"}) | (headers or {})
    try:
        connection.request("GET" if body is None else "POST", path, data, given)
        reply = connection.getresponse()
        text = reply.read().decode()
    finally:
        connection.close()
    return reply.status, json.loads(text) if reply.getheader("Content-Type") == "application/json" else text


def eventually(probe, wait_s=30):
    """The first true value that ``probe`` gives."""
    give_up_t = time.monotonic() + wait_s
    while not (value := probe()):
        assert time.monotonic() < give_up_t, "it did not come about"
        time.sleep(0.05)
    return value


def as_released(bench, bus):
    """Make a bus's status hold only the keys that be47901 gave."""
    host, present = bench.hosts[bus], bench.hosts[bus].status

    def required(values, kind):
        return {key: value for key, value in values.items() if key in kind.__required_keys__}

    def status():
        whole = required(present(), DaemonStatus)
        return whole | {key: [required(each, kind) for each in whole[key]] for key, kind in _PARTS.items()}

    _replace_status(bench, host, status)


def give_answers(bench, **of_the_tie):
    """Fixed answers for two of the campus's losses, whatever the core would predict."""
    tie = {"source": "tie:intake", "kw": 1200, "armed": True, "stale": False, "shed_kw": 425, "nadir_hz": 48.9}
    tie |= {"reserve_kw": 1300, "survivable": True}
    chp = tie | {"source": "generator:chp", "kw": 600, "armed": False, "shed_kw": 0, "nadir_hz": None, "loads": []}
    chp |= {"reserve_kw": 0, "survivable": False}

    def answers(bus):
        losses = [tie | {"loads": {"energy": ["chillers"], "halls": ["sports-hall"]}.get(bus, [])} | of_the_tie, chp]
        return {"contingencies": losses, "reserve_kw": 1300, "restore_in_s": 42 if bus == "halls" else None}

    amend_statuses(bench, answers)


def amend_statuses(bench, changes_at):
    for bus, host in bench.hosts.items():
        _replace_status(bench, host, lambda present=host.status, bus=bus: present() | changes_at(bus))


def _replace_status(bench, host, status):
    bench.silence(host.bus.name)
    host.status = status
    bench.services[host.bus.name] = bench.wait(start_services(host))
