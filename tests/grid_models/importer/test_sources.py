"""What forms an imported island's grid: an engine by default, or an inverter, or the ramp."""

import pytest

from grid_models.errors import InputError
from grid_models.importer import Choices, import_model
from grid_models.plant import model
from grid_models.plant.engine import Engine
from grid_models.site.site_file import changed, load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate

LOADS = "new circuit.c basekv=0.4 bus1=b\n" + "".join(f"new load.l{n} bus1=b kv=0.4 kw=10\n" for n in range(10))
STORE = "new storage.Süd bus1=b kv=0.4 kva=220 kwrated=200 kwhrated=500 %stored=60\n"
FORMING = STORE + "~ controlmode=gfm\n"


@pytest.fixture
def imported(tmp_path, monkeypatch):
    monkeypatch.setattr(model, "try_model", lambda script, amend=False: model.examine(Engine(), script, amend, int))

    def run(text="", **choices):
        (tmp_path / "m.dss").write_text(LOADS + text, "utf-8")
        notes = import_model(tmp_path / "m.dss", tmp_path / "site.toml", Choices(**choices), replace=True).notes
        return load_site(tmp_path / "site.toml"), " ".join(notes)

    return run


def unaided(site, duration_s):
    return simulate(changed(site, {"protection.strategy": "none"}), Scenario(duration_s=duration_s)).summary


def test_the_added_generator_is_a_diesel_whose_governor_recovers(imported, tmp_path):
    site, _ = imported(deficit_kw=15)
    assert (site.generators[0].engine, site.generators[0].ramp_kw_s) == ("diesel", 0)
    assert 'engine = "diesel"  # default: assumed' in (tmp_path / "site.toml").read_text()
    summary = unaided(site, 9)
    assert 57 < summary["nadir_hz"] < 59.8
    assert summary["final_hz"] == pytest.approx(60, abs=0.1)


@pytest.mark.parametrize(
    ("text", "choices", "expected"),
    [
        ("", {"engine": "hydro", "inertia_s": 3}, ("rotating", "hydro", 0, 3)),
        ("", {"ramp_kw_s": 7}, ("rotating", None, 7, 2)),
        ("new generator.g bus1=b kv=0.4 kw=5 kva=200 h=4", {"grid_former": "g"}, ("rotating", "diesel", 0, 4)),
        (STORE, {"grid_former": "süd", "inertia_s": 3}, ("rotating", None, 11, 3)),
        (STORE, {"grid_former": "süd", "ramp_kw_s": 50}, ("rotating", None, 50, 2)),
        (FORMING, {"engine": "gas-engine"}, ("rotating", "gas-engine", 0, 2)),
        ("new generator.g bus1=b kv=0.4 kw=150", {}, ("rotating", None, 6.5, 2)),
    ],
)
def test_flags_choose_the_grid_formers_response(imported, text, choices, expected):
    former = imported(text, **choices)[0].generators[0]
    assert (former.kind, former.engine, former.ramp_kw_s, former.inertia_s) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "choices", "cause"),
    [
        ("", {"engine": "petrol"}, "give one of diesel, "),
        ("", {"engine": "diesel", "ramp_kw_s": 5}, "give one"),
        ("", {"engine": "inverter", "inertia_s": 5}, "no inertia"),
        ("new generator.g bus1=b kv=0.4 kw=150", {"engine": "diesel"}, "75 kW to absorb"),
        (STORE + "~ kwrated=50", {"grid_former": "süd"}, "can give 50 kW but would have to give 75"),
    ],
)
def test_a_grid_former_that_cannot_be_is_refused(imported, text, choices, cause):
    with pytest.raises(InputError, match=cause):
        imported(text, **choices)


def test_a_stores_energy_and_charge_carry_over(imported):
    site, _ = imported(STORE)
    store = site.generators[1]
    assert (store.kwh, store.grid_forming, site.plant.generators[store.name].soc_percent) == (500, False, 60)
    assert unaided(site, 2.2)["nadir_hz"] < 60


@pytest.mark.parametrize(
    ("text", "choices", "max_kw"),
    [(FORMING, {}, 200), (STORE, {"grid_former": "süd"}, 200), ("", {"engine": "inverter"}, 130)],
)
def test_an_island_with_no_rotating_machine_settles_on_its_droop_line(imported, text, choices, max_kw):
    site, _ = imported(text, **choices)
    (former,) = site.generators
    assert (former.kind, former.grid_forming, former.max_kw) == ("storage", True, max_kw)
    assert unaided(site, 3)["final_hz"] == pytest.approx(60 - 0.01 * 60 * 25 / max_kw, abs=0.005)


def test_a_grid_forming_store_that_is_too_small_gets_a_generator_beside_it(imported):
    site, notes = imported(FORMING + "~ kwrated=40")
    assert [(each.engine, each.grid_forming) for each in site.generators] == [("diesel", False), (None, True)]
    assert "A generator is added, since Storage.süd, of 40 kW" in notes
    assert 59 < unaided(site, 3)["nadir_hz"] < 60
