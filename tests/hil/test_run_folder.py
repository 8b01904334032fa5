import json

import pytest

from controller.messages import Condition
from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.runs.run_folder import bus_folder, controller_summary, prepare_run, read_summary, write_summary
from tests.controller.journal.toy import Bench


def test_a_folder_of_the_users_own_is_refused_untouched(tmp_path):
    (tmp_path / "site.toml").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        prepare_run(tmp_path, load_site("case1"))
    with pytest.raises(InputError, match="is a file"):
        prepare_run(tmp_path / "site.toml", load_site("case1"))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_second_run_replaces_only_the_first_ones_files(tmp_path):
    prepare_run(tmp_path, load_site("case1"))
    Bench(bus_folder(tmp_path, "1")).journal.close()
    write_summary(tmp_path, {"nadir_hz": 48.1}, Scenario())
    (tmp_path / "notes.txt").write_text("mine")
    prepare_run(tmp_path, load_site("case2"))
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["notes.txt", "site.toml"]
    assert load_site(tmp_path / "site.toml") == load_site("case2")


def test_a_summary_carries_its_scenario_and_version(tmp_path):
    write_summary(tmp_path, {"nadir_hz": 48.1}, Scenario(seed=4))
    summary = read_summary(tmp_path)
    assert (summary["nadir_hz"], summary["scenario"]["seed"]) == (48.1, 4)
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"format": 2}))
    with pytest.raises(InputError, match="format 2 is newer"):
        read_summary(tmp_path)


def test_the_controllers_summary_comes_from_the_journals(tmp_path):
    assert controller_summary(tmp_path) == {"safety_shed": False, "alarms": []}
    bench = Bench(bus_folder(tmp_path, "1"))
    bench.trip()
    for text in ("First.", "Again."):
        bench.step(Condition(bench.t, "meter", True, text))
    bench.journal.close()
    alarms = [{"bus": "1", "alarm": "meter", "text": "First."}]
    assert controller_summary(tmp_path) == {"safety_shed": True, "alarms": alarms}
