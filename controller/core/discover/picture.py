"""What an agent knows at one instant: its own measurement, and what the buses have told it."""

from dataclasses import dataclass
from typing import Literal

from controller.core.discover.roster import Roster
from controller.core.discover.totals import Totals
from controller.core.discover.transfer_trips import TransferTrip
from controller.core.measure.frequency import Votes
from controller.core.measure.instruments import Measurement
from controller.core.measure.loads import Books
from controller.core.measure.series import Series
from controller.core.plan import Island, Plan
from grid_models.site.schema import Site

Grid = Literal["connected", "islanded", "unknown"]
# Two meters do not fail alike at the same moment.
WITNESSES = 2


@dataclass(slots=True)
class Averages:
    """Where consensus discovery has got to."""

    values: list[float]
    """Per bus: load by grade, then the variables of DLSS."""
    in_event_round: bool
    converged: bool


@dataclass(slots=True)
class Picture:
    t: float
    plan: Plan
    island: Island
    totals: Totals
    oldest_t: float
    """When the oldest data in the totals was current."""
    local: Measurement
    averages: Averages | None
    """None under exact discovery."""
    low_grid: bool
    """Whether the grid was seen to carry the site at this low frequency, and nothing has changed since."""
    roster: Roster
    transfer_trips: list[TransferTrip]
    open_lines: int

    @property
    def site(self) -> Site:
        return self.plan.site

    @property
    def has_reserve(self) -> bool:
        return self.totals.headroom_kw + self.totals.fast_kw > 0

    @property
    def lasting_hz(self) -> float:
        """The lowest that frequency may stay at. Sources that are flat out are not on their droop line."""
        return self.plan.continuous_hz if self.has_reserve else self.site.protection.trigger_hz

    @property
    def series(self) -> Series | None:
        return self.local.series

    @property
    def loads(self) -> Books:
        return self.local.loads

    @property
    def hz(self) -> float:
        series = self.local.series
        assert series
        return series.samples[-1][1]

    @property
    def age_s(self) -> float:
        return self.t - self.oldest_t

    @property
    def grid(self) -> Grid:
        if self.totals.ties_closed:
            return "connected"
        return "islanded" if self.totals.ties_open >= self.island.ties else "unknown"

    @property
    def on_grid(self) -> bool:
        """Whether only the grid's rules apply."""
        return bool(self.totals.ties_closed) or (self.low_grid and self.grid == "unknown")

    @property
    def votes(self) -> Votes:
        totals = self.totals
        shortage = totals.lost_kw > 0 or totals.jump_kw > 0 or not self.has_reserve
        shortage &= not totals.ties_closed
        return Votes(totals.meters, totals.low_meters, self.oldest_t, shortage, totals.jump_kw)

    @property
    def corroborated(self) -> bool:
        """Whether low frequency can be believed: two meters see it, or none says otherwise."""
        return self.totals.low_meters >= WITNESSES or self.totals.low_meters == self.totals.meters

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
        return [a + b for a, b in zip(armed, monitors, strict=True)] if self.local.mode == "monitor" else armed

    @property
    def load_kw(self) -> float:
        """Connected load of the island, counting what has been shed."""
        if not self.missing:
            return self.totals.load_kw
        buses = self.site.buses
        heard_kw = sum(buses[bus].load_kw for bus in bits(self.totals.members))
        return self.totals.load_kw * self.island.load_kw / heard_kw if heard_kw else self.island.load_kw


def bits(mask: int) -> list[int]:
    return [n for n, digit in enumerate(reversed(bin(mask)[2:])) if digit == "1"]
