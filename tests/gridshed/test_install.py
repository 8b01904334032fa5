import json
import os
import shutil
import stat
import subprocess
from pathlib import Path

import pytest

from comms.keys import KeyRing
from controller.daemon.key_file import read_keys, write_keys
from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from gridshed.commands.install import _require_possible
from gridshed.install import units
from gridshed.install.planning import Pc, plan_install
from gridshed.install.reach import hidden_from_units
from gridshed.install.steps import Run

SHIPPED = Path(__file__).parents[2] / "systemd"
needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.fixture
def install(gridshed, root):
    return lambda *arguments: gridshed("install", *arguments, "--root", root)


@pytest.fixture
def site(gridshed, tmp_path):
    assert gridshed("init", tmp_path / "village").code == 0
    return tmp_path / "village/site.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def contents(root):
    return {path: path.is_symlink() or path.read_bytes() for path in root.rglob("*") if not path.is_dir()}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def analyze(*arguments):
    return subprocess.run(["systemd-analyze", *map(str, arguments)], capture_output=True, text=True)


def verify(*paths):
    return analyze("verify", "--recursive-errors=no", *paths)


@needs_systemd
def test_the_shipped_units_verify(tmp_path):
    done = verify(*(SHIPPED / name for name in units.UNITS))
    assert done.returncode == 0, done.stderr
    misspelt = tmp_path / units.BUS_TEMPLATE
    misspelt.write_text(units.shipped(units.BUS_TEMPLATE).replace("WatchdogSec", "WatchdogSecs"))
    assert verify(misspelt).returncode != 0


@needs_systemd
@pytest.mark.parametrize("name", [units.BUS_TEMPLATE, units.CONSOLE, units.PLANT])
def test_exposure_is_at_most_2_5(name):
    done = analyze("security", "--offline=true", "--threshold=25", SHIPPED / name)
    assert done.returncode == 0, done.stdout + done.stderr


@needs_systemd
def test_the_daemon_may_open_serial_ports_at_no_cost_in_exposure():
    lines = units.shipped(units.BUS_TEMPLATE).splitlines()
    assert {"DevicePolicy=closed", "DeviceAllow=char-ttyUSB rw", "DeviceAllow=char-ttyS rw"} <= set(lines)
    assert "PrivateDevices=yes" not in lines
    assert "m gridshed dialout" in units.shipped("gridshed.sysusers")
    assert analyze("security", "--offline=true", "--threshold=16", SHIPPED / units.BUS_TEMPLATE).returncode == 0


def test_a_site_is_installed_as_written_whatever_the_umask(install, root, site):
    site.with_name("operators.toml").write_text("format = 1\n")
    before = os.umask(0o077)
    try:
        result = install(site, "--bus", "clinic", "--console", "--json")
    finally:
        os.umask(before)
    assert json.loads(result.out)["enabled"] == ["gridshed-console.service", "gridshed@clinic.service"]
    config = root / "etc/gridshed"
    assert (config / "site.toml").read_bytes() == site.read_bytes()
    assert read_keys(config / "site.key") == read_keys(site.with_suffix(".key"))
    assert {p.name: mode(p) for p in config.iterdir()} == {
        "site.toml": 0o644,
        "site.key": 0o600,
        "operators.toml": 0o640,
    }
    assert mode(config) == 0o755
    links = [path for path in root.rglob("*") if path.is_symlink()]
    assert len(links) == 4
    assert all(Pc(root).at(link.readlink()).is_file() for link in links)


def test_a_dry_run_lists_the_same_steps_and_changes_nothing(install, root, site):
    planned = json.loads(install(site, "--all-buses", "--dry-run", "--json").out)["steps"]
    assert not root.exists()
    assert json.loads(install(site, "--all-buses", "--json").out)["steps"] == planned
    before = contents(root)
    assert "would delete" in install("--remove", "--dry-run").out
    assert contents(root) == before


def test_installing_again_adds_and_changes_only_what_differs(install, root, site):
    install(site, "--bus", "clinic")
    assert install(site).out == "Nothing was changed.\n"
    install("--bus", "pumps")
    assert Pc(root).enabled() == ["gridshed@clinic.service", "gridshed@pumps.service"]
    old = site.read_bytes()
    edit(site, 'mode = "monitor"', 'mode = "armed"')
    assert len(json.loads(install(site, "--json").out)["steps"]) == 1
    assert load_site(root / "etc/gridshed/site.toml").mode == "armed"
    assert (root / "etc/gridshed/site.toml.previous").read_bytes() == old


def test_an_upgrade_points_every_service_at_the_new_release(install, root, site):
    install(site, "--bus", "clinic")
    steps = json.loads(install("--program", "/opt/gridshed-9/bin/gridshed", "--json").out)["steps"]
    assert sorted(Path(step).name for step in steps) == sorted([units.BUS_TEMPLATE, units.CONSOLE, units.PLANT])
    assert '"PATH=/opt/gridshed-9/bin:' in (root / "etc/systemd/system" / units.BUS_TEMPLATE).read_text()


def test_a_rotated_key_is_not_undone_by_an_old_copy(install, gridshed, root, site):
    install(site, "--bus", "clinic")
    installed = root / "etc/gridshed/site.key"
    gridshed("key", "add", installed)
    rotated = read_keys(installed)
    refused = install(site)
    assert (refused.code, "--key-file" in refused.err, read_keys(installed)) == (2, True, rotated)
    assert install(site, "--key-file", site.with_suffix(".key")).code == 0
    assert read_keys(installed) == read_keys(site.with_suffix(".key"))
    assert (read_keys(installed.with_name("site.key.previous")), mode(installed.with_name("site.key.previous"))) == (
        rotated,
        0o600,
    )


