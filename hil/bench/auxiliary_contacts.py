"""The auxiliary contacts of one bus's breakers, as a sound I/O module shows them."""

from bisect import insort

from controller.messages import Value
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

TRAVEL_S = 0.003
"""While a breaker moves, one contact has broken and the other has not yet made."""


class AuxiliaryContacts:
    """Times are the plant's own."""

    def __init__(self, site: Site, bus: Bus) -> None:
        self.statuses: dict[str, Value] = dict.fromkeys(signals.statuses(site, bus), True)
        """Replaced at each change and never altered, so that a reader can tell news at a glance."""
        self.statuses |= dict.fromkeys(signals.wired_second_contacts(site, bus), False)
        for line in site.lines:
            if line.normally_open and line.from_bus == bus.name:
                status = signals.line_status(line.name)
                self.statuses[status] = False
                if signals.second_contact(status) in self.statuses:
                    self.statuses[signals.second_contact(status)] = True
        self.pending: list[tuple[float, str, bool]] = []
        self._delay_s = None if site.timing.status_delay_ms is None else site.timing.status_delay_s

    def note(self, status: str, closed: bool, t_s: float) -> None:
        """The breaker with this status has moved."""
        second = signals.second_contact(status)
        changes = [(t_s, status, closed)]
        if second in self.statuses:
            breaking, making = (second, status) if closed else (status, second)
            changes = [(t_s, breaking, False), (t_s + TRAVEL_S, making, True)]
        for change in changes:
            insort(self.pending, change, key=lambda change: change[0])

    def refresh(self, t_s: float, meter_seen_s: float) -> None:
        """Bring ``statuses`` up to this time. With no delay of their own, they are as old as the meter's values."""
        seen_s = meter_seen_s if self._delay_s is None else t_s - self._delay_s
        if due := [change for change in self.pending if change[0] <= seen_s + 1e-9]:
            del self.pending[: len(due)]
            self.statuses = self.statuses | {status: value for _, status, value in due}


def status_poll_s(site: Site, bus: Bus) -> float | None:
    """How often the bus's statuses are polled on their own; None where they come with its measurements."""
    if not signals.statuses(site, bus):
        return None
    periods_ms = []
    for device in bus.devices:
        read = [point.signal for point in device.points if not point.signal.endswith((".breaker", ".setpoint_kw"))]
        if device.poll_ms and not device.profile and read and all(map(signals.is_status, read)):
            periods_ms.append(device.poll_ms)
    period_ms = min(periods_ms, default=site.timing.status_poll_ms)
    return period_ms and period_ms / 1000
