"""The parts of one agent, and what they add up to."""

import math

from controller.core.alarms import Alarms
from controller.core.compensation import Compensation
from controller.core.detection import Detector
from controller.core.exchange import Exchange
from controller.core.frequency import GOOD, Frequency
from controller.core.loads import Loads
from controller.core.picture import Grid, Picture
from controller.core.plan import Plan
from controller.core.restoration import Restoration
from controller.core.shedding import Shedding
from controller.core.sources import Sources
from controller.core.totals import Totals
from grid_models.site.settings import Mode


class State:
    exchange: Exchange
    frequency: Frequency
    sources: Sources
    loads: Loads
    detector: Detector
    shedding: Shedding
    restoration: Restoration
    compensation: Compensation
    alarms: Alarms
    vote: bool | None
    """Whether this bus's meter reads low; None if it is not fit to say."""
    dlss_terms: list[float]
    grid: Grid
    chores_t: float
    consulted_t: float
    advised_t: float
    missed: list[tuple[float, int]]
    """The count of missed slots at a few recent times."""
    unconfirmed: dict[str, bool]
    """Loads whose breakers did not obey, and whether they were told to close."""
    trips: int
    iterated: int
    """The TDMA frame of the last consensus or DLSS iteration."""

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan = plan
        self.me = me
        self.site = plan.site
        self.exchange = Exchange(plan, me)
        self.frequency = Frequency(plan, me)
        self.sources = Sources(plan, me, self.frequency.meter.stale_s)
        self.loads = Loads(plan, me)
        self.detector = Detector(plan.site)
        self.shedding = Shedding(plan, me)
        self.restoration = Restoration(plan, me)
        self.compensation = Compensation()
        self.alarms = Alarms()
        self.vote = None
        self.dlss_terms = [0.0, 0.0, 0.0]
        self.grid = "unknown"
        self.chores_t = self.consulted_t = self.advised_t = -math.inf
        self.missed = []
        self.unconfirmed = {}
        self.trips = self.iterated = 0

    @property
    def mode(self) -> Mode:
        return self.loads.memory.mode or self.site.mode

    @property
    def in_event(self) -> bool:
        return self.detector.started_t is not None

    def count_vote(self, t: float) -> bool:
        """Bring the vote up to date; True if it changed."""
        meter = self.frequency.meter
        vote = self.frequency.reads_low(meter.series) if meter.verdict(t) == GOOD else None
        changed, self.vote = vote != self.vote, vote
        return changed

    def contribute(self, t: float) -> None:
        """Bring this bus's part of the totals up to date."""
        books, mode = self.loads.books, self.mode
        series = self.frequency.in_use(t)
        own = Totals(books.load_kw, float(self.vote is not None), float(bool(self.vote)))
        own.turns = sum(self.loads.memory.turns.values()) % 251
        own.dlss_deficit_kw, own.dlss_weighted_kw, own.dlss_shed_kw = self.dlss_terms
        shared_ramp = self.exchange.switches.island.ramping_sources > 1
        self.sources.contribute(t, own, series.samples[-1][1] if series else None, mode == "armed", shared_ramp)
        # A bus that cannot act offers nothing more, so the others cover for it.
        pool_kw = books.pool_kw if series and mode != "off" else books.shed_kw
        if mode == "monitor":
            own.monitor_pool_kw, own.monitor_shed_kw = pool_kw, books.shed_kw
        else:
            own.pool_kw, own.shed_kw = pool_kw, books.shed_kw
        self.exchange.contribute(own)

    def picture(self, t: float) -> Picture:
        totals, used = self.exchange.gather(t)
        oldest_t = t
        for branch in used.values():
            oldest_t = min(oldest_t, branch.oldest_t)
        island = self.exchange.switches.island
        return Picture(t, self.site, island, totals, oldest_t, self.frequency.in_use(t), self.mode == "monitor")
