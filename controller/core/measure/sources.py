"""This bus's generators and grid tie: what was lost, and what is left to give."""

import math
from dataclasses import dataclass

from controller.bus_status import SourceStatus
from controller.core.measure.charge import Charge
from controller.core.measure.contacts import Contacts
from controller.core.measure.infeed import Infeed
from controller.core.measure.series import LONG_S, Series
from controller.core.plan import Plan, governor_ramp_kw_s, is_fast
from controller.core.supplies import regulates
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.equipment import Generator

# A change of this share of a source's rating is more than noise or wandering demand. A tie has no rating, so for
# it the share is of the site's load.
_SUDDEN = 0.03
_SUDDEN_TIE = 0.01
# A source with less than this share of its rating left is flat out.
_FLAT_OUT = 0.01
# Among several ramping sources, none is counted on to use up its headroom sooner than this, which is about when the
# nadir comes. Summed ramps would otherwise let one that is nearly flat out go on ramping into another's headroom.
_SHARED_RAMP_S = 1.5
# A generator's loss is felt once frequency has fallen by this share of what that power implies, which leaves room for
# the governors.
_FELT_SHARE = 0.25
# The machines have taken over from a tie if their power jumped by this share of what it carried.
_TAKEN_OVER = 0.5
# The default of ``energy_s``: time to start a generator by hand.
_ENERGY_S = 300.0


@dataclass(slots=True)
class Sums:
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
class SupplyReading:
    """One generator, tie or line breaker. ``SupplyEntry`` explains what the two share."""

    is_open: bool
    armed: bool
    kw: float | None = None
    lasting_kw: float = 0.0
    lost_t: float | None = None
    doubt_s: float = 0.0
    sure: bool = False
    output_kw: float | None = None
    """What it gives now, less its inertial share."""
    surge_kj: float | None = None
    frozen: bool = False
    now_kw: float | None = None


