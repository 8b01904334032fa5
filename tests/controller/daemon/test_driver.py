"""The control cycle, with the real agent on an event loop whose clock is the test's."""

import asyncio
import selectors
from types import SimpleNamespace

import pytest
import structlog

from controller.agent import Agent
from controller.daemon.driver import Driver
from controller.daemon.state_folder import MemoryStore
from controller.messages import Clock, Command, Reading, Start, Tick
from grid_models.site.site_file import load_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario

SITE = load_site("case1")


class Outside:
    """Stands for the journal and for everything outside the driver."""

    def __init__(self, folder, monkeypatch):
        self.t, self.utc_offset_s, self.step_s = 100.0, 1.7e9, 0.0
        self.inputs, self.sent, self.written, self.fed, self.clock_steps = [], [], [], [], []
        self.fails = lambda message: False
        bench = self

        class Skipping(selectors.DefaultSelector):
            def select(self, timeout=None):
                bench.t += timeout + 1e-7
                return []

        self.loop = asyncio.SelectorEventLoop(Skipping())
        self.loop.time = lambda: self.t
        clock = SimpleNamespace(time=lambda: self.t + self.utc_offset_s)
        monkeypatch.setattr("controller.daemon.driver.time", clock)
        self.memory = MemoryStore(folder, "2")
        self.loop.run_until_complete(self._start())

    async def _start(self):
        log = structlog.wrap_logger(structlog.ReturnLogger(), [lambda *_: ""])
        self.driver = Driver(Agent(SITE, "2"), "2", self, self.memory, log, self)
        self.driver.start(self.driver.agent)

    def run(self, seconds):
        self.loop.run_until_complete(asyncio.sleep(seconds))

    def status(self):
        return self.driver.agent.status(self.t)

    def step(self, agent, message):
        self.inputs.append(message)
        self.t += self.step_s
        if self.fails(message):
            raise ZeroDivisionError
        return agent.step(message)

    def write(self, command):
        self.written.append(command)

    def send(self, frame, t):
        self.sent.append(t)

    def cycle_completed(self, t):
        self.fed.append(t)

    def clock_moved(self, step_s):
        self.clock_steps.append(step_s)

    def mode_may_have_changed(self):
        pass


@pytest.fixture
def bench(tmp_path, monkeypatch):
    bench = Outside(tmp_path, monkeypatch)
    yield bench
    bench.memory.close()
    bench.loop.close()


def test_slots_are_kept_and_cycles_complete_with_no_device_at_all(bench):
    bench.run(1)
    assert len(bench.sent) == pytest.approx(50, abs=1)
    assert len(bench.fed) >= len(bench.sent)


def test_a_frame_that_would_leave_after_its_slot_is_not_sent(bench):
    bench.step_s = 0.006
    bench.run(1)
    assert bench.sent == []
    assert bench.driver.late_frames > 0


def test_a_clock_step_is_told_once_and_slots_go_on(bench):
    bench.run(0.5)
    bench.utc_offset_s -= 3600
    bench.run(0.5)
    assert [m.utc_offset_s for m in bench.inputs if isinstance(m, Clock)] == [pytest.approx(1.7e9 - 3600, abs=1e-4)]
    assert bench.clock_steps == [pytest.approx(-3600)]
    assert len(bench.sent) == pytest.approx(50, abs=2)


def test_time_never_goes_back(bench):
    bench.run(0.1)
    bench.driver.deliver(Reading(bench.t - 1, {}))
    times = [message.t for message in bench.inputs]
    assert times == sorted(times)


def test_a_failed_agent_is_replaced_by_one_that_knows_the_breakers_memory_and_alarms(bench):
    driver, plant = bench.driver, Bench(SITE, Scenario())
    plant.advance(0.1)
    driver.deliver(Reading(bench.t, plant.poll("2", fresh=True)))
    driver.deliver(Command(bench.t, "test", "inhibit", "flexible-1"))
    driver.condition("journal", True, "The disk is full.")
    failed = driver.agent
    bench.fails = lambda message: isinstance(message, Tick) and driver.agent is failed
    bench.run(0.1)
    status = bench.status()
    assert (driver.agent is not failed, driver.failures, bench.written) == (True, 1, [])
    assert {"journal", "controller"} <= {alarm["alarm"] for alarm in status["alarms"]}
    assert all(load["closed"] for load in status["loads"])
    assert [load["name"] for load in status["loads"] if load["inhibited"]] == ["flexible-1"]
    assert bench.fed[-1] > bench.t - 0.03


@pytest.mark.parametrize("kind", [Start, Tick, Reading])
def test_an_agent_that_keeps_failing_starves_the_watchdog_without_spinning_and_can_recover(bench, kind):
    bench.fails = lambda message: isinstance(message, kind)
    bench.driver.start(Agent(SITE, "2"))
    began_t = bench.t
    for _ in range(100):
        bench.run(0.05)
        bench.driver.deliver(Reading(bench.t, {}))
    assert not [t for t in bench.fed if t > began_t + 0.2]
    assert 10 < bench.driver.failures < 30
    bench.fails = lambda message: False
    bench.run(3)
    assert bench.fed[-1] > bench.t - 0.03
