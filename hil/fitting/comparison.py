"""A recording laid out so that a model can be run against it, and compared with it, many times over."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from hil.fitting.load_steps import Step, Stretch
from hil.fitting.lone_machine import Rotor
from hil.fitting.sampling import STEP_S, Measured
from hil.playback.channels import Values

# Protection depends on the way down to the nadir. The recovery and the steps off only steady the fit, and what the
# model cannot follow in them, such as the cut of fuel, must not bend it.
_RECOVERY_WEIGHT = 0.2
_OFF_WEIGHT = 0.3
_PAST_NADIR = 1.4
# Each step counts by its error as a share of its own dip, but a faint one is mostly noise.
_FAINT_SHARE = 0.3
# No controller lets frequency fall further than this, so a deeper dip counts for less.
DEEP_PU = 0.05
# Away from the steps the machine moves slowly, and the model takes longer strides.
_LONG_STRIDE = 3
_BRISK_S = 1.0
# Frequency has come to rest if, this long after a step, it moves by no more than this share of its offset.
_SETTLING_S, _CREEP_SHARE = 7.0, 0.25


@dataclass(frozen=True)
class Meter:
    """How the frequency's reading trails the power's."""

    filter_s: float
    late_s: Values
    """For each step, since a slow meter catches each at another point of its cycle."""


@dataclass(frozen=True)
class _Run:
    start: float
    start_hz: float
    t_s: Values
    spans_s: list[float]
    loads: list[float]
    even_s: Values
    readings: slice


class Comparison:
    """``stride`` is the model's shortest step, in steps of the controller's."""

    def __init__(
        self, found: list[Stretch], hz: Measured, kw: Measured, base_kw: float, nominal_hz: float, stride: int = 1
    ) -> None:
        self.nominal_hz, self.base_kw = nominal_hz, base_kw
        self.refresh_s = max(hz.refresh_s, kw.refresh_s)
        self.steps = [step for stretch in found for step in stretch.steps]
        self._runs: list[_Run] = []
        kept: list[int] = []
        for stretch in found:
            inside = range(len(hz.t_s))[hz.between(stretch.steps[0].t_s, stretch.to_s)]
            self._runs.append(_lay_out(stretch, kw, base_kw, stride, slice(len(kept), len(kept) + len(inside))))
            kept += inside
        self.t_s: Values = hz.t_s[kept]
        self.hz: Values = hz.values[kept]
        self.step_of = np.searchsorted([step.t_s for step in self.steps], self.t_s, "right") - 1
        deepest_hz = max(step.dip_hz for step in self.steps)
        self.scale_hz = np.array([max(step.dip_hz, _FAINT_SHARE * deepest_hz) for step in self.steps])
        self.falling = self.t_s <= np.array([_falls_until_s(step) for step in self.steps])[self.step_of]
        self.on = np.array([step.kw > 0 for step in self.steps])[self.step_of]
        weights = np.where(self.falling, 1, _RECOVERY_WEIGHT) * np.where(self.on, 1, _OFF_WEIGHT)
        shallow = np.minimum(DEEP_PU * nominal_hz / self.scale_hz, 1)[self.step_of]
        # The way back from a deep dip shows mostly how the governor's integrator behaves at a limit, and makes differ.
        weights *= np.where(self.falling & self.on, shallow, shallow**3)
        self._weights: Values = weights / np.linalg.norm(weights) / self.scale_hz[self.step_of]

    def speeds(self, rotor: Rotor) -> list[Values]:
        """The model's true frequency, evenly spaced, in each stretch."""
        courses = [np.interp(run.even_s, run.t_s, rotor.run(run.start, run.spans_s, run.loads)) for run in self._runs]
        return [self.nominal_hz * course for course in courses]

    def shown(self, speeds: list[Values], meter: Meter) -> Values:
        """What the meter would have read, at the time of each real reading."""
        gain = STEP_S / (meter.filter_s + STEP_S)
        when_s = self.t_s - meter.late_s[self.step_of]
        parts = [
            run.start_hz - np.interp(when_s[run.readings], run.even_s, lfilter([gain], [1, gain - 1], fall_hz))
            for run, fall_hz in zip(self._runs, speeds, strict=True)
        ]
        return np.concatenate(parts)

    def settled_droop(self) -> float:
        """The slope of the line through the points at which frequency came to rest; 0 if there are none."""
        rises, falls = [], []
        for run in self._runs:
            t_s, hz, step_of = self.t_s[run.readings], self.hz[run.readings], self.step_of[run.readings]
            for number in np.unique(step_of):
                end_s = t_s[step_of == number][-1]
                if end_s - self.steps[number].t_s < _SETTLING_S:
                    continue
                last, earlier = (abs(t_s - end_s + back * _SETTLING_S / 6) <= _SETTLING_S / 6 for back in (1, 3))
                fall_hz = run.start_hz - hz[last].mean()
                if earlier.any() and abs(hz[last].mean() - hz[earlier].mean()) < _CREEP_SHARE * abs(fall_hz):
                    rises.append(np.interp(t_s[last], run.t_s[1:], run.loads).mean() - run.start)
                    falls.append(fall_hz / self.nominal_hz)
        return float(np.dot(rises, falls) / max(np.dot(rises, rises), 1e-6))

    def errors(self, shown_hz: Values) -> Values:
        """Weighted so that their norm is about the error as a share of a dip."""
        return (shown_hz - self.hz) * self._weights


def _falls_until_s(step: Step) -> float:
    return step.t_s + _PAST_NADIR * step.nadir_s + 5 * STEP_S


def _lay_out(stretch: Stretch, kw: Measured, base_kw: float, stride: int, readings: slice) -> _Run:
    even_s = np.arange(stretch.from_s, stretch.to_s + 2 * STEP_S, STEP_S)
    brisk = np.zeros(len(even_s), bool)
    for step in stretch.steps:
        until_s = max(_falls_until_s(step) if step.kw > 0 else 0, step.t_s + _BRISK_S)
        brisk |= (even_s > step.t_s - (_LONG_STRIDE + 1) * STEP_S) & (even_s < until_s)
    marks = [0]
    while marks[-1] < len(even_s) - 1:
        marks.append(min(marks[-1] + (stride if brisk[marks[-1]] else stride + _LONG_STRIDE), len(even_s) - 1))
    load = kw.at(even_s + STEP_S / 2) / base_kw
    first = stretch.steps[0]
    loads = [float(load[a:b].mean()) for a, b in pairwise(marks)]
    t_s = even_s[marks]
    return _Run(first.before_kw / base_kw, first.before_hz, t_s, np.diff(t_s).tolist(), loads, even_s, readings)
