"""How well a model that `fit` learnt from one noisy step test predicts the largest step that a machine can take."""

import math
import random
import time
from statistics import median
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

from benchmarks.common import in_parallel, table, targets
from controller.core.decide.machines.presets import model_of
from grid_models.errors import InputError
from grid_models.plant.load_bank import step_test
from grid_models.plant.open_loop import excursion
from grid_models.site.governors import MODELS
from grid_models.site.schema import Site
from grid_models.site.site_file import build_site, changed
from hil.fitting import learn, with_learnt
from hil.fitting.lone_machine import Rotor

EACH = 4
DIP = 0.04
STARTS = (0.2, 0.4, 0.6)
LEVELS = (0.2, 0.3, 0.55, 0.2, 0.7, 0.4)
METERS = ("recorder", "panel meter")
KW = 1000


def machine(model: str, seed: int) -> Site:
    """One set with random settings, in droop for an odd seed. The site knows only its rating."""
    draw = random.Random(f"{model} {seed}")

    def near(**typical: float) -> dict[str, Any]:
        return {key: value * draw.uniform(0.75, 1.25) for key, value in typical.items()}

    inertia_s = draw.uniform(*{"DEGOV1": (1, 2), "GGOV1": (1.3, 3), "HYGOV": (3.5, 5)}.get(model, (2.5, 5)))
    settings = {
        "DEGOV1": near(K=20 * inertia_s, T3=0.2, T4=0.25, TD=0.03, T6=0.04) | {"TE": draw.choice((0, 1))},
        "GGOV1": near(Kp=4 * inertia_s, Ki=2, Tact=0.45, Tb=0.12, Teng=0.03),
        "GAST": near(T1=0.4, T2=0.1) | {"AT": 1},
        "TGOV1": near(T1=0.4, T2=2, T3=6),
        "HYGOV": near(r=0.45, Tr=6, Tw=1.1, Tg=0.4),
    }[model]
    truth = {"governor": {"model": model} | settings, "inertia_s": inertia_s}
    truth |= {"droop_percent": draw.uniform(3, 5) * (seed % 2)}
    truth |= {"DEGOV1": near(step_percent=40), "GGOV1": near(step_percent=30)}.get(model, {})
    told = {"name": "g", "kva": KW, "kind": "rotating", "inertia_s": 1, "control": "governor", "ramp_kw_s": 100}
    bus = {"name": "a", "load": [{"name": "l", "grade": 2, "kw": 500}], "generator": [told]}
    plant = {"frequency_damping": 0, "voltage_dependence": 0, "generators": {"g": truth}}
    return build_site({"format": 1, "name": "bank", "bus": [bus], "plant": plant})


def panel_meter(rows: np.ndarray) -> np.ndarray:
    """Refreshed every 100 ms, with frequency filtered by 60 ms, a further 60 ms late, and in steps of 0.01 Hz."""
    t_s, hz, kw = rows.T
    filtered = hz[0] + lfilter([0.25], [1, -0.75], hz - hz[0])
    return np.c_[t_s, np.interp(t_s - 0.06, t_s, filtered).round(2), kw.round()][2::5]


def true_largest(site: Site, start: float) -> float | None:
    """None where even the step to full load holds."""

    def beyond(step: float) -> float:
        event = changed(site, {"bus.0.load.0.kw": start * KW, "scenario.deficit_kw": step * KW})
        return math.log((1 - excursion(event, duration_s=7, give_up_hz=45).nadir_hz / 50) / DIP)

    most = 0.97 - start
    return brentq(beyond, 0.03, most, xtol=5e-4) if beyond(most) > 0 else None


def learnt_largest(site: Site, rows: np.ndarray) -> tuple[list[float], float]:
    """From each start; and the largest step that the test showed."""
    learnt = learn(site, "g", *rows.T)
    generator = with_learnt(site, "g", learnt.keys).generators[0]
    rotor = Rotor(model_of(generator), 2 * generator.inertia_s)
    return [rotor.largest_step(start, DIP) for start in STARTS], learnt.largest_step_kw / KW


def _one(model: str, seed: int) -> list[dict[str, Any]]:
    site = machine(model, seed)
    rows = np.array(step_test(site, "g", LEVELS, seed=seed))
    truths = [true_largest(site, start) for start in STARTS]
    results = []
    for meter, recording in zip(METERS, (rows, panel_meter(rows)), strict=True):
        started, result = time.process_time(), {"model": model, "meter": meter, "within": [], "beyond": []}
        try:
            steps, tested = learnt_largest(site, recording)
        except InputError:
            results.append(result | {"refused": True})
            continue
        for step, truth in zip(steps, truths, strict=True):
            if truth:
                result["within" if truth <= tested else "beyond"].append(100 * (step / truth - 1))
        results.append(result | {"cpu_s": time.process_time() - started})
    return results


def _spread(results: list[dict[str, Any]], key: str) -> str:
    errors = [error for result in results for error in result[key]]
    return f"{min(errors):+.0f}, {median(errors):+.0f}, {max(errors):+.0f}" if errors else ""


def run() -> None:
    jobs = [(model, seed) for model in MODELS for seed in range(EACH)]
    results = [result for pair in in_parallel(_one, jobs) for result in pair]
    rows = []
    for meter in METERS:
        for model in MODELS:
            mine = [result for result in results if (result["model"], result["meter"]) == (model, meter)]
            refused = sum("refused" in result for result in mine)
            rows.append((meter, model, _spread(mine, "within"), _spread(mine, "beyond"), refused))
    table(["Meter", "Model", "Error in %: least, median, most", "The same, beyond the tested step", "Refused"], rows)
    within = [error for result in results for error in result["within"]]
    every = within + [error for result in results for error in result["beyond"]]
    targets(
        [
            ("Most optimistic, %", "at most", 3, max(every)),
            ("Median error within the tested step, %", "at most", 5, median(map(abs, within))),
            ("CPU for the slowest fit, s", "at most", 5, max(result.get("cpu_s", 0) for result in results)),
        ]
    )


if __name__ == "__main__":
    run()
