"""The suite gives the same results however it is started."""

import subprocess
import sys
from pathlib import Path

_PARENT = """
import subprocess, sys
from tests.conftest import pytest_configure
pytest_configure()
child = "import signal as s; print(s.SIG_IGN in map(s.getsignal, (s.SIGINT, s.SIGHUP, s.SIGTERM)))"
subprocess.run([sys.executable, "-c", child])
"""


def test_children_take_signals_that_a_background_start_ignores():
    command = ["sh", "-c", 'trap "" INT HUP TERM; "$@" & wait', "sh", sys.executable, "-c", _PARENT]
    assert subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True).stdout == "False\n"
