"""Random sites as people have them: a dozen large breakers, real governors or a battery, and ordinary meters."""

import random
from collections.abc import Sequence
from typing import Any

from grid_models.site.machines import Engine
from grid_models.site.schema import Site
from grid_models.site.site_file import build_site

ENGINES: tuple[Engine, ...] = ("diesel", "gas-engine", "gas-turbine", "steam-turbine", "hydro")
# The range of each kind's inertia constant, and of the droop that it is set to where it has any.
_INERTIA_S = {
    "diesel": (1, 2),
    "gas-engine": (1.3, 2.5),
    "gas-turbine": (2.5, 5),
    "steam-turbine": (3, 5),
    "hydro": (3.5, 5),
}
_DROOP_PERCENT = (3, 5)
FAST_CONTACTS = {"status_delay_ms": 5, "status_poll_ms": 5}


def meters(refresh_ms: float, step_hz: float = 0.01) -> dict[str, float]:
    """A meter's value is about half of its refresh old when it appears, since it averages over that time."""
    return {"meter_refresh_ms": refresh_ms, "meter_delay_ms": max(refresh_ms / 2, 40), "frequency_step_hz": step_hz}


def real_site(
    seed: int, timing: dict[str, float] | None = None, engines: Sequence[Engine] = ENGINES, share: float | None = None
) -> Site:
    """2 to 4 buses and one or two sets, which lose a tie or a PV array that carried ``share`` of the load: 15 to 50 %.

    The controller is told what a datasheet would say. The governors' true settings are the plant's alone.
    """
    rng = random.Random(f"real site {seed}")
    document, load_kw = _network(rng, f"real-{seed}", timing)
    drawn_share = rng.uniform(0.15, 0.5)
    deficit_kw = round(load_kw * (share or drawn_share))
    count, in_droop = rng.choice((1, 2, 2)), rng.random() < 0.5
    truth = {}
    for number in range(count):
        engine = rng.choice(engines)
        max_kw = round(load_kw * rng.uniform(1.05, 1.35) / count)
        generator = {
            "name": f"set{number}",
            "engine": engine,
            "kva": round(max_kw / 0.8),
            "max_kw": max_kw,
            "inertia_s": round(rng.uniform(*_INERTIA_S[engine]), 2),
            "droop_percent": round(rng.uniform(*_DROOP_PERCENT), 1) if in_droop else 0,
        }
        if engine in ("diesel", "gas-engine"):
            generator["step_percent"] = rng.randint(50, 80) if engine == "diesel" else rng.randint(25, 35)
        truth[f"set{number}"] = {"governor": _governor(rng, engine)}
        rng.choice(document["bus"])["generator"].append(generator)
    document["plant"] = {"generators": truth}
    return _with_event(rng, document, deficit_kw, tie=rng.random() < 0.7)


def battery_site(seed: int, load_share: float = 1.2, timing: dict[str, float] | None = None) -> Site:
    """An island with no rotating machine, whose battery is left with ``load_share`` of its rating."""
    rng = random.Random(f"battery site {seed}")
    document, load_kw = _network(rng, f"battery-{seed}", timing)
    kva = round(load_kw / load_share)
    battery = {
        "name": "battery",
        "kind": "storage",
        "grid_forming": True,
        "kva": kva,
        "min_kw": -kva,
        "kwh": 2 * kva,
        "droop_percent": rng.choice((0, 1, 2)),
        "overload": [{"share": 1.1, "s": 60}, {"share": 1.35, "s": rng.choice((3, 5))}],
    }
    rng.choice(document["bus"])["generator"].append(battery)
    return _with_event(rng, document, round(load_kw * rng.uniform(0.3, 0.5)), tie=rng.random() < 0.5)


def _network(rng: random.Random, name: str, timing: dict[str, float] | None) -> tuple[dict[str, Any], float]:
    names, typical_kw = [f"b{number}" for number in range(rng.randint(2, 4))], rng.choice((30, 120, 300))
    buses: list[dict[str, Any]] = [{"name": bus, "load": [], "generator": []} for bus in names]
    for number in range(rng.randint(10, 16)):
        grade = 1 if number < 3 else rng.choice((2, 2, 3, 3, 4))
        kw = round(typical_kw * min(max(rng.lognormvariate(0, 0.6), 0.25), 2.8))
        load = {"name": f"l{number}", "grade": grade, "kw": kw, "metered": rng.random() < 0.3}
        buses[number % len(buses)]["load"].append(load)
    document = {
        "format": 1,
        "name": name,
        "nominal_hz": rng.choice((50, 50, 60)),
        "nominal_kv": 11,
        "timing": {"breaker_ms": rng.choice((40, 50, 80))} | (timing or {}),
        "bus": buses,
        "line": [{"from": rng.choice(names[:number]), "to": names[number]} for number in range(1, len(names))],
    }
    return document, sum(load["kw"] for bus in buses for load in bus["load"])


def _with_event(rng: random.Random, document: dict[str, Any], deficit_kw: float, tie: bool) -> Site:
    document["scenario"] = {"event": "island", "deficit_kw": deficit_kw}
    if tie:
        document["bus"][0]["tie"] = True
    else:
        rng.choice(document["bus"])["generator"].append({"name": "pv", "kind": "inverter", "kva": deficit_kw})
        document["scenario"] |= {"event": "generator-trip", "generator": "pv"}
    return build_site(document)


def _governor(rng: random.Random, engine: Engine) -> dict[str, Any]:
    """A published example, with its gains and lags each up to a fifth out."""

    def about(**values: float) -> dict[str, float]:
        return {name: round(value * rng.uniform(0.8, 1.2), 4) for name, value in values.items()}

    match engine:
        case "diesel":
            return {"model": "DEGOV1", "TE": 1, **about(K=32, T3=0.2, T4=0.25, T6=0.0384, TD=0.024)}
        case "gas-engine":
            return {"model": "GGOV1", **about(Kpgov=9, Kigov=2, Tact=0.5, Tb=0.1)}
        case "gas-turbine":
            return {"model": "GAST", "AT": 1, **about(R=0.05, T1=0.4, T2=0.1, T3=3)}
        case "steam-turbine":
            return {"model": "TGOV1", **about(R=0.04, T1=0.4, T2=2, T3=6)}
        case "hydro":
            return {"model": "HYGOV", **about(r=0.4, Tr=5, Tg=0.4, Tw=1.1)}
