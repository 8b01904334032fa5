import json
import re
import stat

import pytest

from controller.daemon.config import Launch
from controller.devices.bus_devices import check_devices
from grid_models.site.site_file import load_site

LOADS = """\
Name,Bus,Grade,kW,Count,Never shed
Wards,Clinic,1,60.5,,yes
"Kitchen, ""old"" \\ {{ 1 }} # =1+1",Küche,2,30,,
Irrigation,Pump house,3,10,4,
"""


def run_json(gridshed, *arguments):
    result = gridshed(*arguments, "--json")
    assert result.code == 0, result.out + result.err
    return json.loads(result.out)


def assert_holds(gridshed, site):
    run_json(gridshed, "check", site, "--validate-only")
    summary = run_json(gridshed, "simulate", site, "--duration", 6)
    assert summary["nadir_hz"] > load_site(site).protection.unsafe_hz
    assert summary["shed_kw"] > summary["shed_by_grade_kw"][0] == 0


@pytest.mark.parametrize("hz", [50, 60])
def test_the_starter_is_monitor_only_has_a_key_and_holds_in_simulation(gridshed, tmp_path, hz):
    made = run_json(gridshed, "init", tmp_path / "village", "--hz", hz)
    config = Launch(made["site"], "clinic").load()
    assert (config.site.name, config.site.mode, config.site.nominal_hz) == ("village", "monitor", hz)
    assert config.key_file == tmp_path / "village/site.key"
    assert stat.S_IMODE(config.key_file.stat().st_mode) == 0o600
    assert_holds(gridshed, made["site"])


def test_the_commented_examples_are_valid(gridshed, tmp_path):
    gridshed("init", tmp_path)
    site = tmp_path / "site.toml"
    text = re.sub(r"\[\[bus.device]].*\naddress = .*\n", "", site.read_text(), count=1)
    site.write_text(re.sub(r"(?m)^# (?=\[\[|]|    \{|\w+ = )", "", text))
    uncommented = load_site(site)
    check_devices(uncommented)
    assert [device.name for device in uncommented.buses[0].devices] == ["meter", "switchboard"]
    assert uncommented.radio.multicast
    assert uncommented.radio.links


def test_loads_come_from_a_list_and_their_names_stay_text(gridshed, tmp_path):
    (tmp_path / "loads.csv").write_text(LOADS)
    made = run_json(gridshed, "init", tmp_path / "farm.toml", "--loads", tmp_path / "loads.csv")
    site = load_site(made["site"])
    assert (made["loads"], made["load_kw"], made["key_file"]) == (6, 130.5, str(tmp_path / "farm.key"))
    assert list(site.index) == ["Clinic", "Küche", "Pump-house"]
    assert site.buses[0].loads[0].never_shed
    assert site.buses[1].loads[0].name == 'Kitchen, "old" \\ {{ 1 }} # =1+1'
    assert_holds(gridshed, made["site"])


def test_a_list_from_a_german_spreadsheet_gives_the_same_site(gridshed, tmp_path):
    (tmp_path / "a.csv").write_text("name,bus,grade,kw\nKühlung,Süd,2,1250.5\nLicht,Nord,1,3\n")
    saved = "Lastliste;;;\r\n;;;\r\nName;Bus;Priority;Power (kW)\r\nKühlung;Süd;2;1.250,5\r\nLicht;Nord;1;3\r\n;;;\r\n"
    (tmp_path / "b.csv").write_bytes(saved.encode("cp1252"))
    run_json(gridshed, "init", tmp_path / "a", "--name", "x", "--loads", tmp_path / "a.csv")
    run_json(gridshed, "init", tmp_path / "b", "--name", "x", "--loads", tmp_path / "b.csv", "--encoding", "cp1252")
    assert (tmp_path / "a/site.toml").read_text() == (tmp_path / "b/site.toml").read_text()


@pytest.mark.parametrize(("buses", "kw"), [(1, 0.5), (9, 900)])
def test_small_and_large_lists_hold(gridshed, tmp_path, buses, kw):
    rows = [f"load {n},{bus},{1 + n % 3},{kw}" for bus in range(buses) for n in range(6)]
    (tmp_path / "loads.csv").write_text("\n".join(["name,bus,grade,kw", *rows]))
    assert_holds(gridshed, run_json(gridshed, "init", tmp_path, "--loads", tmp_path / "loads.csv")["site"])


@pytest.mark.parametrize("name", ["site.toml", "site.key"])
def test_nothing_is_overwritten(gridshed, tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = gridshed("init", tmp_path)
    assert (result.code, f"{name}: already exists" in result.err) == (2, True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,Pump house,1,5\nb,pump-house,2,5", "line 3: bus 'pump-house' is too like 'Pump house'"),
        ("a,clinic,1,5\nb,ｃｌｉｎｉｃ,2,5", "is too like 'clinic'"),
        ("a,???,1,5", "line 2: the bus name '???' needs a letter"),
        ("a,1,1,many", "line 2"),
        ("a,1,1,400000\nb,1,2,400000", "loads.csv"),
        (f"{'a' * 121},1,1,5", "1 to 120 printable characters"),
    ],
)
def test_a_bad_list_is_named_and_leaves_nothing(gridshed, tmp_path, rows, cause):
    (tmp_path / "loads.csv").write_text(f"name,bus,grade,kw\n{rows}\n")
    result = gridshed("init", tmp_path / "new", "--loads", tmp_path / "loads.csv")
    assert (result.code, (tmp_path / "new").exists()) == (2, False)
    assert cause in result.err
