"""All of a model's demand counts or is noted, however the model ends, and a refusal names the line and the cause."""

import json

import pytest

from grid_models.errors import InputError
from grid_models.importer import Choices, import_model
from grid_models.plant import Plant, model
from grid_models.plant.engine import Engine
from grid_models.plant.script import flatten
from grid_models.site.site_file import load_site

HEAD = "Clear\nNew Circuit.c basekv=0.4 bus1=src\nNew Line.l bus1=src bus2=b length=0.05 units=km r1=0.1 x1=0.08\n"
TWO_LOADS = "New Load.a bus1=b kv=0.4 kw=10\nNew Load.b bus1=b kv=0.4 kw=20\n"
MICROGRID = "New Load.a bus1=b kv=0.4 kw=10\nNew Line.sw bus1=b bus2=m switch=yes\nNew Load.b bus1=m kv=0.4 kw=50\n"
STORE = "New Storage.s bus1=m conn=delta kv=0.4 kva=400 kwrated=400 kwhrated=2000 %stored=90\n"
FORMING = "Edit Storage.s state=discharging controlmode=GFM\n"


@pytest.fixture(autouse=True)
def trial_in_this_process(monkeypatch):
    """These models cannot crash the engine, and a child for each would take most of the time."""
    monkeypatch.setattr(model, "try_model", lambda script, amend=False: model.examine(Engine(), script, amend, int))


def written(folder, text):
    """The model's own lines start at line 4."""
    (folder / "m.dss").write_text(f"{HEAD}{text}\nSet voltagebases=[0.4]\nCalcv\nSolve\n")
    return folder / "m.dss"


def imported(folder, text, **choices):
    notes = import_model(written(folder, text), folder / "site.toml", Choices(**choices)).notes
    return load_site(folder / "site.toml"), "\n".join(notes)


def direct_kw(master, source="Vsource.source"):
    engine = Engine()
    engine.run(f'redirect "{master}"')
    engine.run("solve tolerance=1e-8 maxiterations=100")
    engine.select(source)
    return -engine.dss.CktElement.TotalPowers()[0]


def supplied_kw(plant):
    return sum(plant.state.tie_kw.values()) + plant.state.source_kw[0]


@pytest.mark.parametrize(
    ("text", "load_kw"),
    [
        (
            "New Loadshape.s npts=3 interval=1 mult=[1 3 2] useactual=yes\nBatchEdit Loadshape..* useactual=no\n"
            "New Load.a bus1=b kv=0.4 kw=5 yearly=s\nNew Load.b bus1=b kv=0.4 kw=20 yearly=s",
            25,
        ),
        ("New Load.a bus1=b kv=0.4 kw=50 \0\r\nNew Load.b bus1=b kv=0.4 kw=20 ! pump\0\r", 70),
        ("Set allowduplicates=yes\nNew Load.a bus1=b kv=0.4 kw=5\nNew Load.a bus1=b kv=0.4\n~ kw=7\nLoad.a.kw=1", 8),
    ],
)
def test_the_command_counts_the_load_that_opendss_gives(text, load_kw, gridshed, tmp_path):
    result = json.loads(gridshed("import", written(tmp_path, text), "--out", tmp_path / "s.toml", "--json").out)
    assert (result["loads"], result["load_kw"]) == (2, load_kw)


def test_an_induction_motor_is_a_load_with_a_breaker(tmp_path):
    machines = "New IndMach012.a bus1=b kv=0.4 kw=120 kva=150 H=6\nNew IndMach012.wind bus1=b kv=0.4 kw=-30 kva=40 H=3"
    site, notes = imported(tmp_path, TWO_LOADS + machines)
    motor, wind = site.buses[0].loads[-1], site.generators[-1]
    assert (site.load_kw, motor.name, motor.motor_kw) == (150, "a_motor", 120)
    assert (wind.name, wind.kw, wind.kva, wind.inertia_s) == ("wind", pytest.approx(30, abs=0.01), 40, 3)
    assert "IndMach012.a, IndMach012.wind" in notes
    plant = Plant(site)
    before_kw = supplied_kw(plant)
    assert before_kw == pytest.approx(direct_kw(tmp_path / "m.dss"), rel=1e-3)
    plant.switch("b", "a_motor", False)
    plant.step()
    assert before_kw - supplied_kw(plant) == pytest.approx(120, rel=0.01)


