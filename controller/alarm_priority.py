"""How soon each alarm needs an operator. It follows from the name alone, so it serves for older daemons too."""

from typing import Literal

Priority = Literal["high", "medium", "low"]
PRIORITIES: tuple[Priority, ...] = ("high", "medium", "low")

# Act now: supply has been lost or is at risk, or a trip would not be carried out.
HIGH = frozenset(
    {
        "islanded", "shed", "unsafe-frequency", "over-frequency", "overload", "nothing-to-shed", "unsurvivable",
        "breaker", "device-down", "outputs-lost", "pulse-stuck", "controller",
    }
)  # fmt: skip
# Protection is whole; mend it when convenient.
LOW = frozenset({"slots-missed", "clock-step", "clock-offset", "journal", "listener", "development-key"})


def priority(alarm: str) -> Priority:
    """Any other alarm, known or not, means that protection works with less than it should have."""
    code = alarm.partition(":")[0]
    return "high" if code in HIGH else "low" if code in LOW else "medium"
