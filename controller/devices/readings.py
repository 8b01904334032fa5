"""From what one device has said to what the agent is told."""

import asyncio
from collections.abc import Iterable

from controller.devices.reporter import Reporter
from controller.devices.trips import Trips
from controller.messages import Value
from grid_models.site import signals

# Longer than a device takes to give values after a boot, or a double-point status to travel.
NO_VALUE_AFTER_S = 1.0


class Readings:
    """Passes every measurement on, and each status when it changes."""

    def __init__(self, device: str, supplied: list[str], reporter: Reporter, trips: Trips) -> None:
        self._supplied, self._reporter, self._trips = supplied, reporter, trips
        self._loop = asyncio.get_running_loop()
        self._statuses: dict[str, Value] = {}
        self._withheld: dict[str, Value] = {}
        self._lacking: dict[str, float] = {}
        """Since when a voltage or status has had no value. Protection goes on without them, so someone must be told."""
        self._down_alarm = f"device-down:{device}"
        self._lack_alarm = f"no-value:{device}"

    def report(self, values: dict[str, Value], statuses: dict[str, Value], acquired: float | None) -> None:
        """``values``, the measurements, becomes the reading. ``statuses`` may leave out any that has not changed."""
        now = self._loop.time()
        if self._withheld:
            statuses, self._withheld = self._withheld | statuses, {}
        for name, closed in statuses.items():
            if self._statuses.get(name, ...) is closed:
                continue
            if closed and not self._trips.admit_closed(name, now):
                self._withheld[name] = closed
                continue
            if closed is False:
                self._trips.open.add(name)
            values[name] = self._statuses[name] = closed
            self._note(name, closed, now)
        if signals.VOLTAGE in values:
            self._note(signals.VOLTAGE, values[signals.VOLTAGE], now)
        if values:
            self._reporter.reading(values, acquired)

    def up(self, explained: bool) -> None:
        """Call after each good poll or frame. ``explained`` means that another alarm says why values are missing."""
        self._reporter.alarm(self._down_alarm, None)
        lacking = []
        if self._lacking and not explained:
            overdue = self._loop.time() - NO_VALUE_AFTER_S
            lacking = [name for name, since in self._lacking.items() if since < overdue]
        blind = ", so a dead bus would not be seen" if signals.VOLTAGE in lacking else ""
        self._reporter.alarm(self._lack_alarm, f"it gives no value for {some(lacking)}{blind}" if lacking else None)

    def down(self, why: str) -> None:
        self._statuses, self._withheld, self._lacking = {}, {}, {}
        self._reporter.reading(dict.fromkeys(self._supplied))
        self._reporter.alarm(self._down_alarm, why)

    def _note(self, name: str, value: Value, now: float) -> None:
        if value is None:
            self._lacking.setdefault(name, now)
        elif self._lacking:
            self._lacking.pop(name, None)


def some(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
