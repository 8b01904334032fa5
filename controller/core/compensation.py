"""Setpoints for the generators and storage that take them."""

import math

from controller.core.picture import Picture
from controller.core.plan import is_fast
from controller.core.sources import WINDOW_S, Sources
from controller.messages import Setpoint

_RETURN_S = 1.5
_DEAD_BAND_HZ = 0.03
# A fall this steep stands out from noise within three samples.
_STEEP_HZ_S = -0.5
_WORTH_WRITING = 0.005
# A setpoint may have been lost on the way, or in a restart of the device.
_REPEAT_S = 1.0


class Compensation:
    """Each source adds its share of the deficit, and of the power that brings frequency home, to its own output."""

    written: dict[str, tuple[float, float]]
    """When each source was last given a setpoint, and its kW."""

    def __init__(self) -> None:
        self.written = {}

    def setpoints(self, picture: Picture, sources: Sources, in_event: bool) -> list[Setpoint]:
        series, nominal_hz = picture.series, picture.site.nominal_hz
        if series is None or picture.grid == "connected" or not (in_event or picture.grid == "islanded"):
            self.written.clear()
            return []
        error_hz, rocof = nominal_hz - picture.hz, series.slope(WINDOW_S)
        if not in_event and abs(error_hz) < _DEAD_BAND_HZ and abs(rocof) < _DEAD_BAND_HZ:
            return []
        if in_event and (latest := series.slope(0.04)) < _STEEP_HZ_S:
            rocof = min(rocof, latest)
        wanted_kw = picture.swing(0, 0).inertia * (error_hz / _RETURN_S - rocof)
        orders = []
        for n, generator in enumerate(sources.generators):
            own_kw = sources.feeds[n].mechanical_kw
            if generator.control != "setpoint" or own_kw is None or sources.is_open(n):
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
