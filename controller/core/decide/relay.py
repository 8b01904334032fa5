"""The third stage: follow the event, ask the rules, and turn the largest demand into this bus's loads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from controller.core.decide.allocation import Allocation
from controller.core.decide.decisions import Decision, EventEnd, EventStart, Rediscover, Trip
from controller.core.decide.detection import Detector, recovered_hz
from controller.core.decide.event import Event
from controller.core.decide.fleet_predictor import FleetPredictor
from controller.core.decide.forecast import BY_SLOPE, Predictor
from controller.core.decide.ledger import KEPT_S, Ledger
from controller.core.decide.ramp_predictor import RampPredictor
from controller.core.decide.rules.rule import Context, Demand, Rule, Strategy
from controller.core.decide.rules.strategies import assemble
from controller.core.decide.rules.transfer_trip import Transfer
from controller.core.decide.spokesman import Spokesman
from controller.core.discover.picture import Picture
from controller.core.measure.instruments import Measurement
from controller.core.measure.series import BRIEF_S
from controller.core.plan import Plan
from controller.messages import Advice

Question = Callable[[Picture], Sequence[Decision]]
# What is left over from a first step is rounding, and is not pressed on anyone, unless it is this share of the step.
_WORTH_PRESSING = 0.1
# More than the radio's rounding of all that may be shed.
_SHORT_KW = 0.01
# A fall this fast may be an event that is not yet confirmed.
_FALL_HZ_S = 0.2


@dataclass(slots=True)
class Estimate:
    """What the relay makes of the event so far. A value is None where it has none."""

    evidence: str | None = None
    deficit_kw: float | None = None
    nadir_hz: float | None = None
    required_kw: float = 0.0


class Relay:
    detector: Detector
    ledger: Ledger
    allocation: Allocation
    predictor: Predictor
    spokesman: Spokesman
    strategy: Strategy
    rules: list[Rule]
    event: Event | None
    events: int

    def __init__(self, plan: Plan, me: int) -> None:
        self.delay_s = plan.site.protection.delay_ms / 1000
        self.trigger_hz = plan.site.protection.trigger_hz
        self.detector = Detector(plan)
        self.ledger = Ledger(2 * plan.look_back_s if plan.tracked else KEPT_S)
        self.allocation = Allocation(plan, me, self.ledger)
        self.predictor = (FleetPredictor if plan.tracked else RampPredictor)(plan, self.ledger)
        self.spokesman = Spokesman(plan, me, self.allocation)
        self.strategy, self.rules = assemble(Context(plan, me, self.ledger, self.allocation, self.predictor))
        self.event = None
        self.events = 0
        self._pickup_hz = max((rule.pickup_hz for rule in self.rules), default=0.0)
        alone = [partial(self._alone, rule) for rule in self.rules if type(rule).alone is not Rule.alone]
        self._questions: list[Question] = [self._detect, *alone, self._follow, self._shed, self._consult]
        self.obeys_transfers = isinstance(next(iter(self.rules), None), Transfer)

    def questions(self, picture: Picture) -> Sequence[Question]:
        """What to ask in a cycle, in order. Each is asked of the picture that the answers before it have left."""
        self.account(picture)
        return [self._stand_down] if picture.local.mode == "off" else self._questions

    def account(self, picture: Picture) -> None:
        allocation, event = self.allocation, self.event
        allocation.account(picture, event is not None)
        if event and allocation.promised_kw > event.required_kw:
            event.required_kw = max(event.required_kw, min(allocation.promised_kw, allocation.most_kw(picture)))

    def _detect(self, picture: Picture) -> Sequence[Decision]:
        cause = self.detector.cause(picture, self.event is not None)
        return [self._begin(picture.t, cause)] if cause else ()

    def _alone(self, rule: Rule, picture: Picture) -> Sequence[Decision]:
        trip = rule.alone(picture)
        return () if trip is None else self.take(picture, trip)

    def take(self, picture: Picture, trip: Trip) -> Sequence[Decision]:
        """A trip that was decided outside an event begins one."""
        if picture.local.mode == "off":
            return ()
        return [trip] if self.event else [self._begin(picture.t, trip.why.partition(";")[0]), trip]

    def _follow(self, picture: Picture) -> Sequence[Decision]:
        event, t, averages = self.event, picture.t, picture.averages
        if event is None:
            return ()
        if why := self.detector.ending(picture, self._pickup_hz):
            return [self._end(why)]
        if picture.series is None:
            return ()
        if event.triggered_t is None and picture.hz < self.trigger_hz:
            event.triggered_t = t
        if picture.hz < picture.plan.continuous_hz:
            event.below_band_t = event.below_band_t or t
        elif picture.hz > recovered_hz(picture):
            event.below_band_t = None
        triggered = event.triggered_t is not None
        if averages:
            discovered = triggered and averages.in_event_round and averages.converged
        else:
            discovered = triggered or not self.strategy.waits_for_trigger
        if discovered and event.discovered_t is None:
            event.discovered_t = t
        return [Rediscover()] if triggered and averages and not averages.in_event_round else ()

    def _shed(self, picture: Picture) -> Sequence[Decision]:
        event = self.event
        # A transfer trip that has just come goes out before anything more is worked out.
        if event is None or picture.series is None or self.allocation.promised_t == picture.t:
            return ()
        started = event.strategy_started(picture.t)
        event.forecast = self.predictor.forecast(picture, picture.t - event.started_t, started)
        if picture.on_grid:
            return ()
        asked = [self.strategy, *self.rules] if started else self.rules
        demands = [(demand, rule) for rule in asked if (demand := rule.demand(picture, event)) and demand.extra_kw > 0]
        if not demands:
            self.spokesman.rest()
        elif met := self._meet(picture, event, *max(demands, key=lambda each: (each[0].extra_kw, each[0].rule))):
            return met
        trip = self.strategy.follow_up(picture)
        return [trip] if trip else ()

    def _meet(self, picture: Picture, event: Event, demand: Demand, rule: Rule) -> Sequence[Decision]:
        shed_kw, forecast = self.ledger.shed_kw, event.forecast
        event.required_kw = max(event.required_kw, shed_kw + demand.extra_kw)
        names, why = rule.share(picture, demand), demand.why
        if names is None:
            deficit_kw = (self.estimate(picture).deficit_kw or 0) - shed_kw if picture.plan.named else 0
            spoken = self.spokesman.speak(picture, demand.rule, demand.extra_kw, deficit_kw)
            if spoken is not None:
                return spoken
            first_step = forecast is not None and forecast.evidence != BY_SLOPE and not picture.plan.tracked
            insist = not first_step or demand.extra_kw > _WORTH_PRESSING * shed_kw
            names = self.allocation.choose(picture, demand.extra_kw, insist, demand.urgent)
            why += "; this is the bus's share, lowest priority first, least overshoot"
        return [Trip(names, demand.rule, why)] if names else ()

    def obey(self, picture: Picture) -> Sequence[Decision]:
        """This bus's part of a transfer trip that it has just issued."""
        return self._alone(self.rules[0], picture) if picture.local.mode != "off" else ()

    def _consult(self, picture: Picture) -> Sequence[Decision]:
        event = self.event
        question = self.strategy.consult(picture, event) if event and event.strategy_started(picture.t) else None
        return [question] if question else ()

    def _stand_down(self, picture: Picture) -> Sequence[Decision]:
        return [self._end("the bus was switched off")] if self.event else ()

    def _begin(self, t: float, cause: str) -> EventStart:
        self.event = Event(t, self.delay_s)
        self.events += 1
        self.detector.begin(t)
        return EventStart(cause)

    def _end(self, why: str) -> EventEnd:
        self.event = None
        self.predictor.reset()
        self.spokesman.rest()
        for rule in (self.strategy, *self.rules):
            rule.reset()
        return EventEnd(why)

    # A strategy that works in steps of one TDMA frame, or in another process.

    @property
    def iterates(self) -> bool:
        return self.strategy.iterates

    def started(self, t: float) -> bool:
        return self.event is not None and self.event.strategy_started(t)

    def holds_setpoints(self, picture: Picture) -> bool:
        """Whether ``setpoints_wait`` applies now: from the first sign of a fall until the strategy starts."""
        if not picture.site.protection.setpoints_wait or self.started(picture.t):
            return False
        return self.event is not None or (picture.series is not None and picture.series.slope(BRIEF_S) < -_FALL_HZ_S)

    def iterate(self, picture: Picture) -> Trip | None:
        assert self.event
        return None if picture.on_grid else self.strategy.iterate(picture, self.event)

    def terms(self, local: Measurement) -> list[float]:
        return self.strategy.terms(local, self.event)

    def advise(self, advice: Advice) -> None:
        self.strategy.advise(advice)

    # What it shows.

    @property
    def shed_changed_t(self) -> float:
        """When the island's shed load last changed."""
        return self.ledger.changed_t

    def part_of(self, picture: Picture, extra_kw: float) -> list[str]:
        return self.allocation.part_of(picture, extra_kw)[0]

    def hangs_on_frames(self, t: float) -> bool:
        """Whether a frame could change the amount before the next reading does."""
        return self.predictor.on_power_readings(t)

    def estimate(self, picture: Picture) -> Estimate:
        event = self.event
        if event is None or event.forecast is None or picture.series is None:
            return Estimate(required_kw=event.required_kw if event else 0.0)
        deficit_kw = self.predictor.deficit_kw(picture, event.forecast, self.allocation.earlier_kw)
        return Estimate(event.forecast.evidence, deficit_kw, event.forecast.nadir_hz, event.required_kw)

    def faults(self, picture: Picture) -> dict[str, str]:
        found = self.strategy.faults()
        if self.event and self.event.required_kw > self.allocation.most_kw(picture) + _SHORT_KW:
            found["nothing-to-shed"] = "the event needs more load shed than may be shed."
        return found
