"""Setpoints for the generators and storage that take them."""

import math
from dataclasses import dataclass

from controller.core.decide.swing import swing_of
from controller.core.discover.picture import Picture
from controller.core.measure.series import BRIEF_S, LONG_S
from controller.core.plan import is_fast
from controller.messages import Setpoint
from grid_models.site.equipment import Bus, Generator

# Frequency is brought home with this time constant: slow against the meters, so that it does not hunt.
_RETURN_S = 1.5
# Within this many Hz, and Hz/s, the readings are noise.
_DEAD_BAND_HZ = 0.03
# A fall this steep stands out from noise within three samples.
_STEEP_HZ_S = -0.5
# A smaller change, as a share of the rating, is not worth a write.
_WORTH_WRITING = 0.005
# A setpoint may have been lost on the way, or in a restart of the device.
_REPEAT_S = 1.0
# The droop that grid codes ask for in over-frequency.
_RUNBACK_DROOP = 0.05
# A reading that covers less than this share of the way that the source could have gone is not following its setpoint.
_FOLLOWING = 0.25
# A source that ramps shows a new setpoint within this, beyond its meter's time. An engine is given longer.
_STIRS_S = 0.15


@dataclass(slots=True)
class Follow:
    """A source's reading and its setpoint, when they were last compared."""

    t: float
    metered_kw: float
    told_kw: float
    bias_kw: float = 0.0
    """What is added to the reading to give the output that setpoints start from."""


class Compensation:
    """Each source adds its share of the deficit, and of the power that brings frequency home, to its own output."""

    written: dict[str, tuple[float, float]]
    """When each source was last given a setpoint, and its kW."""
    follows: dict[str, Follow]

    def __init__(self, bus: Bus) -> None:
        self.generators = bus.generators
        self.wanted = any(generator.control == "setpoint" for generator in bus.generators)
        self.written, self.follows = {}, {}

    def setpoints(self, picture: Picture, outputs_kw: list[float | None], in_event: bool) -> list[Setpoint]:
        series, nominal_hz = picture.series, picture.site.nominal_hz
        if series is None or picture.on_grid or not (in_event or picture.grid == "islanded"):
            self.written, self.follows = {}, {}
            return []
        error_hz, rocof = nominal_hz - picture.hz, series.slope(LONG_S)
        if not in_event and abs(error_hz) < _DEAD_BAND_HZ and abs(rocof) < _DEAD_BAND_HZ:
            return []
        if in_event and (latest := series.slope(BRIEF_S)) < _STEEP_HZ_S:
            rocof = min(rocof, latest)
        wanted_kw = swing_of(picture, 0, 0).inertia * (error_hz / _RETURN_S - rocof)
        machines = picture.plan.machines_of(picture.island)
        if error_hz < -picture.plan.band_hz and any(s.generator and s.generator.grid_forming for s in machines):
            # A battery's island has no inertia to go by, so a high frequency runs sources back along a droop too.
            wanted_kw += picture.island.setpoint_kva * (error_hz + picture.plan.band_hz) / (_RUNBACK_DROOP * nominal_hz)
        orders = []
        for generator, metered_kw, running in zip(self.generators, outputs_kw, picture.local.running, strict=True):
            if generator.control != "setpoint" or not running:
                self.follows.pop(generator.name, None)
                continue
            if metered_kw is None:
                own_kw = self._settled_kw(picture, generator.name)
            else:
                own_kw = self._output_kw(picture, generator, metered_kw)
            if own_kw is None:
                continue
            # While frequency falls, storage does not leave a share to machines that need seconds to give it.
            alone = in_event and rocof < 0 and is_fast(generator)
            shared_kva = picture.island.fast_setpoint_kva if alone else picture.island.setpoint_kva
            kw = own_kw + wanted_kw * generator.kva / shared_kva
            kw = round(min(max(kw, generator.min_kw), generator.limit_kw), 3)
            last_t, last_kw = self.written.get(generator.name, (-math.inf, kw))
            if picture.t - last_t >= _REPEAT_S or abs(kw - last_kw) > _WORTH_WRITING * generator.kva:
                self.written[generator.name] = (picture.t, kw)
                orders.append(Setpoint(generator.name, kw))
        return orders

    def _output_kw(self, picture: Picture, generator: Generator, metered_kw: float) -> float:
        """A meter that is stuck or reads low would run its source back, since each setpoint starts from the reading.

        So whenever the reading has not followed, the next setpoint starts from the last one, until the two agree again.
        """
        t, timing = picture.t, picture.site.timing
        window_s = _STIRS_S + timing.power_delay_s + timing.power_refresh_s
        if generator.modelled:
            window_s = max(window_s, picture.plan.news_s)
        last = self.follows.setdefault(generator.name, Follow(t, metered_kw, metered_kw))
        if t - last.t >= window_s and generator.name in self.written:
            told_kw, noise_kw = self.written[generator.name][1], _WORTH_WRITING * generator.kva
            gap_kw, last_gap_kw = told_kw - metered_kw - last.bias_kw, last.told_kw - last.metered_kw - last.bias_kw
            way_kw = min(abs(gap_kw), abs(last_gap_kw)) if gap_kw * last_gap_kw > 0 else 0.0
            moved_kw = (metered_kw - last.metered_kw) * math.copysign(1, gap_kw)
            followed = moved_kw >= _FOLLOWING * min(way_kw, (generator.ramp_kw_s or math.inf) * window_s)
            if min(told_kw, last.told_kw) - noise_kw <= metered_kw <= max(told_kw, last.told_kw) + noise_kw:
                last.bias_kw = 0.0
            elif way_kw > noise_kw and not followed and t - last.t < 2 * window_s:
                last.bias_kw += gap_kw
            last.t, last.metered_kw, last.told_kw = t, metered_kw, told_kw
        return metered_kw + last.bias_kw

    def _settled_kw(self, picture: Picture, name: str) -> float | None:
        """A source whose meter has failed must not be left run back. In time it gives what it was last told."""
        told_t, told_kw = self.written.get(name, (math.inf, None))
        return told_kw if picture.t - told_t >= picture.plan.news_s else None
