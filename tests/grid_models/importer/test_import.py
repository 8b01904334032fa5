import json
import os
import re
from pathlib import Path

import networkx as nx
import pytest

from grid_models.errors import InputError
from grid_models.importer import Choices, import_model
from grid_models.plant import Plant
from grid_models.plant.engine import Engine
from grid_models.site.schema import MAX_NEIGHBOURS
from grid_models.site.site_file import changed, load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate

VILLAGE = Path(__file__).with_name("village.dss")
FEEDERS = {
    "ieee13/13Bus/IEEE13Nodeckt.dss": (9, 15, 3466),
    "ieee34/34Bus/ieee34Mod1.dss": (28, 68, 1769),
    "ieee123/123Bus/IEEE123Master.dss": (85, 91, 3490),
    "ieee8500/Master.dss": (100, 1177, 10773.17),
}


def imported(folder, text=None, **choices):
    master = folder / "master.dss"
    master.write_text(text or VILLAGE.read_text("utf-8"), "utf-8")
    notes = import_model(master, folder / "site.toml", Choices(**choices)).notes
    return load_site(folder / "site.toml"), notes


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("village"))[0]


def assert_matches_direct_solve(site, master):
    engine = Engine()
    engine.run(f'redirect "{master}"')
    engine.run("set maxiterations=100 maxcontroliter=100")
    # Or a bus added since the script's last solve starts from whatever the engine's memory held.
    engine.run("init")
    engine.run("solve")
    engine.run("solve tolerance=1e-6 controlmode=off")
    assert engine.dss.Solution.Converged()
    circuit = engine.dss.Circuit
    plant = Plant(site)
    assert plant.circuit.losses_kw == pytest.approx(circuit.Losses()[0] / 1000, rel=1e-4)
    direct_v = dict(zip(map(str.lower, circuit.AllNodeNames()), circuit.AllBusVMag(), strict=True))
    assert plant.circuit.node_voltages_v() == pytest.approx(direct_v, rel=1e-5, abs=0.01)
    assert sum(plant.state.tie_kw.values()) == pytest.approx(site.deficit_kw, abs=0.01)


def run(plant, seconds):
    for _ in range(round(seconds / plant.step_s)):
        plant.step()


@pytest.mark.parametrize("feeder", FEEDERS)
def test_ieee_feeders_import_unmodified(feeder, shared_data, gridshed, tmp_path):
    master = shared_data / "feeders" / feeder
    result = json.loads(gridshed("import", master, "--out", tmp_path / "site.toml", "--json").out)
    assert (result["agents"], result["loads"], result["load_kw"]) == FEEDERS[feeder]
    site = load_site(tmp_path / "site.toml")
    assert (site.nominal_hz, site.mode) == (60, "monitor")
    assert site.deficit_kw == pytest.approx(site.load_kw / 4)
    assert nx.is_connected(nx.Graph(dict(enumerate(site.neighbours))))
    assert sum(load.kw for bus in site.buses for load in bus.loads if load.grade > 1) > 0.6 * site.load_kw
    assert_matches_direct_solve(site, master)


def test_the_plant_solves_the_models_own_circuit(village):
    assert (village.nominal_hz, village.load_kw, len(village.lines)) == (50, 1140.5, 3)
    assert {g.name: g.kind for g in village.generators} == {
        "grid-former": "rotating", "hydro": "rotating", "roof": "inverter", "battery": "storage"
    }  # fmt: skip
    assert all(bus.peer and bus.devices and bus.listen.operator for bus in village.buses)
    assert_matches_direct_solve(village, VILLAGE)


def test_meters_read_near_nominal_on_delta_and_wye_buses(village):
    volts = dict(zip(village.index, Plant(village).state.volts, strict=True))
    assert volts["farm"] == pytest.approx(231, rel=0.03)
    assert volts["süd"] == pytest.approx(6351, rel=0.03)


def test_shedding_and_reclosing_a_models_load(village):
    plant = Plant(village)
    before_kw = plant.state.tie_kw[0]
    for name, close, change_kw in (("dairy", False, -120), ("barn", False, -160), ("dairy", True, -40)):
        plant.switch("farm", name, close)
        plant.step()
        assert plant.state.tie_kw[0] - before_kw == pytest.approx(change_kw, rel=0.03)


