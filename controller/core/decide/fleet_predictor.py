"""The forecast for real machines and slow meters: follow the event on a model of the fleet, and run that ahead."""

import math

from controller.core.decide.detection import power_evidence
from controller.core.decide.forecast import BY_SLOPE, Forecast, Predictor
from controller.core.decide.ledger import Ledger
from controller.core.decide.lost_supplies import Loss, recent_losses
from controller.core.decide.machines.course import FURTHER_HZ, Course, holding_kw, least_kw
from controller.core.decide.machines.fleet_model import Fleet, Member, members_of
from controller.core.decide.machines.governor_check import GovernorCheck
from controller.core.decide.machines.tracker import Input, Tracker, known_input
from controller.core.decide.observer import Moment
from controller.core.decide.swing import Swing, swing_of
from controller.core.discover.picture import Picture
from controller.core.measure.series import Sample
from controller.core.plan import Plan
from controller.core.tolerances import NOTHING_KW, SAME_SAMPLE_S

# What frequency adds to the deficit is believed beyond this many deviations.
_SIGMAS = 1.5
# A sample this far below the highest recent one, beyond the meter's step, is part of the fall.
_ONSET_HZ = 0.02
# Evidence that changes by less than this share is the same evidence.
_SAME_EVIDENCE = 0.05
# The forecast is renewed with every sample near the threshold, and this often while the nadir is this far above it.
_CALM_S = 0.1
_CALM_HZ = 0.5
# Machines that are only short of capacity may be starting a motor. Nothing is lost by waiting while the aim is still
# this far ahead, beyond two more readings.
_PATIENCE_S = 1.0
# A slow recovery is judged this often, and this far ahead at most, which bounds its cost.
_LIFT_EVERY_S = 0.5
_LIFT_SPAN_S = 4.0
# Machines go on swinging for about this long after an event. A tracker takes them to be at rest, so one that starts
# sooner would mistake the answer that they have already given for one that is missing.
_SWINGING_S = 10.0


