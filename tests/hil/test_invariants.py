"""Each invariant of the campaign catches a controller that breaks it."""

from dataclasses import replace

import pytest

from controller.agent import Agent
from controller.messages import Reading, Record, Switch
from hil.bench.scenario import Scenario
from hil.campaign.invariants import broken_invariants
from hil.virtual.simulation import Simulation
from tests.controller.core.little_sites import works


class Faulty(Agent):
    """Bus b passes its outputs through ``spoil``, and adds ``extra`` once, at ``at_s``."""

    def __init__(self, site, bus, spoil=list, extra=(), at_s=0.0):
        super().__init__(site, bus)
        self.spoil, self.extra, self.at_s = spoil, list(extra) * (bus == "b"), at_s

    def step(self, message):
        out = self.spoil(super().step(message))
        if isinstance(message, Reading) and message.t >= self.at_s:
            out, self.extra = out + self.extra, []
        return out


def broken(deficit_kw, *faults, **flaws):
    scenario = Scenario(deficit_kw, faults=faults, duration_s=6)
    with Simulation(works(), scenario, None, lambda site, bus: Faulty(site, bus, **flaws)) as run:
        run.run_until(scenario.duration_s)
    return "; ".join(broken_invariants(run, scenario))


def without(*kinds):
    return lambda out: [each for each in out if not isinstance(each, kinds)]


def test_a_sound_controller_breaks_none():
    assert broken(105) == ""


@pytest.mark.parametrize(
    ("deficit_kw", "faults", "flaws", "text"),
    [
        (105, (), {"extra": [Switch(("servers",), close=False)], "at_s": 2.2}, "40 kW of vital load was shed"),
        (105, (), {"extra": [Record("trip", "", {"rule": "safety", "loads": []})], "at_s": 1}, "without cause"),
        (50, ("hand=b:offices:open@1",), {"extra": [Switch(("offices",), close=True)], "at_s": 1.5}, "by hand"),
        (50, (), {"extra": [Switch(("offices",), close=False)], "at_s": 3}, "off with no reason given"),
        (105, (), {"spoil": without(Switch)}, "was possible"),
        (105, (), {"spoil": without(Switch, Record)}, "collapsed without an alarm"),
    ],
)
def test_a_flaw_is_named(deficit_kw, faults, flaws, text):
    assert text in broken(deficit_kw, *faults, **flaws)


def test_a_close_at_low_frequency_is_named():
    def close_again(out):
        return out + [replace(each, close=True) for each in out if isinstance(each, Switch)]

    assert "was closed at 4" in broken(105, "ramp=0", spoil=close_again)