def test_every_load_follows_frequency_and_the_store_droops(village):
    plant = Plant(village)
    before = plant.state
    plant.grid_hz = 49
    run(plant, 1.1)
    after = plant.state
    ratios = [new / old for new, old in zip(after.demand_kw, before.demand_kw, strict=True)]
    assert ratios == pytest.approx([0.98] * 6, abs=0.003)
    assert sum(after.source_kw) - sum(before.source_kw) == pytest.approx(40)
    assert before.tie_kw[0] - after.tie_kw[0] == pytest.approx(40 + 0.02 * 1140, rel=0.05)


def test_an_opened_line_leaves_the_models_generator_forming_its_own_island(village):
    plant = Plant(village)
    plant.open_line("school", "süd")
    run(plant, 0.1)
    south = village.index["süd"]
    surplus_kw = 150 - plant.state.demand_kw[plant.circuit.blocks[south]["kühlhaus"].demand]
    assert plant.state.frequency_hz[south] - 50 == pytest.approx(0.095 * surplus_kw / 120, rel=0.03)
    assert plant.state.frequency_hz[0] == 50
    plant.open_line("mill", "farm")
    run(plant, 0.1)
    assert (plant.dead_buses, plant.blackout) == ({village.index["farm"]}, False)


def test_flags_and_a_load_list_replace_the_marked_defaults(tmp_path):
    (tmp_path / "loads.csv").write_text("Load;Priority;Never shed\nLoad.MILL;3;\nKÜHLHAUS;1;ja\n", "utf-8")
    site, _ = imported(tmp_path, loads=tmp_path / "loads.csv", grid_former="hydro", ramp_kw_s=90, agents=2)
    loads = {load.name: load for bus in site.buses for load in bus.loads}
    assert (loads["mill"].grade, loads["kühlhaus"].grade, loads["kühlhaus"].never_shed) == (3, 1, True)
    former = next(g for g in site.generators if g.control == "governor")
    assert (len(site.buses), former.name, former.inertia_s, former.ramp_kw_s) == (2, "hydro", 2.5, 90)
    marked = re.findall(r'name = "(\w+)".*# default grade', (tmp_path / "site.toml").read_text("utf-8"))
    assert sorted(marked) == ["barn", "dairy", "hall", "school"]
    plant = Plant(site)
    plant.disturb()
    run(plant, 0.105)
    assert 50 - plant.frequency_hz == pytest.approx(0.1 * site.deficit_kw / 120, rel=0.05)


def test_a_guessed_code_page_is_noted(tmp_path):
    master = tmp_path / "master.dss"
    master.write_text("new circuit.a basekv=11\nnew load.насос bus1=sourcebus kv=11\n", "cp1251")
    assert "--encoding" in import_model(master, tmp_path / "guessed.toml").notes[0]
    told = import_model(master, tmp_path / "told.toml", Choices(encoding="cp1251"))
    assert "--encoding" not in " ".join(told.notes)
    assert told.site.buses[0].loads[0].name == "насос"


@pytest.mark.parametrize("feeder", list(FEEDERS)[:2])
def test_small_ieee_feeders_ride_through_their_scenario(feeder, shared_data, tmp_path):
    ramp = Choices(ramp_kw_s=FEEDERS[feeder][2] / 15)
    import_model(shared_data / "feeders" / feeder, tmp_path / "site.toml", ramp)
    summary = simulate(load_site(tmp_path / "site.toml"), Scenario(duration_s=6)).summary
    assert 57 <= summary["nadir_hz"] < summary["final_hz"] - 0.2
    assert summary["vital_shed_kw"] == 0 < summary["shed_kw"]


@pytest.mark.live
def test_ieee_13_runs_live(shared_data, gridshed, tmp_path):
    import_model(shared_data / "feeders" / next(iter(FEEDERS)), tmp_path / "site.toml", Choices(ramp_kw_s=225))
    summary = json.loads(gridshed("hil", tmp_path / "site.toml", "--duration", 5.5, "--json").out)
    assert 57 <= summary["nadir_hz"] < summary["final_hz"]
    assert summary["vital_shed_kw"] == 0 < summary["shed_kw"]


