"""The forecast for fast meters and generators that ramp: the slope gives the deficit, and a closed form the nadir."""

import math
from dataclasses import dataclass, replace

from controller.core.decide.detection import power_evidence
from controller.core.decide.forecast import BY_SLOPE, Forecast, Predictor
from controller.core.decide.ledger import KEPT_S, Ledger, Step
from controller.core.decide.observer import Moment, observe, project
from controller.core.decide.swing import Swing, swing_of
from controller.core.discover.picture import Picture
from controller.core.measure.series import SHORT_S
from controller.core.plan import Plan

# Storage that has not answered by now is not going to.
_FAST_RESERVE_S = 0.4
# The slope takes over once it has had this long of samples from after the first step.
_CLEAN_WINDOW_S = 0.12
# A fall that began longer ago has been changed too much by the governors for its first power readings to count.
_OLDEST_ONSET_S = 0.6
# The highest recent sample is about this far above the truth, and the fall begins once it is this far below that.
_PEAK_NOISE_HZ = 0.005
_ONSET_HZ = 0.015
# How long a governor takes to notice a fall.
_WAKE_S = 0.02
# No load draws less than this share of its rating, whatever ``load_damping`` says.
_LEAST_EFFICACY = 0.5
# Close to the nadir, a few mHz of noise are worth several kW. Acting only at this share of the margin ignores them.
_ACTING_MARGIN = 0.6
# Inverter droop is spread over at least this much of a fall, so that it stays finite at the safety threshold.
_LEAST_DROOP_SPAN_HZ = 0.1


@dataclass(slots=True)
class Anchor:
    """The moment at which power readings first gave the deficit.

    The first step is always worked out for this moment. Working it out afresh while the other buses' shares were
    still unreported would make every bus allow for their being late.
    """

    moment: Moment
    """Its ``deficit_kw`` lacks the evidence itself, which may still grow."""
    opens_t: float
    steps: list[Step]
    shed_kw: float
    until_t: float
    fast_kw: float = 0.0
    """Storage's reserve before it began to give: the anchored deficit does not shrink as it does."""


