"""The live rig: a plant process and one ``gridshed run`` per bus, which talk only Modbus TCP and UDP.

async with Rig(site, scenario, out, observer) as rig:   # running, linked and undisturbed
    await rig.play()                                    # the scenario, in real time
rig.summary
"""

import asyncio
import dataclasses
import json
import os
import re
import shutil
import signal
import socket
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from comms.keys import KeyRing
from controller.daemon.key_file import write_keys
from controller.daemon.state_folder import try_lock
from controller.plugins.runner import require_strategy
from grid_models.errors import InputError
from grid_models.site.schema import Site
from grid_models.site.site_file import changed, dump_site
from hil.bench.faults import Edge, Fault, edges
from hil.bench.scenario import Scenario
from hil.rig.daemon_process import Event, RigDaemon, favour, spawn
from hil.rig.plant_server import with_plant_devices
from hil.runs.run_folder import TRACE_FILE, WORK_FOLDER, bus_folder, controller_summary, prepare_run, write_summary

T = TypeVar("T")

# A stall that long is as much as a meter's delay, so it shows in the result.
BEHIND_S = 0.05
_DAEMON_MIB = 80
_DAEMON_CORES = 0.08
_PLANT_START_S = 300.0
_DAEMON_START_S = 10.0
_PLANT_STOP_S = 60.0
_POLL_S = 0.01


class RigError(Exception):
    """The rig itself failed, so there is no result."""


class RigInterruptedError(Exception):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.exit_status = 128 + number


class Observer:
    """What a rig tells as it goes. Override what you want to hear."""

    def stage(self, text: str) -> None:
        """The rig has moved on, or injected one of its own faults."""

    def sample(self, t_s: float, frequency_hz: float, shed_kw: float) -> None:
        """The plant's true state, ten times a second while the scenario runs."""

    def logged(self, t_s: float, bus: str, event: Event) -> None:
        """A daemon has logged a line since the scenario began."""


