"""What a generator or store gives: ramps, droop, the governor, and the dispatch before the event."""

import math
from dataclasses import dataclass

from grid_models.plant.prime_movers import PrimeMover
from grid_models.site.equipment import Generator

GOVERNOR_DEADBAND_HZ = 0.05
_SETTLED_HZ = 0.002
# Close to nominal the governor closes the error at this rate. Further away it plans to brake with half its ramp.
_RECOVERY_PER_S = 2.0
_BRAKING_SHARE = 0.5
# Above 1.01 pu, sources without a governor back off along a 5 % droop, as grid codes ask.
_CURTAIL_ABOVE_PU = 0.01
_CURTAIL_DROOP_PU = 0.05


@dataclass(slots=True, eq=False)
class Source:
    """``scheduled_kw`` moves at the ramp rate; ``driven_kw`` adds droop to it, and is a machine's shaft power.

    ``output_kw`` is what its meter sees. A source with a ``mover`` is driven by that alone.
    """

    generator: Generator
    bus: int
    inertia_kw_s_hz: float
    ramp_kw_s: float
    low_kw: float
    high_kw: float
    scheduled_kw: float = 0.0
    setpoint_kw: float = 0.0
    driven_kw: float = 0.0
    injected_kw: float = 0.0
    output_kw: float = 0.0
    closed: bool = True
    droop: float = 0.0
    mover: PrimeMover | None = None
    stored_kwh: float = 0.0

    @property
    def sets_frequency(self) -> bool:
        return self.generator.kind == "rotating" or self.generator.grid_forming

    @property
    def dispatchable(self) -> bool:
        return self.generator.control != "fixed" or self.generator.grid_forming

    def release(self) -> None:
        """End the dispatch: the governor starts from here, and only now may output rise into the overload curve."""
        self.high_kw = self.generator.peak_kw
        if self.mover:
            self.mover.settle(self.scheduled_kw / self.generator.limit_kw)

    def move(self, change_kw: float) -> None:
        self.scheduled_kw = min(max(self.scheduled_kw + change_kw, self.low_kw), self.high_kw)

    def follow_setpoint(self, step_s: float) -> None:
        most_kw = self.ramp_kw_s * step_s
        self.move(min(max(self.setpoint_kw - self.scheduled_kw, -most_kw), most_kw))


def drive(sources: list[Source], error_hz: float, nominal_hz: float) -> None:
    """Set each source's ``driven_kw`` for a frequency that is ``error_hz`` below nominal."""
    curtailed = (-error_hz / nominal_hz - _CURTAIL_ABOVE_PU) / _CURTAIL_DROOP_PU
    for source in sources:
        generator = source.generator
        kw = source.scheduled_kw + generator.droop_kw_hz * error_hz
        if curtailed > 0 and generator.control != "governor":
            kw -= curtailed * max(source.scheduled_kw, 0)
        source.driven_kw = source.high_kw if kw > source.high_kw else source.low_kw if kw < source.low_kw else kw


class Governor:
    """The isochronous ramps of one island, which share its regulation in proportion to their ramps.

    They wake at the edge of the deadband and aim for the surplus of power from which they can still stop at nominal
    frequency. While frequency falls the surplus is negative, so they ramp flat out.
    """

    def __init__(self, sources: list[Source], inertia_kw_s_hz: float) -> None:
        self._sources = [s for s in sources if s.generator.control == "governor" and s.ramp_kw_s]
        self._ramp_kw_s = sum(source.ramp_kw_s for source in self._sources)
        self._inertia = inertia_kw_s_hz
        self._awake = False

    def step(self, error_hz: float, rocof_hz_s: float, step_s: float) -> None:
        size_hz = abs(error_hz)
        if size_hz >= GOVERNOR_DEADBAND_HZ:
            self._awake = True
        elif size_hz < _SETTLED_HZ and abs(rocof_hz_s) < _SETTLED_HZ:
            self._awake = False
        if not self._awake or not self._sources:
            return
        stoppable_kw = math.sqrt(2 * _BRAKING_SHARE * self._ramp_kw_s * self._inertia * size_hz)
        wanted_kw = math.copysign(min(stoppable_kw, _RECOVERY_PER_S * self._inertia * size_hz), error_hz)
        share = (wanted_kw - self._inertia * rocof_hz_s) / (self._ramp_kw_s * step_s)
        # A governor is not woken gently: as long as frequency runs away outside the deadband, it gives all it has.
        if size_hz >= GOVERNOR_DEADBAND_HZ and error_hz * rocof_hz_s < 0:
            share = math.copysign(1, error_hz)
        share = min(max(share, -1.0), 1.0)
        for source in self._sources:
            source.move(share * source.ramp_kw_s * step_s)


def share_out(sources: list[Source], change_kw: float) -> float:
    """Change the sources' schedules by this much in all, and return what they could not take.

    Those without a usual output go first, then those that can be dispatched, and last those with a fixed one.
    """
    tiers: tuple[list[Source], ...] = ([], [], [])
    for source in sources:
        tiers[0 if source.generator.kw is None else 1 if source.dispatchable else 2].append(source)
    for tier in tiers:
        room = [(s.high_kw - s.scheduled_kw) if change_kw > 0 else (s.scheduled_kw - s.low_kw) for s in tier]
        total_kw = sum(room)
        if total_kw > 0:
            taken_kw = math.copysign(min(abs(change_kw), total_kw), change_kw)
            for source, room_kw in zip(tier, room, strict=True):
                source.move(taken_kw * room_kw / total_kw)
            change_kw -= taken_kw
    return change_kw


def usual_kw(source: Source) -> float:
    """Where the dispatch starts from."""
    kw = source.generator.kw
    return min(max(kw or 0.0, source.low_kw), source.high_kw)