class RampPredictor(Predictor):
    anchor: Anchor | None

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        super().__init__(plan, ledger)
        self.anchor = None

    def reset(self) -> None:
        self.anchor = None

    def on_power_readings(self, t: float) -> bool:
        """Whether the first step is still being worked out, so that each frame may change it."""
        return self.anchor is not None and t < self.anchor.until_t

    def efficacy(self, hz: float) -> float:
        """What a kW of load draws at this frequency."""
        return max(1 + self.protection.load_damping * (hz / self.nominal_hz - 1), _LEAST_EFFICACY)

    def measure(self, picture: Picture, steps: list[Step], swing: Swing) -> Moment | None:
        """The last sample's frequency and deficit, from the slope."""
        assert picture.series
        return observe(picture.series.samples, steps, swing, self.timing.frequency_step_hz)

    def steps(self, picture: Picture, trust: float = 1.0) -> list[Step]:
        """Recent steps as frequency feels them. ``trust`` is the share of an assumed step that is counted on."""
        efficacy = self.efficacy(picture.hz)
        return [
            Step(step.t, step.doubt_s, step.kw * efficacy * (trust if step.assumed else 1))
            for step in self.ledger.steps
            if picture.t - step.t < KEPT_S
        ]

    def forecast(self, picture: Picture, elapsed_s: float, started: bool) -> Forecast | None:
        swing = swing_of(picture, self.ledger.shed_kw, elapsed_s)
        fast_kw = picture.totals.fast_kw if elapsed_s < _FAST_RESERVE_S else 0.0
        power = power_evidence(picture) if self.anchor is None or picture.t < self.anchor.until_t else None
        if power and self.anchor is None and started:
            self.anchor = self._anchor(picture, swing)
        if power and self.anchor:
            anchor = self.anchor
            anchor.fast_kw = max(anchor.fast_kw, fast_kw)
            start = replace(anchor.moment, deficit_kw=anchor.moment.deficit_kw + power[1])
            then = project(start, anchor.opens_t, anchor.steps, swing)
            then.deficit_kw -= (self.ledger.shed_kw - anchor.shed_kw) * self.efficacy(then.hz)
            # The slope will refine this step, and it can only add, so the step leaves out the margin.
            return self._judge(power[0], then, swing, picture, anchor.fast_kw, 0.0, 0.0)
        steps = self.steps(picture)
        moment = self.measure(picture, steps, swing)
        if moment is None:
            return None
        then = project(moment, picture.t + self.breaker_s, steps, swing)
        margin_hz = self.protection.margin_hz
        return self._judge(BY_SLOPE, then, swing, picture, fast_kw, margin_hz, _ACTING_MARGIN * margin_hz)

    def _anchor(self, picture: Picture, swing: Swing) -> Anchor | None:
        assert picture.series
        samples = picture.series.samples
        t, hz = samples[-1]
        before_hz = max(sample[1] for sample in samples) - _PEAK_NOISE_HZ
        onset_t = max(sample[0] for sample in samples if sample[1] > before_hz - _ONSET_HZ)
        if t - onset_t > _OLDEST_ONSET_S:
            return None
        steps = self.steps(picture)
        relief_kw = swing.damping_kw_hz * (before_hz - hz) + min(
            swing.ramp_kw_s * max(t - onset_t - _WAKE_S, 0), swing.headroom_kw
        )
        relief_kw += sum(step.kw for step in steps if onset_t < step.t < t)
        opens_t = picture.t + self.breaker_s
        until_t = opens_t + picture.age_s + (picture.t - t) + _CLEAN_WINDOW_S
        return Anchor(Moment(t, hz, -relief_kw), opens_t, steps, self.ledger.shed_kw, until_t)

    def _judge(
        self, evidence: str, then: Moment, swing: Swing, picture: Picture, fast_kw: float, aim_hz: float, act_hz: float
    ) -> Forecast:
        room_hz = then.hz - self.protection.safety_hz
        droop_kw_hz = max(picture.totals.droop_kw, 0) / max(
            picture.hz - self.protection.safety_hz, _LEAST_DROOP_SPAN_HZ
        )
        swing = replace(swing, damping_kw_hz=swing.damping_kw_hz + droop_kw_hz)
        deficit_kw = then.deficit_kw - fast_kw
        dip_hz = swing.dip_hz(deficit_kw)
        extra_kw = 0.0
        if deficit_kw > 0 and dip_hz > room_hz - act_hz:
            extra_kw = (deficit_kw - swing.tolerable_kw(room_hz - aim_hz)) / self.efficacy(then.hz)
        return Forecast(evidence, then.hz, then.deficit_kw, max(then.hz - dip_hz, 0.0), extra_kw)

    def unaided(self, picture: Picture, trust: float = 1.0) -> tuple[Moment, Moment, Swing] | None:
        """Now, and once a breaker commanded now has opened, counting on no help from the generators."""
        swing = replace(swing_of(picture, self.ledger.shed_kw, math.inf), ramp_kw_s=0.0)
        steps = self.steps(picture, trust)
        moment = self.measure(picture, steps, swing)
        if moment is None:
            return None
        return (
            project(moment, picture.t, steps, swing),
            project(moment, picture.t + self.breaker_s, steps, swing),
            swing,
        )

    def turning_kw(self, picture: Picture, rise_hz_s: float, trust: float) -> float | None:
        assert picture.series
        (t, hz), safety_hz = picture.series.samples[-1], self.protection.safety_hz
        if hz + min(picture.series.slope(SHORT_S), 0) * (picture.t - t) > safety_hz:
            return None
        found = self.unaided(picture, trust)
        if found is None or found[0].hz > safety_hz:
            return None
        _, then, swing = found
        return (then.deficit_kw + rise_hz_s * swing.inertia) / self.efficacy(then.hz)

    def lifting_kw(self, picture: Picture, to_hz: float, within_s: float) -> float | None:
        found = self.unaided(picture)
        if found is None:
            return None
        _, then, swing = found
        return then.deficit_kw + swing.lifting_kw(to_hz - then.hz, within_s)
