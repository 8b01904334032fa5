"""Sites upgrade one PC at a time, so any mix of released and new daemons must stay linked and protect as before."""

import subprocess

import pytest

from controller.agent import CORE_VERSION, Agent
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import Simulation
from tests.release.make_released import unpack_release
from tests.release.released_agent import Release, ReleasedAgent

BUSES = "123456"


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    tree = tmp_path_factory.mktemp("release")
    try:
        unpack_release(tree)
    except subprocess.CalledProcessError:
        pytest.skip("this checkout lacks the released commit")
    found = Release(tree)
    assert found.agent.CORE_VERSION < CORE_VERSION
    return found


def mixed(release, case, old_buses, scenario):
    def agents(site, bus):
        return ReleasedAgent(release, case, bus) if bus in old_buses else Agent(site, bus)

    with Simulation(load_site(case), scenario, None, agents) as run:
        run.run_until(scenario.duration_s)
    return run


@pytest.mark.parametrize("old_buses", ["1", "135", "246", "23456"])
@pytest.mark.parametrize(("case", "deficit_kw", "loss"), [("case1", 200, 0), ("case2", 150, 0.1)])
def test_a_mixed_site_stays_linked_and_protects_as_the_release_did(release, case, deficit_kw, loss, old_buses):
    scenario = Scenario(deficit_kw, loss=loss, duration_s=4)
    before, run = mixed(release, case, BUSES, scenario).summary(), mixed(release, case, old_buses, scenario)
    assert run.summary()["nadir_hz"] >= min(before["nadir_hz"], 48)
    assert abs(run.summary()["shed_kw"] - before["shed_kw"]) <= 6
    for node in run.network.nodes:
        status = node.agent.status(run.network.t)
        assert (set(status["heard"]), status["counters"]["frames_malformed"]) == (set(BUSES), 0)
        assert {alarm["alarm"] for alarm in status["alarms"]} <= {"islanded", "shed"}
