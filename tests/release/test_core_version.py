"""The core's behaviour and snapshots change only together with ``CORE_VERSION``."""

import shutil

import pytest

from controller.agent import CORE_VERSION, Agent
from controller.journal.replayer import replay_run
from controller.messages import Switch
from tests.release import remake_core
from tests.release.remake_core import CASES, JOURNALS, recorded_core, remake


@pytest.mark.parametrize("case", CASES)
def test_the_core_repeats_what_it_recorded(case):
    journal = JOURNALS / f"{case}.sqlite"
    assert recorded_core(journal) == CORE_VERSION, "run: python -m tests.release.remake_core"
    (result,) = replay_run(journal)
    assert (result.differences, result.damage) == ([], []), "the core has changed: raise CORE_VERSION"
    assert result.identical
    assert result.commands > 0


def test_a_changed_core_is_recorded_only_under_a_new_version(tmp_path, monkeypatch):
    journal, cases, step = tmp_path / "staged.sqlite", {"staged": CASES["staged"]}, Agent.step
    shutil.copy(JOURNALS / journal.name, journal)
    assert remake(tmp_path, cases) == []

    monkeypatch.setattr(Agent, "step", lambda *given: [out for out in step(*given) if not isinstance(out, Switch)])
    with pytest.raises(SystemExit, match="a breaker command differs, yet CORE_VERSION is still"):
        remake(tmp_path, cases)
    assert journal.read_bytes() == (JOURNALS / journal.name).read_bytes()

    for module in (remake_core.__name__, "controller.agent"):
        monkeypatch.setattr(f"{module}.CORE_VERSION", CORE_VERSION + 1)
    assert remake(tmp_path, cases) == ["staged"]
    assert recorded_core(journal) == CORE_VERSION + 1
