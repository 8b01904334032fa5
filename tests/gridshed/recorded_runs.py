"""Simulated runs that the tests of events, replay and report share. Each is made once; copy it before changing it."""

import shutil
from functools import cache

import pytest

from grid_models.site.site_file import changed, load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate

SITE_NAME = "=<script>window.hacked=1</script>, $\\bad{$"
LOAD_NAME = '=1+1,"<img src=x onerror=window.hacked=1>[red]'
SOURCE_NAME = "_$\\bad{$</svg><b>Müller, 北"


@cache
def _run(base, strategy):
    names = {"name": SITE_NAME, "bus.2.load.2.name": LOAD_NAME, "bus.1.generator.0.name": SOURCE_NAME}
    scenario = Scenario(deficit_kw=180, strategy=strategy, loss=0.1, seed=3, duration_s=4.5)
    simulate(changed(load_site("case1"), names), scenario, base / f"recorded-{strategy}")
    return base / f"recorded-{strategy}"


@pytest.fixture
def run(tmp_path_factory, tmp_path):
    """Case 1 losing 180 kW at 10 % frame loss, with awkward names."""
    return shutil.copytree(_run(tmp_path_factory.getbasetemp(), "predictive"), tmp_path / "run")


@pytest.fixture
def staged_run(tmp_path_factory):
    return _run(tmp_path_factory.getbasetemp(), "staged")


@pytest.fixture
def field_run(run):
    """The same as the field would leave it: a folder of state folders."""
    return run / "buses"
