"""Case 1 on six hosts: each daemon in its own network namespace, with a multicast radio that loses frames.

A seventh namespace holds the plant and two switches, one for the radio and one for Modbus. Nothing is added to the
host's own network.
"""

import json
import os
import re
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack

import pytest

from comms.keys import KeyRing
from controller.daemon.key_file import write_keys
from grid_models.site.site_file import changed, dump_site, load_site
from tests.systemd.machine import wait_for

pytestmark = [pytest.mark.privileged, pytest.mark.live]

BUSES = range(1, 7)
GROUP, PORT, PLANT = "239.192.0.1", 5120, "10.2.0.254"
DEFICIT_KW = 150
HOLD_S = 6
LOSS = f"""
table ip radio {{
    counter heard {{ }}
    counter lost {{ }}
    counter unicast {{ }}
    chain in {{
        type filter hook input priority 0
        iifname "radio" meta l4proto udp ip daddr != {GROUP} counter name unicast
        iifname "radio" udp dport {PORT} counter name heard numgen random mod 100 < 10 counter name lost drop
    }}
}}
"""


class Network:
    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        for host in ("hub", *BUSES):
            subprocess.run(["ip", "netns", "add", self.name(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self.name(host)], check=True)
            self.ip(host, "link set lo up")
        for switch in ("radio", "radio-apart", "field"):
            self.ip("hub", f"link add {switch} up type bridge mcast_snooping 0")
        self.ip("hub", f"address add {PLANT}/24 dev field")
        for bus in BUSES:
            for subnet, wire in enumerate(("radio", "field"), 1):
                self.ip(
                    "hub", f"link add {wire}{bus} up master {wire} type veth peer name {wire} netns {self.name(bus)}"
                )
                self.ip(bus, f"address add 10.{subnet}.0.{bus}/24 dev {wire}")
                self.ip(bus, f"link set {wire} up")
            subprocess.run(self.at(bus, "nft", "-f", "-"), input=LOSS, text=True, check=True)

    def name(self, host):
        return f"gridshed-{os.getpid()}-{host}"

    def at(self, host, *command):
        return ["ip", "netns", "exec", self.name(host), *map(str, command)]

    def ip(self, host, words):
        subprocess.run(["ip", "-n", self.name(host), *words.split()], check=True)

    def move(self, buses, switch):
        for bus in buses:
            self.ip("hub", f"link set radio{bus} master {switch}")

    def packets(self, counter):
        listed = (subprocess.check_output(self.at(b, "nft", "list", "counter", "ip", "radio", counter)) for b in BUSES)
        return sum(int(re.search(rb"packets (\d+)", text)[1]) for text in listed)

    def start(self, host, *arguments):
        with (self.folder / f"{host}.log").open("wb") as log:
            command = self.at(host, "nice", "-n", "-10", sys.executable, "-m", "gridshed", *arguments)
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def log(self, host):
        return (self.folder / f"{host}.log").read_text()

    def logged(self, bus, event):
        lines = map(json.loads, self.log(bus).split("\n")[:-1])
        return [line for line in lines if line["event"] == event]

    def alarms(self, bus):
        """Those that are raised now."""
        raised, cleared = (
            Counter(line["data"]["alarm"] for line in self.logged(bus, e)) for e in ("alarm", "alarm-clear")
        )
        return set(raised - cleared)


@pytest.fixture
def network(tmp_path):
    with ExitStack() as stack:
        yield Network(stack, tmp_path)


def write_site(folder):
    settings = {"radio.multicast": f"{GROUP}:{PORT}", "radio.key_file": "site.key"}
    for bus in BUSES:
        settings[f"bus.{bus - 1}.peer"] = f"10.1.0.{bus}:5121"
        settings[f"bus.{bus - 1}.device"] = [{"address": f"{PLANT}:{5019 + bus}"}]
    write_keys(folder / "site.key", KeyRing.make())
    (folder / "site.toml").write_text(dump_site(changed(load_site("case1"), settings)))
    return folder / "site.toml"


@pytest.mark.parametrize("apart", [(), (5, 6)], ids=["whole", "partitioned"])
def test_the_event_is_handled(network, tmp_path, gridshed, apart):
    site = write_site(tmp_path)
    daemons = [network.start(b, "run", site, "--bus", b, "--state-dir", tmp_path / f"state/{b}") for b in BUSES]
    wait_for(lambda: all(network.logged(bus, "ready") for bus in BUSES), 90, "the daemons")
    plant = network.start("hub", "plant", site, "--host", PLANT, "--hold", HOLD_S, "--deficit", DEFICIT_KW, "--json")
    wait_for(lambda: "Event in" in network.log("hub"), 60, "the plant")
    event_t = time.monotonic() + HOLD_S + 2
    wait_for(lambda: all(network.logged(bus, "linked") for bus in BUSES), HOLD_S, "every link")

    network.move(apart, "radio-apart")
    assert time.monotonic() < event_t
    assert not any(network.logged(bus, "trip") for bus in BUSES)
    time.sleep(event_t + 18 - time.monotonic())
    if apart:
        assert "link:5" in network.alarms(2)
        assert all("unreachable" in network.alarms(bus) for bus in BUSES)
    network.move(apart, "radio")
    wait_for(
        lambda: not any(network.alarms(bus) & {"link:2", "link:5", "unreachable"} for bus in BUSES), 15, "a rejoin"
    )

    for daemon in daemons:
        daemon.send_signal(signal.SIGTERM)
    assert [daemon.wait(20) for daemon in daemons] == [0] * 6
    plant.send_signal(signal.SIGTERM)
    result = json.loads(plant.communicate(timeout=20)[0])
    loss = network.packets("lost") / network.packets("heard")
    replay = gridshed("replay", tmp_path / "state", "--json")
    print({key: result[key] for key in ("nadir_hz", "final_hz", "shed_kw", "shed_by_bus_kw", "first_trip_ms")}, loss)

    assert 0.08 < loss < 0.12
    assert network.packets("unicast") == 0
    assert result["nadir_hz"] >= 47.5
    assert result["final_hz"] == pytest.approx(50, abs=0.1)
    assert result["shed_by_grade_kw"][0] == 0
    assert 0 < result["shed_kw"] <= 1.25 * DEFICIT_KW + 10
    assert any(network.logged(bus, "trip") for bus in apart or BUSES)
    assert json.loads(replay.out)["identical"]
