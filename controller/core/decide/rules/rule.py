"""What every rule looks like to the relay. A rule overrides only the questions that it has an answer to."""

from dataclasses import dataclass
from typing import ClassVar

from controller.core.decide.allocation import Allocation
from controller.core.decide.decisions import Trip
from controller.core.decide.event import Event
from controller.core.decide.forecast import Predictor
from controller.core.decide.ledger import Ledger
from controller.core.discover.exchange import DLSS_VARIABLES
from controller.core.discover.picture import Picture
from controller.core.measure.instruments import Measurement
from controller.core.plan import Plan
from controller.messages import Advice, Consult


@dataclass(frozen=True, slots=True)
class Context:
    """What the rules of one bus share."""

    plan: Plan
    me: int
    ledger: Ledger
    allocation: Allocation
    predictor: Predictor


@dataclass(slots=True)
class Demand:
    """How much more the island must shed."""

    extra_kw: float
    rule: str
    why: str
    urgent: bool = False
    """There is no time to see what buses that are not heard will do."""


class Rule:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.site = context.plan.site
        self.protection = self.site.protection
        self.pickup_hz = 0.0
        """An event lasts while frequency is below this, where that is above the trigger."""

    def alone(self, picture: Picture) -> Trip | None:
        """In every cycle: what this bus sheds on its own account. A trip starts an event."""
        return None

    def demand(self, picture: Picture, event: Event) -> Demand | None:
        """In every cycle of an island's event. The largest demand wins."""
        return None

    def share(self, picture: Picture, demand: Demand) -> list[str] | None:
        """This bus's loads for the rule's own demand, if it does not leave that to the common order."""
        return None

    def follow_up(self, picture: Picture) -> Trip | None:
        """In a cycle of an island's event in which no demand opened anything here."""
        return None

    def reset(self) -> None:
        """The event is over."""


class Strategy(Rule):
    """The rule that ``protection.strategy`` names. Its ``demand`` is asked only after discovery and the added delay."""

    waits_for_trigger: ClassVar[bool] = False
    """Whether the strategy starts only once frequency has passed the trigger."""
    pre_arms: ClassVar[bool] = False
    """Whether a sure loss is met at once with the answer that was worked out beforehand."""
    iterates: ClassVar[bool] = False
    """Whether it works in steps of one TDMA frame, with ``iterate`` and ``terms``."""

    def iterate(self, picture: Picture, event: Event) -> Trip | None:
        """One step, once the strategy has started."""
        return None

    def terms(self, local: Measurement, event: Event | None) -> list[float]:
        """What it adds to discovery."""
        return [0.0] * DLSS_VARIABLES

    def consult(self, picture: Picture, event: Event) -> Consult | None:
        """A question for a process outside the control path."""
        return None

    def advise(self, advice: Advice) -> None:
        """The answer to it."""

    def faults(self) -> dict[str, str]:
        return {}
