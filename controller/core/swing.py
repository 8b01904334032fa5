"""The island's swing equation, solved ahead: M · df/dt = −deficit + ramp · t − damping · Δf."""

import math
from dataclasses import dataclass


@dataclass(slots=True)
class Swing:
    inertia: float
    damping_kw_hz: float
    ramp_kw_s: float
    headroom_kw: float

    @property
    def _damping(self) -> float:
        # The closed forms divide by damping; this little changes nothing else.
        return max(self.damping_kw_hz, 1e-3 * self.inertia)

    def dip_hz(self, deficit_kw: float) -> float:
        """How much further frequency falls from a moment with this deficit."""
        if deficit_kw <= 0:
            return 0.0
        given_kw = 0.0
        if self.ramp_kw_s > 0:
            ramp_kw = self.ramp_kw_s * self.inertia / self._damping
            given_kw = min(ramp_kw * math.log1p(deficit_kw / ramp_kw), self.headroom_kw)
        return (deficit_kw - given_kw) / self._damping

    def tolerable_kw(self, dip_hz: float) -> float:
        """The largest deficit whose dip is no more than ``dip_hz``."""
        if dip_hz <= 0:
            return 0.0
        low = self._damping * dip_hz
        high = low + self.headroom_kw
        for _ in range(16):
            middle = (low + high) / 2
            low, high = (middle, high) if self.dip_hz(middle) <= dip_hz else (low, middle)
        return low

    def lifting_kw(self, rise_hz: float, within_s: float) -> float:
        """The surplus that raises frequency by so much in so long, with no help from generators."""
        return self._damping * rise_hz / -math.expm1(-within_s * self._damping / self.inertia)
