"""The live rig as a user runs it. The bounds leave room for a busy machine; benchmarks/live.py has the figures."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from comms.guard import Guard
from comms.keys import KeyRing
from controller.daemon.key_file import read_keys, write_keys
from controller.journal.reader import read_timeline
from grid_models.site.site_file import load_site
from grid_models.site.table import split_address
from hil.bench.scenario import EVENT_S, Scenario
from hil.rig.live_rig import Observer, Rig
from hil.virtual.simulation import simulate

pytestmark = pytest.mark.live


def processes_using(folder):
    """Every process of a rig has its scratch folder on its command line."""
    found = []
    for entry in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            if os.fsencode(folder) in entry.read_bytes():
                found.append(entry.parent.name)
        except OSError:
            pass
    return found


class Rigs:
    def __init__(self, folder):
        self.folder, self.temporary = folder, folder / "tmp"
        self.temporary.mkdir()

    def start(self, *arguments):
        self.process = subprocess.Popen(
            [sys.executable, "-m", "gridshed", *arguments],
            cwd=self.folder,
            env=os.environ | {"TMPDIR": str(self.temporary)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            process_group=0,
        )
        return self.process

    def summary(self, *arguments):
        self.start(*arguments, "--json")
        return self.result()

    def result(self):
        out, self.progress = self.process.communicate(timeout=200)
        assert self.process.returncode == 0, self.progress
        assert self.left_behind() == []
        summary = json.loads(out)
        assert "controller" not in [alarm["alarm"] for alarm in summary["alarms"]]
        return summary

    def left_behind(self):
        return processes_using(self.temporary) + list(self.temporary.iterdir())


@pytest.fixture
def rigs(tmp_path):
    rigs = Rigs(tmp_path)
    yield rigs
    rigs.process.kill()
    rigs.process.communicate()


@pytest.mark.parametrize("case", ["case1", "paper1"])
def test_the_published_method_holds_live(rigs, case):
    summary = rigs.summary("hil", case, "--strategy", "dlss", "--duration", "8")
    assert summary["nadir_hz"] > 47.5
    assert summary["final_hz"] == pytest.approx(50, abs=0.1)
    assert summary["shed_kw"] > 0
    assert summary["shed_by_grade_kw"][0] == 0


def test_a_lossy_run_with_a_wrong_clock_replays_identically_and_is_near_virtual_time(rigs, gridshed):
    faults = ("clock=4:7", "cut=5-6@4")
    flags = ("--loss", "0.1", "--fault", faults[0], "--fault", faults[1], "--duration", "5")
    summary = rigs.summary("hil", "case1", *flags, "--out", "run")
    virtual = simulate(load_site("case1"), Scenario(loss=0.1, faults=faults, duration_s=5)).summary
    assert set(virtual) <= set(summary)
    assert summary["shed_kw"] == pytest.approx(virtual["shed_kw"], abs=25)
    assert summary["nadir_hz"] == pytest.approx(virtual["nadir_hz"], abs=0.3)
    assert {"clock-offset:4", "link:5", "link:6"} <= {alarm["alarm"] for alarm in summary["alarms"]}
    assert summary["live"]["trip_latency"]["count"] > 0
    assert (rigs.folder / "run" / "trace.csv").read_text().count("\n") > 500
    replay = json.loads(gridshed("replay", rigs.folder / "run", "--json").out)
    assert (replay["identical"], replay["commands"] > 0) == (True, True)


def test_the_system_holds_when_two_daemons_are_killed_and_another_restarts_mid_event(rigs):
    faults = ("--fault", "kill=6@2.05", "--fault", "restart=3@2.5")
    process = rigs.start("hil", "case1", "--deficit", "150", *faults, "--duration", "7", "--out", "run", "--json")
    assert any("bus 3 was killed and started again" in line for line in process.stderr)
    (outsider,) = set(processes_using(rigs.temporary)) & set(processes_using(rigs.folder / "run/buses/1"))
    os.kill(int(outsider), signal.SIGKILL)
    summary = rigs.result()
    assert "bus 1: The daemon was ended from outside" in rigs.progress
    assert summary["nadir_hz"] > 47.5
    assert (summary["shed_by_grade_kw"][0], summary["reclosed"]) == (0, 0)
    assert summary["final_shed_kw"] == summary["shed_kw"] <= 1.25 * 150 + 10
    daemons = summary["live"]["daemons"]
    assert (daemons["6"]["cpu_share"], daemons["3"]["starts"]) == (None, 2)
    assert daemons["3"]["rejoin_s"] < 1
    assert summary["shed_by_bus_kw"]["3"] > 0
    assert not [entry for entry in read_timeline(rigs.folder / "run", []) if entry.kind == "restore"]


def test_a_flood_of_forgeries_and_a_key_rotation_trip_nothing_and_the_event_is_still_handled():
    class Reloads(Observer):
        def __init__(self):
            self.key_ids, self.trips_s = {}, []

        def logged(self, t_s, bus, event):
            if event["event"] == "reloaded":
                self.key_ids[bus] = event["key_ids"]
            if event["event"] == "trip":
                self.trips_s.append(t_s)

    async def flood(site):
        """Frames that are right in all but the key, at the rig's own bus 2, through which all data passes."""
        stranger = Guard(site.name, 0, [1], KeyRing.make().keys(), bytes(8))
        with socket.socket(type=socket.SOCK_DGRAM) as port:
            while True:
                datagram = stranger.seal(bytes(100), 0)
                for _ in range(400):
                    port.sendto(datagram, split_address(site.bus("2").peer))
                await asyncio.sleep(0.02)

    async def rotate(rig, seen):
        for _ in ("add", "promote", "retire"):
            ring = read_keys(rig.key_file).advanced()
            write_keys(rig.key_file, ring, replace=True)
            for bus, daemon in rig.daemons.items():
                os.kill(daemon.process.pid, signal.SIGHUP)
                while seen.key_ids.get(bus) != ring.ids():
                    await asyncio.sleep(0.01)

    async def scenario(seen):
        async with asyncio.timeout(120), Rig(load_site("case1"), Scenario(duration_s=4.5), observer=seen) as rig:
            flooding = asyncio.create_task(flood(rig.site))
            await asyncio.gather(rig.play(), rotate(rig, seen))
            flooding.cancel()
        return rig.summary

    seen = Reloads()
    summary = asyncio.run(scenario(seen))
    drops = {bus: figures["drops"] for bus, figures in summary["live"]["daemons"].items()}
    assert [bus for bus in drops if "forged" in drops[bus]] == ["2"]
    assert drops["2"]["flood"] > 1000
    assert "frames-dropped:forged" in [alarm["alarm"] for alarm in summary["alarms"]]
    assert min(seen.trips_s) > EVENT_S
    assert summary["nadir_hz"] > 47.5
    assert 0 < summary["shed_by_grade_kw"][2] == summary["shed_kw"] < 120


