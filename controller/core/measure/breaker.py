"""One load's breaker: its state, and the table of what changes it.

Two things follow from the table. Only ``SHED`` leads to a close that no operator named, and the only way into
``SHED`` is an opening that came on cue, so soon after this daemon's own trip that nobody else can have caused it. And
wherever a trip may have opened a breaker that cannot be proved ours, the way leads to ``STRANDED``, which is an alarm.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto


class State(Enum):
    """The values are part of a snapshot, so new states go at the end."""

    UNREAD = auto()
    """No status has been read since the start."""
    CLOSED = auto()
    OPEN = auto()
    """Opened by someone else."""
    WOULD_TRIP = auto()
    """Monitor mode's trip: closed, and counted as off until the event ends."""
    TRIPPING = auto()
    TRIP_UNSEEN = auto()
    """The trip went out, and the status that would confirm it is missing."""
    TRIP_UNSENT = auto()
    """The write failed, so other load goes for the moment."""
    FAILED_TO_OPEN = auto()
    SUSPECT = auto()
    """Its last trip failed, and it may be tried again."""
    SHED = auto()
    CLOSING = auto()
    CLOSE_UNSENT = auto()
    FAILED_TO_CLOSE = auto()
    """It may have closed on a fault and tripped again, so only an operator has it tried once more."""
    STRANDED = auto()
    """Open, perhaps by this daemon and perhaps by someone who is now working on the feeder."""
    RECLOSED = auto()
    """It was shed, and reads closed without a command: by hand, or through a faulty contact."""
    CLOSING_AS_ASKED = auto()
    """An operator named it. It gets one attempt."""


class Cause(Enum):
    TRIP = auto()
    PRETEND = auto()
    CLOSE = auto()
    READS_CLOSED = auto()
    READS_OPEN_ON_CUE = auto()
    READS_OPEN = auto()
    TIME_UP = auto()
    REFUSED = auto()
    """The write certainly did nothing."""
    UNANSWERED = auto()
    """The write may have acted."""
    EVENT_START = auto()
    STAND_DOWN = auto()
    """The event is over, or the mode has changed."""
    ACKNOWLEDGE = auto()
    OPERATOR_RESTORE = auto()
    OPERATOR_CLOSE = auto()


_S, _C = State, Cause
_AFTER_A_TRIP = {_C.READS_OPEN_ON_CUE: _S.SHED, _C.READS_OPEN: _S.STRANDED}
_MAY_TRIP = {_C.TRIP: _S.TRIPPING, _C.PRETEND: _S.WOULD_TRIP}
_MAY_BE_NAMED = {_C.OPERATOR_CLOSE: _S.CLOSING_AS_ASKED}
_FRESH_CHANCE = {_C.EVENT_START: _S.SUSPECT, _C.OPERATOR_RESTORE: _S.SUSPECT, _C.ACKNOWLEDGE: _S.CLOSED}

