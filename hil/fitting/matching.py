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
    "sag": _Range(-0.4, 1.5, 4),
    "droop": _Range(0, 0.2, 0.05),
    "step_share": _Range(0.005, 2),
    "recovery_s": _Range(0.05, 20),
    "rate": _Range(0.005, 1),
    "least": _Range(-0.3, 0.15, 1),
    "most": _Range(0.5, 2),
    "filter_s": _Range(0, 0.5, 0.1),
}
_ENGINE = {"derivative_s": 0.08, "dead_s": 0.04, "actuator_s": 0.06, "reset_s": 0.6, "sag": 0.8}
_TURBINE = {"dead_s": 0.02, "actuator_s": 0.4, "lag_s": 0.1, "reset_s": 6.0, "derivative_s": 0.01, "sag": 0.01}
_RAMP = {"kp": 60.0, "reset_s": 8.0, "derivative_s": 0.5, "actuator_s": 0.02, "sag": 0.01}
# Each with its gain for every second of 2·H. A kind leaves out what it has no use for, and that is then not searched.
_KINDS: list[tuple[float, Guess]] = [
    (5.0, _ENGINE),
    (2.0, _TURBINE),
    (4.0, _TURBINE | {"lag_s": 6.0, "lead_share": 0.3}),
    (0.3, _TURBINE | {"lag_s": 0.7, "lead_share": -2.0}),
]
# Each pull is the error, as a share of a dip, that it costs to move a value by a factor of e from what is expected.
# The faint one settles what the recording leaves open, and is nothing beside what it shows.
_FAINT_PULL = 5e-4
# The controller takes its ceiling from the site file, so the fit should lean on another only if it must.
_CEILING_PULL = 0.1
# A short recording hardly shows droop, and the site's word then stands.
_DROOP_PULL = 0.05
# So does its inertia, where the meter blurs the first slope. This pull levels off, since the site may be far out.
_INERTIA_PULL = 0.005
# A quick derivative term acts much like inertia, and would take its place if that cost nothing. Behind a
# rate limit it cannot.
_DERIVATIVE_PULL = 0.01
# A lead belongs to a reheater, which is slow. With a quicker lag it mimics an engine, but misplaces its limits.
_REHEAT_PULL, _REHEAT_S = 0.15, 3.0
# Frequency and power may come from different meters, but from step to step their timing differs by a refresh at most.
_LATEST_S = 0.4
_JITTER_PULL = 0.004
_TIME_UNIT_S = 0.1
# A limit is believed if it takes this share off the error. Two more numbers always take off a little.
_LIMIT_GAIN = 0.07
# Less droop than this is an isochronous governor that had not quite settled, unless the site expects so little.
_LEAST_DROOP = 0.01
# A droop this far below where frequency came to rest is raised, if the error grows by less than this factor.
_DROOP_DOUBT, _DROOP_PRICE, _FIRM_PULL = 0.004, 2.5, 2.0
_ROUGH_TRIES, _FINE_TRIES = 10, 16
_RIVAL = 1.5


@dataclass(frozen=True)
class Match:
    guess: Guess
    meter: Meter
    error: float = math.inf
    """As a share of a dip."""
    cost: float = math.inf
    """The error with the pulls."""

    @property
    def rotor(self) -> Rotor:
        return _rotor(self.guess)


def best_match(fine: Comparison, rough: Comparison, told: Rotor) -> Match:
    """``told`` has the droop, the limits and the inertia that the site file gives; the last is 0 if it gives none."""
    meter = Meter(0.0, np.zeros(len(fine.steps)))
    starting_s = _first_inertia(fine)
    common = {"starting_s": starting_s, "droop": told.model.droop + 0.005, "filter_s": 0.01}
    common |= {"least": told.model.least - 0.02, "most": told.model.most}
    engine, turbine, *others = (common | kind | {"kp": gain * starting_s} for gain, kind in _KINDS)

    def best_of(guesses: list[Guess], rival: float = math.inf) -> Match | None:
        starts = (_improve(rough, Match(guess, meter), told, _ROUGH_TRIES) for guess in guesses)
        first, second, *_ = sorted(starts, key=_cost)
        finalists = [each for each in (first, second) if each.cost < _RIVAL * min(first.cost, rival)]
        return min((_improve(fine, each, told, _FINE_TRIES) for each in finalists), key=_cost, default=None)

    free = best_of([engine, turbine, *others])
    assert free
    # A limit that is never reached has no slope for the search to follow, so it is started from where it binds.
    largest = max((step for step in fine.steps if step.taken), key=lambda step: step.kw)
    share, dip = largest.kw / fine.base_kw, max(largest.dip_hz / fine.nominal_hz, 1e-3)
    known = {key: free.guess[key] for key in ("starting_s", "droop")}
    turbo = known | {"step_share": 0.75 * share, "recovery_s": 2.0}
    # A ramp that meets a step gives up step² / (2·rate) of the rotor's energy.
    ramp = engine | _RAMP | {"rate": share**2 / (2 * starting_s * dip)}
    guesses = [engine | turbo, turbine | turbo, ramp]
    if free.rotor.model.lead_s < 0:
        guesses.append(free.guess | {"rate": 0.3 * share})
    limited = best_of(guesses, 2 * free.cost)
    best = limited if limited and limited.cost < (1 - _LIMIT_GAIN) * free.cost else free
    if best.guess["droop"] < min(_LEAST_DROOP, (told.model.droop or math.inf) / 2):
        isochronous = {key: value for key, value in best.guess.items() if key != "droop"}
        return _improve(fine, replace(best, guess=isochronous), told, _ROUGH_TRIES)
    # A slow reset toward less droop follows a short test as well, but promises a recovery that nobody saw.
    if (seen := fine.settled_droop()) > best.guess["droop"] + _DROOP_DOUBT:
        start = replace(best, guess=best.guess | {"droop": seen})
        settled = _improve(fine, start, replace(told, model=replace(told.model, droop=seen)), _ROUGH_TRIES, _FIRM_PULL)
        if settled.error < _DROOP_PRICE * best.error:
            return settled
    return best


