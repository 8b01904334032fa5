"""What an operator or SCADA asks of one bus, checked before it reaches the controller."""

from typing import Literal

import msgspec

from controller.bus_status import LoadStatus
from controller.messages import Command, Record
from controller.services.host import Host
from grid_models.site.equipment import MAX_GRADES, MAX_KW

Verb = Literal["arm", "disarm", "off", "inhibit", "release", "shed", "restore", "acknowledge", "open", "close"]
FOR_ONE_LOAD = ("inhibit", "release", "open", "close")

_WORDS = {
    "arm": "Arm",
    "disarm": "Disarm (monitor only: nothing will be shed)",
    "off": "Switch off (measure only: nothing will be shed)",
}


class Order(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Raises ValueError unless it makes sense. Given ``kw`` and ``grade``, a shed stops at the first of the two."""

    action: Verb
    target: str | None = None
    kw: float | None = None
    grade: int | None = None
    force: bool = False
    loads: tuple[str, ...] | None = None
    """Exactly these are shed."""
    shown: str | None = None
    """The state of the load that the operator saw before confirming a close."""

    def __post_init__(self) -> None:
        action, sized = self.action, self.kw is not None or self.grade is not None
        if self.loads is not None and (sized or not self.loads):
            raise ValueError("loads must name at least one, and goes with neither kW nor a grade")
        sized |= self.loads is not None
        if sized != (action == "shed"):
            raise ValueError("only shed takes kW or a grade" if sized else "shed needs kW or a grade")
        if self.kw is not None and not 0 < self.kw <= MAX_KW:
            raise ValueError(f"kW must be above 0 and at most {MAX_KW}")
        if self.grade is not None and not 1 <= self.grade <= MAX_GRADES:
            raise ValueError(f"a grade is from 1 to {MAX_GRADES}")
        if self.force and action not in ("restore", "close"):
            raise ValueError("only restore and close can be forced")
        if self.shown is not None and action != "close":
            raise ValueError("only close takes shown")
        if self.target is None:
            if action in FOR_ONE_LOAD:
                raise ValueError(f"{action} needs the name of a load")
        elif action not in (*FOR_ONE_LOAD, "acknowledge"):
            raise ValueError(f"{action} takes no load or alarm")
        names = [name for name in (self.target, self.shown, *(self.loads or ())) if name is not None]
        if not all(0 < len(name) <= 200 and name.isprintable() for name in names):
            raise ValueError("the name of a load or alarm is 1 to 200 printable characters")

    @property
    def text(self) -> str:
        match self.action:
            case "shed" if self.loads:
                return f"Shed {', '.join(self.loads)}"
            case "shed" if self.kw is None:
                return f"Shed all load of grade {self.grade} and lower priority"
            case "shed":
                limit = f", sparing any of higher priority than grade {self.grade}" if self.grade else ""
                return f"Shed {self.kw:g} kW{limit}"
            case "restore":
                return "Restore shed load, " + ("without waiting for reserve" if self.force else "as reserve allows")
            case "acknowledge":
                return f"Acknowledge alarm {self.target}" if self.target else "Acknowledge all alarms"
            case "inhibit" | "release" | "open" | "close":
                return f"{self.action.capitalize()} load {self.target}" + ", even without reserve" * self.force
        return _WORDS[self.action]


def available(load: LoadStatus) -> bool:
    """Whether a shed could take this load now."""
    barred = load["shed"] or load["inhibited"] or load["failed"]
    return bool(load["sheddable"] and load["closed"] and not barred and load["kw"] > 0)


def submit(host: Host, order: Order, who: str) -> Record:
    """Give the order to the controller, which journals it."""
    kw, grade = order.kw, order.grade
    if kw is not None and grade is not None:
        within_kw = sum(load["kw"] for load in host.status()["loads"] if load["grade"] >= grade and available(load))
        kw, grade = (kw, None) if kw < within_kw else (None, grade)
    action = "monitor" if order.action == "disarm" else order.action
    loads = None if order.loads is None else list(order.loads)
    return host.submit(Command(0.0, who, action, order.target, kw, grade, order.force, order.shown, loads))