@pytest.mark.parametrize(
    ("where", "load_kw", "note"),
    [("bus1=b.1 phases=1 conn=wye kv=0.23", 35, "rated kW"), ("bus1=far", 30, "no closed")],
)
def test_a_motor_that_the_engine_cannot_solve_takes_its_rating(where, load_kw, note, tmp_path):
    site, notes = imported(tmp_path, f"{TWO_LOADS}New IndMach012.m kv=0.4 kw=5 kva=7 {where}")
    assert site.load_kw == load_kw
    assert note in notes


def test_a_delta_load_on_a_mistyped_bus_does_not_stop_the_import(tmp_path):
    site, notes = imported(tmp_path, TWO_LOADS + "New Load.typo bus1=bb conn=delta kv=0.4 kw=5")
    assert (site.load_kw, supplied_kw(Plant(site))) == (30, pytest.approx(30, rel=0.01))
    assert "no closed path" in notes
    assert "typo" in notes


def test_the_added_generator_also_carries_a_charging_store(tmp_path):
    site, _ = imported(tmp_path, MICROGRID + STORE + "~ state=charging")
    assert Plant(site).state.source_kw[0] == pytest.approx(460 - 15, rel=0.03)


def test_demand_without_a_breaker_is_noted_with_its_power(tmp_path):
    others = """\
New Reactor.heater bus1=b r=16 x=0.001
New Isource.pv bus1=b amps=10
New Load.roof bus1=b kv=0.4 kw=-4
New Load.off bus1=b kv=0.4 kw=6
Open Load.off 1
New Load.wrong bus1=b kv=0.8 kw=8
New Load.a kw=11
New Generator.pump bus1=b kv=0.4 kw=-5 pf=1
New Generator.standby bus1=b kv=0.4 kw=5
Open Generator.standby 1
New Line.one phases=1 bus1=b.1 bus2=spur.1 length=0.01
New Load.lost phases=1 bus1=spur.2 kv=0.23 kw=3"""
    site, notes = imported(tmp_path, TWO_LOADS + others)
    assert [load.name for load in site.buses[0].loads] == ["a", "b", "wrong"]
    assert site.generators[-1].kw == pytest.approx(-5, abs=0.01)
    for words in (
        "draw 9.9", "Reactor.heater", "give 6.9", "Isource.pv", "give power get no breaker (1, rated -4 kW): roof",
        "their phases get no breaker (1, rated 3 kW): lost", "wrong (1.99",
        "do not count (2): Load.off, Generator.standby", "line 12: this load is defined already",
    ):  # fmt: skip
        assert words in notes


@pytest.mark.parametrize(
    ("ending", "closed"),
    [
        (STORE + "Solve\nOpen Line.sw terminal=1\n" + FORMING, "line 9: the model ends islanded, so Line.sw"),
        (STORE + "Disable Line.sw\n" + FORMING, "Line.sw"),
        (STORE + "New SwtControl.c Line.sw 2 action=open delay=0\n" + FORMING, "Line.sw"),
        (STORE + "Open Vsource.source 1\n" + FORMING, "Vsource.source"),
        (STORE + "Vsource.source.enabled=no\n" + FORMING, "Vsource.source"),
        ("New Generator.g bus1=m kv=0.4 kw=50\nOpen Line.l 2\nOpen Line.sw 1", "Line.l"),
        ("New Line.n bus1=src bus2=m switch=y\nOpen Line.n\nOpen Line.sw\nNew Vsource.g bus1=m basekv=0.4", "Line.sw"),
    ],
)
def test_a_model_that_ends_islanded_is_put_back_on_the_grid(ending, closed, tmp_path):
    site, notes = imported(tmp_path, MICROGRID + ending, deficit_kw=5)
    assert f"{closed} is closed again" in notes
    assert "Line.n is closed" not in notes
    plant = Plant(site)
    assert (site.load_kw, sum(plant.state.demand_kw)) == (60, pytest.approx(60, rel=1e-3))
    assert sum(plant.state.tie_kw.values()) == pytest.approx(5, abs=0.01)


def test_another_source_is_the_tie_where_the_circuits_own_is_unused(tmp_path):
    text = (
        TWO_LOADS
        + "Vsource.source.bus1=nowhere enabled=no\nNew Vsource.grid bus1=src basekv=0.4 pu=1.02 mvasc3=5 mvasc1=5"
    )
    site, notes = imported(tmp_path, text)
    assert "Vsource.grid is the tie" in notes
    assert supplied_kw(Plant(site)) == pytest.approx(direct_kw(tmp_path / "m.dss", "Vsource.grid"), rel=1e-5)


