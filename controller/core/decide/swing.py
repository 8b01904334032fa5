"""The island's swing equation, solved ahead: M · df/dt = −deficit + ramp · t − damping · Δf."""

import math
from dataclasses import dataclass

from controller.core.discover.picture import Picture

# A governor goes on working when its daemon or its meter does not, so it is counted on for part of its ramp.
_UNSEEN_RAMP_SHARE = 0.5
_UNSEEN_RAMP_S = 2.0
# More than the radio's rounding of the ramps that are seen.
_RAMP_ROUNDING_KW_S = 0.01
# With every machine reported lost there is still some inertia, in motors, or there would be no frequency to read.
_LEAST_INERTIA_SHARE = 0.02
_LEAST_INERTIA = 1e-6
# The closed forms divide by damping; this little, per second, changes nothing else.
_LEAST_DAMPING = 1e-3
# Halvings that bring the tolerable deficit within a few watts.
_BISECTIONS = 16


@dataclass(slots=True)
class Swing:
    inertia: float
    damping_kw_hz: float
    ramp_kw_s: float
    headroom_kw: float

    @property
    def _damping(self) -> float:
        return max(self.damping_kw_hz, _LEAST_DAMPING * self.inertia)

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
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.dip_hz(middle) <= dip_hz else (low, middle)
        return low

    def lifting_kw(self, rise_hz: float, within_s: float) -> float:
        """The surplus that raises frequency by so much in so long, with no help from generators."""
        return self._damping * rise_hz / -math.expm1(-within_s * self._damping / self.inertia)


def swing_of(picture: Picture, shed_kw: float, elapsed_s: float) -> Swing:
    """The island's response, ``elapsed_s`` into an event and with ``shed_kw`` off."""
    totals, site, island = picture.totals, picture.site, picture.island
    unseen_ramp = _UNSEEN_RAMP_SHARE * max(island.governor_ramp_kw_s - totals.seen_ramp_kw_s - _RAMP_ROUNDING_KW_S, 0)
    unseen_kw = unseen_ramp * max(_UNSEEN_RAMP_S - elapsed_s, 0)
    return Swing(
        inertia=max(island.inertia - totals.lost_inertia, _LEAST_INERTIA_SHARE * island.inertia, _LEAST_INERTIA),
        damping_kw_hz=site.protection.load_damping * max(picture.load_kw - shed_kw, 0) / site.nominal_hz,
        ramp_kw_s=max(totals.ramp_kw_s, 0) + (unseen_ramp if unseen_kw else 0),
        headroom_kw=max(totals.headroom_kw, 0) + unseen_kw,
    )
