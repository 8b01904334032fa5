"""One PC's life under a real systemd, from `gridshed install` to its removal. The tests share it, in this order."""

import json
import shutil
import time

import pytest

from comms.keys import KeyRing, dump_keys
from gridshed.starter import EXAMPLE, Starter, starter_text
from tests.systemd.machine import PROGRAM, booted, wait_for

pytestmark = [pytest.mark.privileged, pytest.mark.live]

BUSES = dict(zip(("main", "Küche", "pump-house"), EXAMPLE.values(), strict=True))
UNITS = MAIN, KITCHEN, PUMPS = "gridshed@main.service", r"gridshed@K\xc3\xbcche.service", "gridshed@pump-house.service"
SITE = starter_text(Starter("bench", 50, "site.key", BUSES)).replace('mode = "monitor"', 'mode = "armed"')
INSTALLED = "/etc/gridshed/site.toml"


@pytest.fixture(scope="module")
def pc(tmp_path_factory):
    files = {
        "srv/site.toml": SITE,
        "srv/site.key": dump_keys(KeyRing.make()),
        "srv/operators.toml": "format = 1\n",
    }
    install = [PROGRAM, "install", "/srv/site.toml", "--all-buses", "--console", "--program", PROGRAM]
    with booted(tmp_path_factory.mktemp("pc"), files, install) as machine:
        for unit in UNITS:
            wait_until_active(machine, unit)
        yield machine


def wait_until_active(pc, unit):
    restarts = int(pc.show(unit, "NRestarts"))

    def is_active():
        assert int(pc.show(unit, "NRestarts")) <= restarts + 1, f"{unit} keeps failing"
        state = pc.show(unit, "ActiveState")
        assert state != "failed"
        return state == "active"

    wait_for(is_active, 60, f"{unit} to be ready")


def wait_for_status(pc, unit, words):
    wait_for(lambda: words in pc.show(unit, "StatusText"), 60, f"{words!r} in the status of {unit}")


def logged(pc, unit, event):
    lines = [(priority, json.loads(text)) for priority, text in pc.log(unit) if text.startswith("{")]
    return [(priority, line) for priority, line in lines if line["event"] == event]


def test_daemons_start_at_boot_after_a_limited_wait_for_the_clock(pc):
    assert pc.show("time-sync.target", "ActiveState") == "inactive"
    waiting_since = int(pc.show("wait-for-clock.service", "InactiveExitTimestampMonotonic"))
    assert int(pc.show(MAIN, "InactiveExitTimestampMonotonic")) - waiting_since > 5e6


def test_a_daemon_is_unprivileged_and_real_time(pc):
    pid = pc.show(MAIN, "MainPID")
    status = dict(line.split(":\t") for line in pc.run("cat", f"/proc/{pid}/status").splitlines())
    assert status["Uid"].split()[0] == pc.run("id", "-u", "gridshed").strip() != "0"
    assert (int(status["CapBnd"], 16), status["NoNewPrivs"], status["Seccomp"]) == (0, "1", "2")
    assert "SCHED_FIFO" in pc.run("chrt", "-p", pid)


def test_the_key_reaches_a_daemon_only_as_a_credential(pc):
    def readable(name):
        user = ("setpriv", "--reuid=gridshed", "--regid=gridshed", "--clear-groups")
        return bool(pc.run(*user, "cat", f"/etc/gridshed/{name}", check=False))

    assert [readable(name) for name in ("site.toml", "operators.toml", "site.key")] == [True, True, False]
    assert logged(pc, MAIN, "ready")[0][1]["key_ids"]["signing"] in pc.path("/srv/site.key").read_text()


def test_each_bus_has_its_name_and_its_state_folder(pc):
    for bus, unit in zip(BUSES, UNITS, strict=True):
        assert logged(pc, unit, "ready")[0][1]["bus"] == bus
        wait_for(pc.path(f"/var/lib/gridshed/{bus}/journal.sqlite").exists, 10, "the journal")


def test_the_sandboxed_units_handle_an_event(pc):
    wait_for_status(pc, MAIN, "device-down")
    pc.run("systemctl", "start", "gridshed-plant.service")
    wait_for_status(pc, MAIN, "armed, normal, 50.0 Hz, 0 kW shed, 2 of 2 links")
    print(pc.run("systemctl", "status", "--lines=0", MAIN))
    wait_for(lambda: logged(pc, MAIN, "event-end"), 90, "the event to end")
    pc.run("systemctl", "stop", "gridshed-plant.service")
    last_words = wait_for(lambda: [t for _, t in pc.log("gridshed-plant.service") if "Lowest" in t], 10, "the result")
    print(last_words[0])
    assert float(last_words[0].split()[3]) > 47.5
    assert "Küche" in pc.run(PROGRAM, "events", "/var/lib/gridshed")


