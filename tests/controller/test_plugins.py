import asyncio
import os
import re
from dataclasses import fields
from pathlib import Path

import pytest

from controller.plugin_api import Situation
from controller.plugins import runner
from controller.plugins.runner import BlockingPlugin, PluginRunner, require_strategy
from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate
from tests.operator_bench import eventually

MANUAL = (Path(__file__).parents[2] / "docs" / "plugins.md").read_text(encoding="utf-8")
STRATEGIES = """
import os, time
def echo(s): print("chatter"); return s.deficit_kw
def pid(s): return os.getpid()
def raises(s): return 1 / 0
def picky(s): return [float("nan"), "12", None, True, 10**400][int(s.deficit_kw)]
def hangs(s): time.sleep(600)
def spins(s):
    while s.deficit_kw: pass
    return os.getpid()
def exits(s): os._exit(3)
"""


@pytest.fixture(autouse=True)
def _installed(tmp_path, monkeypatch):
    """A distribution with these strategies, the manual's example, and one that cannot be imported."""
    (tmp_path / "trial.py").write_text(STRATEGIES)
    (tmp_path / "example.py").write_text(re.search(r"```python\n(.*?)```", MANUAL, re.S)[1])
    entries = [f"{name} = trial:{name}" for name in re.findall(r"def (\w+)", STRATEGIES)]
    entries += ["cautious = example:cautious", "broken = absent_module:main"]
    (info := tmp_path / "trial-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: trial\nVersion: 1\n")
    (info / "entry_points.txt").write_text("\n".join(["[gridshed.strategies]", *entries]))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


@pytest.fixture
def plugin(monkeypatch):
    """Makes plug-ins. Unless told otherwise, they have time enough for the busiest machine."""
    made = []
    monkeypatch.setattr(runner, "ANSWER_S", 20)
    yield lambda name: made.append(BlockingPlugin(name)) or made[-1]
    for each in made:
        each.close()


def situation(deficit_kw=0.0):
    return Situation(**{field.name: 1.0 for field in fields(Situation)} | {"deficit_kw": deficit_kw})


def test_an_unknown_strategy_is_refused_with_the_known_ones():
    require_strategy("staged")
    require_strategy("echo")
    with pytest.raises(InputError, match=r"no strategy 'ecko'.* predictive, dlss, .*echo"):
        require_strategy("ecko")


def test_answers_come_back_and_prints_stay_out_of_standard_output(plugin, capfd):
    echo = plugin("echo")
    assert [echo.ask(1, situation(kw)).shed_kw for kw in (12.5, 7, -3)] == [12.5, 7, 0]
    assert capfd.readouterr() == ("", "chatter\n" * 3)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("raises", "it raised ZeroDivisionError at trial.py:5"),
        ("exits", "its process ended"),
        ("broken", "it cannot be loaded: ModuleNotFoundError"),
        ("absent", "it is not installed"),
    ],
)
def test_a_failure_is_advice_that_names_its_cause(plugin, name, cause):
    advice = plugin(name).ask(0, situation())
    assert advice.shed_kw is None
    assert cause in advice.error


def test_only_a_finite_number_is_an_answer(plugin):
    picky = plugin("picky")
    assert [picky.ask(0, situation(n)).shed_kw for n in range(5)] == [None] * 5


def test_one_that_spins_is_killed_and_started_again_after_a_pause(plugin, monkeypatch):
    spins = plugin("spins")
    first = int(spins.ask(0, situation()).shed_kw)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "ANSWER_S", 0.05)
        assert spins.ask(10, situation(1)).error == "it did not answer within 0.05 s"
    assert not Path(f"/proc/{first}").exists()
    assert spins.ask(10.5, situation()).shed_kw is None
    assert spins.ask(11, situation()).shed_kw not in (None, first)


def test_the_daemon_s_loop_goes_on_while_one_hangs_and_nothing_is_left_behind(monkeypatch):
    monkeypatch.setattr(runner, "ANSWER_S", 20)

    async def run():
        answers = asyncio.Queue()
        runner = PluginRunner("spins", answers.put_nowait)
        runner.consult(situation())
        worker = int((await asyncio.wait_for(answers.get(), 60)).shed_kw)
        for _ in range(20):
            runner.consult(situation(1))
            await asyncio.sleep(0.005)
        runner.close()
        await asyncio.to_thread(eventually, lambda: not Path(f"/proc/{worker}").exists(), 10)
        await asyncio.sleep(0.01)
        assert answers.empty()

    asyncio.run(run())


def test_a_plug_in_that_cannot_load_is_reported_before_any_event():
    async def run():
        answers = asyncio.Queue()
        runner = PluginRunner("broken", answers.put_nowait)
        try:
            return await asyncio.wait_for(answers.get(), 60)
        finally:
            runner.close()

    assert "absent_module" in asyncio.run(run()).error


def test_the_manual_s_example_handles_an_event(plugin):
    result = simulate(load_site("case1"), Scenario(strategy="cautious", deficit_kw=160, duration_s=3.5))
    assert {record.data["rule"] for _, _, record in result.records if record.kind == "trip"} == {"cautious"}
    assert result.summary["nadir_hz"] > 48
    assert result.summary["shed_kw"] < 160
    assert all(f"`{field.name}`" in MANUAL for field in fields(Situation))


@pytest.mark.parametrize("name", ["raises", "hangs"])
def test_the_safety_threshold_holds_when_the_strategy_fails(name, monkeypatch):
    monkeypatch.setattr(runner, "ANSWER_S", 0.05)
    result = simulate(load_site("case1"), Scenario(strategy=name, deficit_kw=150, duration_s=2.95))
    assert result.summary["safety_shed"]
    assert result.summary["nadir_hz"] >= 47.5
    assert result.summary["shed_by_grade_kw"][0] == 0
    assert {bus for _, bus, record in result.records if record.data.get("alarm") == "plugin"} == set("123456")
