import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from gridshed.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
