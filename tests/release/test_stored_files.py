"""Whatever the release stored opens whole, and means what it meant. ``as_read.json`` is how it read them itself."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from controller.agent import CORE_VERSION
from controller.daemon.key_file import read_keys
from controller.daemon.state_folder import MemoryStore
from controller.journal.reader import read_timeline
from controller.services.past_reader import read_frames
from grid_models.site.site_file import changed, load_site
from hil.study import site_digest
from hil.study.work import Subject
from hil.virtual.network import Network
from tests.release.make_released import STORED
from tests.release.surface import STUDY

AS_READ = json.loads((STORED / "as_read.json").read_text())


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.fixture(autouse=True)
def _a_later_core(monkeypatch):
    for module in ("controller.journal.replayer", "controller.services.past_reader", "hil.study.work"):
        monkeypatch.setattr(f"{module}.CORE_VERSION", max(CORE_VERSION, 2))


def within(today, released):
    """``today`` without the keys that came later."""
    if isinstance(today, dict) and isinstance(released, dict):
        return {key: within(value, released[key]) for key, value in today.items() if key in released}
    if isinstance(today, list) and isinstance(released, list) and len(today) == len(released):
        return list(map(within, today, released))
    return today


def test_the_site_and_key_files(stored):
    assert within(load_site(stored / "site.toml").document(), AS_READ["site"]) == AS_READ["site"]
    assert read_keys(stored / "site.key").ids() == AS_READ["key_ids"]


def test_a_daemons_memory(stored):
    store = MemoryStore(stored / "state", "3")
    store.close()
    assert (store.lost, store.recall().turns) == (None, {"flexible-2": 3})
    network = Network(load_site(stored / "site.toml"), 0, 0, lambda node, output: None)
    node = network.nodes[2]
    node.memory = store.recall()
    network.start(node)
    status = node.agent.status(network.t)
    marked = {mark: [load["name"] for load in status["loads"] if load[mark]] for mark in ("shed", "inhibited")}
    assert (status["mode"], marked) == ("monitor", {"shed": ["flexible-1"], "inhibited": ["normal-1"]})


def test_the_timeline(gridshed, stored):
    for flags, released in (([], AS_READ["events"]), (["--list"], AS_READ["event_list"])):
        shown = json.loads(gridshed("events", stored / "run", *flags, "--json").out)
        assert (within(shown["events"], released), shown["problems"]) == (released, [])


@pytest.mark.parametrize("part", ["run", "run/buses"], ids=["with its summary", "journals alone"])
def test_a_what_if_has_the_recorded_figures_and_a_rerun(gridshed, stored, part):
    summary = json.loads((stored / "run/summary.json").read_text())
    outcome = json.loads(gridshed("replay", stored / part, "--set", "protection.margin_hz=0.3", "--json").out)
    recorded, *reruns = outcome["runs"]
    assert (recorded["shed_kw"], outcome["problems"]) == (summary["shed_kw"], [])
    assert recorded["nadir_hz"] == pytest.approx(summary["nadir_hz"], abs=0.05)
    assert outcome["deficit_kw"] == pytest.approx(160, abs=2)
    assert [run["shed_kw"] > 0 for run in reruns] == [True, True]


def test_the_report(gridshed, stored):
    shed_kw = json.loads((stored / "run/summary.json").read_text())["shed_kw"]
    assert gridshed("report", stored / "run/buses").code == 0
    page = (stored / "run/buses/report.html").read_text()
    assert f"{shed_kw:g} kW was shed" in page
    assert "damaged" not in page


def test_replay_finds_the_journals_intact_and_says_what_it_could_not_check(gridshed, stored):
    outcome = json.loads(gridshed("replay", stored / "run", "--json").out)
    assert (outcome["intact"], outcome["first_difference"], outcome["other_cores"]) == (True, None, [1])
    assert (outcome["identical"], outcome["complete"], outcome["commands"]) == (False, False, 0)
    shown = gridshed("replay", stored / "run").out
    assert shown.count("INTACT, NOT REPLAYED") == 6
    assert "checksums" in shown
    assert "be47901" in shown
    assert not [word for word in ("damaged", "changed", "different") if word in shown.lower()]


@pytest.mark.parametrize(
    ("statement", "aspect"),
    [
        ("DELETE FROM chunks WHERE number = 1", "checksum"),
        ("UPDATE chunks SET utc_offset_s = utc_offset_s + 1 WHERE number = 1", "checksum"),
        ("UPDATE records SET text = 'Nothing happened.' WHERE kind = 'trip'", "timeline"),
    ],
)
def test_but_a_change_to_them_is_still_found(gridshed, stored, statement, aspect):
    with closing(sqlite3.connect(stored / "run/buses/1/journal.sqlite")) as db, db:
        assert db.execute(statement).rowcount
    outcome = json.loads(gridshed("replay", stored / "run", "--json").out)
    assert (outcome["intact"], outcome["first_difference"]["aspect"]) == (False, aspect)


def whole(frames):
    status = {}
    return [(utc_ms, status := status | changes) for utc_ms, changes in frames]


@pytest.mark.parametrize("bus", AS_READ["page"])
def test_the_operator_page_shows_the_event_as_the_release_did(stored, bus):
    start_ms = read_timeline(stored / "run", [])[0].utc_ms
    answer = read_frames(stored / "run/buses" / bus, start_ms, start_ms + 3600)
    assert answer["problems"] == []
    assert "trip" in {record["kind"] for record in answer["records"]}
    assert min(hz for _, hz in answer["frequency"]) < 49
    today, released = whole(answer["frames"]), whole(AS_READ["page"][bus])[1:]  # The first has no reading.
    assert [utc_ms for utc_ms, _ in today] == [utc_ms for utc_ms, _ in released]
    for (_, now), (_, then) in zip(today, released, strict=True):
        for key in ("mode", "strategy", "state", "breakers", "meter"):
            assert now[key] == then[key], key
        assert [a["alarm"] for a in now["alarms"]] == [a["alarm"] for a in then["alarms"]]
        assert now["shed_kw"] == pytest.approx(then["shed_kw"], rel=0.05)
        assert now["frequency_hz"] == pytest.approx(then["frequency_hz"], abs=0.002)
        assert now["sources"] == then["sources"]
    last, its_last = today[-1][1], released[-1][1]
    assert (last["grid"], last["links"]) == (its_last["grid"], its_last["links"])
    assert last["deficit_kw"] == pytest.approx(its_last["deficit_kw"], rel=0.05)


def test_a_study_resumes_and_says_whose_results_it_kept(gridshed, stored):
    command = ["study", stored / "site.toml", *STUDY, "--out", stored / "study", "--json"]
    result = gridshed(*command)
    outcome = json.loads(result.out)
    assert (outcome["runs_done"], outcome["runs_resumed"]) == (0, 2)
    assert within(outcome["runs"], AS_READ["study_runs"]) == AS_READ["study_runs"]
    assert "gridshed 0.1.0, core 1" in result.err

    wider = json.loads(gridshed(*command, "--deficit", "90").out)
    assert (wider["runs_done"], wider["runs_resumed"]) == (1, 2)
    assert [run["release"].endswith("core 1") for run in wider["runs"]] == [True, False, True]
    assert json.loads(gridshed(*command, "--deficit", "90").out)["runs"] == wider["runs"]


def test_a_study_resumes_though_it_took_no_account_of_a_slow_device(gridshed, stored):
    slow = ("--set", "bus.1.device.0.poll_ms=500")
    result = gridshed("study", stored / "site.toml", *STUDY, *slow, "--out", stored / "study", "--json")
    assert json.loads(result.out)["runs_resumed"] == 2
    assert "gridshed 0.1.0, core 1" in result.err


def test_a_later_key_changes_a_studys_digest_only_where_it_is_used(stored, monkeypatch):
    monkeypatch.setitem(site_digest._FIRST_KEYS, ".restoration", "automatic hold_s step_s")
    site = load_site(stored / "site.toml")
    subject = Subject.of(site)
    earlier = subject.document | {"restoration": subject.document["restoration"].copy()}
    del earlier["restoration"]["reserve_factor"]
    assert subject.digest == site_digest.site_digest(earlier, None)
    assert subject.digest != Subject.of(changed(site, {"restoration.reserve_factor": 1.9})).digest
