"""What a bus watches on behalf of its own supplies: their loss, their overload, and how they did in an event.

Only this bus can see these, so it decides for the island, and the others obey its transfer trip.
"""

from controller.core.decide.balance import BalanceWatch
from controller.core.decide.decisions import Decision
from controller.core.decide.line_watch import LineWatch
from controller.core.decide.overload import Overload
from controller.core.decide.performance import Performance
from controller.core.decide.rehearsal import Rehearsal
from controller.core.decide.relay import Relay
from controller.core.decide.relief import Relief
from controller.core.discover.entries import Answer
from controller.core.discover.picture import Picture
from controller.core.discover.transfer_trips import TransferTrip
from controller.core.measure.sources import SupplyReading
from controller.core.plan import Plan


class Lookout:
    rehearsal: Rehearsal
    overload: Overload
    relief: Relief
    performance: Performance
    balance: BalanceWatch
    lines: LineWatch

    def __init__(self, plan: Plan, me: int, relay: Relay) -> None:
        self.relay = relay
        self.pre_arms, self.relieves = relay.strategy.pre_arms, relay.obeys_transfers
        self.predictor, self.ledger = relay.predictor, relay.ledger
        self.rehearsal = Rehearsal(plan, me)
        self.overload = Overload(plan, me)
        self.relief = Relief(plan, me, relay)
        self.performance = Performance(plan, me)
        self.balance = BalanceWatch()
        self.lines = LineWatch(plan, me)

    def answers(self, t: float) -> list[Answer | None]:
        return self.rehearsal.answers(t)

    def rehearsal_due(self, t: float, time_to_spare: bool) -> bool:
        return self.relay.event is None and self.rehearsal.due(t, time_to_spare)

    def rehearse(self, picture: Picture, readings: list[SupplyReading]) -> None:
        self.rehearsal.look(picture, readings)

    def meet_loss(self, picture: Picture, n: int, reading: SupplyReading) -> list[TransferTrip]:
        """The answer holds only for a quiet island. In any other case the forecast takes the loss in at once."""
        quiet = self.relay.event is None and len(picture.roster.lost(picture.t)) == 1
        trip = self.rehearsal.trip(picture, n, reading.kw) if self.pre_arms and quiet else None
        return [trip] if trip else []

    def patrol(self, picture: Picture, readings: list[SupplyReading]) -> list[Decision]:
        if self.relay.event:
            self.rehearsal.forget()
        self.balance.follow(picture)
        self.lines.follow(picture, readings)
        self.performance.follow(readings, self.predictor, self.relay.event is not None)
        found = self.overload.excess(picture, readings, self.ledger.went_t, self.relief.asked_t)
        return self.relief.ask(picture, *found) if found and self.relieves else []

    def faults(self, t: float, warmed_up: bool) -> dict[str, str]:
        found = self.overload.faults() | self.performance.verdicts | self.balance.fault | self.lines.faults()
        return found | self.rehearsal.faults(t) if warmed_up else found
