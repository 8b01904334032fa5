"""What an operator's word does."""

import math
from collections.abc import Callable

from controller.core import wording
from controller.core.decide import choice
from controller.core.decide.decisions import OPERATOR, Trip
from controller.core.discover.picture import Picture
from controller.core.measure.breaker import OURS, Cause
from controller.core.measure.loads import Books
from controller.core.operate.one_breaker import Refused, close_load, open_load
from controller.core.operate.switchboard import Switchboard
from controller.messages import Command, Output, Record
from grid_models.site.settings import Mode

_MODES: dict[str, Mode] = {"arm": "armed", "monitor": "monitor", "off": "off"}


class Desk:
    """Obeys commands. ``books`` gives the loads as they are at that moment."""

    def __init__(self, switchboard: Switchboard, books: Callable[[], Books]) -> None:
        self.switchboard = switchboard
        self.breakers = switchboard.breakers
        self.restoration = switchboard.restoration
        self.alarms = switchboard.alarms
        self.books = books

    def answer(self, command: Command, picture: Picture, in_event: bool, out: list[Output]) -> Trip | None:
        """Record the command and obey it, but for the loads to open, which are returned."""
        order = None
        deeds: list[Output] = []
        try:
            (result, order), accepted = self._obey(command, picture, in_event, deeds), True
        except Refused as refusal:
            result, accepted = str(refusal), False
        text = f"{command.who} commanded {command.action}" + (f": {result}." if accepted else f", refused: {result}.")
        data = {"who": command.who, "action": command.action, "accepted": accepted, "result": result}
        out += [Record("command", text, data), *deeds]
        return order

    def _obey(self, command: Command, picture: Picture, in_event: bool, out: list[Output]) -> tuple[str, Trip | None]:
        if command.action in _MODES:
            return self._set_mode(command.t, _MODES[command.action]), None
        if command.action in ("inhibit", "release"):
            return self._inhibit(command), None
        if command.action == "acknowledge":
            return self._acknowledge(command.t, command.target), None
        if command.action not in ("shed", "restore", "open", "close"):
            raise Refused("there is no such command")
        if self.switchboard.mode != "armed":
            raise Refused(f"the bus is in mode {self.switchboard.mode}, which writes nothing")
        if command.action == "open":
            return open_load(self.switchboard, command, self._load(command), in_event)
        if command.action == "close":
            result, deeds = close_load(self.switchboard, command, self._load(command), picture, in_event)
            out += deeds
            return result, None
        return self._shed(command) if command.action == "shed" else (self._restore(command, in_event), None)

    def _set_mode(self, t: float, mode: Mode) -> str:
        if mode != self.switchboard.mode:
            self.breakers.tell_all(t, Cause.STAND_DOWN)
            self.restoration.withdraw()
        self.switchboard.mode = mode
        left = [name for name, breaker in self.breakers.by_load.items() if breaker.state in OURS]
        return f"the mode is {mode}" + (
            f", which leaves open {wording.listed(left)}" if left and mode != "armed" else ""
        )

    def _load(self, command: Command) -> str:
        if command.target is None or command.target not in self.switchboard.blocks:
            raise Refused(f"there is no load {command.target!r} at this bus")
        return command.target

    def _inhibit(self, command: Command) -> str:
        name, inhibited = self._load(command), command.action == "inhibit"
        self.breakers.inhibit(name, inhibited)
        return f"{name} will be neither shed nor restored" if inhibited else f"{name} may be shed and restored"

    def _acknowledge(self, t: float, name: str | None) -> str:
        active = self.alarms.active
        if name is not None and name not in active:
            raise Refused(f"there is no alarm {name!r}")
        for each in active if name is None else [name]:
            self.alarms.acknowledge(each)
            code, _, subject = each.partition(":")
            if code == "breaker":
                # Nothing but another trip could show that a breaker has been mended, so the operator's word does.
                self.breakers.tell_all(t, Cause.ACKNOWLEDGE, subject)
        return "all alarms are acknowledged" if name is None else f"{name} is acknowledged"

    def _shed(self, command: Command) -> tuple[str, Trip]:
        loads = self.books()
        if command.loads is not None:
            names, free = list(dict.fromkeys(command.loads)), {name for grade in loads.available for name in grade}
            if barred := [name for name in names if name not in free]:
                raise Refused(f"{wording.listed(barred)} cannot be shed now")
        elif (command.kw is None) == (command.grade is None):
            raise Refused("give either kW or a grade")
        elif command.grade is not None:
            if command.grade < 1:
                raise Refused("grades start at 1")
            names = [name for grade in loads.available[command.grade - 1 :] for name in grade]
        elif command.kw is not None and 0 < command.kw < math.inf:
            names = choice.by_priority(loads, command.kw)
        else:
            raise Refused("give more than 0 kW")
        if not names:
            raise Refused("no such load is on and may be shed")
        return f"{loads.total_kw(names):.1f} kW is being shed", Trip(names, OPERATOR, f"{command.who} asked for it")

    def _restore(self, command: Command, in_event: bool) -> str:
        if in_event:
            raise Refused("an event is in progress")
        self.breakers.tell_all(command.t, Cause.OPERATOR_RESTORE)
        loads = self.books()
        self.restoration.ask(loads, command.force)
        names = self.restoration.waiting(loads)
        if not names:
            return "no load is waiting to return"
        return f"{loads.total_kw(names):.1f} kW will return in steps" + ("" if command.force else ", as reserve allows")