def test_logs_reach_journald_with_their_priorities(pc):
    for event, priority in (("ready", 6), ("event-start", 4), ("alarm", 3)):
        assert {found for found, _ in logged(pc, MAIN, event)} == {priority}


def test_a_hung_daemon_is_restarted(pc):
    assert [pc.show(unit, "NRestarts") for unit in UNITS] == ["0", "0", "0"]
    hung = pc.show(PUMPS, "MainPID")
    pc.signal(PUMPS, "STOP")
    since = time.monotonic()
    wait_for(lambda: pc.show(PUMPS, "MainPID") not in (hung, "0"), 20, "the watchdog")
    wait_until_active(pc, PUMPS)
    print(f"ready again {time.monotonic() - since:.1f} s after it hung")
    assert any("Watchdog timeout" in text and PUMPS in text for _, text in pc.log("init.scope"))
    assert any("most recent call first" in text for _, text in pc.log(PUMPS))
    assert [pc.show(unit, "NRestarts") for unit in UNITS] == ["0", "0", "1"]


def test_restarts_have_no_limit(pc):
    for _ in range(12):
        pid = wait_for(lambda: int(pc.show(KITCHEN, "MainPID")), 10, "a process")
        pc.signal(KITCHEN, "KILL")
        wait_for(lambda pid=pid: int(pc.show(KITCHEN, "MainPID")) != pid, 10, "its end")
    wait_until_active(pc, KITCHEN)


def test_a_bad_site_file_is_refused_on_reload_and_does_not_loop_on_start(pc):
    pid = pc.show(MAIN, "MainPID")
    pc.path(INSTALLED).write_text(SITE.replace("trigger_hz", "triger_hz"))
    pc.run("systemctl", "reload", MAIN)
    wait_for(lambda: logged(pc, MAIN, "reload-refused"), 20, "the refusal")
    assert pc.show(MAIN, "MainPID") == pid
    assert pc.show(MAIN, "StatusText").startswith("armed")

    pc.run("systemctl", "restart", PUMPS, check=False)
    time.sleep(1)
    assert [pc.show(PUMPS, name) for name in ("ActiveState", "ExecMainStatus")] == ["failed", "2"]
    assert sum("did you mean 'trigger_hz'" in text for _, text in pc.log(PUMPS)) == 1


def test_a_new_site_file_is_installed_and_reloaded_without_a_restart(pc):
    pid = pc.show(MAIN, "MainPID")
    pc.path("/srv/site.toml").write_text(SITE.replace('mode = "armed"', 'mode = "monitor"'))
    pc.run(PROGRAM, "install", "/srv/site.toml", "--program", PROGRAM)
    pc.run("systemctl", "start", "gridshed.target")
    pc.run("systemctl", "reload", "gridshed@*")
    wait_for_status(pc, MAIN, "monitor")
    assert pc.show(MAIN, "MainPID") == pid
    assert pc.show(PUMPS, "ActiveState") == "active"


def test_the_manuals_drop_in_opens_port_502(pc):
    drop_in = pc.path(f"/etc/systemd/system/{MAIN}.d/override.conf")
    drop_in.parent.mkdir()
    drop_in.write_text(
        "[Service]\nCapabilityBoundingSet=CAP_NET_BIND_SERVICE\nAmbientCapabilities=CAP_NET_BIND_SERVICE\n"
    )
    pc.path(INSTALLED).write_text(SITE.replace("operator = 8121", "operator = 8121, modbus = 502"))
    pc.run("systemctl", "daemon-reload")
    pc.run("systemctl", "restart", MAIN)
    shutil.rmtree(drop_in.parent)
    assert "127.0.0.1:502 " in pc.run("ss", "--listening", "--tcp", "--numeric")


def test_a_missing_key_does_not_loop(pc):
    pc.run("mv", "/etc/gridshed/site.key", "/etc/gridshed/away")
    pc.run("systemctl", "restart", PUMPS, check=False)
    time.sleep(1)
    state = pc.show(PUMPS, "ActiveState")
    pc.run("mv", "/etc/gridshed/away", "/etc/gridshed/site.key")
    assert state == "failed"


def test_the_console_serves_its_page(pc):
    request = r"exec 3<>/dev/tcp/127.0.0.1/8100; printf 'GET / HTTP/1.0\r\nHost: localhost:8100\r\n\r\n' >&3; cat <&3"
    assert pc.run("bash", "-c", request).startswith("HTTP/1.1 200")


def test_removal_stops_cleanly_and_keeps_the_journals(pc):
    pc.run(PROGRAM, "install", "--remove")
    assert logged(pc, MAIN, "stopped")
    assert not pc.run("systemctl", "list-units", "--state=active", "--no-legend", "gridshed*")
    assert not list(pc.path("/etc/systemd/system").rglob("gridshed*"))
    assert "Küche" in pc.run(PROGRAM, "events", "/var/lib/gridshed")
