"""Which frequency to believe: this bus's meter while it is sound, otherwise a neighbour's."""

from dataclasses import dataclass

from controller.core.measure.meter import AGREE_HZ, GOOD, UNDERVOLTAGE, Meter
from controller.core.measure.series import Series
from controller.core.plan import Plan

# A meter votes low this far from nominal towards the trigger, so that the votes are in before the trigger is.
_LOW_SHARE = 0.4
# It also votes low if it has fallen, over this many samples, by more than noise and more than one coarse step.
_FALL_SAMPLES = 5
_FALL_HZ = 0.03
_FALL_STEPS = 1.5
# A reading that has come further is too old to act on.
_MOST_HOPS = 6
# A borrowed reading lasts for as many TDMA frames as may be lost in a row without remark.
_BORROW_FRAMES = 4
# A borrowed series does not span a gap this wide: it came from another island, or from a faulty meter.
_BREAK_HZ = 2 + AGREE_HZ
# To be outvoted, a meter must be this much lower than its neighbour's, and be one of at least this many.
_DISAGREE_HZ = 0.1
_QUORUM = 3


@dataclass(slots=True)
class Report:
    """A frequency reading as it is passed on."""

    hz: float
    t: float
    hops: int
    bus: int


class Frequency:
    """The frequency that this bus acts on."""

    meter: Meter
    borrowed: Series
    lender: Report | None
    outvoted: bool
    vote: bool | None
    """Whether this bus's meter reads low; None if it is not fit to say."""

    def __init__(self, plan: Plan, me: int) -> None:
        site = plan.site
        self.me = me
        self.low_hz = site.nominal_hz - _LOW_SHARE * (site.nominal_hz - site.protection.trigger_hz)
        self.fall_hz = max(_FALL_HZ, _FALL_STEPS * site.timing.frequency_step_hz)
        self.meter = Meter(plan, me)
        self.borrow_s = self.meter.lag_s + self.meter.stale_s + _BORROW_FRAMES * plan.frame_s
        self.borrowed = Series()
        self.lender = None
        self.outvoted = False
        self.vote = None

    def offer(self, t: float, report: Report) -> bool:
        """Consider a neighbour's frequency; True if it gave the borrowed series a new sample."""
        if report.bus == self.me or report.hops >= _MOST_HOPS:
            return False
        lender = self.lender
        if lender and report.bus != lender.bus and report.hops >= lender.hops and t - lender.t < self.borrow_s / 2:
            return False
        if lender and report.t - lender.t < self.meter.refresh_s / 4:
            return False
        if lender and (report.t - lender.t > self.borrow_s or abs(report.hz - lender.hz) > _BREAK_HZ):
            self.borrowed.samples.clear()
        self.lender = report
        self.borrowed.add(report.t, report.hz)
        return True

    def elsewhere_hz(self, t: float) -> float | None:
        return self.lender.hz if self.lender and t - self.lender.t < self.borrow_s else None

    def reads_low(self, series: Series) -> bool:
        """The vote: low, or just fallen by more than noise or one coarse step."""
        samples = series.samples
        hz = samples[-1][1]
        return hz < self.low_hz or samples[max(-_FALL_SAMPLES, -len(samples))][1] - hz > self.fall_hz

    def count_vote(self, t: float) -> bool:
        """Bring the vote up to date; True if it changed."""
        vote = self.reads_low(self.meter.series) if self.meter.verdict(t) == GOOD else None
        changed, self.vote = vote != self.vote, vote
        return changed

    def cross_check(self, t: float, meters: float, low_meters: float) -> None:
        """A meter that alone reads low, against two others, gives way to a neighbour's."""
        self.outvoted = False
        if self.vote and low_meters == 1 and meters >= _QUORUM:
            elsewhere_hz = self.elsewhere_hz(t)
            own_hz = self.meter.series.samples[-1][1]
            self.outvoted = elsewhere_hz is not None and own_hz < min(self.low_hz, elsewhere_hz) - _DISAGREE_HZ

    def faults(self, t: float) -> dict[str, str]:
        verdict = self.verdict(t)
        if verdict == UNDERVOLTAGE:
            return {"undervoltage": f"voltage is {self.meter.voltage_pu:.2f} pu, so this bus sheds nothing."}
        if verdict == GOOD:
            return {}
        then = "a neighbour's reading is in use" if self.in_use(t) else "this bus cannot shed"
        return {"meter": f"the frequency meter is not trusted ({verdict}); {then}."}

    def verdict(self, t: float) -> str:
        verdict = self.meter.verdict(t)
        return "outvoted" if verdict == GOOD and self.outvoted else verdict

    def in_use(self, t: float) -> Series | None:
        verdict = self.verdict(t)
        if verdict == GOOD:
            return self.meter.series
        return self.borrowed if verdict != UNDERVOLTAGE and self.elsewhere_hz(t) is not None else None

    def report(self, t: float) -> Report | None:
        series = self.in_use(t)
        if series is self.meter.series:
            return Report(series.samples[-1][1], series.samples[-1][0], 0, self.me)
        lender = self.lender
        return Report(lender.hz, lender.t, lender.hops + 1, lender.bus) if series and lender else None
