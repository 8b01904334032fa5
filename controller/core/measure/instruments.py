"""The first stage: this bus's meters and breaker contacts, and what can be believed of them."""

from dataclasses import dataclass
from typing import Any

from controller.core.measure.breakers import Breakers
from controller.core.measure.frequency import Frequency, Report
from controller.core.measure.loads import Books, Loads
from controller.core.measure.series import LONG_S, Series
from controller.core.measure.sources import Sources, Supply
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
    loads: Books
    running: list[bool]
    """Whether each of the bus's generators is connected."""


class Instruments:
    frequency: Frequency
    sources: Sources
    breakers: Breakers
    loads: Loads

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan = plan
        self.frequency = Frequency(plan, me)
        self.sources = Sources(plan, me, self.frequency.meter.stale_s)
        self.breakers = Breakers(plan, me)
        self.loads = Loads(plan, me, self.breakers)

    @property
    def vote(self) -> bool | None:
        return self.frequency.vote

    @property
    def borrowing(self) -> bool:
        """Whether this bus's own meter is out of use."""
        return self.frequency.vote is None or self.frequency.outvoted

    @property
    def doubts_meter(self) -> bool:
        """Whether the other meters' votes could change which frequency is in use."""
        return bool(self.frequency.vote) or self.frequency.outvoted

    def books(self) -> Books:
        return self.loads.books

    def read(self, reading: Reading, in_event: bool) -> bool:
        """Take in a poll's measurements; True if they hold news that should not wait."""
        t, values, frequency = reading.t, reading.values, self.frequency
        frequency.meter.read(t - reading.age_s, values, frequency.elsewhere_hz(t))
        news = self.sources.read(t - reading.age_s, values) | frequency.count_vote(t)
        if not (in_event or frequency.vote):
            self.loads.measure(values)
        return news

    def borrow(self, t: float, report: Report) -> bool:
        return self.frequency.offer(t, report)

    def cross_check(self, t: float, meters: float, low_meters: float) -> None:
        self.frequency.cross_check(t, meters, low_meters)

    def review(self, t: float, in_event: bool) -> None:
        """What goes by the clock, whether or not readings come."""
        self.frequency.count_vote(t)
        self.breakers.expire(t)
        self.sources.estimate(self.frequency.in_use(t))
        if not (in_event or self.frequency.vote):
            self.loads.rescale()

    def measurement(self, t: float, mode: Mode) -> Measurement:
        frequency = self.frequency
        series = frequency.in_use(t)
        low = series is not None and frequency.reads_low(series)
        voltage_pu, running = frequency.meter.voltage_pu, self.sources.running()
        return Measurement(t, mode, series, low, frequency.vote, voltage_pu, self.loads.books, running)

    def supply(self, local: Measurement, shared_ramp: bool) -> Supply:
        hz = local.series.samples[-1][1] if local.series else None
        return self.sources.supply(local.t, hz, local.mode == "armed", shared_ramp)

    def outputs_kw(self) -> list[float | None]:
        return self.sources.outputs_kw()

    def report(self, t: float) -> Report | None:
        return self.frequency.report(t)

    def faults(self, t: float, warmed_up: bool) -> dict[str, str]:
        return self.breakers.faults() | (self.frequency.faults(t) if warmed_up else {})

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
            "tie": feeds[-1] if self.sources.has_tie else None,
            "generators": feeds[: len(self.sources.generators)],
            "loads": self.loads.statuses(),
        }
