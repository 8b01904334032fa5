"""Alarms, each raised once and cleared once however often its cause comes and goes."""

from dataclasses import dataclass

from controller.bus_status import AlarmStatus
from controller.messages import Output, Record

CODES = frozenset(
    {
        "meter", "undervoltage", "link", "unreachable", "settings-differ", "layout-differs", "clock-offset",
        "clock-step", "slots-missed", "breaker", "restore-blocked", "plugin", "nothing-to-shed",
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

    def raise_(self, t: float, name: str, text: str, out: list[Output]) -> None:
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
            if alarm.gone_t is not None and t - alarm.gone_t >= _CLEAR_S:
                del self.active[name]
                out.append(Record("alarm-clear", f"Cleared: {alarm.text}", {"alarm": name}))

    def statuses(self, utc_offset_s: float) -> list[AlarmStatus]:
        return [
            {"alarm": name, "text": a.text, "since_utc_s": a.since_t + utc_offset_s, "acknowledged": a.acknowledged}
            for name, a in self.active.items()
        ]