@pytest.mark.parametrize(
    "device",
    [
        "New XYCurve.loss npts=3 xarray=[0.9 1 1.1] yarray=[1.01 1.008 1.01]\nNew UPFC.u phases=1 bus1=b.1 bus2=m.1 "
        "refkv=0.235 mode=1 losscurve=loss tol1=0.001 xs=0.02\nNew UPFCControl.c",
        "New Vsource.u phases=1 bus1=m.1 bus2=b.1 basekv=0.005 r1=0.001 x1=0.001 r0=0.001 x0=0.001",
        "New Reactor.u phases=1 bus1=b.1 bus2=m.1 r=0.01 x=0.01",
        "New Capacitor.u phases=1 bus1=b.1 bus2=m.1 cuf=50000",
    ],
)
def test_loads_behind_a_series_device_count_and_stay_supplied(device, tmp_path):
    site, _ = imported(tmp_path, f"{TWO_LOADS}{device}\nNew Load.c phases=1 bus1=m.1 kv=0.23 kw=8", ramp_kw_s=5)
    assert (site.load_kw, len(site.lines)) == (38, 1)
    plant = Plant(site)
    assert supplied_kw(plant) == pytest.approx(direct_kw(tmp_path / "m.dss"), rel=1e-3)
    plant.disturb()
    plant.step()
    assert sum(plant.state.demand_kw) == pytest.approx(38, rel=0.01)


@pytest.mark.parametrize(
    ("sizes_kw", "deficit_kw", "warning"),
    [
        (
            [10, 20, 120],
            37.5,
            "too coarse for the scenario's deficit of 37.5 kW: covering it with whole loads takes 150",
        ),
        ([10] * 10, 80, "vital ones may be shed"),
        ([10] * 10, 101, "100 kW, cannot cover"),
        ([10] * 10, 25, None),
    ],
)
def test_loads_that_suit_the_scenario_badly_are_warned_of(sizes_kw, deficit_kw, warning, tmp_path):
    text = "".join(f"New Load.l{n} bus1=b kv=0.4 kw={kw}\n" for n, kw in enumerate(sizes_kw))
    _, notes = imported(tmp_path, text, deficit_kw=deficit_kw, engine="inverter")
    assert warning in notes if warning else not notes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("New PVSystem.pv bus1=b kv=0.4 kva=20 pmpp=20 pf=95", "line 6: PVSystem.pv has pf=95; .* such as 0.95"),
        ("New Load.g bus1=b kv=0.4\n~ pf=0\n~ model=2", "line 7: Load.g has pf=0"),
        ("BatchEdit Load..* pf=-90", "line 6: Load.a has pf=-90"),
        ("New Generator.g bus1=b kv=0.4 kw=1 h=500", "line 6: .*inertia_s"),
        ("Load.b.kv=0", "line 6: Load.b has kv=0"),
        ("New Line.x bus1=b bus2=c length=0", 'line 6: OpenDSS says: .*Line "x"'),
        ("New Transformer.t buses=[b c] kvs=[0.4 0.4] kvas=[0 0]", "line 6: .*Transformer.t"),
        ("Load.a.kw=1e5 vminpu=0 vlowpu=0", "line 6: the power flow does not converge with Load.a, and does without"),
        ("New Vsource.v bus1=far basekv=0.4\nNew Load.far bus1=far kv=0.4", "line 7: Load.far is live but has no path"),
        ("Line.l.bus2=bb", "line 4: .*2 of its loads have no closed path to the source"),
    ],
)
def test_a_refusal_names_the_line_and_the_cause(text, cause, tmp_path):
    with pytest.raises(InputError, match=f"m.dss, {cause}"):
        imported(tmp_path, TWO_LOADS + text)


def test_a_bus_added_after_a_solve_does_not_start_from_what_memory_held(tmp_path):
    master = written(tmp_path, TWO_LOADS)
    master.write_text(master.read_text() + "New Line.x bus1=b bus2=new\nNew Load.x bus1=new kv=0.4\nOpen Line.x 1")
    script, engine = flatten(master), Engine()

    def spoil(number):
        if number == len(script.commands):
            engine.dss.Solution.BuildYMatrix(2, True)
            engine.watch([])
            engine.node_voltages()[engine.node_numbers()["new.1"]] = 1e230

    assert model.examine(engine, script, False, spoil).losses_kw == pytest.approx(0.036, abs=0.002)