def test_only_a_site_on_one_machine_is_given_a_new_key(install, root, site, tmp_path):
    edit(site, 'key_file = "site.key"', "")
    edit(site, "127.0.0.1:5121", "192.0.2.1:5121")
    assert "needs a site key" in install(site, "--bus", "clinic").err
    write_keys(tmp_path / "other.key", KeyRing.make())
    assert install(site, "--bus", "clinic", "--key-file", tmp_path / "other.key").code == 0
    shutil.rmtree(root)
    assert install("case1", "--all-buses").code == 0
    assert read_keys(root / "etc/gridshed/site.key")


def test_other_buses_files_stay_behind(install, root, site):
    edit(site, '8123, token_file = "operators.toml"', '8123, token_file = "pumps/only.toml"')
    (site.parent / "pumps").mkdir()
    (site.parent / "pumps/only.toml").write_text("format = 1\n")
    assert "operators.toml to copy" in install(site, "--bus", "clinic").err
    assert not (root / "etc/gridshed/pumps").exists()
    install(site, "--bus", "pumps")
    assert Path(load_site(root / "etc/gridshed/site.toml").bus("pumps").listen.token_file).is_file()


def test_removal_keeps_journals_site_key_and_the_users_own_drop_ins(install, root, site):
    edit(site, '"pumps"', '"Küche"')
    install(site, "--all-buses", "--console")
    kept = [root / "var/lib/gridshed/clinic/journal.sqlite", root / "etc/systemd/system/gridshed@.service.d/mine.conf"]
    for path in kept:
        path.parent.mkdir(parents=True)
        path.write_text("mine")
    install("--remove", "--bus", "clinic", "--console")
    assert Pc(root).enabled() == [units.bus_unit("Küche"), "gridshed@powerhouse.service"]
    assert "not installed here" in install("--remove", "--bus", "clinic").err
    assert install("--remove").code == 0
    assert set(contents(root)) == {*kept, root / "etc/gridshed/site.toml", root / "etc/gridshed/site.key"}
    assert install("--remove").out == "Nothing was changed.\n"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("trigger_hz", "triger_hz", "did you mean 'trigger_hz'"),
        ('"clinic"', '"hospital"', "this PC runs gridshed@clinic.service"),
        ('peer = "127.0.0.1:5121"', "", "needs peer"),
        ('address = "127.0.0.1:5021"', 'address = "127.0.0.1:5021"\nprofile = "sdm630"', "no device has a point"),
        ('address = "127.0.0.1:5021"', 'address = "127.0.0.1:5021"\ntls = { ca_file = "ca.pem" }', "ca.pem"),
        ('"predictive"', '"no-such-plug-in"', "no-such-plug-in"),
        ('"operators.toml"', '"../operators.toml"', "cannot be copied"),
        ('"operators.toml"', '"./site.key"', "cannot be copied"),
        ('"operators.toml"', '"/home/operators.toml"', "the units cannot see"),
    ],
)
def test_a_site_that_would_not_run_leaves_the_installed_one(install, root, site, old, new, cause):
    install(site, "--bus", "clinic")
    before = contents(root)
    edit(site, old, new)
    result = install(site)
    assert (result.code, contents(root)) == (2, before)
    assert cause in result.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "no site is installed"),
        (["case1"], "say what this PC runs"),
        (["case1", "--bus", "../9"], "has no bus"),
        (["case1", "--bus", "1", "--all-buses"], "not both"),
        (["case1", "--bus", "1", "--program", "/bin/sh"], "the `gridshed` command"),
        (["case1", "--bus", "1", "--program", "/opt/a\nUser=root/gridshed"], "control character"),
        (["case1", "--bus", "1", "--program", "/opt/a:b/gridshed"], "':'"),
    ],
)
def test_bad_arguments_are_named(install, root, arguments, cause):
    result = install(*arguments)
    assert (result.code, root.exists()) == (2, False)
    assert cause in result.err


def test_a_root_that_is_a_file_is_named(install, root):
    root.write_text("")
    result = install("case1", "--bus", "1")
    assert (result.code, str(root) in result.err) == (2, True)


def test_a_program_that_the_units_could_not_run_is_refused(root):
    assert hidden_from_units(Path("/home/me/.venv/bin/gridshed"))
    assert not hidden_from_units(Path("/opt/gridshed/bin/gridshed"))
    plan = plan_install(Pc(root), "case1", ["1"], program=root / "gridshed")
    assert not any(isinstance(step, Run) for step in plan.steps)
    with pytest.raises(InputError, match="no such file"):
        _require_possible(plan)


@needs_systemd
@pytest.mark.parametrize("bus", ["pump-house.2", "Küche", "変" * 64], ids=["plain", "escaped", "long"])
def test_odd_names_and_paths_stay_text_as_systemd_reads_them(install, root, site, bus, monkeypatch):
    folder = '/opt/a "b" 100%i $HOME \\n it\'s; ü#/bin'
    edit(site, '"pumps"', f'"{bus}"')
    assert install(site, "--bus", bus, "--program", f"{folder}/gridshed").code == 0
    unit = root / "etc/systemd/system" / units.bus_unit(bus)
    assert verify(unit).returncode == 0
    monkeypatch.setenv("SYSTEMD_LOG_LEVEL", "debug")  # Makes it print the unit as it has understood it.
    understood = [line.strip() for line in verify(unit).stdout.splitlines()]
    assert f"Environment: PATH={folder}:/usr/bin:/bin" in understood
    assert f"Environment: GRIDSHED_BUS={bus}" in understood
    assert [line for line in understood if line.startswith("StateDirectory:")] == [f"StateDirectory: gridshed/{bus}"]
