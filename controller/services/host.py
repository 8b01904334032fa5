"""What a daemon offers to the services that run beside protection. Call it only on the daemon's event loop."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, TypedDict

from controller.bus_status import Status
from controller.messages import Command, Record
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site


class Spread(TypedDict):
    """A duration's distribution since the daemon started. The quantiles are None until there is a sample."""

    count: int
    median_ms: float | None
    p99_ms: float | None
    max_ms: float | None


class Health(TypedDict):
    """The daemon's own figures. Counts run from its start, through reloads."""

    pid: int
    uptime_s: float
    cpu_s: float
    peak_rss_mib: float
    cycles: int
    """Completed control cycles, which also serves as a heartbeat."""
    agent_restarts: int
    drops: dict[str, int]
    """Dropped frames by the names in ``comms.guard.REASONS``."""
    send_errors: int
    log_lines_dropped: int
    key_ids: list[str]
    """Public fingerprints of the keys in use, the signing key first."""
    slot_lateness: Spread
    """From the agent's deadline to the wake-up."""
    cycle: Spread
    """From taking an input to having acted on its outputs."""


class DaemonStatus(Status):
    daemon: Health


class Host(Protocol):
    @property
    def site(self) -> Site: ...

    @property
    def bus(self) -> Bus: ...

    @property
    def state_folder(self) -> Path: ...

    def status(self) -> DaemonStatus:
        """Plain JSON, built afresh on each call."""

    def submit(self, command: Command) -> Record:
        """Step the agent, with ``command.t`` replaced by the present time, and return its ``command`` record."""

    def recent_records(self) -> Sequence[tuple[float, Record]]:
        """The last 500 records other than estimates, oldest first, each with its UTC time."""

    def condition(self, alarm: str, active: bool, detail: str = "") -> None:
        """Raise or clear an alarm. Repeats cost nothing, and a raised alarm outlives a reload."""
