"""What one bus's devices tell a daemon: its meters and contacts, with whatever is wrong with them."""

import math
import random

from controller.messages import Value
from grid_models.plant import Plant
from grid_models.site import signals
from hil.bench.auxiliary_contacts import AuxiliaryContacts, status_poll_s
from hil.bench.faults import Fault
from hil.bench.meters import History, Meters

BOUNCE_S = 0.002
"""A chattering contact takes a random state this often. A regular beat could hide between polls."""

Values = dict[str, Value]


class BusSignals:
    """Times are the plant's own."""

    def __init__(self, plant: Plant, history: History, number: int, seed: int) -> None:
        bus = plant.site.buses[number]
        self.meters = Meters(plant, history, number, seed)
        self.contacts = AuxiliaryContacts(plant.site, bus)
        self.status_poll_s = status_poll_s(plant.site, bus)
        self.answers = True
        self.hears = True
        self._seed = f"bounce {seed} {number}"
        self._faults: list[tuple[Fault, Value]] = []
        """Those in force, oldest first, each with what its signal read when it began."""
        self._reported: Values = {}

    def begin(self, fault: Fault, t_s: float) -> None:
        measurements, statuses = self._shown(t_s)
        self._faults.append((fault, (measurements | statuses).get(fault.name or "")))
        self._review()

    def end(self, fault: Fault) -> None:
        self._faults = [entry for entry in self._faults if entry[0] is not fault]
        self._review()

    def read(self, t_s: float) -> Values | None:
        """What the registers show; None while the devices do not answer."""
        if not self.answers:
            return None
        measurements, statuses = self._shown(t_s)
        return measurements | statuses

    def poll(self, t_s: float, fresh: bool) -> Values:
        measurements, statuses = self._shown(t_s)
        if not self.answers:
            values: Values = dict.fromkeys(measurements)
        elif self._faults:
            values = {name: value if value == value else None for name, value in measurements.items()}
        else:
            values = measurements.copy()
        if self.status_poll_s is None and (fresh or statuses is not self._reported or not self.answers):
            values |= self._news(statuses, fresh)
        return values

    def poll_statuses(self, t_s: float, fresh: bool) -> Values:
        if not (fresh or self._faults or self.contacts.pending) and self.contacts.statuses is self._reported:
            return {}
        return self._news(self._shown(t_s)[1], fresh)

    def _news(self, statuses: Values, fresh: bool) -> Values:
        """As from the daemon's poller, all statuses lose their value in an outage, and so all are news after it."""
        known = {} if fresh else self._reported
        self._reported = statuses if self.answers else dict.fromkeys(statuses)
        return {name: value for name, value in self._reported.items() if known.get(name, ...) is not value}

    def _review(self) -> None:
        kinds = {fault.kind for fault, _ in self._faults}
        self.hears = "modbus-down" not in kinds
        self.answers = self.hears and "lost-reply" not in kinds

    def _shown(self, t_s: float) -> tuple[Values, Values]:
        meters, contacts = self.meters, self.contacts
        meters.refresh(t_s)
        if contacts.pending:
            contacts.refresh(t_s, meters.seen_s)
        measurements, statuses = meters.measurements, contacts.statuses
        rebooting = False
        for fault, first in self._faults:
            if (name := fault.name) is None:
                rebooting |= fault.kind == "io-reboot"
            elif signals.is_status(name):
                statuses = statuses | {name: self._wrong_status(fault, statuses[name], first, t_s)}
            else:
                measurements = measurements | {name: _wrong_number(fault, measurements[name], first)}
        return measurements, dict.fromkeys(statuses, False) if rebooting else statuses

    def _wrong_status(self, fault: Fault, true: Value, first: Value, t_s: float) -> Value:
        match fault.how:
            case "stuck":
                return first
            case "invert":
                return None if true is None else not true
            case "bounce":
                return random.Random(f"{self._seed} {fault.name} {int(t_s / BOUNCE_S)}").random() < 0.5
            case "nan":
                return None
        return fault.value


def _wrong_number(fault: Fault, true: Value, first: Value) -> Value:
    match fault.how:
        case "stuck":
            return first
        case "invert":
            return true and -true
        case "scaled":
            return true and true * (fault.value or 0.0)
        case "nan":
            return math.nan
    return fault.value
