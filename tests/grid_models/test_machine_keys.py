import tomllib

import pytest

from grid_models.errors import InputError
from grid_models.site.site_file import changed, dump_site, load_site

SITE = """
format = 1
name = "one"
[[bus]]
name = "a"
load = [{{ name = "pump", grade = 2, kw = 100, motor = {{ kw = 40, start_factor = 3 }} }}]
[[bus.generator]]
name = "g"
kva = 500
{}
"""


@pytest.fixture
def load(tmp_path):
    def saved(keys):
        (tmp_path / "site.toml").write_text(SITE.format(keys.replace("; ", "\n")))
        return load_site(tmp_path / "site.toml")

    return saved


def test_a_datasheet_is_enough_and_its_guess_stays_known(load):
    site = changed(load('engine = "diesel"; droop_percent = 4; step_percent = 60'), {})
    (g,) = site.generators
    assert (g.kind, g.control, g.droop_pu, g.inertia_guessed) == ("rotating", "governor", 0.04, True)
    assert g.inertia_kw_s_hz(50) == 10
    assert site.buses[0].loads[0].start_kw == 180


def test_a_governor_is_read_in_any_case_and_written_back(load):
    site = load('inertia_s = 3; governor = { Model = "hygov", R = 0.04, r = 0.5, TW = 2, qnl = 0.1 }')
    governor = site.generators[0].governor
    assert (governor.model, governor.R, governor.r, governor.Tw, governor.qNL) == ("HYGOV", 0.04, 0.5, 2, 0.1)
    assert site.generators[0].droop_pu == pytest.approx(0.04 / governor.At)
    assert tomllib.loads(dump_site(site)) == changed(site, {}).document()


def test_a_battery_alone_makes_an_island(load):
    site = load('kind = "storage"; grid_forming = true; kw = 50; kwh = 90; overload = [{ share = 1.2, s = 10 }]')
    (g,) = site.generators
    assert (g.limit_kw, g.peak_kw, g.droop_pu) == (500, 600, 0.01)
    assert changed(site, {"plant.generators.g.soc_percent": 5}).plant.generators["g"].soc_percent == 5


def test_a_site_without_the_keys_does_not_mention_them():
    site = load_site("case1")
    text = site.model_dump_json(include={"buses", "lines", "plant", "scenario"})
    assert not [key for key in ("engine", "motor", "grid_forming", "overload", "wander", "normally") if key in text]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('engine = "diesel"; governor = { model = "IEEEG1" }', "model must be one of DEGOV1, GGOV1"),
        ('engine = "diesel"; governor = { model = "GGOV1", Tactt = 1 }', "governor, Tactt: .*did you mean 'Tact'"),
        ('engine = "diesel"; governor = { model = "GGOV1", Kp = 1, kpgov = 2 }', "Kpgov is given twice"),
        ('engine = "hydro"; governor = { model = "HYGOV", gmax = 0.2, gmin = 0.3 }', "Gmin must be below Gmax"),
        ('governor = { model = "GAST" }', "needs inertia_s or engine"),
        ('engine = "diesel"; control = "fixed"', 'control = "governor"'),
        ('engine = "diesel"; droop_percent = 0.04', "for 4 %"),
        ('engine = "diesel"; under_frequency = [{ hz = 57, s = 1 }]', "below nominal_hz"),
        ('engine = "diesel"; overload = [{ share = 1.1, s = 1 }, { share = 1.2, s = 9 }]', "cannot last longer"),
        ('kind = "storage"', "grid_forming = true"),
        ('kind = "storage"; droop_percent = 1', "droop_percent needs"),
        ('engine = "diesel"; [plant.generators.h]', "no generator 'h'"),
        ('engine = "diesel"; [plant.generators.g]; soc_percent = 4', "needs the generator's kwh"),
        ('engine = "diesel"; [plant.generators.g]; inertia = 4', "did you mean 'inertia_s'"),
        ('engine = "diesel"; [scenario]; event = "motor-start"; load = "fan"', "no load 'fan' with a motor"),
        ('engine = "diesel"; [scenario]; ties = ["a"]', "no bus 'a' with tie"),
    ],
)
def test_a_mistake_is_named(load, keys, cause):
    with pytest.raises(InputError, match=cause):
        load(keys)
