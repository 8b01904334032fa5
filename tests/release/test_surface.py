"""Whatever the release offered to scripts, SCADA and plug-ins is still there. More may be."""

import json

from tests.release import surface
from tests.release.make_released import STORED

RELEASED = json.loads((STORED / "surface.json").read_text())


def missing(released, today):
    lost = {name: sorted(set(words) - set(today.get(name, ()))) for name, words in released.items()}
    return {name: words for name, words in lost.items() if words}


def test_commands_take_all_that_they_took_and_require_no_more():
    today = surface.commands("gridshed")
    for name, released in RELEASED["commands"].items():
        assert set(released["accepts"]) <= set(today[name]["accepts"]), name
        assert set(today[name]["requires"]) <= set(released["requires"]), name


def test_json_keys_and_exit_statuses(tmp_path):
    assert missing(RELEASED["json"], surface.json_keys("gridshed", STORED, tmp_path / "copy")) == {}


def test_routes_status_keys_metrics_and_the_modbus_map(tmp_path):
    released = RELEASED["modbus"]
    names, modbus = surface.listeners("gridshed", STORED, tmp_path / "bench", released["status"])
    assert missing(RELEASED["listeners"], names) == {}
    for part in ("registers", "load_bits", "commands"):
        assert modbus[part] == released[part]
    assert released["alarm_bits"].items() <= modbus["alarm_bits"].items()


def test_the_plugin_interface():
    assert set(RELEASED["plugin_api"]) <= set(surface.plugin_names())