class Rig:
    """``listeners`` gives a bus's ``listen`` table; the site's own is dropped, as are all its real addresses."""

    def __init__(
        self,
        site: Site,
        scenario: Scenario,
        out: Path | None = None,
        observer: Observer | None = None,
        listeners: Callable[[str], dict[str, Any]] = lambda bus: {},
    ) -> None:
        self.site = scenario.configure(site)
        """Once the rig is entered, with the rig's own addresses."""
        self.summary: dict[str, Any] = {}
        """Filled on leaving the rig, if the scenario ran to its end."""
        self.daemons: dict[str, RigDaemon] = {}
        self._scenario, self._out, self._observer, self._listeners = scenario, out, observer or Observer(), listeners
        scenario.refuse_virtual_faults(self.site)
        self._faults = [fault for fault in scenario.parsed_faults(self.site) if fault.place == "daemon"]
        self._in_force: list[Fault] = []
        self._plant: asyncio.subprocess.Process | None = None
        self._told: dict[str, dict[str, Any]] = {}
        self._plant_said: deque[str] = deque(maxlen=8)
        self._held = ExitStack()
        self._playing = self._favoured = False
        require_strategy(self.site.protection.strategy)
        _check_machine(self.site)

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self.scratch = Path(tempfile.mkdtemp(prefix="gridshed-rig-"))
        """A private folder that is deleted however the rig ends."""
        self.run = (self._out or self.scratch / "run").absolute()
        try:
            await self._start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        closing = asyncio.create_task(self._close())
        try:
            await asyncio.shield(closing)
        except asyncio.CancelledError:
            await closing
            raise

    async def play(self) -> None:
        """Start the scenario's clock, and return when it reaches the duration."""
        for daemon in self.daemons.values():
            daemon.begin_measuring()
        self._order("release")
        origin_t = (await self._answer("released", 30))["monotonic_s"]
        self._playing = True
        for edge in edges(self._faults):
            if edge.t_s < self._scenario.duration_s:
                await asyncio.sleep(origin_t + edge.t_s - self._loop.time())
                await self._inject(edge)
        await self._answer("result", 30 + 20 * self._scenario.duration_s)

    async def hold(self, until: Coroutine[Any, Any, object]) -> None:
        """Keep the rig running, before or after the scenario, until that is done or the plant fails."""
        waiting = asyncio.create_task(until)
        try:
            await asyncio.wait((waiting, self._listening), return_when=asyncio.FIRST_COMPLETED)
            self._check_plant()
            waiting.result()
        finally:
            waiting.cancel()

    async def _start(self) -> None:
        count = len(self.site.buses)
        self._observer.stage(f"Starting the plant and {count} daemon{'s' * (count > 1)}")
        pipe = asyncio.subprocess.PIPE
        self._plant = await spawn(
            "-m", "hil.rig.plant_process", self.scratch, stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.STDOUT
        )
        self._listening = asyncio.create_task(self._listen(self._plant))
        with ExitStack() as held:  # Until the air has its own ports, so that it cannot be given one of these.
            sockets = [held.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
            for each in sockets:
                each.bind(("127.0.0.1", 0))
            radio_ports = [each.getsockname()[1] for each in sockets]
            # The site already holds the scenario's settings, some of which JSON could not carry.
            scenario: dict[str, Any] = dataclasses.asdict(self._scenario) | {"settings": {}}
            trace = str(self.run / TRACE_FILE)
            self._order(
                {"site": self.site.document(), "scenario": scenario, "radio_ports": radio_ports, "trace": trace}
            )
            ports = await self._answer("ports", _PLANT_START_S)
        self._take_folder()  # Only now, so that a scenario which the plant refuses does not cost the earlier run.
        self._favoured = _room_for_real_time(count) and favour(self._plant.pid)
        self.site = with_plant_devices(self.site, ports["modbus"], ports["statuses"], ports["streams"])
        self._make_daemons(radio_ports, ports["air"])
        for daemon in self.daemons.values():
            daemon.favoured = self._favoured
            await daemon.start()
        await self._await_links()

    def _take_folder(self) -> None:
        with suppress(OSError):  # ``prepare_run`` has the words for a folder that cannot be used.
            self.run.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.run, os.O_RDONLY)
            self._held.callback(os.close, descriptor)
            if not try_lock(descriptor):
                raise InputError(f"{self._out}: another live run is using this folder; name another with --out")
        prepare_run(self._out or self.run, self.site)
        self._logs = self.run / WORK_FOLDER / "logs"
        self._logs.mkdir(parents=True)

    def _make_daemons(self, radio_ports: list[int], air_ports: list[int] | None) -> None:
        key_file = self.key_file = self.scratch / "site.key"
        write_keys(key_file, KeyRing.make())
        changes: dict[str, Any] = {"radio.multicast": None, "radio.key_file": None}
        for number, (bus, port) in enumerate(zip(self.site.buses, air_ports or radio_ports, strict=True)):
            changes |= {f"bus.{number}.peer": f"127.0.0.1:{port}", f"bus.{number}.listen": self._listeners(bus.name)}
        self.site = changed(self.site, changes)
        for number, bus in enumerate(self.site.buses):
            site_file = self.scratch / f"site-{number}.toml"
            own = changed(self.site, {f"bus.{number}.peer": f"127.0.0.1:{radio_ports[number]}"})
            site_file.write_text(dump_site(own), encoding="utf-8")
            clocks = [fault for fault in self._faults if fault.kind == "clock" and fault.bus == bus.name]
            daemon = self.daemons[bus.name] = RigDaemon(
                [site_file, "--bus", bus.name, "--state-dir", bus_folder(self.run, bus.name), "--key-file", key_file],
                self._logs / f"bus-{bus.name}.jsonl",
                self.scratch / f"clock-{number}" if clocks else None,
                partial(self._logged, bus.name),
            )
            if offsets := [fault for fault in clocks if not fault.at_s]:  # Offsets, not steps.
                daemon.set_clock(sum(fault.value or 0 for fault in offsets) / 1000)

    async def _await_links(self) -> None:
        give_up_t = self._loop.time() + 30 + _DAEMON_START_S * len(self.daemons)
        while waiting := [name for name, daemon in self.daemons.items() if not daemon.linked]:
            self._check_plant()
            for name, daemon in self.daemons.items():
                if daemon.crash and daemon.process:
                    failure = InputError if daemon.process.returncode == 2 else RigError
                    raise failure(f"the daemon of bus {name} {daemon.crash}")
            if self._loop.time() > give_up_t:
                raise RigError(f"bus {', '.join(waiting)} did not link up in time; is the machine overloaded?")
            await asyncio.sleep(_POLL_S)
        self._observer.stage("Every daemon reads its meters and hears its neighbours")

    async def _inject(self, edge: Edge) -> None:
        fault, daemon = edge.fault, self.daemons[str(edge.fault.bus)]
        edge.update(self._in_force)
        alike = [other for other in self._in_force if (other.kind, other.bus) == (fault.kind, fault.bus)]
        if fault.kind == "clock":
            if edge.t_s:
                daemon.set_clock(sum(other.value or 0 for other in alike) / 1000)
            return
        if not edge.begins:
            if not alike:
                await daemon.kill()  # A `restart` may have started it meanwhile.
                await daemon.start()
                self._observer.stage(f"The daemon of bus {fault.bus} was started again at {edge.t_s:g} s")
            return
        await daemon.kill()
        if fault.kind == "restart":
            await daemon.start()
        again = " and started again" * (fault.kind == "restart")
        self._observer.stage(f"The daemon of bus {fault.bus} was killed{again} at {fault.at_s:g} s")

    def _logged(self, bus: str, event: Event) -> None:
        if self._playing:
            self._observer.logged(self._loop.time() - self._told["released"]["monotonic_s"], bus, event)

    def _order(self, order: object) -> None:
        assert self._plant
        assert self._plant.stdin
        self._plant.stdin.write(json.dumps(order).encode() + b"\n")

    async def _listen(self, plant: asyncio.subprocess.Process) -> None:
        assert plant.stdout
        async for line in plant.stdout:
            if line.startswith(b'{"kind"'):  # OpenDSS may print too.
                told = json.loads(line)
                self._told[told["kind"]] = told
                if told["kind"] == "sample" and self._playing:
                    self._observer.sample(told["t_s"], told["frequency_hz"], told["shed_kw"])
            else:
                self._plant_said.append(line.decode(errors="replace").rstrip())
        await plant.wait()

    async def _answer(self, kind: str, wait_s: float) -> dict[str, Any]:
        give_up_t = self._loop.time() + wait_s
        while kind not in self._told:
            self._check_plant()
            if self._loop.time() > give_up_t:
                raise RigError(f"the plant process has not answered for {wait_s:g} s")
            await asyncio.sleep(_POLL_S)
        return self._told[kind]

    def _check_plant(self, may_have_ended: bool = False) -> None:
        if "refused" in self._told:
            raise InputError(self._told["refused"]["text"])
        if self._plant and self._listening.done():
            self._listening.result()
            if self._plant.returncode or not may_have_ended:
                ending = f"the plant process ended with status {self._plant.returncode}"
                raise RigError("\n".join([ending, *self._plant_said]))

    async def _close(self) -> None:
        self._playing = False
        try:
            await asyncio.gather(*(daemon.stop() for daemon in self.daemons.values()))
            summary = self._summarise() if "result" in self._told else {}
        finally:
            await self._stop_plant()
            shutil.rmtree(self.scratch, ignore_errors=True)
            self._held.close()
        if summary:
            self._check_plant(may_have_ended=True)
            self.summary = summary
            if self._out:
                write_summary(self.run, summary, self._scenario)

    async def _stop_plant(self) -> None:
        if self._plant and self._plant.stdin:
            self._plant.stdin.close()
            await asyncio.wait([self._listening], timeout=_PLANT_STOP_S if "released" in self._told else 0)
            with suppress(ProcessLookupError):
                if not self._listening.done():
                    self._plant.kill()
            await self._plant.wait()

    def _summarise(self) -> dict[str, Any]:
        result = self._told["result"]
        live = {
            "daemons": {name: daemon.figures() for name, daemon in self.daemons.items()},
            "trip_latency": result["trip_latency"],
            "contact_changes": result["contact_changes"],
            "plant_lag_ms": round(result["lag_s"] * 1000, 1),
            "plant_fell_behind": result["lag_s"] > BEHIND_S,
            "raised_priority": self._favoured,
            "crashes": {name: daemon.crash for name, daemon in self.daemons.items() if daemon.crash},
        }
        extra = {"utc_start_s": self._told["released"]["utc_s"], "live": live}
        return dict(result["summary"] | controller_summary(self.run) | extra)


