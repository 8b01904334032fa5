"""The course of an island's frequency: the swing equation, stepped with its machines."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controller.core.decide.machines.fleet_model import Fleet
from controller.core.decide.machines.governor import Machine
from controller.core.tolerances import INSTANT_S

STEP_S = 0.02
"""Short against the quickest engine's nadir."""
# Further ahead only slow machines still matter, so a step grows to this share of the time gone, and to this length.
_STEP_GROWTH = 0.03
_LONGEST_STEP_S = 0.1
FURTHER_HZ = 0.05
"""If the aim has been passed before a breaker can open, frequency may fall only this much further."""
# The slowest nadir, a water turbine's, has come by then.
_HORIZON_S = 10.0
# Frequency has turned once it is this far above its lowest, and has settled once it moves this slowly, this far on.
_TURNED_HZ = 0.03
_SETTLED_HZ_S = 0.002
_SETTLING_S = 1.0
# Below this share of nominal no machine is still connected, and the model means nothing.
_COLLAPSE = 0.85
# The search for an amount ends within this of its aim, or after so many tries.
_NEAR_HZ = 0.01
_TRIES = 9

Change = tuple[float, float]
"""A time, and the kW of load that comes off then."""


@dataclass(slots=True)
class Course:
    t: float
    hz: float
    base_hz: float
    """Where the machines were steady."""
    deficit_kw: float
    """What has been lost or added since, less what has been shed."""
    load_kw: float
    machines: dict[int, Machine]
    given_kw: float = 0.0
    """What the governors have added since."""
    rocof: float = 0.0
    stiffness: float = 0.0
    """The kW per Hz of the load, and of the inverters that are not flat out."""
    trust: float = 1.0
    """The share of their model's answer that the governors are expected to give."""

    @classmethod
    def steady(cls, fleet: Fleet, t: float, hz: float) -> "Course":
        return cls(
            t, hz, hz, 0.0, fleet.load_kw, {number: Machine.steady(power) for number, _, _, power in fleet.units}
        )

    def copy(self, shed_kw: float = 0.0) -> "Course":
        machines = {number: machine.copy() for number, machine in self.machines.items()}
        deficit_kw, load_kw = self.deficit_kw - shed_kw, self.load_kw - shed_kw
        return Course(
            self.t, self.hz, self.base_hz, deficit_kw, load_kw, machines, self.given_kw, self.rocof, trust=self.trust
        )

    def shortfall_kw(self, fleet: Fleet) -> float:
        """What is making frequency fall at this instant."""
        fall_hz = self.base_hz - self.hz
        inverters_kw = sum(min(kw_hz * fall_hz, room_kw) for kw_hz, room_kw in fleet.inverters)
        return self.deficit_kw - self.given_kw - fleet.damping_per_kw * self.load_kw * fall_hz - inverters_kw

    def step(self, fleet: Fleet, step_s: float) -> None:
        fall_hz = self.base_hz - self.hz
        slow = (fall_hz - self.rocof * step_s) / fleet.nominal_hz
        given_kw, machines = 0.0, self.machines
        for number, model, base_kw, start in fleet.units:
            given_kw += (machines[number].step(model, slow, step_s) - start) * base_kw
        given_kw *= self.trust
        # Load and inverters answer at once, and an inverter so stiffly that only an implicit step is stable.
        mass = fleet.inertia / step_s
        push_kw = mass * fall_hz + self.deficit_kw - (given_kw + self.given_kw) / 2
        stiffness = fleet.damping_per_kw * self.load_kw
        for kw_hz, _ in fleet.inverters:
            stiffness += kw_hz
        for kw_hz, room_kw in fleet.inverters:
            if kw_hz * push_kw <= room_kw * (mass + stiffness):
                break
            push_kw, stiffness = push_kw - room_kw, stiffness - kw_hz
        hz = self.base_hz - push_kw / (mass + stiffness)
        self.rocof, self.hz, self.given_kw, self.stiffness = (hz - self.hz) / step_s, hz, given_kw, stiffness
        self.t += step_s

    def advance(self, fleet: Fleet, to_t: float, changes: Sequence[Change] = ()) -> float:
        """Go on to ``to_t``, through the changes, which are in order of time. Gives the lowest frequency on the way."""
        lowest_hz = self.hz
        for until_t, kw in (*(change for change in changes if change[0] <= to_t), (to_t, 0.0)):
            if until_t - self.t > INSTANT_S:
                count = math.ceil((until_t - self.t) / STEP_S - INSTANT_S)
                step_s = (until_t - self.t) / count
                for _ in range(count):
                    self.step(fleet, step_s)
                    lowest_hz = min(lowest_hz, self.hz)
            self.deficit_kw -= kw
            self.load_kw = max(self.load_kw - kw, 0)
        return lowest_hz

    def run_to_nadir(self, fleet: Fleet, stop_hz: float = 0.0) -> float:
        """Go on until frequency has turned, has settled or is below ``stop_hz``, and give its lowest."""
        start_t, nadir_hz = self.t, self.hz
        stop_hz = max(stop_hz, _COLLAPSE * fleet.nominal_hz)
        while (gone_s := self.t - start_t) < _HORIZON_S and nadir_hz > stop_hz:
            self.step(fleet, min(max(STEP_S, _STEP_GROWTH * gone_s), _LONGEST_STEP_S))
            if self.hz < nadir_hz:
                nadir_hz = self.hz
            if self.hz > nadir_hz + _TURNED_HZ or (gone_s > _SETTLING_S and abs(self.rocof) < _SETTLED_HZ_S):
                break
        return nadir_hz


def least_kw(hz_after: Callable[[float], float], aim_hz: float, unaided_hz: float, most_kw: float) -> float:
    """The least amount for which ``hz_after``, which rises with it, reaches the aim; or else ``most_kw``."""
    if unaided_hz >= aim_hz:
        return 0.0
    low_kw, low_hz, high_kw, high_hz = 0.0, unaided_hz, most_kw, None
    for _ in range(_TRIES):
        # Halve until the aim is bracketed, and then interpolate, but never close to an end, where that would crawl.
        share = 1 / 2 if high_hz is None else min(max((aim_hz - low_hz) / (high_hz - low_hz), 1 / 8), 7 / 8)
        kw = low_kw + share * (high_kw - low_kw)
        hz = hz_after(kw)
        if abs(hz - aim_hz) < _NEAR_HZ:
            return kw
        if hz < aim_hz:
            low_kw, low_hz = kw, hz
        else:
            high_kw, high_hz = kw, hz
    return high_kw


def holding_kw(fleet: Fleet, course: Course, aim_hz: float, unaided_hz: float) -> float:
    """The least load that, coming off now, keeps the nadir at the aim."""
    # A water turbine gives less for a while after it is asked for more, so more than the shortfall may have to go.
    most_kw = max(course.shortfall_kw(fleet), course.deficit_kw)
    if course.hz <= _COLLAPSE * fleet.nominal_hz:
        return most_kw
    return least_kw(lambda kw: course.copy(kw).run_to_nadir(fleet), aim_hz, unaided_hz, max(most_kw, 0))