def test_the_demo_runs_from_any_folder_and_ends_with_its_report(rigs):
    summary = rigs.summary("demo", "--duration", "4")
    assert Path(summary["report"]) == rigs.folder / "gridshed-demo" / "report.html"
    assert "staged" in Path(summary["report"]).read_text()
    assert set(summary["compared"]) == {"dlss", "staged"}
    assert "kW shed" in rigs.progress


def test_the_console_holds_the_plant_until_its_button_and_ctrl_c_then_gives_the_result(rigs, gridshed):
    run = rigs.folder / "run"
    process = rigs.start("hil", "case1", "--console", "--duration", "3", "--out", run, "--json")
    url, token = next(found for line in process.stderr if (found := re.search(r"(http\S+)#token=(\S+)", line))).groups()
    second = gridshed("hil", "case1", "--out", run)
    assert (second.code, "another live run" in second.err) == (2, True)
    pressed_utc_s = time.time()
    press = Request(f"{url}api/disturb", json.dumps({"token": token}).encode(), {"Content-Type": "application/json"})
    build_opener(ProxyHandler({})).open(press, timeout=30).close()
    assert any("The scenario is over" in line for line in process.stderr)
    assert len(processes_using(rigs.temporary)) >= 7
    os.killpg(process.pid, signal.SIGINT)
    summary = rigs.result()
    assert (summary["utc_start_s"] > pressed_utc_s - 0.1, summary["shed_kw"] > 0) == (True, True)


def test_a_scenario_that_the_plant_refuses_leaves_the_earlier_run_alone(gridshed, tmp_path):
    assert gridshed("simulate", "case1", "--duration", "0.1", "--out", tmp_path).code == 0
    refused = gridshed("hil", "case1", "--deficit", "99999", "--out", tmp_path)
    assert (refused.code, "99999 kW" in refused.err) == (2, True)
    assert (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(
    ("number", "after"),
    [(signal.SIGINT, "plant:"), (signal.SIGTERM, "Starting"), (signal.SIGKILL, "plant:")],
    ids=["ctrl-c", "term", "kill"],
)
def test_nothing_is_left_behind(rigs, number, after):
    process = rigs.start("hil", "case1")
    assert any(after in line for line in process.stderr)
    if after == "plant:":
        assert len(processes_using(rigs.temporary)) == 7
    os.killpg(process.pid, number)
    _, progress = process.communicate(timeout=60)
    give_up_t = time.monotonic() + (10 if number == signal.SIGKILL else 0)
    while rigs.left_behind() and time.monotonic() < give_up_t:
        time.sleep(0.05)
    assert rigs.left_behind() == []
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in progress
