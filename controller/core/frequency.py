"""Which frequency to believe: this bus's meter while it is sound, otherwise a neighbour's."""

import math

from controller.core.exchange import Report
from controller.core.plan import Plan
from controller.core.series import Series
from controller.core.stages import COARSE_HZ
from controller.messages import Value
from grid_models.site import signals

GOOD = "good"
UNDERVOLTAGE = "undervoltage"
_PLAUSIBLE_PU = 0.2
_AGREE_HZ = 0.3
_MOST_HOPS = 6
_PROOF_SAMPLES = 3


class Meter:
    """This bus's frequency meter, and the reasons not to trust it."""

    series: Series
    fault: str | None
    voltage_pu: float | None
    voltage_t: float
    read_t: float
    raw: tuple[float, float | None] | None
    changed_t: float
    changes: int
    """How often the reading has moved since it was last interrupted. A meter must move to be believed."""
    before_jump: tuple[float, float] | None

    def __init__(self, plan: Plan, me: int) -> None:
        site, timing = plan.site, plan.site.timing
        self.nominal_hz = site.nominal_hz
        self.nominal_v = site.nominal_v(site.buses[me])
        self.protection = site.protection
        self.refresh_s = timing.meter_refresh_ms / 1000
        self.lag_s = timing.meter_delay_ms / 1000 + self.refresh_s / 2
        interval_s = max(self.refresh_s, timing.poll_ms / 1000)
        self.stale_s = 0.1 + 3 * interval_s
        self.frozen_s = max(timing.frozen_ms / 1000, 10 * interval_s) if timing.frozen_ms else math.inf
        self.step_hz = timing.frequency_step_hz
        self.series = Series()
        self.fault = "no reading"
        self.voltage_pu = self.raw = self.before_jump = None
        self.read_t = self.changed_t = self.voltage_t = -math.inf
        self.changes = 0

    def verdict(self, t: float) -> str:
        if self.dead(t):
            return UNDERVOLTAGE
        return self.fault or ("stale" if t - self.read_t > self.stale_s else GOOD)

    def dead(self, t: float) -> bool:
        low = self.voltage_pu is not None and self.voltage_pu < self.protection.undervoltage_pu
        return low and t - self.voltage_t < 10 * self.stale_s

    def read(self, t: float, values: dict[str, Value], elsewhere_hz: float | None) -> None:
        """Take in a poll acquired at ``t``. ``elsewhere_hz`` is what a neighbour reads."""
        if signals.VOLTAGE in values:
            volts = values[signals.VOLTAGE]
            self.voltage_pu = volts / self.nominal_v if volts is not None and 0 <= volts < 1e9 else None
            self.voltage_t = t
        if signals.FREQUENCY not in values:
            return
        hz = values[signals.FREQUENCY]
        if t - self.read_t > 5 * self.stale_s:
            self._interrupt("no reading")
        if hz is None or self.dead(t):
            self.fault = "no reading"
        elif not abs(hz / self.nominal_hz - 1) < _PLAUSIBLE_PU:
            self.fault = "implausible"
        else:
            self.read_t = t
            self._accept(t, hz, elsewhere_hz)

    def _interrupt(self, fault: str) -> None:
        self.fault = fault
        self.series.samples.clear()
        self.raw = None
        self.changes = 0

    def _accept(self, t: float, hz: float, elsewhere_hz: float | None) -> None:
        true_t = t - self.lag_s
        samples = self.series.samples
        if samples:
            last_t, last_hz = samples[-1]
            # Polls and refreshes drift past each other, so the same register content can be read twice.
            if true_t - last_t < 1e-3 or (self.raw == (hz, self.voltage_pu) and true_t - last_t < 1.5 * self.refresh_s):
                return
            reach_hz = self.protection.max_rocof_hz_s * (true_t - last_t + self.refresh_s) + 2 * self.step_hz
            if abs(hz - last_hz) > reach_hz:
                self.before_jump = self.before_jump or (last_t, last_hz)
                self._interrupt("jumped")
        if self.raw is None:
            self.changed_t = t
        elif hz != self.raw[0] or (self.step_hz >= COARSE_HZ and self.voltage_pu != self.raw[1]):
            self.changed_t = t
            self.changes = min(self.changes + 1, _PROOF_SAMPLES)
        self.raw = (hz, self.voltage_pu)
        self.series.add(true_t, hz)
        if self.before_jump and self._explained(true_t, hz, elsewhere_hz):
            self.before_jump = None
        if t - self.changed_t > self.frozen_s:
            self.fault = "frozen"
        elif self.before_jump:
            self.fault = "jumped"
        else:
            proven = self.changes or hz > self.protection.trigger_hz or self.frozen_s == math.inf
            self.fault = None if proven else "unproven"

    def _explained(self, true_t: float, hz: float, elsewhere_hz: float | None) -> bool:
        """Whether a meter that jumped can be believed again.

        Islanding itself shifts the phase, so a meter that comes out of its spike on a line that leads back to its
        last good reading counts, even though frequency has left the normal band meanwhile.
        """
        assert self.before_jump
        if abs(hz - self.nominal_hz) < _AGREE_HZ:
            return True
        if self.changes < _PROOF_SAMPLES:
            return False
        if elsewhere_hz is not None and abs(hz - elsewhere_hz) < _AGREE_HZ:
            return True
        gap_s = true_t - self.before_jump[0]
        return gap_s < 1 and abs(hz - self.series.slope(0.06) * gap_s - self.before_jump[1]) < 2 * _AGREE_HZ


class Frequency:
    """The frequency that this bus acts on."""

    meter: Meter
    borrowed: Series
    lender: Report | None
    outvoted: bool

    def __init__(self, plan: Plan, me: int) -> None:
        site = plan.site
        self.me = me
        self.low_hz = site.nominal_hz - 0.4 * (site.nominal_hz - site.protection.trigger_hz)
        self.fall_hz = max(0.03, 1.5 * site.timing.frequency_step_hz)
        self.meter = Meter(plan, me)
        self.borrow_s = self.meter.lag_s + self.meter.stale_s + 4 * plan.frame_s
        self.borrowed = Series()
        self.lender = None
        self.outvoted = False

    def offer(self, t: float, report: Report) -> bool:
        """Consider a neighbour's frequency; True if it gave the borrowed series a new sample."""
        if report.bus == self.me or report.hops >= _MOST_HOPS:
            return False
        lender = self.lender
        if lender and report.bus != lender.bus and report.hops >= lender.hops and t - lender.t < self.borrow_s / 2:
            return False
        if lender and report.t - lender.t < self.meter.refresh_s / 4:
            return False
        if lender and (report.t - lender.t > self.borrow_s or abs(report.hz - lender.hz) > 2 + _AGREE_HZ):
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
        return hz < self.low_hz or samples[max(-5, -len(samples))][1] - hz > self.fall_hz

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
