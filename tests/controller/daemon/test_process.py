"""``gridshed run`` as systemd sees it: a real process, a real notify socket and the plant over Modbus TCP."""

import asyncio
import json
import os
import signal
import socket
import sys
from contextlib import asynccontextmanager

import pytest

from comms.keys import KeyRing
from controller.daemon.key_file import write_keys
from grid_models.site.site_file import changed, dump_site, load_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario
from hil.rig.plant_server import PlantServer, with_plant_devices

pytestmark = pytest.mark.live


def bound(kind):
    port = socket.socket(type=kind)
    port.bind(("127.0.0.1", 0))
    return port


class Unit:
    """Bus 1's daemon, alone. Its neighbours' ports are the test's, and silent."""

    def __init__(self, folder, changes):
        self.folder, self.notes, self.events = folder, [], []
        self.devices = [bound(socket.SOCK_STREAM) for _ in range(6)]
        self.radios = [bound(socket.SOCK_DGRAM) for _ in range(6)]
        peers = {f"bus.{n}.peer": f"127.0.0.1:{port.getsockname()[1]}" for n, port in enumerate(self.radios)}
        self.ports = [port.getsockname()[1] for port in self.devices]
        unlisted = {"bus.0.listen": {}}
        self.site = with_plant_devices(changed(load_site("case1"), peers | unlisted | changes), self.ports)
        self.save({})
        self.ring = KeyRing.make()
        write_keys(folder / "site.key", self.ring)
        self.bench = Bench(self.site, Scenario())
        self.bench.hold()
        self.server = PlantServer(self.site, self.bench, self.ports)
        self.notify = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.address = f"@gridshed-test-{os.getpid()}"
        self.notify.bind(self.address.replace("@", "\0"))
        asyncio.get_running_loop().add_reader(self.notify, self._note)

    def _note(self):
        self.notes += self.notify.recv(4096).decode().split("\n")

    def save(self, changes):
        (self.folder / "site.toml").write_text(dump_site(changed(self.site, changes)))

    async def spawn(self):
        systemd = {"NOTIFY_SOCKET": self.address, "WATCHDOG_USEC": "400000", "STATE_DIRECTORY": f"{self.folder}/state"}
        return await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "gridshed", "run", self.folder / "site.toml", "--bus", "1"),
            env=os.environ | systemd | {"CREDENTIALS_DIRECTORY": str(self.folder)},
            stderr=asyncio.subprocess.PIPE,
        )

    async def start(self):
        self.process = await self.spawn()
        self.reading = asyncio.create_task(self._read(self.process))
        await self.noted("READY=1")

    async def _read(self, process):
        async for line in process.stderr:
            self.events.append(json.loads(line))

    async def serve(self):
        for port in self.devices:
            port.close()
        await self.server.start()

    async def until(self, condition):
        try:
            async with asyncio.timeout(30):
                while not condition():
                    await asyncio.sleep(0.01)
        except TimeoutError:
            raise AssertionError((self.notes[-5:], self.events[-10:])) from None

    async def noted(self, *texts):
        """Wait for each in turn, and forget what came before."""
        for text in texts:
            await self.until(lambda text=text: any(text in note for note in self.notes))
            del self.notes[: next(n for n, note in enumerate(self.notes) if text in note) + 1]

    def logged(self, kind, alarm=""):
        return [e for e in self.events if e["event"] == kind and e.get("data", {}).get("alarm", "").startswith(alarm)]

    async def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        await self.noted("STOPPING=1")
        assert await self.process.wait() == 0
        await self.reading


@asynccontextmanager
async def unit_in(folder, changes=None):
    unit = Unit(folder, changes or {})
    try:
        yield unit
    finally:
        if hasattr(unit, "process") and unit.process.returncode is None:
            unit.process.kill()
            await unit.process.wait()
        await unit.server.stop()
        asyncio.get_running_loop().remove_reader(unit.notify)
        for port in (unit.notify, *unit.devices, *unit.radios):
            port.close()