def _cost(match: Match) -> float:
    return match.cost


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
        if step.taken and step.dip_hz > 0 and mine.any():
            fall = np.maximum.accumulate(np.r_[0, step.before_hz - comparison.hz[mine]]) / step.dip_hz
            early_s, late_s = np.interp((0.1, 0.5), fall, np.r_[step.t_s, comparison.t_s[mine]])
            slope = 0.4 * step.dip_hz / comparison.nominal_hz / max(late_s - early_s, 1e-3)
            guesses.append((step.kw, step.kw / comparison.base_kw / slope))
    return 0.9 * float(max(guesses)[1])


def _improve(comparison: Comparison, start: Match, told: Rotor, tries: int, droop_pull: float = _DROOP_PULL) -> Match:
    keys = list(start.guess)
    knees = np.array([_RANGES[key].knee for key in keys])
    count, slack = len(keys), np.full(len(comparison.steps), _LATEST_S + comparison.refresh_s)
    low = np.r_[np.log([_RANGES[key].low for key in keys] + knees), -slack / _TIME_UNIT_S]
    high = np.r_[np.log([_RANGES[key].high for key in keys] + knees), slack / _TIME_UNIT_S]
    values = np.array([min(max(start.guess[key], _RANGES[key].low), _RANGES[key].high) for key in keys])
    origin = np.clip(np.r_[np.log(values + knees), start.meter.late_s / _TIME_UNIT_S], low + 1e-3, high - 1e-3)
    # Most columns of the Jacobian change only the meter, and need no new run.
    speeds = lru_cache(maxsize=32)(comparison.speeds)

    def unpack(move: Values) -> tuple[Guess, Meter]:
        point = origin + move
        guess = dict(zip(keys, (np.exp(point[:count]) - knees).tolist(), strict=True))
        return guess, Meter(guess["filter_s"], point[count:] * _TIME_UNIT_S)

    def errors(move: Values) -> Values:
        guess, meter = unpack(move)
        rotor = _rotor(guess)
        pulls = [
            _CEILING_PULL * math.log(rotor.model.most / told.model.most),
            _INERTIA_PULL * math.tanh(2 * math.log(rotor.starting_s / (told.starting_s or rotor.starting_s))),
            _REHEAT_PULL * max(rotor.model.lead_s, 0) * max(1 / (rotor.model.lag_s + 0.01) - 1 / _REHEAT_S, 0),
            droop_pull * (rotor.model.droop - told.model.droop),
            _DERIVATIVE_PULL * (rotor.model.kd / rotor.starting_s) ** 2 * math.isinf(rotor.model.rate),
            *_JITTER_PULL * (meter.late_s - meter.late_s.mean()) / comparison.refresh_s,
        ]
        return np.concatenate([comparison.errors(comparison.shown(speeds(rotor), meter)), pulls, _FAINT_PULL * move])

    def slopes(move: Values) -> Values:
        # Wide enough to step over the small corners that the model's limits put into the errors.
        here, nudge = errors(move), 2e-3
        return np.array([errors(move + each) - here for each in nudge * np.eye(len(move))]).T / nudge

    found = least_squares(errors, 0 * origin, slopes, (low - origin, high - origin), ftol=3e-3, max_nfev=tries)
    return Match(
        *unpack(found.x), *(float(np.linalg.norm(found.fun[:end])) for end in (len(comparison.hz), -len(origin)))
    )