def run_live(
    site: Site, scenario: Scenario, out: Path | None = None, observer: Observer | None = None
) -> dict[str, Any]:
    """Run the scenario and return its summary. Call it from the main thread."""

    async def run() -> dict[str, Any]:
        async with Rig(site, scenario, out, observer) as rig:
            await rig.play()
        return rig.summary

    return interruptible(run())


def interruptible(work: Coroutine[Any, Any, T]) -> T:
    """``asyncio.run``, where Ctrl-C, SIGTERM or a closed terminal cancels once and raises RigInterruptedError."""

    async def run() -> T:
        task, caught = asyncio.create_task(work), []

        def interrupt(number: int) -> None:
            caught.append(number)
            if len(caught) == 1:
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
                asyncio.get_running_loop().add_signal_handler(number, interrupt, number)
        try:
            return await task
        except asyncio.CancelledError:
            raise RigInterruptedError(caught[0]) from None

    return asyncio.run(run())


def _room_for_real_time(daemons: int) -> bool:
    """Not if the user has lowered the rig's priority, nor if it could take every core and so freeze the machine."""
    return os.getpriority(os.PRIO_PROCESS, 0) <= 0 and 1 + _DAEMON_CORES * daemons < len(os.sched_getaffinity(0))


def _check_machine(site: Site) -> None:
    if sys.platform != "linux":
        raise InputError("live daemons need Linux; `gridshed simulate` runs the same scenario anywhere")
    with suppress(OSError):
        found = re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        needed_mib = _DAEMON_MIB * (len(site.buses) + 2)
        if found and int(found[1]) / 1024 < needed_mib:
            raise InputError(
                f"site {site.name!r}: {len(site.buses)} live daemons need about {needed_mib} MiB, and this machine "
                f"has {int(found[1]) // 1024} MiB free; use `gridshed simulate`"
            )
