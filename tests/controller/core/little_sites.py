"""Sites of a few named loads, on which a test can say exactly what must go."""

from grid_models.site.site_file import build_site

PANEL_METERS = {"meter_refresh_ms": 200, "meter_delay_ms": 100, "frequency_step_hz": 0.01}
CONTACTS = {"status_delay_ms": 5, "status_poll_ms": 5}
TIMING = PANEL_METERS | CONTACTS
BREAKER_A_B = [{"from": "a", "to": "b", "breaker": True}, {"from": "b", "to": "c"}]
BREAKER_B_C = [{"from": "a", "to": "b"}, {"from": "b", "to": "c", "breaker": True}]
QUICK = {"hold_s": 1, "step_s": 1}
DIESEL = {"name": "diesel", "engine": "diesel", "kva": 250, "max_kw": 195, "inertia_s": 1.5, "step_percent": 60}
BATTERY = {
    "name": "battery",
    "kind": "storage",
    "grid_forming": True,
    "kva": 200,
    "min_kw": -200,
    "droop_percent": 1,
    "overload": [{"share": 1.3, "s": 3}],
}
_LOADS = {
    "a": [("clinic", 1, 60), ("chargers", 3, 20)],
    "b": [("servers", 1, 40), ("offices", 2, 45), ("laundry", 3, 10)],
    "c": [("homes", 2, 35), ("chiller", 3, 30)],
}


def works(at_a=(DIESEL,), at_c=(), tie=True, loads=None, **changes):
    """240 kW on three buses in a row. ``loads`` changes some by name. The tie, if there is one, carries 100 kW."""
    buses = [
        {
            "name": bus,
            "tie": tie and bus == "a",
            "load": [{"name": name, "grade": grade, "kw": kw} | (loads or {}).get(name, {}) for name, grade, kw in own],
            "generator": list({"a": at_a, "c": at_c}.get(bus, ())),
        }
        for bus, own in _LOADS.items()
    ]
    lines = [{"from": "a", "to": "b"}, {"from": "b", "to": "c"}]
    document = {"format": 1, "name": "works", "bus": buses, "line": lines, "scenario": {"deficit_kw": 100}}
    return build_site(document | changes)


def loads_off(run):
    return {name for _, name in run.bench.plant.open_loads}


def closes(run):
    """The time and the load of each close that a daemon commanded."""
    return [(each.t_s, each.load) for each in run.bench.operations if each.close and each.who == "daemon"]


def standing_alarms(run, bus):
    return {alarm["alarm"] for alarm in run.status(bus)["alarms"] if not alarm["passed"]}


def load_state(run, bus, name):
    return next(load["state"] for load in run.status(bus)["loads"] if load["name"] == name)


def answer(run, bus, source):
    return next(row for row in run.status(bus)["contingencies"] if row["source"] == source)
