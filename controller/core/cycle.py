"""The control cycle: measure, discover, decide, act.

    Instruments ─Measurement→ Exchange ─Picture→ Relay ─Decision→ Switchboard ─→ commands and records

``Agent`` says when a cycle runs.
"""

from controller.core.decide.decisions import Decision, EventEnd, EventStart, Rediscover, Trip
from controller.core.decide.lookout import Lookout
from controller.core.decide.relay import Relay
from controller.core.discover.contribution import contribution
from controller.core.discover.exchange import DLSS_VARIABLES, Exchange
from controller.core.discover.picture import Picture
from controller.core.discover.transfer_trips import TransferTrip
from controller.core.measure.instruments import Instruments, Measurement
from controller.core.operate.switchboard import Switchboard
from controller.core.plan import Plan
from controller.messages import Output


class Cycle:
    instruments: Instruments
    exchange: Exchange
    relay: Relay
    lookout: Lookout
    switchboard: Switchboard
    dlss_terms: list[float]

    def __init__(self, plan: Plan, me: int) -> None:
        self.instruments = Instruments(plan, me)
        self.exchange = Exchange(plan, me)
        self.relay = Relay(plan, me)
        self.lookout = Lookout(plan, me, self.relay)
        self.switchboard = Switchboard(plan, me, self.instruments.breakers)
        self.dlss_terms = [0.0] * DLSS_VARIABLES
        self._has_supplies, self._listed = bool(plan.supplies_at[me]), plan.lists_buses

    def run(self, t: float, out: list[Output]) -> Picture:
        picture = self.exchange.picture(self.measure(t))
        if self.instruments.cross_check(t, picture.votes):
            picture = self.exchange.picture(self.publish(t))
        self.exchange.watch_grid(picture)
        for question in self.relay.questions(picture):
            for decision in question(picture):
                picture = self.act(decision, picture, out)
        return picture

    def measure(self, t: float) -> Measurement:
        return self.instruments.measurement(t, self.switchboard.mode)

    def publish(self, t: float) -> Measurement:
        """Measure, and bring this bus's part of the totals and the roster up to date."""
        local = self.measure(t)
        supply = self.instruments.supply(local, self.exchange.island.ramping_sources > 1)
        self.exchange.contribute(contribution(local, supply, self.dlss_terms))
        if self._has_supplies:
            self.exchange.post(local, self.instruments.readings(t), self.lookout.answers(t))
        if self._listed:
            self.exchange.post_bus(local, self.instruments.metered_kw(t))
        return local

    def act(self, decision: Decision, picture: Picture, out: list[Output]) -> Picture:
        """Carry a decision out, and give the picture afterwards."""
        t = picture.t
        match decision:
            case TransferTrip():
                self.exchange.issue(decision)
                picture = self.exchange.picture(picture.local)
                for part in self.relay.obey(picture):
                    picture = self.act(part, picture, out)
            case Trip(loads=[]):
                self.relay.account(picture)
            case Trip():
                self.switchboard.trip(picture, decision, self.relay.estimate(picture), out)
                picture = self.exchange.picture(self.publish(t))
                self.relay.account(picture)
            case EventStart():
                self.switchboard.begin_event(t, decision.cause, out)
                self.compensate(picture, out)
                self.publish(t)
            case EventEnd():
                self.switchboard.end_event(t, decision.why, out)
                self.publish(t)
            case Rediscover():
                self.exchange.start_event_round()
            case _:
                out.append(decision)
        return picture

    def take_news(self, t: float, out: list[Output]) -> None:
        """A reading holds something that the others must know. If it is a sure loss, its answer goes out at once."""
        lost = self.instruments.sure_losses(t)
        self._read_lines()
        local = self.publish(t)
        for n in lost:
            picture = self.exchange.picture(local)
            for trip in self.lookout.meet_loss(picture, n, self.instruments.readings(t)[n]):
                self.act(trip, picture, out)

    def _read_lines(self) -> None:
        if positions := self.instruments.line_positions():
            self.exchange.read_lines(positions | self.lookout.lines.verdicts)

    def rehearse(self, t: float) -> None:
        self.lookout.rehearse(self.exchange.picture(self.measure(t)), self.instruments.readings(t))

    def compensate(self, picture: Picture, out: list[Output]) -> None:
        if not self.relay.holds_setpoints(picture):
            self.switchboard.compensate(
                picture, self.instruments.outputs_kw(picture.t), self.relay.event is not None, out
            )

    def iterate(self, t: float, out: list[Output]) -> None:
        """What the paper's method does once in every TDMA frame: take a step, and track this bus's terms."""
        if self.relay.started(t):
            picture = self.exchange.picture(self.measure(t))
            if picture.site.protection.setpoints_wait:
                self.compensate(picture, out)
            if trip := self.relay.iterate(picture):
                self.act(trip, picture, out)
        terms = self.relay.terms(self.measure(t))
        if self.exchange.averaging:
            self.exchange.track(terms)
        else:
            self.dlss_terms = terms
            self.publish(t)

    def chores(self, t: float, out: list[Output]) -> None:
        """A cycle by the clock, followed by all that is too slow to need one of its own."""
        instruments, exchange, relay, switchboard = self.instruments, self.exchange, self.relay, self.switchboard
        instruments.review(t, relay.event is not None)
        self.publish(t)
        picture = self.run(t, out)
        if self._has_supplies:
            for decision in self.lookout.patrol(picture, instruments.readings(t)):
                picture = self.act(decision, picture, out)
            self._read_lines()
        in_event = relay.event is not None
        switchboard.record(picture, relay.estimate(picture) if in_event else None, out)
        self.compensate(picture, out)
        switchboard.follow(picture, in_event)
        if not in_event:
            switchboard.restore(picture, exchange.best_bid(t), relay.shed_changed_t, exchange.slot_time(t), out)
        faults = instruments.faults(t, exchange.warmed_up(t)) | exchange.faults(picture) | relay.faults(picture)
        switchboard.supervise(picture, self.lookout.faults(t, exchange.warmed_up(t)) | faults, out)
