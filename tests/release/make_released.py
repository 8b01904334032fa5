"""Makes ``be47901/`` with the released code itself, taken from git: ``python -m tests.release.make_released``.

Run it only to pin more of that release. If a test of these files fails, it is today's code that is wrong.
"""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

RELEASE = "be47901"
HERE = Path(__file__).resolve().parent
STORED = HERE / RELEASE
# Case 1 with few, large loads and slow polls, which keeps the journals small.
LOADS = [
    {"name": "vital", "grade": 1, "kw": 50},
    {"name": "normal", "grade": 2, "kw": 10, "count": 2},
    {"name": "flexible", "grade": 3, "kw": 8, "count": 3},
]
CHANGES = {"name": "released", "timing.poll_ms": 40, "radio.slot_ms": 10, "journal.before_s": 1}


def unpack_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parents[1], capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def compact(journal):
    """One file with no free pages. The rows stay as they were written."""
    with closing(sqlite3.connect(journal)) as db:
        db.executescript("PRAGMA journal_mode = DELETE; PRAGMA page_size = 1024; VACUUM")


def main():
    with tempfile.TemporaryDirectory() as tree:
        unpack_release(tree)
        environment = os.environ | {"PYTHONPATH": tree}
        subprocess.run([sys.executable, HERE / "make_released.py", "inside"], cwd=tree, env=environment, check=True)


def inside_the_release(scratch):
    """The imports are the release's own."""
    import surface
    from controller.daemon.state import MemoryStore
    from grid_models.site_file import changed, dump_site, load_site

    from controller.journal.reader import read_timeline
    from controller.messages import Memory
    from controller.services.past_reader import read_frames

    def gridshed(*arguments):
        code, out = surface.run("console", *arguments, "--json")
        assert code == 0, arguments
        return json.loads(out)

    stored = scratch / "stored"
    (stored / "state").mkdir(parents=True)
    site, run = stored / "site.toml", stored / "run"
    site.write_text(dump_site(changed(load_site("case1"), CHANGES | {f"bus.{n}.load": LOADS for n in range(6)})))
    gridshed("key", "make", stored / "site.key")
    key = gridshed("key", "add", stored / "site.key")
    memory = MemoryStore(stored / "state", "3")
    memory.remember(Memory({"flexible-1": "predictive"}, {"flexible-2": 3}, ["normal-1"], "monitor", "armed"))
    memory.close()
    scenario = ["--deficit", "160", "--loss", "0.2", "--seed", "1", "--duration", "3.6", "--fault", "cut=5-6@2.6"]
    gridshed("simulate", site, *scenario, "--out", run)
    for journal in run.glob("buses/*/journal.sqlite"):
        compact(journal)
    study = gridshed("study", site, *surface.STUDY, "--out", scratch / "study")
    (stored / "study").mkdir()
    shutil.copy(scratch / "study/results.jsonl", stored / "study")

    start_ms = read_timeline(run, [])[0].utc_ms
    names, modbus = surface.listeners("console", stored, scratch / "listeners")
    documents = {
        "surface": {
            "commands": surface.commands("console"),
            "json": surface.json_keys("console", stored, scratch / "keys"),
            "listeners": names,
            "modbus": modbus,
            "plugin_api": surface.plugin_names(),
        },
        "as_read": {
            "site": load_site(site).document(),
            "key_ids": key["key_ids"],
            "events": gridshed("events", run)["events"],
            "event_list": gridshed("events", run, "--list")["events"],
            "commands": gridshed("replay", run)["commands"],
            "study_runs": study["runs"],
            "page": {bus: read_frames(run / "buses" / bus, start_ms, start_ms + 3600)["frames"] for bus in "125"},
        },
    }
    for name, document in documents.items():
        (stored / f"{name}.json").write_text(_by_line(document) + "\n")
    shutil.rmtree(STORED, ignore_errors=True)
    shutil.copytree(stored, STORED)


def _by_line(value, depth=0):
    """JSON with a line for each entry of the first two levels."""
    if depth == 2 or not isinstance(value, dict):
        return json.dumps(value)
    indent = "\n" + " " * (depth + 1)
    return "{" + ",".join(f"{indent}{json.dumps(k)}: {_by_line(v, depth + 1)}" for k, v in value.items()) + "}"


if __name__ == "__main__":
    if sys.argv[1:] == ["inside"]:
        with tempfile.TemporaryDirectory() as folder:
            inside_the_release(Path(folder))
    else:
        main()
