"""From the model that fits best to one that counts on no more than the recording showed."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hil.fitting.comparison import DEEP_PU, Comparison
from hil.fitting.lone_machine import Rotor
from hil.fitting.matching import Match
from hil.playback.channels import Values

# Where no limit showed, the machine is taken to have one just above what it gave, and a slow turbocharger.
_UNSEEN_RECOVERY_S = 3.0
# A limit that deepens no dip by more than this share could have been there unnoticed.
_UNNOTICED = 0.01
# The gains are turned down by this share, and by the fit's own error.
_LEAST_MARGIN = 0.01
# A water column grows slower with load in a way that the model only approaches, and its dip depends less on gain.
_WATER_MARGIN = 0.03
_WATER_LEAD_S = -0.2
# A slow meter blurs the first moments. This is the margin if it refreshed only once on the way to the nadir.
_BLUR_MARGIN = 0.15
# One step does not tell a weak governor from one that met a limit.
_ONE_STEP_MARGIN = 0.05
# A fit that needed a lower ceiling than the site's is too hopeful near full load, by about this share of the gap.
_CEILING_MARGIN = 0.5
# Steps that all ran deep into the limit say little about the gains, which decide the dips that matter.
_ONLY_DEEP_MARGIN = 0.1
_WEAKEST = 0.5
_NEAR_NADIR = 0.9


def cautious(match: Match, comparison: Comparison, rotor: Rotor) -> tuple[Rotor, float]:
    """``rotor``, which is the match's with the site's limits, made safe; and the share taken off its gains."""
    steps = comparison.steps
    taken = [number for number, step in enumerate(steps) if step.taken]
    falls = [comparison.falling & (comparison.step_of == number) for number in taken]
    before_hz = [steps[number].before_hz for number in taken]
    # The deeper a dip is beyond what a controller allows, the less it matters to follow it exactly.
    scale_hz = comparison.scale_hz[taken]
    slack_hz = _UNNOTICED * scale_hz * np.maximum(scale_hz / (DEEP_PU * comparison.nominal_hz), 1)

    def lows_hz(each: Rotor) -> Values:
        shown = comparison.shown(comparison.speeds(each), match.meter)
        return np.array([shown[fall].min(initial=hz) for fall, hz in zip(falls, before_hz, strict=True)])

    fitted = comparison.shown(comparison.speeds(match.rotor), match.meter)
    recorded_hz = lows_hz(match.rotor)
    for number, (fall, hz) in enumerate(zip(falls, before_hz, strict=True)):
        # The lowest reading is partly noise, so the true nadir is the model's, moved by its mean error there.
        near = fall & (hz - fitted >= _NEAR_NADIR * (hz - recorded_hz[number]))
        if near.any():
            recorded_hz[number] += float((comparison.hz - fitted)[near].mean())
    if math.isinf(rotor.model.step_share):
        free, floor_hz = rotor, np.minimum(lows_hz(rotor), lows_hz(match.rotor)) - _UNNOTICED * scale_hz

        def limited(share: float) -> Rotor:
            return replace(free, model=replace(free.model, step_share=share, recovery_s=_UNSEEN_RECOVERY_S))

        widest = free.model.most - free.model.least
        rotor = limited(_edge(lambda share: (lows_hz(limited(share)) > floor_hz).all(), widest, 0.0))
    share = _edge(lambda share: (lows_hz(_weakened(rotor, share)) <= recorded_hz + slack_hz).all(), _WEAKEST, 1.0)
    margin = _LEAST_MARGIN + match.error + _WATER_MARGIN * (rotor.model.lead_s < _WATER_LEAD_S)
    margin += _BLUR_MARGIN * comparison.refresh_s / max(steps[number].nadir_s for number in taken)
    margin += _ONE_STEP_MARGIN * (len(taken) == 1)
    margin += _CEILING_MARGIN * max(rotor.model.most - match.rotor.model.most, 0)
    if math.isfinite(match.rotor.model.step_share):
        beyond = min(steps[number].dip_hz for number in taken) / (DEEP_PU * comparison.nominal_hz) - 1
        margin += _ONLY_DEEP_MARGIN * min(max(beyond, 0), 1)
    share *= 1 - margin
    return _weakened(rotor, share), 1 - share


def _weakened(rotor: Rotor, share: float) -> Rotor:
    """The inertia stays as measured, since the controller also sizes a deficit by it."""
    model = rotor.model
    gains = {key: share * getattr(model, key) for key in ("kp", "ki", "kd", "step_share", "rate")}
    # With the valve wide open only the lead decides how soon power comes.
    return replace(rotor, model=replace(model, **gains, lead_s=min(model.lead_s, share * model.lead_s)))


def _edge(holds: Callable[[float], object], good: float, bad: float) -> float:
    """How far toward ``bad`` it still holds."""
    for _ in range(9):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
