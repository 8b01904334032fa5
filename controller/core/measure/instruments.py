"""The first stage: this bus's meters and breaker contacts, and what can be believed of them."""

from dataclasses import dataclass
from typing import Any

from controller.core.measure.breakers import Breakers
from controller.core.measure.frequency import Frequency, Report, Votes
from controller.core.measure.loads import Books, Loads
from controller.core.measure.series import LONG_S, Series
from controller.core.measure.sources import Sources, Sums, SupplyReading
from controller.core.plan import Plan
from controller.messages import Reading
from grid_models.site.settings import Mode


@dataclass(slots=True)
class Measurement:
    """What this bus knows by itself."""

    t: float
    mode: Mode
    series: Series | None
    """The frequency to act on, if there is any."""
    reads_low: bool
    """Whether that frequency is low or falling."""
    vote: bool | None
    """The same of this bus's own meter; None if it is not fit to say."""
    voltage_pu: float | None
    elsewhere_hz: float | None
    """What a neighbour's meter reads."""
    moved_t: float
    """When the frequency to act on was last seen to change."""
    loads: Books
    running: list[bool]
    """Whether each of the bus's generators is connected."""
    dead: bool
    """Whether voltage is so low that the bus is taken for dead."""
    own_hz: float | None = None
    """By this bus's own meter, while that works, whether or not the others agree."""
    borrowed: bool = False
    """Whether the frequency to act on is a neighbour's."""


class Instruments:
    frequency: Frequency
    sources: Sources
    breakers: Breakers
    loads: Loads

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan = plan
        self.frequency = Frequency(plan, me)
        self.sources = Sources(plan, me)
        self.breakers = Breakers(plan, me)
        self.loads = Loads(plan, me, self.breakers)
        timing = plan.site.timing
        self._power_later_s = (
            timing.power_delay_s + timing.power_refresh_s - timing.status_delay_s - timing.status_refresh_s
        )

    @property
    def quiet(self) -> bool:
        """Whether this bus's own meter is sound and shows nothing that could start an event."""
        return self.frequency.vote is not None and not (self.frequency.outvoted or self.reads_low)

    @property
    def reads_low(self) -> bool:
        """Whether this bus's own meter votes low, other than by resting on a droop line."""
        frequency = self.frequency
        if not (frequency.vote and self.plan.has_band):
            return bool(frequency.vote)
        series = frequency.meter.series
        return series.samples[-1][1] < self.plan.continuous_hz or frequency.falling(series)

    @property
    def leans_on_neighbour(self) -> bool:
        """Whether a neighbour's frequency is in use, or may be about to be."""
        return self.frequency.vote is None or self.frequency.outvoted or self.frequency.disputed

    def books(self) -> Books:
        return self.loads.books

    def read(self, reading: Reading, in_event: bool) -> bool:
        """Take in a poll's measurements; True if they hold news that should not wait."""
        t, values, frequency = reading.t, reading.values, self.frequency
        frequency.meter.read(t - reading.age_s, values, frequency.elsewhere_hz(t))
        news = frequency.count_vote(t)
        if self.sources.feeds or self.sources.lines:
            news |= self.sources.read(t - reading.age_s, values, self.breakers.dropped_out(values))
            news |= self._feel(t, in_event)
        self.loads.read_bus(t, values)
        if self._loads_steady(t, in_event):
            self.loads.measure(t, values)
        return news

    def _loads_steady(self, t: float, in_event: bool) -> bool:
        """Whether the power meters show the loads as they are: not in an event, and not from before a breaker moved."""
        return not (in_event or self.reads_low) and t - self.breakers.moved_t > self._power_later_s

    def sure_losses(self, t: float) -> list[int]:
        # A device that restarts may show its meter and its contacts as zeros together.
        return self.sources.sure_losses(t, self.frequency.meter.voltage_pu != 0)

    def readings(self, t: float) -> list[SupplyReading]:
        return self.sources.readings(t)

    def line_positions(self) -> dict[int, bool | None]:
        return self.sources.line_positions()

    def metered_kw(self, t: float) -> float | None:
        return self.loads.metered_kw(t)

    def _feel(self, t: float, in_event: bool) -> bool:
        series, plan = self.frequency.in_use(t), self.plan
        if series is None:
            return False
        hz, nominal_hz = series.samples[-1][1], plan.site.nominal_hz
        return self.sources.feel(t, series, hz < plan.low_hz, abs(hz - nominal_hz) > plan.band_hz, in_event)

    def borrow(self, t: float, report: Report) -> bool:
        return self.frequency.offer(t, report)

    def cross_check(self, t: float, votes: Votes) -> bool:
        """Judge this bus's meters by the island's; True if that changes what is believed."""
        return self.frequency.cross_check(t, votes) | self.sources.taken_over(t, votes.jump_kw)

    def review(self, t: float, in_event: bool) -> None:
        """What goes by the clock, whether or not readings come."""
        self.frequency.count_vote(t)
        self.breakers.expire(t)
        self.sources.estimate(self.frequency.in_use(t))
        if self._loads_steady(t, in_event):
            self.loads.expire(t)
            self.loads.rescale()

    def measurement(self, t: float, mode: Mode) -> Measurement:
        frequency = self.frequency
        series = frequency.in_use(t)
        low = series is not None and frequency.reads_low(series)
        voltage_pu, running = frequency.meter.voltage_pu, self.sources.running(t)
        moved_t = frequency.meter.moved_t if series is frequency.meter.series else t
        elsewhere_hz, books = frequency.elsewhere_hz(t), self.loads.books
        return Measurement(
            t,
            mode,
            series,
            low,
            frequency.vote,
            voltage_pu,
            elsewhere_hz,
            moved_t,
            books,
            running,
            series is None and frequency.meter.dead(t),
            None if frequency.vote is None else frequency.meter.series.samples[-1][1],
            series is frequency.borrowed,
        )

    def supply(self, local: Measurement, shared_ramp: bool) -> Sums:
        hz = local.series.samples[-1][1] if local.series else None
        return self.sources.supply(local.t, hz, local.mode == "armed", shared_ramp)

    def outputs_kw(self, t: float) -> list[float | None]:
        return self.sources.outputs_kw(t)

    def report(self, t: float) -> Report | None:
        return self.frequency.report(t)

    def faults(self, t: float, warmed_up: bool) -> dict[str, str]:
        if not warmed_up:
            return self.breakers.faults()
        return self.breakers.faults() | self.breakers.unread(t) | self.frequency.faults(t) | self.sources.faults(t)

    def status(self, local: Measurement) -> dict[str, Any]:
        """This stage's keys of a ``Status``."""
        report, feeds = self.report(local.t), self.sources.statuses(local.t)
        shed_kw = sum(local.loads.shed_kw)
        return {
            "frequency_hz": report.hz if report else None,
            "frequency_source": self.plan.names[report.bus] if report else None,
            "meter": self.frequency.verdict(local.t),
            "rocof_hz_s": local.series.slope(LONG_S) if local.series else None,
            "voltage_pu": local.voltage_pu,
            "shed_kw": shed_kw,
            "sheddable_kw": sum(local.loads.pool_kw) - shed_kw,
            "tie": feeds[-1] if self.sources.tie else None,
            "generators": feeds[: len(self.sources.generators)],
            "loads": self.loads.statuses(),
        }
