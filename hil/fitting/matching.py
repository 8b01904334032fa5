"""The model that follows a recording most closely, by least squares from a start for each kind of machine."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from controller.core.decide.machines.governor import Model
from hil.fitting.comparison import Comparison, Meter
from hil.fitting.lone_machine import Rotor
from hil.playback.channels import Values

Guess = dict[str, float]


@dataclass(frozen=True, slots=True)
class _Range:
    """The search moves in log(value + ``knee``): by ratios above the knee, and evenly down to 0 below it."""

    low: float
    high: float
    knee: float = 0.0


_RANGES = {
    "starting_s": _Range(0.2, 80),
    "kp": _Range(0.2, 500),
    # An integrator of some strength is what holds the model to its droop line, so that droop can be learnt.
    "reset_s": _Range(0.03, 30),
    "derivative_s": _Range(0, 1, 0.1),
    "dead_s": _Range(0, 1, 0.05),
    "actuator_s": _Range(0, 5, 0.05),
    "lag_s": _Range(0, 30, 0.1),
    "lead_share": _Range(-4, 1, 5),
    "sag": _Range(-1, 1.5, 4),
    "droop": _Range(0, 0.2, 0.05),
    "step_share": _Range(0.005, 2),
    "recovery_s": _Range(0.05, 20),
    "least": _Range(-0.3, 0.15, 1),
    "most": _Range(0.5, 2),
    "filter_s": _Range(0, 0.5, 0.1),
}
_ENGINE = {"derivative_s": 0.08, "dead_s": 0.04, "actuator_s": 0.06, "reset_s": 0.6, "sag": 0.8}
_TURBINE = {"dead_s": 0.02, "actuator_s": 0.4, "lag_s": 0.1, "reset_s": 6.0, "derivative_s": 0.01, "sag": 0.01}
# Each with its gain for every second of 2·H. A kind leaves out what it has no use for, and that is then not searched.
_KINDS: list[tuple[float, Guess]] = [
    (5.0, _ENGINE),
    (2.0, _TURBINE),
    (4.0, _TURBINE | {"lag_s": 6.0, "lead_share": 0.3}),
    (0.3, _TURBINE | {"lag_s": 0.7, "lead_share": -2.0}),
]
# A faint pull toward the start settles what the recording leaves open, and is nothing beside what it shows.
_PULL = 5e-4
# A step limit is believed if it takes this share off the error. Two more numbers always take off a little.
_LIMIT_GAIN = 0.07
_ROUGH_TRIES, _FINE_TRIES = 10, 16
_RIVAL = 1.5


@dataclass(frozen=True)
class Match:
    guess: Guess
    meter: Meter
    error: float
    """As a share of a dip."""

    @property
    def rotor(self) -> Rotor:
        return _rotor(self.guess)


def best_match(fine: Comparison, rough: Comparison, droop: float, least: float, most: float, slack_s: float) -> Match:
    """``droop``, ``least`` and ``most`` are where the search starts. A reading may be ``slack_s`` early or late."""
    meter = Meter(0.0, np.zeros(len(fine.steps)))
    starting_s = _first_inertia(fine)
    common = {"starting_s": starting_s, "droop": droop + 0.005, "least": least - 0.02, "most": most, "filter_s": 0.01}
    starts = [Match(common | kind | {"kp": gain * starting_s}, meter, math.inf) for gain, kind in _KINDS]
    ranked = sorted((_improve(rough, each, slack_s, _ROUGH_TRIES) for each in starts), key=lambda each: each.error)
    largest = max(step.kw for step in fine.steps) / fine.base_kw
    finalists = []
    for each in ranked[:2]:
        if each.error < _RIVAL * ranked[0].error:
            finalists.append(_improve(fine, each, slack_s, _FINE_TRIES))
    best = min(finalists, key=lambda each: each.error)
    # A limit that is never reached has no slope for the search to follow, so it is started from where it binds.
    limits = [
        replace(best, guess=best.guess | {"step_share": 0.85 * largest, "recovery_s": 2.0}),
        replace(starts[0], guess=starts[0].guess | {"step_share": 0.1 * largest, "recovery_s": 0.15}),
    ]
    limited = min((_improve(rough, each, slack_s, _ROUGH_TRIES) for each in limits), key=lambda each: each.error)
    if limited.error < _RIVAL * ranked[0].error:
        limited = _improve(fine, limited, slack_s, _FINE_TRIES)
        if limited.error < (1 - _LIMIT_GAIN) * best.error:
            return limited
    return best


def _rotor(guess: Guess) -> Rotor:
    kp, lag_s = guess["kp"], guess.get("lag_s", 0.0)
    same = {key: guess[key] for key in Model.__slots__ if key in guess}
    derived = {"ki": kp / guess["reset_s"], "kd": kp * guess["derivative_s"]}
    return Rotor(Model(**same, **derived, lead_s=guess.get("lead_share", 0.0) * lag_s), guess["starting_s"])


def _first_inertia(comparison: Comparison) -> float:
    """From the time that frequency took to fall from a tenth of its dip to half of it."""
    guesses = []
    for number, step in enumerate(comparison.steps):
        mine = comparison.step_of == number
        if step.kw > 0 and step.dip_hz > 0 and mine.any():
            fall = np.maximum.accumulate(np.r_[0, step.before_hz - comparison.hz[mine]]) / step.dip_hz
            early_s, late_s = np.interp((0.1, 0.5), fall, np.r_[step.t_s, comparison.t_s[mine]])
            slope = 0.4 * step.dip_hz / comparison.nominal_hz / max(late_s - early_s, 1e-3)
            guesses.append((step.kw, step.kw / comparison.base_kw / slope))
    return 0.9 * float(max(guesses)[1])


def _improve(comparison: Comparison, start: Match, slack_s: float, tries: int) -> Match:
    keys = list(start.guess)
    knees = np.array([_RANGES[key].knee for key in keys])
    count, slack = len(keys), np.full(len(comparison.steps), slack_s)
    # A timing is searched in units of its own, in which 1 matters about as much as it does for the others.
    unit_s = 0.1
    low = np.r_[np.log([_RANGES[key].low for key in keys] + knees), -slack / unit_s]
    high = np.r_[np.log([_RANGES[key].high for key in keys] + knees), slack / unit_s]
    values = np.array([min(max(start.guess[key], _RANGES[key].low), _RANGES[key].high) for key in keys])
    origin = np.clip(np.r_[np.log(values + knees), start.meter.late_s / unit_s], low + 1e-3, high - 1e-3)
    # Most columns of the Jacobian change only the meter, and need no new run.
    speeds = lru_cache(maxsize=32)(comparison.speeds)

    def unpack(move: Values) -> tuple[Guess, Meter]:
        point = origin + move
        guess = dict(zip(keys, (np.exp(point[:count]) - knees).tolist(), strict=True))
        return guess, Meter(guess["filter_s"], point[count:] * unit_s)

    def errors(move: Values) -> Values:
        guess, meter = unpack(move)
        return np.concatenate([comparison.errors(comparison.shown(speeds(_rotor(guess)), meter)), _PULL * move])

    def slopes(move: Values) -> Values:
        # Wide enough to step over the small corners that the model's limits put into the errors.
        here, nudge = errors(move), 2e-3
        return np.array([errors(move + each) - here for each in nudge * np.eye(len(move))]).T / nudge

    found = least_squares(errors, 0 * origin, slopes, (low - origin, high - origin), ftol=3e-3, max_nfev=tries)
    return Match(*unpack(found.x), float(np.linalg.norm(found.fun[: -len(origin)])))
