"""What an agent knows at one instant, gathered for the parts that decide."""

from dataclasses import dataclass
from typing import Literal

from controller.core.plan import Island
from controller.core.series import Series
from controller.core.swing import Swing
from controller.core.totals import Totals
from grid_models.site.schema import Site

Grid = Literal["connected", "islanded", "unknown"]
# A governor goes on working when its daemon or its meter does not, so it is counted on for part of its ramp.
_UNSEEN_RAMP_SHARE = 0.5
_UNSEEN_RAMP_S = 2.0


@dataclass(slots=True)
class Picture:
    t: float
    site: Site
    island: Island
    totals: Totals
    oldest_t: float
    """When the oldest data in the totals was current."""
    series: Series | None
    """None if there is no frequency to act on."""
    monitoring: bool

    @property
    def hz(self) -> float:
        assert self.series
        return self.series.samples[-1][1]

    @property
    def age_s(self) -> float:
        return self.t - self.oldest_t

    @property
    def grid(self) -> Grid:
        if self.totals.ties_closed:
            return "connected"
        return "islanded" if self.totals.ties_open >= self.island.ties else "unknown"

    @property
    def corroborated(self) -> bool:
        """Whether low frequency can be believed: two meters see it, or none says otherwise."""
        return self.totals.low_meters >= 2 or self.totals.low_meters == self.totals.meters

    @property
    def missing(self) -> int:
        """A bit for each bus of the island that is not in the totals."""
        return self.island.mask & ~self.totals.members

    @property
    def pool_kw(self) -> list[float]:
        return self._with_monitors(self.totals.pool_kw, self.totals.monitor_pool_kw)

    @property
    def shed_kw(self) -> list[float]:
        return self._with_monitors(self.totals.shed_kw, self.totals.monitor_shed_kw)

    def _with_monitors(self, armed: list[float], monitors: list[float]) -> list[float]:
        return [a + b for a, b in zip(armed, monitors, strict=True)] if self.monitoring else armed

    @property
    def load_kw(self) -> float:
        """Connected load of the island, counting what has been shed."""
        if not self.missing:
            return self.totals.load_kw
        buses = self.site.buses
        heard_kw = sum(buses[bus].load_kw for bus in bits(self.totals.members))
        return self.totals.load_kw * self.island.load_kw / heard_kw if heard_kw else self.island.load_kw

    def swing(self, shed_kw: float, elapsed_s: float) -> Swing:
        """The island's response, ``elapsed_s`` into an event and with ``shed_kw`` off."""
        totals, site = self.totals, self.site
        unseen_ramp = _UNSEEN_RAMP_SHARE * max(self.island.governor_ramp_kw_s - totals.seen_ramp_kw_s - 0.01, 0)
        unseen_kw = unseen_ramp * max(_UNSEEN_RAMP_S - elapsed_s, 0)
        return Swing(
            inertia=max(self.island.inertia - totals.lost_inertia, 0.02 * self.island.inertia, 1e-6),
            damping_kw_hz=site.protection.load_damping * max(self.load_kw - shed_kw, 0) / site.nominal_hz,
            ramp_kw_s=max(totals.ramp_kw_s, 0) + (unseen_ramp if unseen_kw else 0),
            headroom_kw=max(totals.headroom_kw, 0) + unseen_kw,
        )


def bits(mask: int) -> list[int]:
    return [n for n, digit in enumerate(reversed(bin(mask)[2:])) if digit == "1"]
