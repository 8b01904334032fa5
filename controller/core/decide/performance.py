"""Whether this bus's machines did as well in an event as their models say."""

from controller.core.decide.forecast import Predictor
from controller.core.measure.sources import SupplyReading
from controller.core.plan import Plan

# They are compared by the energy that they have added between these two ages of the event: long against a slow meter,
# and before the model's integrators have had time to drift.
_SHORTEST_S = 1.0
_JUDGED_AT_S = 2.5
# A machine has done worse if it gave less than this share. That can be told only if it was asked for this share of
# its rating on average.
_SHARE = 0.82
_ENOUGH = 0.05


class Performance:
    verdicts: dict[str, str]
    """Each stands until the machine has done well in another event, or the settings are reloaded."""
    findings: dict[int, float]
    """The share that each machine has given so far in this event, of those that have been asked for enough to tell."""

    def __init__(self, plan: Plan, me: int) -> None:
        self.nominal_hz = plan.site.nominal_hz
        timing = plan.site.timing
        # Energy counted from sampled power is out by up to a sample, and by the difference of the two meters' delays.
        self.blur_s = timing.power_refresh_s / 2 + abs(timing.power_delay_s - timing.meter_delay_ms / 1000)
        self.watched = {n: s for n, s in enumerate(plan.supplies_at[me]) if s.generator and s.generator.modelled}
        self.verdicts, self.findings = {}, {}

    def follow(self, readings: list[SupplyReading], predictor: Predictor, in_event: bool) -> None:
        for n, supply in self.watched.items():
            owed, surge_kj, generator = predictor.owed_kj(supply.number), readings[n].surge_kj, supply.generator
            assert generator
            if owed and surge_kj is not None and _SHORTEST_S < owed[1] < _JUDGED_AT_S:
                owed_kj, span_s, fall_hz = owed
                given_kj = surge_kj - generator.inertia_kw_s_hz(self.nominal_hz) * fall_hz
                if owed_kj > _ENOUGH * generator.limit_kw * span_s:
                    self.findings[n] = given_kj / (owed_kj * (1 - min(self.blur_s / span_s, 1 / 2)))
            elif not in_event and n in self.findings:
                share, alarm = max(self.findings.pop(n), 0), f"machine:{generator.name}"
                self.verdicts.pop(alarm, None)
                if share < _SHARE:
                    self.verdicts[alarm] = (
                        f"{supply.called} gave {share:.0%} of what its model promised in the last event."
                    )
