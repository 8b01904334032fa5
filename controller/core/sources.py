"""This bus's generators and grid tie: what was lost, and what is left to give."""

import math
from dataclasses import dataclass, field

from controller.core.plan import Plan, governor_ramp_kw_s, is_fast
from controller.core.series import Series
from controller.core.totals import Totals
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.equipment import Generator

EVIDENCE_S = 1.0
WINDOW_S = 0.2
_SUDDEN = 0.03
_SMOOTHING = 0.15


@dataclass(slots=True)
class Feed:
    """One source or tie, as metered."""

    kw: float | None = None
    closed: bool | None = None
    read_t: float = -math.inf
    usual_kw: float | None = None
    """Smoothed power. After a sudden change it holds its earlier value for ``EVIDENCE_S``."""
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
        self.takes_setpoints = any(g.control == "setpoint" for g in bus.generators)
        self.stale_s = stale_s
        self.points = [(signals.generator_power(g.name), signals.generator_status(g.name)) for g in bus.generators]
        self.scales_kw = [max(g.kva, g.limit_kw) for g in bus.generators]
        if bus.tie:
            self.points.append((signals.TIE_POWER, signals.TIE_STATUS))
            self.scales_kw.append(max(self.site.load_kw, sum(g.kva for g in self.site.generators)))
        self.sudden_kw = [_SUDDEN * g.kva for g in bus.generators] + [_SUDDEN / 3 * self.site.load_kw]
        self.feeds = [Feed() for _ in self.points]

    def read(self, t: float, values: dict[str, Value]) -> bool:
        """Take in a poll; True if it holds news that should not wait."""
        news = False
        for n, (power, status) in enumerate(self.points):
            feed = self.feeds[n]
            if power in values:
                kw = values[power]
                news |= self._power(t, feed, kw if kw is not None and abs(kw) < 3 * self.scales_kw[n] else None, n)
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
        while t - feed.recent[0][0] > WINDOW_S + 1e-3 and len(feed.recent) > 2:
            del feed.recent[0]
        if feed.usual_kw is None or (feed.change_samples and t - feed.changed_t > EVIDENCE_S):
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
            window = series.last(WINDOW_S) if series and generator.inertia_s else []
            if len(window) > 1:
                slope = (window[-1][1] - window[0][1]) / (window[-1][0] - window[0][0])
                feed.mechanical_kw += generator.inertia_kw_s_hz(self.site.nominal_hz) * slope

    def is_open(self, n: int) -> bool:
        """Open by its status, and not contradicted by its meter."""
        feed = self.feeds[n]
        return feed.closed is False and abs(feed.kw or 0) <= self.sudden_kw[n]

    def contribute(self, t: float, totals: Totals, hz: float | None, armed: bool, shared_ramp: bool) -> None:
        for n, feed in enumerate(self.feeds):
            if self.is_open(n) and t - feed.opened_t < EVIDENCE_S:
                totals.lost_kw += feed.carried_kw
        if self.has_tie:
            tie = self.feeds[-1]
            totals.ties_closed = float(bool(tie.closed))
            totals.ties_open = float(self.is_open(len(self.feeds) - 1))
        for n, generator in enumerate(self.generators):
            feed = self.feeds[n]
            inertia = generator.inertia_kw_s_hz(self.site.nominal_hz)
            if self.is_open(n):
                totals.lost_inertia += inertia
                totals.seen_ramp_kw_s += governor_ramp_kw_s(generator)
            elif feed.kw is not None and t - feed.read_t < self.stale_s:
                if inertia and feed.change_samples and feed.change_kw > 0:
                    totals.jump_kw += feed.change_kw
                if feed.mechanical_kw is not None:
                    totals.seen_ramp_kw_s += governor_ramp_kw_s(generator)
                    self._reserve(totals, generator, feed.mechanical_kw, hz, armed, shared_ramp)

    def _reserve(
        self, totals: Totals, generator: Generator, kw: float, hz: float | None, armed: bool, shared_ramp: bool
    ) -> None:
        headroom_kw = min(generator.limit_kw - kw, generator.limit_kw - generator.min_kw)
        if headroom_kw <= 0.01 * generator.kva:
            return
        if generator.control == "fixed" or (generator.control == "setpoint" and not armed):
            to_go_hz = max((hz or self.site.nominal_hz) - self.site.protection.safety_hz, 0)
            totals.droop_kw += min(headroom_kw, generator.droop_kw_hz * to_go_hz)
        elif is_fast(generator):
            totals.fast_kw += headroom_kw
        else:
            totals.headroom_kw += headroom_kw
            # Summed ramps would let a source that is nearly flat out go on ramping into another's headroom.
            totals.ramp_kw_s += min(generator.ramp_kw_s, headroom_kw / 1.5) if shared_ramp else generator.ramp_kw_s
