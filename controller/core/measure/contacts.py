"""The auxiliary contacts of a tie, generator or line breaker: one true while closed, and perhaps its opposite."""

import math

from controller.messages import Value
from grid_models.site import signals
from grid_models.site.settings import Timing

# The second contact follows the first within this, beyond the time that a status takes to be read.
_TRAVEL_S = 0.1
# A breaker must have been soundly closed for this long before its opening counts, so that bounce counts once.
_STEADY_S = 0.5
# No bounce, and no reclosing, goes on for this long.
_CHATTER_S = 1.5


class Contacts:
    closed: bool | None
    opposite: bool | None
    paired: bool
    """Whether the second contact is mapped."""
    agreed_t: float
    """Since when both have said closed; infinite while they do not."""
    parted_t: float
    """When they stopped saying so, after having been steady."""
    opened_t: float
    """When either last changed to open."""
    both_t: float
    """When both had done so together."""
    unsound_t: float
    """Since when they have disagreed, or only one could be read."""
    moved_t: float
    restless_t: float
    """When the present run of changes began."""

    def __init__(self, status: str, timing: Timing) -> None:
        self.status, self.second = status, signals.second_contact(status)
        self.travel_s = _TRAVEL_S + timing.status_refresh_s + timing.status_poll_s
        self.closed = self.opposite = None
        self.paired = False
        self.agreed_t = self.unsound_t = math.inf
        self.moved_t = self.restless_t = -math.inf
        self.parted_t = self.opened_t = self.both_t = -math.inf

    @property
    def position(self) -> bool | None:
        """True if closed; None if that cannot be read, or the contacts disagree."""
        if self.opposite is None:
            return self.closed
        return None if self.closed == self.opposite else not self.opposite

    @property
    def any_open(self) -> bool:
        return self.closed is False or self.opposite is True

    def armed(self, t: float) -> bool:
        return t - self.agreed_t >= _STEADY_S

    def read(self, t: float, values: dict[str, Value], rebooting: bool) -> bool:
        """Take in a poll; True if it held either contact. What a ``rebooting`` module shows is no opening."""
        if self.status not in values and self.second not in values:
            return False
        was_closed, was_opposite = self.closed, self.opposite
        self.paired |= self.second in values
        self.closed = _flag(values.get(self.status, was_closed))
        self.opposite = _flag(values.get(self.second, was_opposite))
        if not rebooting and ((was_closed and self.closed is False) or (was_opposite is False and self.opposite)):
            self.opened_t = t
        pair = (self.closed, self.opposite)
        if pair == (True, False):
            self.agreed_t = min(self.agreed_t, t)
            # A first contact that bounces back on its way does not start the steady time afresh.
            if t - self.parted_t < self.travel_s:
                self.agreed_t = self.parted_t - _STEADY_S
        else:
            if self.armed(t) and not rebooting:
                self.parted_t = t
            self.agreed_t = math.inf
        if pair == (False, True) and t - self.parted_t < self.travel_s and not rebooting:
            self.both_t, self.parted_t = t, -math.inf
        sound = not self.paired or pair in ((True, False), (False, True), (None, None))
        self.unsound_t = math.inf if sound else min(self.unsound_t, t)
        if pair != (was_closed, was_opposite):
            if t - self.moved_t > _STEADY_S + self.travel_s:
                self.restless_t = t
            self.moved_t = t
        return True

    def trouble(self, t: float) -> str | None:
        if t - self.unsound_t > self.travel_s:
            return "disagree" if self.closed == self.opposite else "cannot both be read"
        chatter = self.moved_t - self.restless_t > _CHATTER_S and t - self.moved_t < _STEADY_S + self.travel_s
        return "chatter" if chatter else None


def _flag(value: Value) -> bool | None:
    return None if value is None else bool(value)
