"""From the model that fits best to one that counts on no more than the recording showed."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hil.fitting.comparison import Comparison
from hil.fitting.lone_machine import Rotor
from hil.fitting.matching import Match
from hil.playback.channels import Values

# Where no limit showed, the machine is taken to have one just above what it gave, and a slow turbocharger.
_UNSEEN_RECOVERY_S = 3.0
# A limit that deepens no dip by more than this share could have been there unnoticed.
_UNNOTICED = 0.01
_LEAST_MARGIN = 0.005
# A water column grows slower with load in a way that the model only approaches.
_WATER_MARGIN = 0.02
_WATER_LEAD_S = -0.2
_WEAKEST = 0.5
_NEAR_NADIR = 0.9


def margin(match: Match) -> float:
    """By what share the model's dips should exceed the recorded ones."""
    return _LEAST_MARGIN + match.error + (_WATER_MARGIN if match.rotor.model.lead_s < _WATER_LEAD_S else 0.0)


def cautious(match: Match, comparison: Comparison, rotor: Rotor) -> Rotor:
    """``rotor`` is the match's, with what the site file fixes put in."""
    falls = [comparison.falling & (comparison.step_of == n) for n, step in enumerate(comparison.steps) if step.kw > 0]
    before = [step.before_hz for step in comparison.steps if step.kw > 0]
    sizes = comparison.scale_hz[[step.kw > 0 for step in comparison.steps]]

    def lows_hz(each: Rotor) -> Values:
        shown = comparison.shown(comparison.speeds(each), match.meter)
        return np.array([shown[fall].min(initial=hz) for fall, hz in zip(falls, before, strict=True)])

    fitted = comparison.shown(comparison.speeds(match.rotor), match.meter)
    wanted_hz = lows_hz(match.rotor)
    for number, fall in enumerate(falls):
        # The lowest reading is partly noise, so the true nadir is the model's, moved by its mean error there.
        near = fall & (before[number] - fitted >= _NEAR_NADIR * (before[number] - wanted_hz[number]))
        if near.any():
            wanted_hz[number] += float((comparison.hz - fitted)[near].mean())
    if math.isinf(rotor.model.step_share):
        free_hz, free = lows_hz(rotor), rotor

        def limited(share: float) -> Rotor:
            return replace(free, model=replace(free.model, step_share=share, recovery_s=_UNSEEN_RECOVERY_S))

        widest = free.model.most - free.model.least
        rotor = limited(_edge(lambda s: (lows_hz(limited(s)) > free_hz - _UNNOTICED * sizes).all(), widest, 0.0))
    wanted_hz -= margin(match) * (np.array(before) - wanted_hz)
    return _weakened(rotor, _edge(lambda s: (lows_hz(_weakened(rotor, s)) <= wanted_hz).all(), _WEAKEST, 1.0))


def _weakened(rotor: Rotor, share: float) -> Rotor:
    """The inertia stays as measured, since the controller also sizes a deficit by it."""
    model = rotor.model
    gains = {key: share * getattr(model, key) for key in ("kp", "ki", "kd", "step_share")}
    return replace(rotor, model=replace(model, **gains))


def _edge(holds: Callable[[float], object], good: float, bad: float) -> float:
    """How far toward ``bad`` it still holds."""
    for _ in range(9):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
