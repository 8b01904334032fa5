"""What an operator's word does."""

import math

from controller.core.restoration import OPERATOR
from controller.core.shedding import Trip
from controller.core.state import State
from controller.messages import Command
from grid_models.site.settings import Mode

_MODES: dict[str, Mode] = {"arm": "armed", "monitor": "monitor", "off": "off"}


class Refused(Exception):
    """The command cannot be obeyed; the message says why."""


def obey(state: State, command: Command) -> tuple[str, Trip | None]:
    """What was done, in words, and the loads to open."""
    if command.action in _MODES:
        return _set_mode(state, _MODES[command.action]), None
    if command.action in ("inhibit", "release"):
        return _inhibit(state, command), None
    if command.action == "acknowledge":
        return _acknowledge(state, command.target), None
    if command.action not in ("shed", "restore"):
        raise Refused("there is no such command")
    if state.mode != "armed":
        raise Refused(f"the bus is in mode {state.mode}, which writes nothing")
    return _shed(state, command) if command.action == "shed" else (_restore(state, command.force), None)


def _set_mode(state: State, mode: Mode) -> str:
    loads = state.loads
    if mode != state.mode:
        loads.would_open.clear()
        state.restoration.asked = state.restoration.forced = False
    loads.memory.mode = None if mode == state.site.mode else mode
    return f"the mode is {mode}"


def _inhibit(state: State, command: Command) -> str:
    loads, name = state.loads, command.target
    if name is None or name not in loads.blocks:
        raise Refused(f"there is no load {name!r} at this bus")
    loads.memory.inhibited = [other for other in loads.memory.inhibited if other != name]
    if command.action == "release":
        return f"{name} may be shed and restored"
    loads.memory.inhibited.append(name)
    return f"{name} will be neither shed nor restored"


def _acknowledge(state: State, name: str | None) -> str:
    active = state.alarms.active
    if name is not None and name not in active:
        raise Refused(f"there is no alarm {name!r}")
    for each in active if name is None else [name]:
        active[each].acknowledged = True
        if each.startswith("breaker:"):
            # Nothing but another trip could show that the breaker has been mended, so the operator's word ends it.
            state.unconfirmed.clear()
            if not state.in_event:
                state.loads.forgive()
    return "all alarms are acknowledged" if name is None else f"{name} is acknowledged"


def _shed(state: State, command: Command) -> tuple[str, Trip]:
    loads = state.loads
    if (command.kw is None) == (command.grade is None):
        raise Refused("give either kW or a grade")
    if command.grade is not None:
        if command.grade < 1:
            raise Refused("grades start at 1")
        names = [name for grade in loads.books.available[command.grade - 1 :] for name in grade]
    elif command.kw is not None and 0 < command.kw < math.inf:
        names = loads.choose_by_priority(command.kw)
    else:
        raise Refused("give more than 0 kW")
    if not names:
        raise Refused("no such load is on and may be shed")
    return f"{loads.total_kw(names):.1f} kW is being shed", Trip(names, OPERATOR, f"{command.who} asked for it")


def _restore(state: State, force: bool) -> str:
    if state.in_event:
        raise Refused("an event is in progress")
    state.loads.forgive()
    state.restoration.asked, state.restoration.forced = True, force
    names = state.restoration.waiting(state.loads)
    if not names:
        return "no load is waiting to return"
    return f"{state.loads.total_kw(names):.1f} kW will return in steps" + ("" if force else ", as reserve allows")
