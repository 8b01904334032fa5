"""This bus's generators and grid tie: what was lost, and what is left to give."""

import math
from dataclasses import dataclass, field

from controller.bus_status import SourceStatus
from controller.core.measure.series import LONG_S, Series
from controller.core.plan import Plan, governor_ramp_kw_s, is_fast
from controller.core.tolerances import SAME_SAMPLE_S
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.equipment import Generator

# A lost or jumping power is news for this long. By then frequency tells the deficit better.
_EVIDENCE_S = 1.0
# A change of this share of a source's rating is more than noise or wandering demand. A tie has no rating, so for
# it the share is of the site's load.
_SUDDEN = 0.03
_SUDDEN_TIE = 0.01
# Follows demand within half a second, and averages a meter's noise down to a third.
_SMOOTHING = 0.15
# A reading of this many times the rating is a fault of the meter or its scale.
_IMPLAUSIBLE_RATINGS = 3
# A source with less than this share of its rating left is flat out.
_FLAT_OUT = 0.01
# Among several ramping sources, none is counted on to use up its headroom sooner than this, which is about when the
# nadir comes. Summed ramps would otherwise let one that is nearly flat out go on ramping into another's headroom.
_SHARED_RAMP_S = 1.5


@dataclass(slots=True)
class Supply:
    """What a bus's tie and sources add to the totals, where each of these is explained."""

    ties_closed: float = 0.0
    ties_open: float = 0.0
    lost_kw: float = 0.0
    jump_kw: float = 0.0
    lost_inertia: float = 0.0
    ramp_kw_s: float = 0.0
    headroom_kw: float = 0.0
    fast_kw: float = 0.0
    droop_kw: float = 0.0
    seen_ramp_kw_s: float = 0.0


@dataclass(slots=True)
class Feed:
    """One source or tie, as metered."""

    kw: float | None = None
    closed: bool | None = None
    read_t: float = -math.inf
    usual_kw: float | None = None
    """Smoothed power. After a sudden change it holds its earlier value for a second."""
    changed_t: float = -math.inf
    change_kw: float = 0.0
    change_samples: int = 0
    opened_t: float = -math.inf
    carried_kw: float = 0.0
    recent: list[tuple[float, float]] = field(default_factory=list)
    mechanical_kw: float | None = None


