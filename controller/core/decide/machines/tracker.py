"""The deficit of an event, followed from one frequency sample to the next, however far apart they are.

A Kalman filter of two states, frequency and deficit, rides on the model of the machines. Losses and trips are known
inputs, so a reading from before a trip is compared with what the model says of that earlier moment, and is never taken
for the present.
"""

import math
from dataclasses import dataclass, field

from controller.core.decide.machines.course import Course
from controller.core.decide.machines.fleet_model import Fleet, Member
from controller.core.decide.machines.governor_check import GovernorCheck
from controller.core.measure.series import Sample
from controller.core.plan import Plan

# How far each of these may be out, as one standard deviation: what the governors add; a load or a lost source, with
# the inertia that turns it into a slope; and demand, as a share of the load, after a second.
_GOVERNOR_DOUBT = 0.25
_POWER_DOUBT = 0.1
_WANDER = 0.02
# A governor's error lasts about this long, so it adds up over that time and not like noise.
_ERROR_LASTS_S = 0.3
# No meter is taken for quieter than this.
_LEAST_NOISE_HZ = 0.004
# A reading this many deviations out shows a new disturbance, which is taken to have begun at least this long before.
_OUTLIER_SIGMAS = 3.5
_DISTURBANCE_S = 0.06
# A switching operation shifts the phase, which a meter reads as frequency for about this long.
_SPIKE_S = 0.1


@dataclass(slots=True)
class Input:
    """Load that comes off, or with a negative ``kw`` supply that goes, at ``t`` give or take ``doubt_s``."""

    t: float
    doubt_s: float
    kw: float
    doubt_kw: float
    supply: int | None = None


def known_input(t: float, doubt_s: float, kw: float, supply: int | None = None) -> Input:
    return Input(t, doubt_s, kw, _POWER_DOUBT * abs(kw), supply)


@dataclass(slots=True)
class Tracker:
    course: Course
    members: list[Member]
    onset_t: float
    correction_kw: float = 0.0
    """The part of the deficit that only frequency shows."""
    var_hz: float = 0.0
    covariance: float = 0.0
    var_kw: float = 0.0
    given_kj: dict[int, float] = field(default_factory=dict)
    """What each machine would have added by now, if it were as good as its model."""
    governors: GovernorCheck = field(default_factory=GovernorCheck)

    def fleet(self, plan: Plan) -> Fleet:
        return Fleet(plan, self.members, self.course.load_kw)

    def apply(self, plan: Plan, fleet: Fleet, change: Input) -> Fleet:
        """Take an input at the course's present time, and give the fleet afterwards."""
        course = self.course
        course.deficit_kw -= change.kw
        if change.supply is None:
            course.load_kw = max(course.load_kw - max(change.kw, 0), 0)
        elif any(member.number == change.supply for member in self.members):
            self.members = [member for member in self.members if member.number != change.supply]
            fleet = self.fleet(plan)
            course.machines.pop(change.supply, None)
            given_kw = sum((course.machines[n].power - start) * base_kw for n, _, base_kw, start in fleet.units)
            self.governors.error_kw += given_kw - course.given_kw
            course.given_kw = course.trust * given_kw
        self.var_kw += change.doubt_kw**2
        if fleet.inertia:
            self.var_hz += (change.kw * change.doubt_s / fleet.inertia) ** 2 / 3
        return fleet

    def go_to(self, plan: Plan, fleet: Fleet, to_t: float, inputs: list[Input]) -> Fleet:
        """Follow the model through those of the inputs that come by ``to_t``, and take them off the list."""
        while inputs and inputs[0].t <= to_t and fleet.inertia:
            self._coast(fleet, inputs[0].t)
            fleet = self.apply(plan, fleet, inputs.pop(0))
        if fleet.inertia:
            self._coast(fleet, to_t)
        return fleet

    def _coast(self, fleet: Fleet, to_t: float) -> None:
        course = self.course
        span_s, before_kw = to_t - course.t, course.given_kw
        if span_s <= 0:
            return
        before = [course.machines[number].power for number, _, _, _ in fleet.units]
        course.advance(fleet, to_t)
        for (number, _, base_kw, start), power in zip(fleet.units, before, strict=True):
            mean = (power + course.machines[number].power) / 2
            self.given_kj[number] = self.given_kj.get(number, 0.0) + (mean - start) * base_kw * span_s
        kept = 1 / (1 + span_s * course.stiffness / fleet.inertia)
        lever = -span_s * kept / fleet.inertia
        self.var_hz = kept**2 * self.var_hz + 2 * kept * lever * self.covariance + lever**2 * self.var_kw
        self.covariance = kept * self.covariance + lever * self.var_kw
        self.governors.coast(kept, lever, course.given_kw - before_kw)
        governors = (_GOVERNOR_DOUBT * (course.given_kw - before_kw)) ** 2 * max(_ERROR_LASTS_S / span_s, 1)
        self._widen(governors + (_WANDER * fleet.load_kw) ** 2 * span_s, lever)

    def _widen(self, var_kw: float, lever: float) -> None:
        """The deficit may have changed at any moment of a span in which a kW moves frequency by ``lever``."""
        self.var_hz += var_kw * lever**2 / 3
        self.covariance += var_kw * lever / 2
        self.var_kw += var_kw

    def correct(self, fleet: Fleet, sample: Sample, span_s: float, step_hz: float, jitter_s: float) -> None:
        """Take in the sample of the course's present time, which came ``span_s`` after the last."""
        course = self.course
        miss_hz = sample[1] - course.hz
        noise = _LEAST_NOISE_HZ**2 + step_hz**2 / 12 + (course.rocof * jitter_s) ** 2
        if self.governors.unexplained_hz(miss_hz) ** 2 > _OUTLIER_SIGMAS**2 * (self.var_hz + noise):
            if sample[0] - self.onset_t < _SPIKE_S:
                return
            span_s = max(span_s, _DISTURBANCE_S)
            lever = -span_s / (fleet.inertia + span_s * course.stiffness)
            self._widen(3 * (miss_hz / lever) ** 2, lever)
        spread = self.var_hz + noise
        gain_hz, gain_kw = self.var_hz / spread, self.covariance / spread
        self.governors.correct(miss_hz, spread, gain_hz, gain_kw)
        course.hz += gain_hz * miss_hz
        course.deficit_kw += gain_kw * miss_hz
        self.correction_kw += gain_kw * miss_hz
        self.var_kw = max(self.var_kw - gain_kw * self.covariance, 0)
        self.var_hz, self.covariance = (1 - gain_hz) * self.var_hz, (1 - gain_hz) * self.covariance

    def change_meter(self, hz: float) -> None:
        """Go on from another meter's reading. The last one may have been wrong, so what it taught is in doubt again."""
        self.course.hz = hz
        self.course.deficit_kw -= self.correction_kw
        self.var_kw += self.correction_kw**2
        self.correction_kw = self.var_hz = self.covariance = 0.0
        self.governors = GovernorCheck(error_kw=self.course.given_kw)

    def unproven_kw(self, sigmas: float) -> float:
        """Shedding cannot be taken back, so what frequency adds to the deficit counts only beyond its own doubt."""
        return min(max(self.correction_kw, 0), sigmas * math.sqrt(self.var_kw))

    def proven(self, sigmas: float) -> "Tracker":
        """A copy to run ahead, with only so much of the deficit and of the governors' lack as has been shown."""
        course = self.course.copy()
        course.deficit_kw -= self.unproven_kw(sigmas)
        self.governors.discount(course)
        return Tracker(course, self.members, self.onset_t)
