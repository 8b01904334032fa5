"""An operator's ``open`` and ``close`` of one named load."""

from controller.core.decide.decisions import OPERATOR, Trip
from controller.core.discover.picture import Picture
from controller.core.measure.breaker import AVAILABLE, Cause, State
from controller.core.operate.switchboard import Switchboard
from controller.messages import Command, Output, Record, Switch


class Refused(Exception):
    """The command cannot be obeyed; the message says why."""


def open_load(switchboard: Switchboard, command: Command, name: str, in_event: bool) -> tuple[str, Trip | None]:
    breakers = switchboard.breakers
    breaker = breakers.by_load[name]
    if switchboard.blocks[name].never_shed:
        raise Refused(f"{name} is marked never_shed")
    _check_free(switchboard, name)
    result = f"{name} stays off until an operator closes it"
    if breaker.state is State.SHED:
        # Taking it out of the shed total now would look like a trip that had failed.
        if in_event:
            raise Refused(f"{name} is off already, and an event is in progress")
        breakers.hold(name)
        return f"{result}; it was off already", None
    if not breaker.contact:
        raise Refused(f"{name} is open already")
    if breaker.state in (State.FAILED_TO_OPEN, State.TRIP_UNSENT):
        breakers.tell(command.t, name, Cause.OPERATOR_RESTORE)
    if breaker.state not in AVAILABLE:
        raise Refused(f"the last command to {name} is still under way")
    return f"{result}; it is being opened", Trip([name], OPERATOR, f"{command.who} asked for it", hold=True)


def close_load(
    switchboard: Switchboard, command: Command, name: str, picture: Picture, in_event: bool
) -> tuple[str, list[Output]]:
    breaker = switchboard.breakers.by_load[name]
    _check_free(switchboard, name)
    if breaker.contact:
        raise Refused(f"{name} is closed already")
    if breaker.state is State.OPEN:
        raise Refused(f"{name} was opened by someone else, who may be working on it; close it at the switchboard")
    if in_event:
        raise Refused("an event is in progress")
    if breaker.state not in (State.SHED, State.STRANDED, State.FAILED_TO_CLOSE):
        raise Refused(f"the last command to {name} is still under way")
    if command.shown not in (None, breaker.standing):
        raise Refused(f"{name} is now {breaker.standing}, and the confirmation said {command.shown}")
    if not command.force and (cause := switchboard.restoration.refusal(picture, name)):
        raise Refused(f"{cause}; force overrides this")
    kw = picture.loads.kw[name]
    if breaker.state is State.STRANDED:
        switchboard.breakers.hold(name)  # It was never proved ours, so if this close fails no restoration may retry.
    switchboard.breakers.tell(command.t, name, Cause.OPERATOR_CLOSE)
    text = f"Restored {kw:.1f} kW of grade {switchboard.blocks[name].grade} ({name}): {command.who} asked for it."
    record = Record("restore", text, {"loads": [name], "kw": round(kw, 3)})
    return f"{name} is being closed", [Switch((name,), close=True), record]


def _check_free(switchboard: Switchboard, name: str) -> None:
    if name in switchboard.breakers.inhibited:
        raise Refused(f"{name} is inhibited; release it first")
    if switchboard.breakers.by_load[name].contact is None:
        raise Refused(f"the state of {name}'s breaker cannot be read")
