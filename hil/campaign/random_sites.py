"""Random microgrids of the paper's kind, so that nothing can be fitted to the bundled cases."""

import random
from typing import Any

from grid_models.site.schema import Site
from grid_models.site.site_file import build_site


def random_site(seed: int) -> Site:
    """2 to 9 buses and 2 to 4 grades of unequal loads, at 50 or 60 Hz, losing 8 to 30 % of their supply.

    Frequency starts to fall at 1 to 6 Hz/s. Some sites have storage, a meshed radio, or a machine on setpoints.
    """
    rng = random.Random(f"site {seed}")
    names = [f"b{number}" for number in range(rng.randint(2, 9))]
    grades, typical_kw = rng.randint(2, 4), rng.choice((1, 3, 10))
    buses: list[dict[str, Any]] = [
        {"name": name, "load": _loads(rng, grades, typical_kw), "generator": []} for name in names
    ]
    load_kw = sum(load["kw"] for bus in buses for load in bus["load"])
    nominal_hz = rng.choice((50, 50, 60))
    deficit_kw = round(load_kw * rng.uniform(0.08, 0.3), 1)
    event = rng.choice(("island", "island", "generator-trip", "load-step"))
    generators = _generators(rng, load_kw, deficit_kw, nominal_hz, event)
    for generator in generators:
        rng.choice(buses)["generator"].append(generator)
    buses[0]["tie"] = event == "island"
    lines = [(rng.choice(names[:number]), names[number]) for number in range(1, len(names))]
    links = {*lines, *(tuple(sorted(rng.sample(names, 2))) for _ in range(rng.choice((0, 0, 1, 3))))}
    scenario = {"event": event, "deficit_kw": deficit_kw, "bus": rng.choice(names)}
    return build_site(
        {
            "format": 1,
            "name": f"random-{seed}",
            "nominal_hz": nominal_hz,
            "nominal_kv": 0.4 if load_kw < 700 else 11,
            "radio": {"links": sorted(links)},
            "scenario": scenario | ({"generator": "wind"} if event == "generator-trip" else {}),
            "bus": buses,
            "line": [{"from": a, "to": b} for a, b in lines],
        }
    )


def _loads(rng: random.Random, grades: int, typical_kw: float) -> list[dict[str, Any]]:
    def kw() -> float:
        return round(typical_kw * min(rng.lognormvariate(0, 0.6), 4), 1) or 0.1

    drawn = [rng.randint(2, grades) for _ in range(rng.randint(3, 14))]
    loads = [
        {"name": f"l{n}", "grade": grade, "kw": kw(), "metered": rng.random() < 0.2} for n, grade in enumerate(drawn)
    ]
    return [{"name": "vital", "grade": 1, "kw": round(typical_kw * rng.uniform(2, 12), 1)}, *loads]


def _generators(
    rng: random.Random, load_kw: float, deficit_kw: float, nominal_hz: int, event: str
) -> list[dict[str, Any]]:
    solar_kw = round(load_kw * rng.uniform(0.02, 0.3), 1)
    own_kw = load_kw - solar_kw - (0 if event == "load-step" else deficit_kw)
    max_kw = round(own_kw + deficit_kw * rng.uniform(0.3, 1.5), 1)
    inertia_kw_s = deficit_kw / rng.uniform(1, 6) * nominal_hz / 2
    generators: list[dict[str, Any]] = [
        {
            "name": "diesel",
            "kind": "rotating",
            "kva": max_kw,
            "inertia_s": round(inertia_kw_s / max_kw, 3),
            "control": rng.choice(("governor", "governor", "governor", "setpoint")),
            "ramp_kw_s": round(max_kw * rng.uniform(0.04, 0.25), 1),
        },
        {"name": "solar", "kind": "inverter", "kva": solar_kw, "kw": solar_kw, "droop_kw_hz": round(solar_kw / 7, 2)},
    ]
    if event == "generator-trip":
        generators.append({"name": "wind", "kind": "rotating", "kva": deficit_kw, "kw": deficit_kw, "inertia_s": 1.4})
    if rng.random() < 0.35:
        kva = round(deficit_kw * rng.uniform(0.1, 0.5), 1)
        store = {"name": "battery", "kind": "storage", "kva": kva, "kw": 0, "min_kw": -kva}
        how = {"control": "setpoint", "ramp_kw_s": 20 * kva} if rng.random() < 0.5 else {"droop_kw_hz": kva}
        generators.append(store | how)
    return generators
