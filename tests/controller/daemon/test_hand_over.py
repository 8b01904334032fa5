"""Reloads and stops of a whole daemon, with real sockets to a relay whose breaker takes a long pulse."""

import asyncio
import itertools
import threading
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import structlog

from controller.daemon.config import Launch
from controller.daemon.daemon import Daemon
from controller.daemon.notify import Notifier
from controller.devices.bus_devices import BusDevices
from controller.messages import Command
from controller.services import Services
from grid_models.site.site_file import changed, dump_site
from tests.fake_device import METER, FakeDevice, point, site_with, until
from tests.wired_devices import in_loop

pytestmark = pytest.mark.live

PULSE_S = 1.5
LOADS = [{"name": "l", "grade": 3, "kw": 10, "count": 3}]
POINTS = [*METER, point("load.l.breaker", "coil", 0, pulse_ms=PULSE_S * 1000), point("load.l.closed", "discrete", 0)]


class Bus:
    def __init__(self, folder, relay, monkeypatch):
        self.relay, self.path, self.events, self.fed = relay, folder / "site.toml", [], []
        relay.coil, relay.discrete = dict.fromkeys(range(3), 0), dict.fromkeys(range(3), 1)
        relay.hook, self._falling_t, self._noise = self._answer, None, itertools.cycle((0, 0.002, -0.002))
        device = {"name": "io", "address": relay.address, "address_base": 0, "point": POINTS}
        self.site = site_with([device], LOADS, radio={"links": []}, restoration={"automatic": False})
        self.path.write_text(dump_site(self.site))
        monkeypatch.setattr(Notifier, "feed_watchdog", lambda _, t: self.fed.append(t))
        log = structlog.wrap_logger(structlog.ReturnLogger(), [lambda _, __, e: self.events.append(e["event"]) or ""])
        launch = Launch(str(self.path), "a")
        self.daemon = Daemon(launch, launch.load(), folder, log, SimpleNamespace(dropped=0))
        self.running = asyncio.create_task(self.daemon.run())

    def _answer(self, seen):
        fallen_hz = min(3 * (seen.t - self._falling_t), 2.8) if self._falling_t else 0
        self.relay.put("input", 0, ">ff", 50 - fallen_hz + next(self._noise), 230 + next(self._noise))
        for address, on in enumerate(seen.values, seen.address):
            if on:
                self.relay.discrete[address] = 0

    def lose_supply(self):
        self._falling_t = time.monotonic()

    def reload(self):
        self.path.write_text(dump_site(changed(self.site, {"restoration.hold_s": 77})))
        self.daemon.reloader.ask()

    async def begin_pulse(self):
        assert self.daemon.host.submit(Command(0, "ann", "shed", kw=10)).data["accepted"]
        await until(lambda: self.opened == 1)

    @property
    def opened(self):
        return list(self.relay.discrete.values()).count(0)

    @property
    def first_pulse_s(self):
        writes = [(seen.t, at, on) for seen in self.relay.seen for at, on in enumerate(seen.values, seen.address)]
        began_t, coil, _ = writes[0]
        return next(t for t, at, on in writes if at == coil and not on) - began_t

    @property
    def longest_unfed_s(self):
        return max(later - earlier for earlier, later in itertools.pairwise([*self.fed, time.monotonic()]))


@asynccontextmanager
async def running(folder, monkeypatch):
    async with FakeDevice() as relay:
        bus = Bus(folder, relay, monkeypatch)
        try:
            await until(lambda: "linked" in bus.events)
            yield bus
        finally:
            bus.daemon.stop()
            await bus.running
        assert bus.longest_unfed_s < PULSE_S * 2 / 3
        assert not any(relay.coil.values())


@in_loop
async def test_a_reload_lets_a_pulse_finish_under_the_old_controller(tmp_path, monkeypatch):
    async with running(tmp_path, monkeypatch) as bus:
        await bus.begin_pulse()
        bus.reload()
        await until(lambda: "reloaded" in bus.events, 15)
        assert bus.first_pulse_s >= PULSE_S
        assert (bus.daemon.host.site.restoration.hold_s, bus.daemon.host.status()["shed_kw"]) == (77, 10)


@pytest.mark.parametrize("stop", [False, True], ids=["reload", "stop"])
@in_loop
async def test_an_event_during_the_wait_for_a_pulse_trips(tmp_path, monkeypatch, stop):
    async with running(tmp_path, monkeypatch) as bus:
        await bus.begin_pulse()
        bus.daemon.stop() if stop else bus.reload()
        await asyncio.sleep(0.1)
        bus.lose_supply()
        await until(lambda: bus.opened > 1)
        assert bus.events.count("start") == 1


@in_loop
async def test_a_reload_that_can_wait_no_longer_does_not_cut_the_pulse_short(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.daemon.reloader._BREAKER_WAIT_S", 0)
    async with running(tmp_path, monkeypatch) as bus:
        await bus.begin_pulse()
        bus.reload()
        await until(lambda: "reloaded" in bus.events and not any(bus.relay.coil.values()))
        assert bus.first_pulse_s >= PULSE_S
        assert "pulse-stuck:io" not in [alarm["alarm"] for alarm in bus.daemon.host.status()["alarms"]]


@pytest.mark.parametrize("slow", ["old devices", "listeners"])
@in_loop
async def test_an_event_trips_while_a_part_will_not_stop(tmp_path, monkeypatch, slow):
    kind = BusDevices if slow == "old devices" else Services
    stop, held, let_go = kind.stop, asyncio.Event(), asyncio.Event()

    async def slowly(part):
        await stop(part)
        held.set()
        await let_go.wait()

    monkeypatch.setattr(kind, "stop", slowly)
    monkeypatch.setattr("controller.daemon.service_host.STOP_WAIT_S", 60)
    async with running(tmp_path, monkeypatch) as bus:
        try:
            bus.reload()
            await until(held.is_set)
            bus.lose_supply()
            await until(lambda: bus.opened)
            assert bus.events.count("start") == 2
        finally:
            let_go.set()


@in_loop
async def test_the_cycle_runs_while_new_devices_are_slow_to_start(tmp_path, monkeypatch):
    start = BusDevices.start

    async def slowly(devices):
        await asyncio.sleep(PULSE_S)
        await start(devices)

    async with running(tmp_path, monkeypatch) as bus:
        monkeypatch.setattr(BusDevices, "start", slowly)
        bus.reload()
        await until(lambda: "reloaded" in bus.events)


@in_loop
async def test_a_site_file_that_hangs_holds_up_neither_protection_nor_a_stop(tmp_path, monkeypatch):
    let_go = threading.Event()
    async with running(tmp_path, monkeypatch) as bus:
        monkeypatch.setattr(Launch, "load", lambda _: let_go.wait(30))
        bus.reload()
        bus.lose_supply()
        await until(lambda: bus.opened)
        bus.daemon.stop()
        await until(bus.running.done, 10)
    let_go.set()
