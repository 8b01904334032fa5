"""This bus's frequency meter, and the reasons not to trust it."""

import math

from controller.core.measure.series import Series
from controller.core.plan import Plan
from controller.core.tolerances import SAME_SAMPLE_S
from controller.messages import Value
from grid_models.site import signals

GOOD = "good"
UNDERVOLTAGE = "undervoltage"
COARSE_HZ = 0.01
"""A meter with steps this large sits on one value for minutes while it is perfectly healthy."""
AGREE_HZ = 0.3
"""Two sound meters, sampled a few tens of milliseconds apart in a fast fall, differ by no more."""
# No machine stays connected this far from nominal.
_PLAUSIBLE_PU = 0.2
# No supply has this voltage; it is a register's mark for no value.
_IMPOSSIBLE_V = 1e9
# No bus draws this share of its rated load at less than this voltage.
_DRAWING = 0.1
_NO_VOLTAGE_PU = 0.25
# A reading is stale after this many missed polls, and this long for the computer's own hiccups.
_MISSED_POLLS = 3
_HICCUP_S = 0.1
# A frozen meter has repeated itself at least this often, so that chance never explains it.
_FROZEN_POLLS = 10
# After this many stale times, a meter's history says nothing of its next reading; after this many, nor does its
# voltage say that the bus is dead.
_FORGET_STALE = 5
_DEAD_STALE = 10
# An equal reading within this many refreshes of the last is the same register content, read twice.
_REREAD_REFRESHES = 1.5
# A meter that jumped must then move this often, and over this span lead back to where it was no longer ago than this.
_PROOF_SAMPLES = 3
_PROOF_SPAN_S = 0.06
_LONGEST_SPIKE_S = 1


class Meter:
    series: Series
    fault: str | None
    voltage_pu: float | None
    voltage_t: float
    drawn_t: float
    unpowered_t: float
    """When voltage last read alive, or the bus last drew nothing."""
    read_t: float
    raw: tuple[float, float | None] | None
    changed_t: float
    moved_t: float
    """When the frequency that it reads last became another."""
    changes: int
    """How often the reading has moved since it was last interrupted. A meter must move to be believed."""
    before_jump: tuple[float, float] | None

    def __init__(self, plan: Plan, me: int) -> None:
        site, timing = plan.site, plan.site.timing
        self.nominal_hz = site.nominal_hz
        self.nominal_v = site.nominal_v(site.buses[me])
        self.protection = site.protection
        self.refresh_s = timing.meter_refresh_ms / 1000
        # A new value is found within a poll of its appearing, however long it then stays.
        self.lag_s = timing.meter_delay_ms / 1000 + min(self.refresh_s, timing.poll_ms / 1000) / 2
        self.slow = self.refresh_s > _REREAD_REFRESHES * timing.poll_ms / 1000
        interval_s = self.interval_s = max(self.refresh_s, timing.poll_ms / 1000)
        self.stale_s = _HICCUP_S + _MISSED_POLLS * interval_s
        self.frozen_s = max(timing.frozen_ms / 1000, _FROZEN_POLLS * interval_s) if timing.frozen_ms else math.inf
        self.step_hz = timing.frequency_step_hz
        self.drawing_kw = _DRAWING * site.buses[me].load_kw or math.inf
        self.power_lag_s = timing.power_delay_s + timing.power_refresh_s + _HICCUP_S
        self.series = Series()
        self.fault = "no reading"
        self.voltage_pu = self.raw = self.before_jump = None
        self.read_t = self.changed_t = self.moved_t = self.drawn_t = self.unpowered_t = self.voltage_t = -math.inf
        self.changes = 0

    def verdict(self, t: float) -> str:
        if self.dead(t):
            return UNDERVOLTAGE
        return self.fault or ("stale" if t - self.read_t > self.stale_s else GOOD)

    def dead(self, t: float) -> bool:
        low = self.voltage_pu is not None and self.voltage_pu < self.protection.undervoltage_pu
        return low and t - self.voltage_t < _DEAD_STALE * self.stale_s and not self.voltage_wrong(t)

    def voltage_wrong(self, t: float) -> bool:
        """Whether the bus goes on drawing power at a voltage that could carry none."""
        return self.drawn_t - self.unpowered_t > self.power_lag_s > t - self.drawn_t

    def read(self, t: float, values: dict[str, Value], elsewhere_hz: float | None) -> None:
        """Take in a poll acquired at ``t``. ``elsewhere_hz`` is what a neighbour reads."""
        if signals.VOLTAGE in values:
            volts = values[signals.VOLTAGE]
            self.voltage_pu = volts / self.nominal_v if volts is not None and 0 <= volts < _IMPOSSIBLE_V else None
            self.voltage_t = t
        if signals.BUS_LOAD in values:
            self.drawn_t = t if (values[signals.BUS_LOAD] or 0) > self.drawing_kw else -math.inf
        if self.voltage_pu is None or self.voltage_pu > _NO_VOLTAGE_PU or t - self.drawn_t > self.power_lag_s:
            self.unpowered_t = t
        if signals.FREQUENCY not in values:
            return
        hz = values[signals.FREQUENCY]
        if t - self.read_t > _FORGET_STALE * self.stale_s:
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
        self.changes, self.moved_t = 0, -math.inf

    def _accept(self, t: float, hz: float, elsewhere_hz: float | None) -> None:
        true_t = t - self.lag_s
        samples = self.series.samples
        if samples:
            last_t, last_hz = samples[-1]
            # Polls and refreshes drift past each other, so the same register content can be read twice.
            same = hz == last_hz if self.slow else self.raw == (hz, self.voltage_pu)
            if true_t - last_t < (_REREAD_REFRESHES * self.refresh_s if same else SAME_SAMPLE_S):
                return
            if same and self.slow:
                # The refresh that repeated the value came some time before this poll.
                true_t = max(last_t + self.refresh_s, true_t - self.refresh_s)
            reach_hz = self.protection.max_rocof_hz_s * (true_t - last_t + self.refresh_s) + 2 * self.step_hz
            if abs(hz - last_hz) > reach_hz:
                self.before_jump = self.before_jump or (last_t, last_hz)
                self._interrupt("jumped")
        if self.raw and hz != self.raw[0]:
            self.moved_t = true_t
        if self.raw is None:
            self.changed_t = t
        elif hz != self.raw[0] or (self.step_hz >= COARSE_HZ and self.voltage_pu != self.raw[1]):
            self.changed_t = t
            self.changes = min(self.changes + 1, _PROOF_SAMPLES)
        self.raw = (hz, self.voltage_pu)
        self.series.add(true_t, hz)
        if self.fault == "frozen":
            self.series.forget()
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
        agreed = elsewhere_hz is not None and abs(hz - elsewhere_hz) < AGREE_HZ
        moving = self.moved_t > -math.inf and self.changes >= _PROOF_SAMPLES
        if abs(hz - self.nominal_hz) < AGREE_HZ:
            # A reading that leaps to nominal out of an event is as likely a meter's default as the truth.
            spike = abs(hz - self.before_jump[1]) < 2 * AGREE_HZ
            contradicted = elsewhere_hz is not None and abs(hz - elsewhere_hz) > 2 * AGREE_HZ
            if agreed or ((spike or moving) and not contradicted):
                return True
        if not moving:
            return False
        if agreed:
            return True
        gap_s = true_t - self.before_jump[0]
        miss_hz = hz - self.series.slope(_PROOF_SPAN_S) * gap_s - self.before_jump[1]
        return gap_s < _LONGEST_SPIKE_S and abs(miss_hz) < 2 * AGREE_HZ
