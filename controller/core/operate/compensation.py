"""Setpoints for the generators and storage that take them."""

import math

from controller.core.decide.swing import swing_of
from controller.core.discover.picture import Picture
from controller.core.measure.series import BRIEF_S, LONG_S
from controller.core.plan import is_fast
from controller.messages import Setpoint
from grid_models.site.equipment import Bus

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


class Compensation:
    """Each source adds its share of the deficit, and of the power that brings frequency home, to its own output."""

    written: dict[str, tuple[float, float]]
    """When each source was last given a setpoint, and its kW."""

    def __init__(self, bus: Bus) -> None:
        self.generators = bus.generators
        self.wanted = any(generator.control == "setpoint" for generator in bus.generators)
        self.written = {}

    def setpoints(self, picture: Picture, outputs_kw: list[float | None], in_event: bool) -> list[Setpoint]:
        series, nominal_hz = picture.series, picture.site.nominal_hz
        if series is None or picture.on_grid or not (in_event or picture.grid == "islanded"):
            self.written.clear()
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
            own_kw = self._settled_kw(picture, generator.name) if metered_kw is None else metered_kw
            if generator.control != "setpoint" or own_kw is None or not running:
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

    def _settled_kw(self, picture: Picture, name: str) -> float | None:
        """A source whose meter has failed must not be left run back. In time it gives what it was last told."""
        told_t, told_kw = self.written.get(name, (math.inf, None))
        return told_kw if picture.t - told_t >= picture.plan.news_s else None