# A cause that is not listed changes nothing.
TRANSITIONS: dict[State, dict[Cause, State]] = {
    _S.UNREAD: {_C.READS_CLOSED: _S.CLOSED, **_AFTER_A_TRIP},
    _S.CLOSED: {_C.READS_OPEN: _S.OPEN, _C.READS_OPEN_ON_CUE: _S.SHED, **_MAY_TRIP},
    _S.OPEN: {_C.READS_CLOSED: _S.CLOSED},
    _S.WOULD_TRIP: {_C.STAND_DOWN: _S.CLOSED},
    _S.TRIPPING: {
        _C.TIME_UP: _S.TRIP_UNSEEN,
        _C.REFUSED: _S.TRIP_UNSENT,
        _C.UNANSWERED: _S.TRIP_UNSENT,
        **_AFTER_A_TRIP,
    },
    _S.TRIP_UNSEEN: {_C.READS_CLOSED: _S.FAILED_TO_OPEN, _C.UNANSWERED: _S.TRIP_UNSENT, **_AFTER_A_TRIP},
    _S.TRIP_UNSENT: {_C.TIME_UP: _S.SUSPECT, **_FRESH_CHANCE, **_AFTER_A_TRIP},
    _S.FAILED_TO_OPEN: {**_FRESH_CHANCE, **_AFTER_A_TRIP},
    _S.SUSPECT: {_C.ACKNOWLEDGE: _S.CLOSED, **_MAY_TRIP, **_AFTER_A_TRIP},
    _S.SHED: {_C.CLOSE: _S.CLOSING, _C.READS_CLOSED: _S.RECLOSED, **_MAY_BE_NAMED},
    _S.CLOSING: {
        _C.READS_CLOSED: _S.CLOSED,
        _C.TIME_UP: _S.FAILED_TO_CLOSE,
        _C.REFUSED: _S.CLOSE_UNSENT,
        _C.UNANSWERED: _S.FAILED_TO_CLOSE,
    },
    _S.CLOSE_UNSENT: {_C.TIME_UP: _S.SHED, _C.READS_CLOSED: _S.RECLOSED},
    _S.FAILED_TO_CLOSE: {_C.READS_CLOSED: _S.CLOSED, _C.OPERATOR_RESTORE: _S.SHED, **_MAY_BE_NAMED},
    _S.STRANDED: {_C.READS_CLOSED: _S.RECLOSED, _C.ACKNOWLEDGE: _S.OPEN, **_MAY_BE_NAMED},
    _S.RECLOSED: {_C.ACKNOWLEDGE: _S.CLOSED, **_MAY_TRIP, **_AFTER_A_TRIP},
    _S.CLOSING_AS_ASKED: {
        _C.READS_CLOSED: _S.CLOSED,
        **dict.fromkeys((_C.TIME_UP, _C.REFUSED, _C.UNANSWERED), _S.FAILED_TO_CLOSE),
    },
}

AVAILABLE = frozenset(state for state, ways in TRANSITIONS.items() if _C.TRIP in ways)
MOVING = frozenset({_S.TRIPPING, _S.CLOSING, _S.CLOSING_AS_ASKED})
OURS = MOVING | {_S.TRIP_UNSEEN, _S.SHED, _S.CLOSE_UNSENT, _S.FAILED_TO_CLOSE}
"""Off, or going off, by this daemon's command."""
COUNTED_OFF = OURS | {_S.WOULD_TRIP}
ALARMS = {
    _S.TRIP_UNSEEN: "open",
    _S.TRIP_UNSENT: "open",
    _S.FAILED_TO_OPEN: "open",
    _S.SUSPECT: "open",
    _S.CLOSE_UNSENT: "close",
    _S.FAILED_TO_CLOSE: "close",
    _S.STRANDED: "left-open",
    _S.RECLOSED: "reclosed",
}
"""The subject of the ``breaker`` alarm that a state raises."""
_STANDINGS = {
    _S.OPEN: "open",
    _S.SHED: "shed",
    _S.STRANDED: "stranded",
    _S.FAILED_TO_CLOSE: "failed-to-close",
    _S.TRIPPING: "opening",
    **dict.fromkeys((_S.CLOSING, _S.CLOSING_AS_ASKED, _S.CLOSE_UNSENT), "closing"),
    **dict.fromkeys((_S.TRIP_UNSEEN, _S.TRIP_UNSENT, _S.FAILED_TO_OPEN, _S.SUSPECT), "failed-to-open"),
}


@dataclass(slots=True)
class Breaker:
    state: State = State.UNREAD
    contact: bool | None = None
    """The last status: true while closed, None while it cannot be read."""
    rule: str = ""
    """The rule of the last trip."""
    tripped_t: float = -math.inf
    cue_t: float = -math.inf
    """Until when an opening is the last trip's doing."""
    held: bool = False
    """Once off, it is no shed load: it returns only when an operator closes it by name."""
    told_t: float | None = None
    took_s: float | None = None
    """From the last command, at ``told_t``, to the status that confirmed it."""

    @property
    def standing(self) -> str:
        """The state in an operator's terms."""
        if self.contact is None:
            return "unknown"
        return "held" if self.held and self.state is State.SHED else _STANDINGS.get(self.state, "closed")

    def apply(self, t: float, cause: Cause | None) -> None:
        """Follow the table for a cause, and then for the contact, which the new state may not have taken in."""
        if cause:
            self.state = TRANSITIONS[self.state].get(cause, self.state)
        if self.contact is not None:
            seen = _C.READS_CLOSED if self.contact else _C.READS_OPEN_ON_CUE if t <= self.cue_t else _C.READS_OPEN
            self.state = TRANSITIONS[self.state].get(seen, self.state)
