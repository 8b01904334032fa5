"""What a bus's pollers and writers share: a breaker's coil and its status may be on different devices."""

from dataclasses import dataclass, field

# The longest that a device is expected to take to show a write in the register that took it.
SHOWN_WITHIN_S = 2.0


@dataclass(slots=True)
class Trips:
    """Every table is keyed by the load's status signal."""

    settle_s: float
    """How long a status may take to follow a trip."""
    standing: dict[str, float] = field(default_factory=dict)
    """When this process opened each latched coil. Only these trips are ever put back."""
    settling: dict[str, float] = field(default_factory=dict)
    """For a trip that was put back, until when a status of closed is kept from the agent."""
    sent: dict[str, float] = field(default_factory=dict)
    """When a trip was last sent, whatever became of it, unless a close has followed."""
    open: set[str] = field(default_factory=set)

    def admit_closed(self, status: str, now: float) -> bool:
        """Whether to tell the agent that a breaker has closed. Once told, the agent decides afresh about that load."""
        if self.settling.get(status, 0) > now:
            return False
        self.standing.pop(status, None)
        if status in self.open:
            self.open.remove(status)
            self.sent.pop(status, None)
        return True

    def holds_open(self, status: str, now: float) -> bool:
        """Whether our trip stands, although its register may say otherwise: some lag, and some do not read back."""
        return status in self.sent and (status in self.open or now < self.sent[status] + SHOWN_WITHIN_S)
