"""What several buses say of one thing, put together: an alarm, or the loss of a source."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from controller.alarm_priority import PRIORITIES, Priority, priority
from controller.bus_status import Contingency, Status

ALIKE = frozenset({"unsafe-frequency", "over-frequency", "slots-missed", "clock-step", "nothing-to-shed"})
"""Alarms whose texts differ between buses only in a figure, so that one text can stand for all."""
# Buses are read at different moments. Metered loads wander by less than this share, so more means another choice.
_SAME_CHOICE = 0.01


@dataclass(slots=True)
class AlarmRow:
    alarm: str
    priority: Priority
    acknowledged: bool
    since_utc_s: float
    passed: bool = True
    buses: list[str] = field(default_factory=list)
    texts: dict[str, list[str]] = field(default_factory=dict)
    """Each different text, with the buses that give it."""


@dataclass(slots=True)
class Loss:
    """Where buses differ, as they do for a moment after a change, the worse figure stands."""

    source: str
    kw: float | None
    armed: bool
    stale: bool
    survivable: bool
    shed_kw: float | None
    """None, as are the other figures, while no bus has a fresh answer."""
    nadir_hz: float | None
    reserve_kw: float | None
    loads: list[str]
    changing: bool
    """The buses gave different answers, so ``loads`` is a mixture of them."""

    def words(self, most_named: int) -> str:
        """What would go, and all that qualifies it."""
        if self.shed_kw is None:
            return "Not known at present."
        parts = (
            "NOT SURVIVABLE." * (not self.survivable),
            "Not known at every bus." * self.stale,
            "The choice is changing:" * (self.changing and bool(self.loads)),
            listed(self.loads, most_named) or "none" * (self.survivable and not self.shed_kw),
        )
        return " ".join(filter(None, parts))


def listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def alarm_rows(statuses: Mapping[str, Status]) -> list[AlarmRow]:
    """One row for each alarm, however many buses raise it. The new come first, by priority and then the latest."""
    rows: dict[tuple[str, bool], AlarmRow] = {}
    for bus, status in statuses.items():
        for alarm in status["alarms"]:
            name, seen, since_utc_s = alarm["alarm"], alarm["acknowledged"], alarm["since_utc_s"]
            row = rows.setdefault((name, seen), AlarmRow(name, priority(name), seen, since_utc_s))
            row.since_utc_s = min(row.since_utc_s, since_utc_s)
            row.passed &= alarm.get("passed", False)
            row.buses.append(bus)
            row.texts.setdefault(alarm["text"], []).append(bus)
    for row in rows.values():
        if row.alarm in ALIKE:
            row.texts = {min(row.texts): row.buses}
    return sorted(rows.values(), key=lambda row: (row.acknowledged, PRIORITIES.index(row.priority), -row.since_utc_s))


def losses(statuses: Mapping[str, Status]) -> list[Loss]:
    """Each bus names only its own loads. A name that several buses use is given with its bus."""
    answers: dict[str, list[tuple[str, Contingency]]] = {}
    owners: dict[str, int] = {}
    for bus, status in statuses.items():
        for answer in status.get("contingencies", ()):
            answers.setdefault(answer["source"], []).append((bus, answer))
        for load in status["loads"] if answers else ():
            owners[load["name"]] = owners.get(load["name"], 0) + 1
    shared = {name for name, count in owners.items() if count > 1}
    return [_loss(source, given, shared) for source, given in answers.items()]


def _loss(source: str, given: list[tuple[str, Contingency]], shared_names: set[str]) -> Loss:
    fresh = [answer for _, answer in given if not answer["stale"]]
    shed_kw = [answer["shed_kw"] for answer in fresh]
    return Loss(
        source,
        kw=max(_known(answer["kw"] for answer in fresh), key=abs, default=None),
        armed=all(answer["armed"] for _, answer in given),
        stale=len(fresh) < len(given),
        survivable=all(answer["survivable"] for answer in fresh),
        shed_kw=max(shed_kw, default=None),
        nadir_hz=min(_known(answer["nadir_hz"] for answer in fresh), default=None),
        reserve_kw=min(_known(answer["reserve_kw"] for answer in fresh), default=None),
        loads=[f"{x} at {bus}" if x in shared_names else x for bus, answer in given for x in answer["loads"]],
        changing=bool(shed_kw) and min(shed_kw) < (1 - _SAME_CHOICE) * max(shed_kw),
    )


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]