class Sources:
    feeds: list[Infeed]
    """One per generator, then the tie's."""
    charges: list[Charge]
    """One per generator."""
    lines: list[Contacts]
    line_lost_t: list[float]
    low: bool

    def __init__(self, plan: Plan, me: int) -> None:
        site = self.site = plan.site
        bus = site.buses[me]
        self.generators = bus.generators
        self.feeds = [
            Infeed(
                signals.generator_power(g.name),
                signals.generator_status(g.name),
                plan,
                max(g.kva, g.limit_kw),
                _SUDDEN * g.kva,
            )
            for g in bus.generators
        ]
        self.tie = None
        if bus.tie:
            rating_kw = max(site.load_kw, sum(g.kva for g in site.generators))
            self.tie = Infeed(signals.TIE_POWER, signals.TIE_STATUS, plan, rating_kw, _SUDDEN_TIE * site.load_kw)
            self.feeds.append(self.tie)
        self.names = [*(generator.name for generator in bus.generators), "tie"][: len(self.feeds)]
        self._inertias = [generator.inertia_kw_s_hz(site.nominal_hz) for generator in bus.generators]
        self._site_inertia = sum(g.inertia_kw_s_hz(site.nominal_hz) for g in site.generators) or math.inf
        self._felt_hz = plan.moved_hz
        self.low = False
        self.charges = [Charge(generator) for generator in bus.generators]
        self._stores = [charge for charge, generator in zip(self.charges, bus.generators, strict=True) if generator.kwh]
        self._lines = [supply for supply in plan.supplies_at[me] if supply.line is not None]
        self._line_names = [plan.switched_lines[supply.line or 0].name for supply in self._lines]
        self.lines = [Contacts(signals.line_status(name), site.timing) for name in self._line_names]
        self.line_lost_t = [-math.inf] * len(self.lines)
        self._news_s = plan.news_s
        self._energy_s = site.protection.energy_s or _ENERGY_S

    def read(self, t: float, values: dict[str, Value], rebooting: bool) -> bool:
        """Take in a poll; True if it holds news that should not wait."""
        news = False
        for feed in self.feeds:
            news |= feed.read(t, values, rebooting)
        for contacts in self.lines:
            news |= contacts.read(t, values, rebooting)
        for charge in self._stores:
            charge.read(t, values)
        return news

    def line_positions(self) -> dict[int, bool | None]:
        """By place among the lines with a breaker."""
        return {supply.line or 0: contacts.position for supply, contacts in zip(self._lines, self.lines, strict=True)}

    def sure_losses(self, t: float, module_sound: bool) -> list[int]:
        """The places, among this bus's supplies, of those whose loss has just become sure."""
        lost = [n for n, feed in enumerate(self.feeds) if feed.sure_loss(t, module_sound)]
        for n, contacts in enumerate(self.lines):
            if contacts.both_t > self.line_lost_t[n]:
                self.line_lost_t[n] = contacts.both_t
                lost.append(len(self.feeds) + n)
        return lost

    def readings(self, t: float) -> list[SupplyReading]:
        readings = []
        for n, feed in enumerate(self.feeds):
            is_open, seen = feed.is_open(t), feed.fresh_kw(t) is not None
            reading = SupplyReading(is_open, feed.contacts.paired and feed.contacts.armed(t))
            if not is_open:
                # Nothing may be shed at once on the word of a meter that has frozen.
                reading.kw = feed.usual_kw if seen and not (reading.armed and feed.kw and feed.frozen(t)) else None
                reading.output_kw, reading.now_kw = (feed.mechanical_kw, feed.kw) if seen else (None, None)
                reading.surge_kj, reading.frozen = feed.surge and feed.surge[2], feed.frozen(t)
            elif t - feed.opened_t < self._news_s:
                reading.kw, reading.sure = feed.carried_kw, t - feed.announced_t < self._news_s
                reading.lost_t, reading.doubt_s = feed.loss_time()
            if feed is not self.tie:
                reading.lasting_kw = self._lasting_kw(t, n)
            readings.append(reading)
        timing = self.site.timing
        for contacts, lost_t in zip(self.lines, self.line_lost_t, strict=True):
            reading = SupplyReading(contacts.position is False, contacts.paired and contacts.armed(t))
            if reading.is_open and t - lost_t < self._news_s:
                reading.doubt_s = (timing.status_refresh_s + timing.status_poll_s) / 2
                reading.lost_t, reading.sure = lost_t - timing.status_delay_s - reading.doubt_s, True
            readings.append(reading)
        return readings

    def _lasting_kw(self, t: float, n: int) -> float:
        generator, percent = self.generators[n], self.charges[n].fresh_percent(t)
        if percent is None or not generator.kwh:
            return generator.limit_kw
        return min(generator.limit_kw, generator.kwh * 3600 * percent / 100 / self._energy_s)

    def feel(self, t: float, series: Series, low: bool, abnormal: bool, in_event: bool) -> bool:
        """Weigh the meters and contacts against frequency; True if that changes what is believed of any."""
        news, self.low = self.tie is not None and low != self.low, low
        for feed in self.feeds:
            # A generator may idle, or give up its load as frequency rises, and still be connected. A tie may not.
            news |= feed.feel(t, feed.dropped() and self._felt(feed, series, in_event), abnormal and feed is self.tie)
        return news

    def _felt(self, feed: Infeed, series: Series, in_event: bool) -> bool:
        """Whether frequency left its course as the power went. That it is low, or was falling already, is no proof."""
        departure_hz = series.departure_hz(feed.changed_t - feed.lag_s)
        if feed is self.tie:
            return departure_hz * math.copysign(1, feed.usual_kw or 0) < -self._felt_hz
        if in_event and feed.contacts.paired and feed.contacts.position:
            return False  # In the midst of a fall, frequency is too poor a witness to set against two contacts.
        since_s = series.samples[-1][0] - feed.happened_t(feed.changed_t)
        return -departure_hz > max(self._felt_hz, _FELT_SHARE * (feed.usual_kw or 0) * since_s / self._site_inertia)

    def taken_over(self, t: float, jump_kw: float) -> bool:
        """An inverter holds frequency through the loss of a tie, but its power shows it. True if that is news."""
        tie = self.tie
        if tie is None or not jump_kw or tie.unsupplied or not tie.dropped():
            return False
        return tie.feel(t, 0 < _TAKEN_OVER * (tie.usual_kw or 0) < jump_kw, abnormal=False)

    def estimate(self, series: Series | None) -> None:
        """Work out each source's own power: its meter also shows the inertial share, which is not there to stay."""
        for feed, inertia in zip(self.feeds, self._inertias, strict=False):
            if not feed.recent:
                continue
            feed.mechanical_kw = sum(kw for _, kw in feed.recent) / len(feed.recent)
            window = series.last(LONG_S) if series and inertia else []
            if len(window) > 1:
                feed.mechanical_kw += inertia * ((window[-1][1] - window[0][1]) / (window[-1][0] - window[0][0]))

    def outputs_kw(self, t: float) -> list[float | None]:
        """What each generator gives, less its inertial share; None if it is off or cannot be seen."""
        return [
            None if feed.is_open(t) or feed.fresh_kw(t) is None else feed.mechanical_kw
            for feed in self.feeds[: len(self.generators)]
        ]

    def running(self, t: float) -> list[bool]:
        return [not feed.is_open(t) for feed in self.feeds[: len(self.generators)]]

    def statuses(self, t: float) -> list[SourceStatus]:
        """The generators, then the tie."""
        statuses: list[SourceStatus] = [
            {"name": name, "kw": feed.fresh_kw(t), "closed": feed.contacts.position}
            for name, feed in zip(self.names, self.feeds, strict=True)
        ]
        for status, charge in zip(statuses, self.charges, strict=False):
            status["soc_percent"] = charge.fresh_percent(t)
        return statuses

    def faults(self, t: float) -> dict[str, str]:
        found = {}
        for n, (name, feed) in enumerate(zip(self.names, self.feeds, strict=True)):
            called = "the tie" if feed is self.tie else f"generator {name}"
            if trouble := feed.contacts.trouble(t):
                found[f"contacts:{name}"] = (
                    f"the contacts of {called} {trouble}, so its loss waits for its power to show."
                )
            if cause := feed.contradiction(t):
                found[f"source:{name}"] = f"{called} {cause}."
            elif feed.metered and feed.fresh_kw(t) is None:
                found[f"source:{name}"] = f"the power of {called} cannot be read."
            elif feed is self.tie and feed.contacts.position is not False and self._tie_in_doubt(t):
                text = "the tie's power has not moved while frequency fell, so the site may be an island."
                found[f"source:{name}"] = text
            elif feed is not self.tie and self.charges[n].mapped and self.charges[n].fresh_percent(t) is None:
                found[f"source:{name}"] = f"the charge of {called} cannot be read or believed, and is not watched."
        for name, contacts in zip(self._line_names, self.lines, strict=True):
            if trouble := contacts.trouble(t):
                found[f"contacts:{name}"] = f"the contacts of line {name} {trouble}, so its state is in doubt."
        return found

    def _tie_in_doubt(self, t: float) -> bool:
        """A falling grid changes what a tie carries, so a reading that stays put then proves no connection."""
        tie = self.tie
        assert tie
        return self.low and tie.metered and tie.dead_t == math.inf and not tie.flowing(t)

    def supply(self, t: float, hz: float | None, armed: bool, shared_ramp: bool) -> Sums:
        supply = Sums(lost_kw=sum(feed.lost_kw(t) for feed in self.feeds))
        if tie := self.tie:
            position = tie.contacts.position
            # A live meter outweighs one contact, once it has had time to show an opening.
            denies = position is None or not (tie.contacts.paired or t - tie.contacts.opened_t < self._news_s)
            closed = position or (denies and tie.flowing(t))
            supply.ties_open = tie.is_open(t)
            supply.ties_closed = closed and not supply.ties_open and not self._tie_in_doubt(t)
        for generator, feed, inertia in zip(self.generators, self.feeds, self._inertias, strict=False):
            if feed.is_open(t):
                supply.lost_inertia += inertia
                supply.seen_ramp_kw_s += governor_ramp_kw_s(generator)
            elif feed.fresh_kw(t) is not None:
                if (inertia or generator.grid_forming) and feed.change_samples and feed.change_kw > 0:
                    supply.jump_kw += feed.change_kw
                if feed.mechanical_kw is not None and regulates(generator):
                    supply.seen_ramp_kw_s += governor_ramp_kw_s(generator)
                    self._reserve(supply, generator, feed.mechanical_kw, hz, armed, shared_ramp)
        return supply

    def _reserve(
        self, supply: Sums, generator: Generator, kw: float, hz: float | None, armed: bool, shared_ramp: bool
    ) -> None:
        headroom_kw = min(generator.limit_kw - kw, generator.limit_kw - generator.min_kw)
        if headroom_kw <= _FLAT_OUT * generator.kva:
            return
        if generator.grid_forming:
            supply.fast_kw += headroom_kw
        elif generator.control == "fixed" or (generator.control == "setpoint" and not armed):
            to_go_hz = max((hz or self.site.nominal_hz) - self.site.protection.safety_hz, 0)
            supply.droop_kw += min(headroom_kw, generator.droop_kw_hz * to_go_hz)
        elif is_fast(generator):
            supply.fast_kw += headroom_kw
        else:
            supply.headroom_kw += headroom_kw
            supply.ramp_kw_s += min(generator.ramp_kw_s, headroom_kw / _SHARED_RAMP_S if shared_ramp else math.inf)