def test_a_daemon_starts_before_its_devices_and_its_port_and_with_a_damaged_memory(tmp_path):
    async def scenario():
        (tmp_path / "state").mkdir()
        (tmp_path / "state" / "memory.json").write_text("{")
        async with unit_in(tmp_path) as unit:
            await unit.start()
            await unit.until(
                lambda: all(unit.logged("alarm", a) for a in ("device-down", "radio-socket", "memory-lost"))
            )
            unit.notes.clear()
            await unit.noted("WATCHDOG=1", "WATCHDOG=1", "WATCHDOG=1")

            unit.radios[0].close()
            await unit.serve()
            await unit.noted("STATUS=armed, normal, 50.0 Hz, 0 kW shed, 0 of 1 links")
            await unit.until(lambda: all(unit.logged("alarm-clear", a) for a in ("device-down", "radio-socket")))

            second = await unit.spawn()
            _, complaint = await second.communicate()
            assert (second.returncode, b"another daemon" in complaint) == (1, True)

            unit.radios[1].sendto(b"not a frame", ("127.0.0.1", int(unit.site.buses[0].peer.split(":")[1])))
            await unit.until(lambda: unit.logged("alarm", "frames-dropped:malformed"))
            await unit.stop(signal.SIGINT)
            assert not unit.server.buses["1"].coil_writes

    asyncio.run(scenario())


def test_a_reload_validates_first_and_rereads_the_key(tmp_path):
    async def scenario():
        async with unit_in(tmp_path) as unit:
            unit.radios[0].close()
            await unit.serve()
            await unit.start()

            (tmp_path / "site.toml").write_text("format = 1\nname = ")
            unit.process.send_signal(signal.SIGHUP)
            await unit.noted("RELOADING=1", "MONOTONIC_USEC=", "STATUS=armed", "READY=1", "WATCHDOG=1")
            await unit.until(lambda: unit.logged("alarm", "reload"))
            assert "site.toml" in unit.logged("reload-refused")[0]["text"]

            unit.save({})
            ring = unit.ring.advanced()
            write_keys(tmp_path / "site.key", ring, replace=True)
            unit.process.send_signal(signal.SIGHUP)
            await unit.until(lambda: unit.logged("reloaded"))
            assert unit.logged("reloaded")[0]["key_ids"] == ring.ids()
            await unit.until(lambda: unit.logged("alarm-clear", "reload"))
            assert len(unit.logged("start")) == 1

            unit.save({"mode": "monitor"})
            unit.process.send_signal(signal.SIGHUP)
            await unit.noted("RELOADING=1", "STATUS=monitor", "READY=1", "STATUS=monitor, normal, 50.0 Hz")
            await unit.stop()
            kept = json.dumps(unit.events).encode() + b"".join(p.read_bytes() for p in (tmp_path / "state").iterdir())
            assert not any(key in kept or key.hex().encode() in kept for key in ring.by_role().values())

    asyncio.run(scenario())


def test_a_reload_waits_for_the_event_and_neither_it_nor_a_stop_nor_a_start_moves_a_breaker(tmp_path):
    async def scenario():
        async with unit_in(tmp_path, {"scenario.deficit_kw": 85}) as unit:
            unit.radios[0].close()
            await unit.serve()
            await unit.start()
            unit.bench.release()
            await unit.until(lambda: unit.logged("trip"))
            unit.save({"restoration.hold_s": 90})
            unit.process.send_signal(signal.SIGHUP)
            await unit.noted("RELOADING=1", "a reload waits", "READY=1")
            await unit.until(lambda: unit.logged("reloaded"))
            order = [e["event"] for e in unit.events if e["event"] in ("reload-waiting", "event-end", "reloaded")]
            assert order == ["reload-waiting", "event-end", "reloaded"]

            shed_kw, writes = unit.bench.shed_kw, len(unit.server.buses["1"].coil_writes)
            await unit.stop()
            await unit.start()
            await unit.noted(f"{shed_kw:g} kW shed")
            await unit.stop()
            assert (unit.bench.shed_kw, len(unit.server.buses["1"].coil_writes)) == (shed_kw, writes)
            assert shed_kw > 0

    asyncio.run(scenario())