class Sources:
    feeds: list[Feed]
    """One per generator, then the tie's."""

    def __init__(self, plan: Plan, me: int, stale_s: float) -> None:
        self.site = plan.site
        bus = self.site.buses[me]
        self.generators = bus.generators
        self.has_tie = bus.tie
        self.stale_s = stale_s
        self.points = [(signals.generator_power(g.name), signals.generator_status(g.name)) for g in bus.generators]
        self.scales_kw = [max(g.kva, g.limit_kw) for g in bus.generators]
        if bus.tie:
            self.points.append((signals.TIE_POWER, signals.TIE_STATUS))
            self.scales_kw.append(max(self.site.load_kw, sum(g.kva for g in self.site.generators)))
        self.sudden_kw = [_SUDDEN * g.kva for g in bus.generators] + [_SUDDEN_TIE * self.site.load_kw]
        self.feeds = [Feed() for _ in self.points]

    def read(self, t: float, values: dict[str, Value]) -> bool:
        """Take in a poll; True if it holds news that should not wait."""
        news = False
        for n, (power, status) in enumerate(self.points):
            feed = self.feeds[n]
            if power in values:
                kw = values[power]
                plausible = kw is not None and abs(kw) < _IMPLAUSIBLE_RATINGS * self.scales_kw[n]
                news |= self._power(t, feed, kw if plausible else None, n)
            if status in values:
                closed = None if values[status] is None else bool(values[status])
                if feed.closed and closed is False:
                    feed.opened_t, feed.carried_kw = t, feed.usual_kw or 0.0
                feed.closed, news = closed, True
        return news

    def _power(self, t: float, feed: Feed, kw: float | None, n: int) -> bool:
        feed.kw, feed.read_t = kw, t
        if kw is None:
            feed.usual_kw = feed.mechanical_kw = None
            feed.recent.clear()
            return False
        feed.recent.append((t, kw))
        while t - feed.recent[0][0] > LONG_S + SAME_SAMPLE_S and len(feed.recent) > 2:
            del feed.recent[0]
        if feed.usual_kw is None or (feed.change_samples and t - feed.changed_t > _EVIDENCE_S):
            feed.usual_kw, feed.change_samples = kw, 0
        change_kw = kw - feed.usual_kw
        if feed.change_samples == 1:
            # The first sample may have caught only part of the step.
            feed.change_kw, feed.change_samples = change_kw, 2
            return True
        if feed.change_samples:
            return False
        if abs(change_kw) > self.sudden_kw[n]:
            feed.changed_t, feed.change_kw, feed.change_samples = t, change_kw, 1
            return True
        feed.usual_kw += _SMOOTHING * change_kw
        return False

    def estimate(self, series: Series | None) -> None:
        """Work out each source's own power: its meter also shows the inertial share, which is not there to stay."""
        for generator, feed in zip(self.generators, self.feeds, strict=False):
            if not feed.recent or (generator.control == "fixed" and not generator.droop_kw_hz):
                continue
            feed.mechanical_kw = sum(kw for _, kw in feed.recent) / len(feed.recent)
            window = series.last(LONG_S) if series and generator.inertia_s else []
            if len(window) > 1:
                slope = (window[-1][1] - window[0][1]) / (window[-1][0] - window[0][0])
                feed.mechanical_kw += generator.inertia_kw_s_hz(self.site.nominal_hz) * slope

    def is_open(self, n: int) -> bool:
        """Open by its status, and not contradicted by its meter."""
        feed = self.feeds[n]
        return feed.closed is False and abs(feed.kw or 0) <= self.sudden_kw[n]

    def outputs_kw(self) -> list[float | None]:
        """What each generator gives, less its inertial share; None if it is off or cannot be seen."""
        return [None if self.is_open(n) else self.feeds[n].mechanical_kw for n in range(len(self.generators))]

    def running(self) -> list[bool]:
        return [not self.is_open(n) for n in range(len(self.generators))]

    def statuses(self, t: float) -> list[SourceStatus]:
        """The generators, then the tie."""
        names = [*(generator.name for generator in self.generators), "tie"]
        return [
            {"name": name, "kw": feed.kw if t - feed.read_t < self.stale_s else None, "closed": feed.closed}
            for name, feed in zip(names, self.feeds, strict=False)
        ]

    def supply(self, t: float, hz: float | None, armed: bool, shared_ramp: bool) -> Supply:
        supply = Supply()
        for n, feed in enumerate(self.feeds):
            if self.is_open(n) and t - feed.opened_t < _EVIDENCE_S:
                supply.lost_kw += feed.carried_kw
        if self.has_tie:
            tie = self.feeds[-1]
            supply.ties_closed = float(bool(tie.closed))
            supply.ties_open = float(self.is_open(len(self.feeds) - 1))
        for n, generator in enumerate(self.generators):
            feed = self.feeds[n]
            inertia = generator.inertia_kw_s_hz(self.site.nominal_hz)
            if self.is_open(n):
                supply.lost_inertia += inertia
                supply.seen_ramp_kw_s += governor_ramp_kw_s(generator)
            elif feed.kw is not None and t - feed.read_t < self.stale_s:
                if inertia and feed.change_samples and feed.change_kw > 0:
                    supply.jump_kw += feed.change_kw
                if feed.mechanical_kw is not None:
                    supply.seen_ramp_kw_s += governor_ramp_kw_s(generator)
                    self._reserve(supply, generator, feed.mechanical_kw, hz, armed, shared_ramp)
        return supply

    def _reserve(
        self, supply: Supply, generator: Generator, kw: float, hz: float | None, armed: bool, shared_ramp: bool
    ) -> None:
        headroom_kw = min(generator.limit_kw - kw, generator.limit_kw - generator.min_kw)
        if headroom_kw <= _FLAT_OUT * generator.kva:
            return
        if generator.control == "fixed" or (generator.control == "setpoint" and not armed):
            to_go_hz = max((hz or self.site.nominal_hz) - self.site.protection.safety_hz, 0)
            supply.droop_kw += min(headroom_kw, generator.droop_kw_hz * to_go_hz)
        elif is_fast(generator):
            supply.fast_kw += headroom_kw
        else:
            supply.headroom_kw += headroom_kw
            supply.ramp_kw_s += min(generator.ramp_kw_s, headroom_kw / _SHARED_RAMP_S if shared_ramp else math.inf)