def test_a_listed_load_that_the_model_lacks_is_named(tmp_path):
    (tmp_path / "loads.csv").write_text("name,grade\ndiary,1\n")
    with pytest.raises(InputError, match=r"loads.csv, line 2: .*'diary'; did you mean 'dairy'"):
        imported(tmp_path, loads=tmp_path / "loads.csv")


def test_a_model_that_exports_and_has_dead_and_idle_loads(tmp_path):
    extra = """
        Generator.hydro.kw=1100
        New Line.spur bus1=mill bus2=quarry linecode=cable length=1 units=km
        New Load.quarry bus1=quarry kv=11 kw=50
        New Load.idle bus1=mill kv=11 kw=0 kvar=10
        New Generator.planned bus1=mill kv=11 kw=0
        Open Line.spur 1
        Set LoadMult=0.8
    """
    site, notes = imported(tmp_path, VILLAGE.read_text("utf-8") + extra)
    assert site.load_kw == 1140.5
    assert all(word in " ".join(notes) for word in ("quarry", "idle", "planned", "0.8 times"))
    assert_matches_direct_solve(site, tmp_path / "master.dss")


def test_a_busbar_with_more_feeders_than_a_radio_has_neighbours(tmp_path):
    spurs = (f"new line.l{n} bus1=sourcebus bus2=b+{n}\nnew load.l{n} bus1=b+{n} kv=11 kw=10\n" for n in range(70))
    site, _ = imported(tmp_path, "new circuit.star basekv=11\n" + "".join(spurs))
    assert len(site.buses) == 70
    assert max(map(len, site.neighbours)) <= MAX_NEIGHBOURS
    assert nx.is_connected(nx.Graph(dict(enumerate(site.neighbours))))
    assert site.buses[0].nominal_v == pytest.approx(6351, rel=0.01)


def test_an_edited_site_is_not_overwritten_unasked(gridshed, tmp_path):
    out = tmp_path / "site.toml"
    out.write_text("# mine")
    refused = gridshed("import", VILLAGE, "--out", out)
    assert (refused.code, out.read_text(), os.listdir(tmp_path)) == (2, "# mine", ["site.toml"])
    assert "--force" in refused.err
    assert gridshed("import", VILLAGE, "--out", out, "--force").code == 0
    assert load_site(out).name == "village"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("New Line.x bus1=mill bus2=y linecode=missing", "line 30: OpenDSS says: .*missing"),
        ("New Load.x bus1=mill kw=plenty", "line 30: OpenDSS says: Invalid .*plenty"),
        ("New Line.x bus1=mill bus2=y phases=100000", "line 30: the OpenDSS engine crashed"),
        ("Vsource.source.pu=0", "no voltage"),
        ("New Load.x bus1=farm kv=0.4 kw=1e5 vminpu=0 vlowpu=0", "does not converge"),
    ],
)
def test_what_the_engine_rejects_is_reported_with_its_place(line, cause, tmp_path):
    with pytest.raises(InputError, match=f"master.dss.*{cause}"):
        imported(tmp_path, VILLAGE.read_text("utf-8") + line)
    assert os.listdir(tmp_path) == ["master.dss"]


def test_a_sites_model_passes_the_same_guard_when_it_is_loaded(village, tmp_path):
    model = tmp_path / "edited.dss"
    model.write_text(f"{Path(village.plant.model).read_text('utf-8')}export voltages {tmp_path}/out.csv\n", "utf-8")
    site = changed(village, {"plant.model": str(model)})
    assert Plant(site).circuit.losses_kw == pytest.approx(Plant(village).circuit.losses_kw)
    assert os.listdir(tmp_path) == ["edited.dss"]
    model.write_text("new circuit.a\nnew generator.g usermodel=library.so\n")
    with pytest.raises(InputError, match=r"edited.dss, line 2: usermodel loads a program"):
        Plant(site)
