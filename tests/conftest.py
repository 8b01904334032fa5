import os
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from gridshed.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    """Let the processes that tests start take signals as they would from a terminal.

    A shell's ``&`` and nohup leave signals ignored, which every descendant inherits. A handler is not inherited, so
    one that does nothing keeps pytest itself as deaf as it was asked to be.
    """
    numbers = (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGTERM)
    for number in numbers:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)


def pytest_runtest_setup(item):
    if item.get_closest_marker("privileged") and os.environ.get("GRIDSHED_PRIVILEGED") != "1":
        pytest.skip("opt-in: run as root with GRIDSHED_PRIVILEGED=1")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's feeders and recordings."""
    folder = os.environ.get("GRIDSHED_TEST_DATA")
    if not folder:
        pytest.skip("GRIDSHED_TEST_DATA does not name the folder of feeders and recordings")
    return Path(folder)


@pytest.fixture
def gridshed(capsys):
    """Run a command in this process; the result has ``code``, ``out`` and ``err``."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err)

    return run
