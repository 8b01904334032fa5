"""Alarms, each raised once and cleared once however often its cause comes and goes."""

from dataclasses import dataclass

from controller.alarm_priority import priority
from controller.bus_status import AlarmStatus
from controller.messages import Output, Record

LATCHED = frozenset({"islanded", "shed", "unsafe-frequency"})
"""These tell of something that may be over before anyone looks, so they stay until they are acknowledged."""
CODES = LATCHED | frozenset(
    {
        "meter", "undervoltage", "link", "unreachable", "settings-differ", "layout-differs", "clock-offset",
        "clock-step", "slots-missed", "breaker", "restore-blocked", "plugin", "nothing-to-shed", "source",
        "contacts", "overload", "over-frequency", "unsurvivable", "unanswered", "machine", "balance",
    }
)  # fmt: skip
"""The alarms that the core's own review keeps up. The driver raises and clears the others."""
# A cause that comes back within this is the same fault.
_CLEAR_S = 2.0


@dataclass(slots=True)
class Alarm:
    text: str
    since_t: float
    gone_t: float | None = None
    acknowledged: bool = False


class Alarms:
    active: dict[str, Alarm]

    def __init__(self) -> None:
        self.active = {}
        self.revision = 0
        """Goes up whenever ``unacknowledged`` may have changed."""

    def recall(self, unacknowledged: dict[str, tuple[str, float]], utc_offset_s: float) -> None:
        for name, (text, since_utc_s) in unacknowledged.items():
            self.active[name] = Alarm(text, since_utc_s - utc_offset_s, gone_t=since_utc_s - utc_offset_s)

    def unacknowledged(self, utc_offset_s: float) -> dict[str, tuple[str, float]]:
        """The latched alarms that a restart must not lose."""
        return {name: (a.text, a.since_t + utc_offset_s) for name, a in self.active.items() if _waits(name, a)}

    def acknowledge(self, name: str) -> None:
        self.active[name].acknowledged = True
        self.revision += 1

    def renew(self, name: str) -> None:
        """Its cause has grown, so an acknowledgement no longer covers it: it will be raised afresh."""
        if name in self.active and self.active[name].acknowledged:
            del self.active[name]

    def raise_(self, t: float, name: str, text: str, out: list[Output]) -> None:
        if name in LATCHED and (name not in self.active or self.active[name].text != text):
            self.revision += 1
        if name in self.active:
            self.active[name].gone_t, self.active[name].text = None, text
        else:
            self.active[name] = Alarm(text, t)
            out.append(Record("alarm", f"Alarm: {text}", {"alarm": name}))

    def lower(self, t: float, name: str) -> None:
        alarm = self.active.get(name)
        if alarm and alarm.gone_t is None:
            alarm.gone_t = t

    def review(self, t: float, present: dict[str, str], out: list[Output]) -> None:
        """Make the alarms of ``CODES`` match ``present``, and clear all whose cause has stayed away."""
        for name, text in present.items():
            self.raise_(t, name, text, out)
        for name, alarm in list(self.active.items()):
            if name not in present and name.partition(":")[0] in CODES:
                self.lower(t, name)
            if alarm.gone_t is not None and t - alarm.gone_t >= _CLEAR_S and not _waits(name, alarm):
                del self.active[name]
                out.append(Record("alarm-clear", f"Cleared: {alarm.text}", {"alarm": name}))

    def statuses(self, utc_offset_s: float) -> list[AlarmStatus]:
        return [
            {
                "alarm": name,
                "text": alarm.text,
                "since_utc_s": alarm.since_t + utc_offset_s,
                "acknowledged": alarm.acknowledged,
                "priority": priority(name),
                "passed": alarm.gone_t is not None,
            }
            for name, alarm in self.active.items()
        ]


def _waits(name: str, alarm: Alarm) -> bool:
    return name in LATCHED and not alarm.acknowledged
