"""What a bus's pollers and writers share: a breaker's coil and its status may be on different devices."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class Trips:
    """Both tables are keyed by the load's status signal."""

    settle_s: float
    """How long a status may take to follow a trip."""
    standing: dict[str, float] = field(default_factory=dict)
    """When this process opened each latched coil. Only these trips are ever put back."""
    settling: dict[str, float] = field(default_factory=dict)
    """For a trip that was put back, until when a status of closed is kept from the agent."""

    def admit_closed(self, status: str, now: float) -> bool:
        """Whether to tell the agent that a breaker has closed. Once told, the agent decides afresh about that load."""
        if self.settling.get(status, 0) > now:
            return False
        self.standing.pop(status, None)
        return True
