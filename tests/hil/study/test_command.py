"""``gridshed study`` on the real simulator, in each place where it can run."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from matplotlib.image import imread

from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.study import pools, work
from hil.study.limit import physical_limit_kw
from hil.study.work import Subject, Task, WorkerError, perform
from hil.virtual.simulation import simulate

VILLAGE = Path(__file__).parents[2] / "grid_models" / "importer" / "village.dss"


def test_a_study_gives_the_simulator_s_figures_as_tables_and_plots(gridshed, tmp_path):
    command = ("study", "case2", "--deficit", "140,900", "--duration", 3, "--resolution", 0, "--jobs", 1)
    result = json.loads(gridshed(*command, "--out", tmp_path, "--json").out)
    scenario, site = Scenario(deficit_kw=140, duration_s=3), load_site("case2")
    summary = simulate(site, scenario).summary
    with (tmp_path / "runs.csv").open() as file:
        ours, too_large, staged, _ = csv.DictReader(file)
    assert (float(ours["nadir_hz"]), float(ours["shed_kw"])) == (summary["nadir_hz"], summary["shed_kw"])
    assert float(ours["limit_kw"]) == physical_limit_kw(site, scenario)
    assert float(ours["staged_shed_kw"]) == float(staged["shed_kw"]) > summary["shed_kw"]
    assert (ours["outcome"], too_large["outcome"]) == ("survived", "impossible")
    assert result["largest_deficit_kw"] == 140
    assert all(imread(tmp_path / name).std() > 0.05 for name in ("curves-1.png", "survival.png"))
    again = gridshed(*command, "--out", tmp_path).out
    assert "140 kW; the scenario cannot lose 900 kW" in again
    assert "0 runs done, and 4 kept from before" in again


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--deficit", "ten"], "--deficit ten: give numbers"),
        (["--deficit", "-5"], "0 kW or more"),
        (["--deficit", "0:1e9:1"], "limit of 200,000"),
        (["--deficit", "1:500:1", "--seeds", "1000"], "1,000,000 runs, more than the limit"),
        (["--deficit", "9:1:1"], "LAST is not below FIRST"),
        (["--loss", "10"], "share from 0 to 1"),
        (["--delay-ms", "0,-1"], "delay_ms"),
        (["--strategy", "magic"], "no strategy 'magic'"),
        (["--step-divisor", "4"], "add --strategy dlss"),
        (["--strategy", "dlss", "--step-divisor", "0"], "step_divisor"),
        (["--fault", "kill=9@1"], "no bus '9'"),
        (["--duration", "1"], "the event is at 2 s"),
        (["--resolution", "-1"], "--resolution"),
        (["--jobs", "0"], "--jobs 0"),
        (["--set", "protection.margn_hz=1"], "margin_hz"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(gridshed, tmp_path, flags, cause):
    run = gridshed("study", "case1", "--out", tmp_path / "out", *flags)
    assert run.code == 2
    assert cause in run.err
    assert not (tmp_path / "out").exists()


def test_a_worker_of_another_release_is_refused(monkeypatch):
    subject = Subject.of(load_site("case1"))
    monkeypatch.setattr(work, "CORE_VERSION", -1)
    with pytest.raises(WorkerError, match="install the same"):
        perform(subject, Task("limit", Scenario()))


def test_a_site_s_model_travels_with_it_and_is_part_of_its_identity(gridshed, tmp_path):
    assert gridshed("import", VILLAGE, "--out", tmp_path / "v.toml").code == 0
    site, scenario = load_site(tmp_path / "v.toml"), Scenario(duration_s=2.5)
    subject, nadir_hz = Subject.of(site), simulate(site, scenario).summary["nadir_hz"]
    with Path(site.plant.model).open("a") as file:
        file.write("set loadmult=0.9\n")
    assert Subject.of(site).digest != subject.digest
    Path(site.plant.model).unlink()
    assert perform(subject, Task("run", scenario))["nadir_hz"] == nadir_hz


@pytest.mark.live
def test_processes_survive_ctrl_c_and_agree_with_a_dask_cluster(gridshed, tmp_path):
    distributed = pytest.importorskip("distributed")
    flags = ["study", "case1", "--deficit", "160", "--duration", "2.4", "--loss", "0.1", "--seeds", "3", "--json"]
    local, results = [*flags, "--jobs", "2", "--out", tmp_path / "local"], tmp_path / "local" / "results.jsonl"
    command = [sys.executable, "-m", "gridshed", *local, "--seeds", "1000"]
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.PIPE, text=True) as process:
        give_up = time.monotonic() + 60
        while time.monotonic() < give_up and not (results.exists() and results.read_text().count('"run"') > 1):
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        # The pipe closes only when the workers have gone too.
        said = process.communicate(timeout=30)[1]
    assert process.returncode == 130
    assert "Interrupted" in said
    assert "Traceback" not in said
    here = json.loads(gridshed(*local, "--jobs", 1).out)
    assert here["runs_resumed"] >= 2

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, local_directory=tmp_path, **loopback) as cluster:
        there = json.loads(gridshed(*flags, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "dask").out)
    assert there["runs_done"] == 6
    assert (there["runs"], there["variants"]) == (here["runs"], here["variants"])


def test_no_scheduler_and_no_dask(gridshed, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        command = ("study", "case1", "--deficit", 100, "--out", tmp_path, "--scheduler", address)
        assert "no Dask scheduler answers" in gridshed(*command).err
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "needs Dask" in gridshed(*command).err
