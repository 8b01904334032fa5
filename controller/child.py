"""Threads and processes that work for a daemon without competing with its control path."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

_PR_SET_PDEATHSIG = 1
# A child must not speak for its parent to systemd.
_NOT_INHERITED = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "CREDENTIALS_DIRECTORY")


def leave_real_time() -> None:
    """Give the calling thread, and whatever it starts, ordinary priority."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def spawn(module: str, *arguments: object, niceness: int, **options: Any) -> "subprocess.Popen[bytes]":
    """Run a module in a process group of its own. With ``stand_back``, it ends when the calling thread does."""
    environment = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    process = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, process_group=0, **options)
    with suppress(OSError):  # From here, so that it covers the child's imports too.
        os.setpriority(os.PRIO_PROCESS, process.pid, max(os.getpriority(os.PRIO_PROCESS, 0), 0) + niceness)
    return process


def end(process: "subprocess.Popen[bytes]") -> None:
    """Kill a spawned process and whatever it started."""
    if process.returncode is None:  # Once it is reaped, its number may be another's.
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def stand_back() -> None:
    """Called by a child: be the first to go when memory runs out, and die with the parent."""
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    if sys.platform == "linux":
        import ctypes  # Only here, so that a daemon does not carry it.

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
