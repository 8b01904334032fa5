import json

import numpy as np
import pytest

from grid_models.plant.load_bank import COLUMNS, step_test
from grid_models.site.site_file import load_site, site_path


def save(path, site, name, sign=1):
    rows = np.array(step_test(load_site(site), name, (0.3, 0.6), hold_s=6, sample_s=0.05)) * (1, 1, sign)
    np.savetxt(path, rows, "%.4f", ",", header=",".join(COLUMNS), comments="")
    return path


def test_a_step_test_gives_a_site_and_a_plot(gridshed, tmp_path):
    site, test = tmp_path / "site.toml", save(tmp_path / "test.csv", "campus", "chp", -1)
    site.write_text(site_path("campus").read_text())
    done = gridshed("fit", site, test, "--generator", "chp", "--negate-power", "--out", site, "--json")
    result = json.loads(done.out)
    assert result["rms_hz"] < 0.02
    assert result["largest_step_kw"] == pytest.approx(375, rel=0.01)
    assert load_site(site).generators[1].response.model_dump(exclude_unset=True) == result["response"]
    assert (tmp_path / "site-chp.png").read_bytes().startswith(b"\x89PNG")


def test_a_journal_teaches_one_set_of_two(gridshed, tmp_path):
    gridshed("simulate", "campus", "--deficit", 900, "--strategy", "none", "--duration", 9, "--out", tmp_path)
    result = json.loads(gridshed("fit", "campus", tmp_path / "buses/science", "--generator", "chp", "--json").out)
    assert result["inertia_s"] == pytest.approx(1.5, rel=0.2)
    assert 250 < result["largest_step_kw"] < 450
    elsewhere = gridshed("fit", "campus", tmp_path / "buses/science", "--generator", "diesel")
    assert elsewhere.code == 2
    assert "lacks the journal of bus 'energy'" in elsewhere.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--negate-power", "--out", "new.toml"), "test.csv: nothing is learnt of 'battery', because"),
        (("--generator", "nobody"), "those that can be learnt are: battery"),
        (("--out", "test.csv"), "is not site 'village'; --force"),
        (("--out", "new.toml", "--plot", "test.csv/fit.png"), "cannot be written"),
        (("--plot", "fit.bmp"), "ends in .png"),
        (("--event", 1), "--event is for a run"),
    ],
)
def test_a_refusal_writes_nothing(gridshed, tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    before = save(tmp_path / "test.csv", "village", "battery").read_bytes()
    done = gridshed("fit", "village", "test.csv", *flags)
    assert (done.code, done.out) == (2, "")
    assert cause in done.err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
