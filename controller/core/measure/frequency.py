"""Which frequency to believe: this bus's meter while it is sound, otherwise a neighbour's."""

import math
from dataclasses import dataclass

from controller.core.measure.meter import AGREE_HZ, GOOD, UNDERVOLTAGE, Meter
from controller.core.measure.series import Series
from controller.core.plan import Plan

# A meter also votes low if it has fallen, over this many samples, by more than noise and more than one coarse step.
_FALL_SAMPLES = 5
# A reading that has come further is too old to act on.
_MOST_HOPS = 6
# A borrowed reading lasts for as many TDMA frames as may be lost in a row without remark.
_BORROW_FRAMES = 4
# A borrowed series does not span a gap this wide: it came from another island, or from a faulty meter.
_BREAK_HZ = 2 + AGREE_HZ
# To be outvoted, a meter must be this much lower than its neighbour's, and be one of at least this many.
_DISAGREE_HZ = 0.1
_QUORUM = 3
# A step of power explains a fall of frequency for this long, which outlasts the slowest nadir.
_WITNESS_S = 10.0
# Meters that differ for this long are not just sampling a fall at different moments.
_APART_S = 3.0


@dataclass(slots=True)
class Report:
    """A frequency reading as it is passed on."""

    hz: float
    t: float
    hops: int
    bus: int


@dataclass(slots=True)
class Votes:
    """What the island's meters say."""

    meters: float
    low_meters: float
    oldest_t: float
    """When the oldest of the votes was cast."""
    shortage: bool
    """Whether power readings show a cause for low frequency: a loss, a jump, or sources that are flat out."""
    jump_kw: float = 0.0
    """What the machines have suddenly taken on."""


class Frequency:
    """The frequency that this bus acts on."""

    meter: Meter
    borrowed: Series
    lender: Report | None
    outvoted: bool
    vote: bool | None
    """Whether this bus's meter reads low; None if it is not fit to say."""
    voted_t: float
    apart_t: float
    """Since when the lender's readings have been far from this meter's."""
    shortage_t: float
    stuck_hz: float | None
    """What the meter read while frequency was shown to be elsewhere. It is out of use until it reads otherwise."""

    def __init__(self, plan: Plan, me: int) -> None:
        self.me = me
        self.names = plan.names
        self.low_hz = plan.low_hz
        self.fall_hz = plan.moved_hz
        self.meter = Meter(plan, me)
        self.borrow_s = self.meter.lag_s + self.meter.stale_s + _BORROW_FRAMES * plan.frame_s
        self.borrowed = Series()
        self.lender = self.vote = self.stuck_hz = None
        self.outvoted = False
        self.voted_t = self.shortage_t = -math.inf
        self.apart_t = math.inf

    @property
    def disputed(self) -> bool:
        return self.apart_t < math.inf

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
        own = self.meter.series.samples
        if own and abs(own[-1][1] - report.hz) > AGREE_HZ + self.meter.step_hz:
            self.apart_t = min(self.apart_t, report.t)
        else:
            self.apart_t = math.inf
        return True

    def elsewhere_hz(self, t: float) -> float | None:
        return self.lender.hz if self.lender and t - self.lender.t < self.borrow_s else None

    def falling(self, series: Series) -> bool:
        """Whether it has just fallen by more than noise or one coarse step."""
        samples = series.samples
        return samples[max(-_FALL_SAMPLES, -len(samples))][1] - samples[-1][1] > self.fall_hz

    def reads_low(self, series: Series) -> bool:
        return series.samples[-1][1] < self.low_hz or self.falling(series)

    def count_vote(self, t: float) -> bool:
        """Bring the vote up to date; True if it changed."""
        meter = self.meter
        if self.stuck_hz is not None and meter.raw and meter.raw[0] != self.stuck_hz:
            self.stuck_hz = None
            meter.series.forget()
        vote = self.reads_low(meter.series) if self.stuck_hz is None and meter.verdict(t) == GOOD else None
        if vote == self.vote:
            return False
        self.vote, self.voted_t = vote, t
        return True

    def cross_check(self, t: float, votes: Votes) -> bool:
        """Judge this bus's meter by the others, of the same moment; True if that changed which frequency is in use."""
        if votes.shortage:
            self.shortage_t = t
        was, self.outvoted = self.outvoted, False
        elsewhere_hz = self.elsewhere_hz(t)
        if elsewhere_hz is None:
            self.apart_t = math.inf
        elif self.vote is not None:
            own_t, own_hz = self.meter.series.samples[-1]
            # This meter has been read since its neighbour's went another way.
            apart = own_t > self.apart_t + self.meter.interval_s
            if apart and self.meter.moved_t < self.apart_t and self._stuck(t, own_hz, elsewhere_hz, votes):
                self.stuck_hz, self.vote = own_hz, None
                return True
            if self.vote and votes.low_meters == 1 and votes.meters >= _QUORUM:
                # The others have been read, and have been heard, since this meter went low.
                answered = was or votes.oldest_t > self.voted_t + 2 * self.meter.interval_s
                # While frequency rises, the meter that was read first is the lowest, and is not wrong for that.
                then_hz = next((hz for at_t, hz in reversed(self.borrowed.samples) if at_t <= own_t), elsewhere_hz)
                self.outvoted = answered and own_hz < min(self.low_hz, elsewhere_hz, then_hz) - _DISAGREE_HZ
            elif not self.vote and votes.low_meters >= _QUORUM - 1:
                self.outvoted = apart and elsewhere_hz < min(self.low_hz, own_hz)
        if was and not self.outvoted:
            self.meter.series.forget()
        return self.outvoted != was

    def _stuck(self, t: float, own_hz: float, elsewhere_hz: float, votes: Votes) -> bool:
        """A coarse meter may rest at nominal while its neighbour drifts, so there it takes a second witness."""
        if own_hz < elsewhere_hz:
            return own_hz < self.low_hz
        return votes.low_meters >= _QUORUM - 1 or (elsewhere_hz < self.low_hz and t - self.shortage_t < _WITNESS_S)

    def faults(self, t: float) -> dict[str, str]:
        verdict = self.verdict(t)
        if verdict == UNDERVOLTAGE:
            return {"undervoltage": f"voltage is {self.meter.voltage_pu:.2f} pu, so this bus sheds nothing."}
        if verdict != GOOD:
            then = "a neighbour's reading is in use" if self.in_use(t) else "this bus cannot shed"
            return {"meter": f"the frequency meter is not trusted ({verdict}); {then}."}
        if self.meter.voltage_wrong(t):
            return {"meter": "voltage reads next to nothing while the bus draws power, and is disregarded."}
        if self.lender and t - self.apart_t > _APART_S + self.borrow_s:
            other = self.names[self.lender.bus]
            return {"meter": f"the frequency meter and that of bus {other} disagree, and one of them is wrong."}
        return {}

    def verdict(self, t: float) -> str:
        verdict = self.meter.verdict(t)
        if verdict != GOOD:
            return verdict
        return "frozen" if self.stuck_hz is not None else "outvoted" if self.outvoted else GOOD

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
