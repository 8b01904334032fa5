import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gridshed as api

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/development.md").read_text()


def test_the_manuals_example_passes_and_the_manual_names_the_whole_interface():
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", PAGE)[1], names)
    (example,) = (value for name, value in names.items() if name.startswith("test_"))
    example()
    assert [name for name in api.__all__ if not (getattr(api, name) and f"`{name}" in PAGE)] == []


def test_it_gives_the_run_that_the_command_gives(gridshed, tmp_path):
    flags = ["--deficit", 150, "--loss", 0.1, "--seed", 2, "--duration", 2.6, "--fault", "kill=4@1"]
    printed = json.loads(gridshed("simulate", "case1", *flags, "--json").out)
    run = api.simulate("case1", deficit_kw=150, loss=0.1, seed=2, duration_s=2.6, faults="kill=4@1", out=str(tmp_path))
    assert run.summary == printed
    assert min(run.trace["frequency_hz"]) == pytest.approx(printed["nadir_hz"], abs=0.02)
    assert len(run.records) == len(json.loads(gridshed("events", tmp_path, "--json").out)["events"])


def test_bad_input_raises_its_error():
    with pytest.raises(api.InputError, match="margin_hz"):
        api.load_site("case1", {"protection.margin": 1})


def test_importing_the_package_loads_nothing_else():
    script = "import sys, gridshed; print([m for m in sys.modules if m.startswith(('grid', 'hil', 'pydantic'))])"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "['gridshed']\n"
