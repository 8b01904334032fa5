"""How the rig starts a daemon: ``python rig_child.py PARENT_PID CLOCK_FILE ARGUMENT...``.

It has the kernel end the daemon with the rig, then becomes ``gridshed ARGUMENT...``. Unless CLOCK_FILE is ``-``, that
file holds a double, and the daemon's UTC clock is that many seconds ahead. The daemon itself knows of neither.
"""

import ctypes
import mmap
import os
import runpy
import signal
import sys
import time

_PR_SET_PDEATHSIG = 1


def main(parent: str, clock_file: str, *arguments: str) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != int(parent):
        return
    if clock_file == "-":
        os.execv(sys.executable, [sys.executable, "-P", "-m", "gridshed", *arguments])
    with open(clock_file, "rb") as file:
        ahead_s = memoryview(mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ)).cast("d")
    true_time = time.time
    time.time = lambda: true_time() + ahead_s[0]
    sys.argv[1:] = arguments
    runpy.run_module("gridshed", run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
