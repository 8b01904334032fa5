"""Lists what a gridshed offers to scripts and SCADA. It runs unchanged on the release and on today's code.

The commands that need real time (demo, hil, plant, commission) are listed with their flags, but not run.
"""

import contextlib
import dataclasses
import io
import json
import re
import shutil
from importlib import import_module

import typer

from controller import plugin_api
from controller.messages import Record
from controller.services import status_map
from tests.operator_bench import Bench, fetch

STUDY = ["--deficit", "60,120", "--strategy", "predictive", "--duration", "2.5", "--resolution", "0", "--jobs", "1"]
FEEDER = """
new circuit.two basekv=0.4 bus1=a
new line.ab bus1=a bus2=b length=0.05 units=km
new load.one bus1=a kv=0.4 kw=40
new load.two bus1=b kv=0.4 kw=60
set voltagebases=[0.4]
calcvoltagebases
"""


def run(package, *arguments):
    """The exit status, and what was printed."""
    out = io.StringIO()
    try:
        with contextlib.redirect_stdout(out):
            import_module(f"{package}.cli").main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code or 0, out.getvalue()


def key_paths(value, path=""):
    """Each key of a JSON value, such as ``buses[].notes``."""
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    inner = {f"{path}.{key}".lstrip("."): item for key, item in value.items()}
    return set(inner).union(*(key_paths(item, name) for name, item in inner.items()))


def commands(package):
    """For each command, what it ``accepts`` and what it ``requires``. Arguments go by their place."""
    found = {}
    for name in import_module(f"{package}.cli").COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command()(import_module(f"{package}.commands.{name}").main)
        accepts, requires, place = [], [], 0
        for parameter in typer.main.get_command(app).params:
            if parameter.param_type_name == "argument":
                words = [f"argument {(place := place + 1)}"]
            else:
                words = [flag + ("" if parameter.is_flag else " VALUE") for flag in parameter.opts]
            accepts += words + [f"{word} ..." for word in words if parameter.multiple]
            requires += words[:1] * parameter.required
        found[name] = {"accepts": accepts, "requires": requires}
    return found


def json_keys(package, stored, folder):
    """The exit status and the keys of each command's ``--json``, on a copy of the ``stored`` files."""
    shutil.copytree(stored, folder)
    site, fresh = folder / "site.toml", folder / "fresh"
    (folder / "feeder.dss").write_text(FEEDER)
    rows = "".join(f"{n / 50},{min(50, 51 - n / 25)},230\n" for n in range(80))
    (folder / "dip.csv").write_text("time_s,frequency_hz,voltage_v\n" + rows)
    scenario = ["--duration", "2.7", "--deficit", "160", "--fault", "meter=4:nan@0.5"]
    lines = {
        "check": ["check", site],
        "points": ["points", site, "--bus", "1"],
        "simulate": ["simulate", site, *scenario, "--out", fresh],
        "discover": ["discover", site, "--runs", "1"],
        "events": ["events", folder / "run"],
        "events --list": ["events", folder / "run", "--list"],
        "replay": ["replay", fresh, "--bus", "1"],
        "replay --strategy": ["replay", folder / "run", "--strategy", "staged"],
        "report": ["report", folder / "run"],
        "study": ["study", site, *STUDY, "--out", folder / "study"],
        "playback": ["playback", site, folder / "dip.csv"],
        "import": ["import", folder / "feeder.dss", "--out", folder / "imported.toml"],
        "init": ["init", folder / "starter.toml"],
        "key": ["key", "show", folder / "site.key"],
        "token": ["token", "add", folder / "operators.toml", "ann"],
        "install": ["install", site, "--bus", "1", "--key-file", folder / "site.key", "--dry-run", "--root", fresh],
    }
    return {name: _answer(package, *line) for name, line in lines.items()}


def _answer(package, *arguments):
    code, out = run(package, *arguments, "--json")
    return [f"exit {code}", *sorted(key_paths(json.loads(out or "{}")))]


def listeners(package, stored, folder, status=None):
    """What a bus serves. The Modbus map is given for ``status``, by default the bus's own."""
    folder.mkdir()
    with Bench(folder, str(stored / "site.toml"), listen={"modbus_commanders": ["127.0.0.1"]}) as bench:
        host, api = bench.hosts["1"], bench.address("operator")
        bench.call(host.condition, "journal", True, "The disk is full.")
        (folder / "token").write_text(bench.token)
        selected = fetch(api, "/v1/commands", {"action": "arm"})
        confirmation, bearer = {"confirmation": selected[1]["confirmation"]}, {"Authorization": f"Bearer {bench.token}"}
        replies = {
            "POST /v1/commands": selected,
            "POST /v1/commands/confirm": fetch(api, "/v1/commands/confirm", confirmation, bearer),
            "GET /v1/status": fetch(api, "/v1/status"),
            "GET /v1/records": fetch(api, "/v1/records?last=5"),
        }
        names = {route: [f"status {code}", *sorted(key_paths(body))] for route, (code, body) in replies.items()}
        page = fetch(bench.address("metrics"), "/metrics")[1]
        names["GET /metrics"] = sorted(
            {*re.findall(r"(?m)^# TYPE (.*)", page)}
            | {
                f"{name} {label}"
                for name, labels in re.findall(r"(?m)^(\w+)\{(.*)\}", page)
                for label in _labels(labels)
            }
        )
        names["status"] = _answer(package, "status", bench.site_file, "--bus", "1")
        operate = ["operate", bench.site_file, "arm", "--bus", "1", "--yes", "--token-file", folder / "token"]
        names["operate"] = _answer(package, *operate)
        own = bench.status("1")
        status = own | (status or _eventful(own))
        modbus = {
            "status": status,
            "registers": status_map.registers(status)[:31],
            "load_bits": status_map.load_bits(status)[:4],
            "alarm_bits": status_map.ALARM_BITS,
            "commands": _modbus_commands(host),
        }
    return names, modbus


def _labels(text):
    return re.findall(r'(\w+)="', text)


def _eventful(status):
    """No two figures alike, so that no two registers could change places unnoticed."""
    figures = ("deficit_kw", "required_kw", "island_shed_kw", "shed_kw", "rocof_hz_s")
    marks = ({"closed": False, "shed": True}, {"closed": None}, {"inhibited": True}, {})
    return status | {
        **{key: 11.5 * n for n, key in enumerate(figures, 1)},
        "state": "restoring",
        "counters": status["counters"] | {"events": 7, "trips": 9},
        "loads": [load | mark for load, mark in zip(status["loads"], marks, strict=False)],
    }


def _modbus_commands(host):
    given = []

    def submit(command):
        given.append([command.action, command.target, command.kw, command.grade, command.force])
        return Record("command", "", {"accepted": True})

    host.submit = submit
    server = status_map.StatusMap(host)
    for code in range(1, 11):
        server.write("127.0.0.1", "holding", 100, [code, 2])
        server.write("127.0.0.1", "holding", 102, [code])
    return given


def plugin_names():
    classes = [kind for kind in vars(plugin_api).values() if getattr(kind, "__module__", "") == plugin_api.__name__]
    fields = [
        f"{c.__name__}.{f.name}" for c in filter(dataclasses.is_dataclass, classes) for f in dataclasses.fields(c)
    ]
    return [plugin_api.ENTRY_POINT_GROUP, *(kind.__name__ for kind in classes), *fields]