class FleetPredictor(Predictor):
    tracker: Tracker | None
    members: list[Member]
    """As the event found them."""
    losses: dict[int, Loss]
    jump_kw: float
    off_kw: float
    """The shed load that the tracker has passed."""
    passed: list[int]
    """The losses that it has passed."""
    borrowed: bool
    """Whether the tracker follows a neighbour's meter."""
    began_t: float | None
    ahead: Tracker | None
    """The island once a breaker commanded at ``made_t`` has opened."""
    now_hz: float
    made_t: float
    made_kw: float
    last: Forecast | None
    lift: tuple[float, float, float] | None
    """When the recovery was last judged, the load off then, and what more had to go."""
    earlier: tuple[float, GovernorCheck] | None
    """When the last event was last followed, and what it had shown of the governors."""

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        super().__init__(plan, ledger)
        self.interval_s = plan.frequency_interval_s
        self.tracker = self.earlier = None
        self.reset()

    def reset(self) -> None:
        if self.tracker:
            self.earlier = (self.tracker.course.t, self.tracker.governors)
        self.tracker = self.ahead = self.last = self.lift = self.began_t = None
        self.members, self.losses, self.passed = [], {}, []
        self.jump_kw = self.off_kw = self.made_kw = self.now_hz = 0.0
        self.made_t, self.borrowed = -math.inf, False

    def on_power_readings(self, t: float) -> bool:
        return self.began_t is not None and t - self.began_t < self.plan.news_s and not self.losses

    def forecast(self, picture: Picture, elapsed_s: float, started: bool) -> Forecast | None:
        assert picture.series
        t, samples = picture.t, picture.series.samples
        if self.began_t is None:
            self.began_t, self.members = t, members_of(picture, picture.island, -math.inf)
        news = self._gather_evidence(picture)
        # While the samples still reach back to the onset, new evidence is applied from there.
        if self.tracker is None or (news and samples[0][0] < self.tracker.onset_t > t - self.plan.look_back_s):
            self.tracker, self.borrowed = self._start(picture, samples), picture.local.borrowed
        tracker = self.tracker
        if tracker is None:
            return None
        news |= abs(self.ledger.shed_kw - self.made_kw) > NOTHING_KW
        calm = self.last is not None and self.last.nadir_hz > self.protection.safety_hz + _CALM_HZ
        unread = samples[-1][0] > tracker.course.t
        if news or t - self.made_t >= (_CALM_S if unread else self.interval_s + _CALM_S) or (unread and not calm):
            self.last = self._renew(picture, tracker, samples)
        return self.last

    def _gather_evidence(self, picture: Picture) -> bool:
        news = False
        for loss in recent_losses(picture):
            if loss.supply not in self.losses and (loss.sure or picture.local.reads_low):
                self.losses[loss.supply], news = loss, True
        assert self.began_t is not None
        power = power_evidence(picture) if not self.losses and picture.t - self.began_t < self.plan.news_s else None
        if power and power[1] > (1 + _SAME_EVIDENCE) * self.jump_kw:
            self.jump_kw, news = power[1], True
        return news

    def _start(self, picture: Picture, samples: list[Sample]) -> Tracker | None:
        """A tracker at the last quiet moment, with the disturbance that the evidence or the first fall shows."""
        fleet = Fleet(self.plan, self.members, picture.load_kw - self.ledger.shed_kw)
        if not fleet.inertia:
            return None
        recent = [sample for sample in samples if sample[0] > picture.t - self.plan.look_back_s] or samples[-1:]
        quiet_hz = max(hz for _, hz in recent) - _ONSET_HZ - self.timing.frequency_step_hz / 2
        quiet = max(place for place, (_, hz) in enumerate(recent) if hz >= quiet_hz)
        (quiet_t, base_hz), falling = recent[quiet], recent[quiet + 1 :]
        first = min(self.losses.values(), key=lambda loss: loss.t, default=None)
        if first and not (falling and falling[0][0] < first.t - first.doubt_s - self.interval_s):
            if falling and first.kw > 0:
                # A slow status says only roughly when. The first low sample says better.
                onset_t = falling[0][0] - (base_hz - falling[0][1]) * fleet.inertia / first.kw
                first.t = min(max(onset_t, first.t - first.doubt_s), first.t + first.doubt_s)
            base_hz = next((hz for t, hz in reversed(recent) if t <= first.t), base_hz)
            return self._tracker(picture, fleet, first.t, base_hz)
        slope_kw = 0.0
        if len(falling) > 1:
            (early_t, early_hz), (late_t, late_hz) = falling[0], falling[min(len(falling) - 1, 2)]
            slope_kw = fleet.inertia * (early_hz - late_hz) / (late_t - early_t)
        step_kw = self.jump_kw or slope_kw
        if step_kw <= 0 or not falling:
            # Frequency that is low and has stopped falling has no onset to find.
            at_rest = picture.t - (self.began_t or 0) > 2 * self.interval_s + _CALM_S
            return self._tracker(picture, fleet, *recent[-1]) if at_rest else None
        onset_t = falling[0][0] - (base_hz - falling[0][1]) * fleet.inertia / step_kw
        tracker = self._tracker(picture, fleet, max(onset_t, quiet_t - self.interval_s), base_hz)
        step = known_input(tracker.onset_t, self.interval_s / 2, -step_kw)
        if not self.jump_kw:
            step.doubt_kw, tracker.correction_kw = step_kw, step_kw
        tracker.apply(self.plan, fleet, step)
        return tracker

    def _tracker(self, picture: Picture, fleet: Fleet, onset_t: float, base_hz: float) -> Tracker:
        # What was lost before the onset, or to another island, is no part of this event's fleet.
        gone = {number for number, entry in picture.roster.lost(picture.t) if number not in self.losses}
        here = {supply.number for supply in self.plan.machines_of(picture.island)}
        members = [member for member in self.members if member.number in here and member.number not in gone]
        self.off_kw, self.passed = self.ledger.off_kw(onset_t), []
        fleet = Fleet(self.plan, members, picture.load_kw - self.off_kw)
        tracker = Tracker(Course.steady(fleet, onset_t, base_hz), members, onset_t)
        tracker.var_hz = self.timing.frequency_step_hz**2 / 12
        if self.earlier and onset_t - self.earlier[0] < _SWINGING_S:
            tracker.governors = self.earlier[1].evidence()
        return tracker

    def _inputs(self, tracker: Tracker) -> list[Input]:
        """What the tracker has yet to pass, in order of time."""
        inputs = []
        for step in self.ledger.steps:
            if step.t > tracker.course.t and step.kw:
                inputs.append(known_input(step.t, step.doubt_s, step.kw))
                if step.assumed:
                    inputs[-1].doubt_kw = step.kw
        for loss in self.losses.values():
            if loss.supply not in self.passed:
                inputs.append(known_input(loss.t, loss.doubt_s, -loss.kw, loss.supply))
        return sorted(inputs, key=lambda change: change.t)

    def _renew(self, picture: Picture, tracker: Tracker, samples: list[Sample]) -> Forecast | None:
        plan, t = self.plan, picture.t
        # A trip that is learnt of late, or turns out not to have happened, leaves it to frequency to say what is off.
        tracker.var_kw += (self.ledger.off_kw(tracker.course.t) - self.off_kw) ** 2
        fleet, inputs = tracker.fleet(plan), self._inputs(tracker)
        if picture.local.borrowed != self.borrowed and samples[-1][0] > tracker.course.t:
            fleet, self.borrowed = tracker.go_to(plan, fleet, samples[-1][0], inputs), picture.local.borrowed
            tracker.change_meter(samples[-1][1])
        for sample in samples:
            span_s = sample[0] - tracker.course.t
            if span_s > SAME_SAMPLE_S and fleet.inertia:
                fleet = tracker.go_to(plan, fleet, sample[0], inputs)
                if fleet.inertia:
                    tracker.correct(fleet, sample, span_s, self.timing.frequency_step_hz, plan.sample_jitter_s)
        self.off_kw = self.ledger.off_kw(tracker.course.t)
        self.passed = [number for number in self.losses if all(change.supply != number for change in inputs)]
        self.made_t, self.made_kw = t, self.ledger.shed_kw
        ahead = self.ahead = tracker.proven(_SIGMAS)
        fleet = ahead.go_to(plan, fleet, t, inputs)
        self.now_hz = ahead.course.hz
        fleet = ahead.go_to(plan, fleet, t + self.breaker_s, inputs)
        for change in inputs:
            fleet = ahead.apply(plan, fleet, change)
        if not fleet.inertia:
            self.ahead = None
            return None
        proven = tracker.correction_kw > tracker.unproven_kw(_SIGMAS)
        evidence = (
            BY_SLOPE if proven or not (self.losses or self.jump_kw) else "breaker" if self.losses else "machine output"
        )
        forecast = self._judge(evidence, fleet, ahead.course)
        # A model that has lost its way must not shed while the meter shows that nothing has been lost.
        shown = all(loss.t + loss.doubt_s + self.interval_s < samples[-1][0] for loss in self.losses.values())
        if shown and samples[-1][1] >= max(tracker.course.base_hz, self.protection.trigger_hz):
            forecast.extra_kw = 0.0
        return forecast

    def _judge(self, evidence: str, fleet: Fleet, course: Course) -> Forecast:
        plan, shortfall_kw = self.plan, course.shortfall_kw(fleet)
        unaided = course.copy()
        nadir_hz = unaided.run_to_nadir(fleet)
        aim_hz = min(plan.aim_hz, course.hz - FURTHER_HZ)
        extra_kw = 0.0
        if nadir_hz < min(plan.act_hz, aim_hz) and not self._can_wait(fleet, course):
            extra_kw = holding_kw(fleet, course, aim_hz, nadir_hz)
        return Forecast(evidence, course.hz, shortfall_kw, nadir_hz, extra_kw)

    def _can_wait(self, fleet: Fleet, course: Course) -> bool:
        if self.losses or course.deficit_kw < fleet.peak_reserve_kw:
            return False
        later = course.copy()
        lowest_hz = later.advance(fleet, course.t + _PATIENCE_S + 2 * self.interval_s)
        # Only if the machines would by then be giving nearly all that they have is the later amount no larger.
        flat_out = later.shortfall_kw(fleet) < later.deficit_kw - fleet.peak_reserve_kw
        return lowest_hz > self.plan.aim_hz + _CALM_HZ / 2 and flat_out

    def unaided(self, picture: Picture) -> tuple[Moment, Moment, Swing] | None:
        if self.last is None:
            return None
        now = Moment(self.made_t, self.now_hz, self.last.deficit_kw)
        then = Moment(self.made_t + self.breaker_s, self.last.hz, self.last.deficit_kw)
        return now, then, swing_of(picture, self.ledger.shed_kw, math.inf)

    def turning_kw(self, picture: Picture, rise_hz_s: float, trust: float) -> float | None:
        ahead = self.ahead
        if ahead is None or self.last is None or self.now_hz > self.protection.safety_hz:
            return None
        assert self.tracker
        assumed_kw = sum(step.kw for step in self.ledger.steps if step.assumed and step.t > self.tracker.course.t)
        shortfall_kw = self.last.deficit_kw + (1 - trust) * assumed_kw
        # Machines that are about to turn it need no help, and a whole load is a high price for a few mHz.
        if self.last.nadir_hz > self.protection.safety_hz - FURTHER_HZ and not assumed_kw:
            return None
        return shortfall_kw + rise_hz_s * ahead.fleet(self.plan).inertia if shortfall_kw > 0 else None

    def lifting_kw(self, picture: Picture, to_hz: float, within_s: float) -> float | None:
        ahead, shed_kw = self.ahead, self.ledger.shed_kw
        if ahead is None:
            return None
        if self.lift is None or picture.t - self.lift[0] > _LIFT_EVERY_S or self.lift[1] != shed_kw:
            fleet, course = ahead.fleet(self.plan), ahead.course
            span_s = min(within_s, _LIFT_SPAN_S)
            aim_hz = course.hz + (to_hz - course.hz) * span_s / within_s

            def hz_after(kw: float) -> float:
                later = course.copy(kw)
                later.advance(fleet, course.t + span_s)
                return later.hz

            # Governors that have had half of the time and are still short may be no better in the other half.
            most_kw = course.shortfall_kw(fleet) + (aim_hz - course.hz) * (fleet.inertia / span_s + course.stiffness)
            unaided_hz = hz_after(0)
            modelled_kw = 0.0 if unaided_hz >= aim_hz else least_kw(hz_after, aim_hz, unaided_hz, 2 * max(most_kw, 0))
            assert picture.series
            stalled = picture.series.slope(2 * self.interval_s + _LIFT_EVERY_S) * within_s < (to_hz - course.hz) / 2
            self.lift = (picture.t, shed_kw, max(modelled_kw, most_kw if stalled else 0.0))
        return self.lift[2]

    def owed_kj(self, supply: int) -> tuple[float, float, float] | None:
        tracker = self.tracker
        member = next((member for member in tracker.members if member.number == supply), None) if tracker else None
        if tracker is None or member is None or not member.seen or supply not in tracker.given_kj:
            return None
        course = tracker.course
        return tracker.given_kj[supply], course.t - tracker.onset_t, course.base_hz - course.hz
