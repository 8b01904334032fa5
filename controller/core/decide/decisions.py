"""What the relay hands to the switchboard."""

from dataclasses import dataclass

from controller.core.discover.transfer_trips import TransferTrip
from controller.messages import Consult

OPERATOR = "operator"
"""The rule of a trip that a person asked for."""


@dataclass(slots=True)
class EventStart:
    cause: str


@dataclass(slots=True)
class EventEnd:
    why: str


@dataclass(slots=True)
class Trip:
    loads: list[str]
    rule: str
    why: str
    hold: bool = False
    """The loads stay off until an operator closes each by name."""


@dataclass(slots=True)
class Rediscover:
    """Frequency has passed the trigger, at which the paper starts a round of consensus."""


Decision = TransferTrip | EventStart | EventEnd | Trip | Rediscover | Consult
