"""A real systemd that can touch nothing of the host: PID 1 of new namespaces, in a root and a cgroup of its own."""

import json
import os
import shlex
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager, suppress
from pathlib import Path

SOURCE = Path(__file__).parents[2]
PROGRAM = '/opt/grid "shed" 100%i $HOME\\n it\'s/bin/gridshed'
_EARLY = "[Unit]\nDefaultDependencies=no\n"
_FILES = {
    "etc/passwd": "root:x:0:0::/root:/bin/sh\n",
    "etc/group": "root:x:0:\n",
    "etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
    "etc/machine-id": "0123456789abcdef0123456789abcdef\n",
    "etc/systemd/journald.conf": "[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\nForwardToWall=no\n",
    # The distribution's units are left out, so these stand in for them.
    "etc/systemd/system/sysinit.target": _EARLY + "Wants=systemd-journald.service\nAfter=systemd-journald.service\n",
    "etc/systemd/system/basic.target": _EARLY,
    "etc/systemd/system/multi-user.target": "[Unit]\nWants=wait-for-clock.service\n",
    "etc/systemd/system/time-sync.target": _EARLY,
    "etc/systemd/system/systemd-journald.socket": _EARLY
    + "[Socket]\nListenStream=/run/systemd/journal/stdout\nListenDatagram=/run/systemd/journal/socket\n"
    + "SocketMode=0666\nPassCredentials=yes\n",
    "etc/systemd/system/systemd-journald.service": _EARLY
    + "Requires=systemd-journald.socket\nAfter=systemd-journald.socket\n"
    + "[Service]\nType=notify\nExecStart=/lib/systemd/systemd-journald\nStandardOutput=null\n"
    + "FileDescriptorStoreMax=99\n",
    # Like systemd-time-wait-sync.service at a site whose time server never answers.
    "etc/systemd/system/wait-for-clock.service": _EARLY
    + "Wants=time-sync.target\nBefore=time-sync.target\n[Service]\nType=oneshot\nExecStart=/bin/sleep infinity\n",
    PROGRAM[1:]: "#!/bin/sh\nexport LD_LIBRARY_PATH=/opt/python/lib PYTHONPATH=/opt/source:/opt/packages\n"
    + f'exec /opt/python/bin/python3.{sys.version_info.minor} -m gridshed "$@"\n',
}


def wait_for(condition, seconds, what):
    give_up = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up, f"waited {seconds} s for {what}"
        time.sleep(0.1)
    return result


class Machine:
    def __init__(self, pid):
        self.pid = pid

    def run(self, *command, check=True):
        entered = ["nsenter", f"--target={self.pid}", "--all", "--root", "--wd", "--", *map(str, command)]
        done = subprocess.run(entered, capture_output=True, text=True, timeout=120, env={"PATH": "/usr/bin:/bin"})
        assert not (check and done.returncode), f"{command}: {done.stdout}{done.stderr}"
        return done.stdout

    def path(self, name):
        return Path(f"/proc/{self.pid}/root{name}")

    def show(self, unit, name):
        return self.run("systemctl", "show", "--value", "-p", name, unit).strip()

    def signal(self, unit, name):
        self.run("systemctl", "kill", "--kill-who=main", f"--signal={name}", unit)

    def log(self, unit):
        """Each line's priority and text."""
        lines = map(json.loads, self.run("journalctl", "--all", "-o", "json", f"_SYSTEMD_UNIT={unit}").splitlines())
        return [(int(line["PRIORITY"]), line["MESSAGE"]) for line in lines]


@contextmanager
def booted(folder, files, before_boot):
    """``files`` are put into the new root, and ``before_boot`` is a command that is run there."""
    for name, text in (_FILES | files | {"srv/before-boot": f"#!/bin/sh\n{shlex.join(before_boot)}\n"}).items():
        path = folder / "files" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755 if text.startswith("#!") else 0o644)
    with _own_cgroup() as cgroup:
        command = [
            "sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', cgroup,
            "unshare", "--pid", "--mount", "--net", "--cgroup", "--uts", "--ipc", "--kill-child",
            "sh", Path(__file__).with_name("boot.sh"), folder, sys.base_prefix, sysconfig.get_path("purelib"), SOURCE,
        ]  # fmt: skip
        environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
        outer = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True)
        machine = None

        def is_up():
            assert outer.poll() is None, "the machine did not boot"
            with suppress(OSError, IndexError):
                found = Machine(int(Path(f"/proc/{outer.pid}/task/{outer.pid}/children").read_text().split()[0]))
                # Until it has changed its root, its /run is still the host's.
                is_systemd = Path(f"/proc/{found.pid}/comm").read_text() == "systemd\n"
                return is_systemd and found.path("/run/systemd/private").exists() and found

        try:
            machine = wait_for(is_up, 120, "systemd")
            yield machine
        except BaseException:
            if machine:
                print(machine.run("journalctl", "--no-pager", "-n", "60", check=False))
            raise
        finally:
            outer.send_signal(signal.SIGKILL)
            outer.wait()


@contextmanager
def _own_cgroup():
    mounts = [line.split() for line in Path("/proc/self/mounts").read_text().splitlines()]
    unified = next(mount[1] for mount in mounts if mount[2] == "cgroup2")
    own = next(line[3:] for line in Path("/proc/self/cgroup").read_text().splitlines() if line.startswith("0::"))
    cgroup = Path(unified + own, f"gridshed-test-{os.getpid()}")
    cgroup.mkdir()
    try:
        yield cgroup
    finally:
        wait_for(lambda: "populated 0" in (cgroup / "cgroup.events").read_text(), 30, "the machine to end")
        for folder, _, _ in os.walk(cgroup, topdown=False):
            os.rmdir(folder)
