"""The faults that a scenario can inject, and their spelling on the command line."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

from controller.messages import Action
from grid_models.errors import InputError
from grid_models.site import signals
from grid_models.site.schema import Site

IO_REBOOT_S = 1.0
"""About what a small Ethernet I/O module takes to start."""


class Form(NamedTuple):
    spelling: str
    span: Literal["run", "instant", "condition"]
    """A fault holds for the whole run, happens once, or holds from one time until another."""
    place: Literal["bench", "daemon", "radio"] = "bench"


FORMS = {
    "inertia": Form("inertia=FACTOR", "run"),
    "ramp": Form("ramp=FACTOR", "run"),
    "weak": Form("weak=GENERATOR:FACTOR", "run"),
    "meter-phase": Form("meter-phase=SHARE", "run"),
    "motor": Form("motor=BUS:LOAD@T", "instant"),
    "extra-load": Form("extra-load=KW@T[-T2]", "condition"),
    "grid": Form("grid=HZ@T[-T2]", "condition"),
    "upstream": Form("upstream@T", "instant"),
    "trip": Form("trip=GENERATOR|tie:BUS@T", "instant"),
    "open-line": Form("open-line=BUS-BUS@T", "instant"),
    "phase-jump": Form("phase-jump=DEGREES@T", "instant"),
    "hand": Form("hand=BUS:LOAD:open|close@T", "instant"),
    "stuck-breakers": Form("stuck-breakers=BUS[@T[-T2]]", "condition"),
    "slow-breakers": Form("slow-breakers=BUS:MS[@T[-T2]]", "condition"),
    "meter": Form("meter=BUS:HZ|nan|frozen@T[-T2]", "condition"),
    "signal": Form("signal=BUS:SIGNAL:stuck|invert|zero|nan|xFACTOR|bounce@T[-T2]", "condition"),
    "io-reboot": Form("io-reboot=BUS@T[-T2]", "condition"),
    "modbus-down": Form("modbus-down=BUS@T[-T2]", "condition"),
    "lost-reply": Form("lost-reply=BUS@T[-T2]", "condition"),
    "kill": Form("kill=BUS@T[-T2]", "condition", "daemon"),
    "restart": Form("restart=BUS@T", "instant", "daemon"),
    "clock": Form("clock=BUS:MS[@T[-T2]]", "condition", "daemon"),
    "operator": Form("operator=BUS:ACTION[:ARGUMENT]@T", "instant", "daemon"),
    "garble": Form("garble=BUS@T[-T2]", "condition", "daemon"),
    "cut": Form("cut=BUS-BUS@T[-T2]", "condition", "radio"),
    "radio-off": Form("radio-off@T[-T2]", "condition", "radio"),
}
_LEAST = {"inertia": 0.01, "ramp": 0, "meter-phase": 0, "extra-load": 0, "phase-jump": -180, "grid": 30}
_HOLD_NAMES = ("signal", "hand", "trip", "operator", "weak", "motor")


@dataclass(frozen=True, slots=True)
class Fault:
    """One fault, in force from ``at_s`` until ``until_s``."""

    kind: str
    at_s: float = 0.0
    bus: str | None = None
    other_bus: str | None = None
    value: float | None = None
    until_s: float = math.inf
    name: str | None = None
    """The signal, load, generator or alarm."""
    how: str | None = None
    """Of a signal: ``stuck``, ``invert``, ``bounce``, ``nan``, or ``fixed`` at or ``scaled`` by ``value``.
    Of a hand: ``open`` or ``close``. Of an operator: the action."""
    option: Literal["grade", "force"] | None = None
    """Of an operator: ``value`` is a grade and not kW; or restoration is forced."""

    @property
    def place(self) -> str:
        return FORMS[self.kind].place


def parse_fault(text: str, site: Site) -> Fault:
    whole = text.strip()
    kind = re.split("[=@]", whole)[0]
    if kind not in FORMS:
        forms = ", ".join(form.spelling for form in FORMS.values())
        raise InputError(f"--fault {text}: unknown fault; the forms are {forms}")
    body, _, when = whole.rpartition("@")
    readings: list[tuple[str, str | None]] = [(body, when)] if body else []
    if not body or kind in _HOLD_NAMES:  # The last @ may be part of a name.
        readings.append((whole, None))
    errors = []
    for body, time in readings:
        try:
            fault = Fault(kind, **_details(kind, body.partition("=")[2], site))
            return _timed(fault, time)
        except ValueError as error:
            errors.append(error)
    raise InputError(f"--fault {text}: {errors[0]}; the form is {FORMS[kind].spelling}")


def _timed(fault: Fault, when: str | None) -> Fault:
    span = FORMS[fault.kind].span
    if when is not None and span == "run":
        raise ValueError("it holds for the whole run, so it takes no time")
    # Not at a sign, be it the number's or its exponent's.
    start, *end = re.split(r"(?<=[\d.])-", "0" if when is None else when, maxsplit=1)
    at_s = _number(start, 0)
    if not end:
        return replace(fault, at_s=at_s, until_s=at_s + IO_REBOOT_S if fault.kind == "io-reboot" else math.inf)
    if span != "condition":
        raise ValueError("it happens once, so it takes no end")
    if (until_s := _number(end[0], 0)) <= at_s:
        raise ValueError("it must end after it starts")
    return replace(fault, at_s=at_s, until_s=until_s)


def _details(kind: str, argument: str, site: Site) -> dict[str, Any]:
    if kind in ("radio-off", "upstream"):
        if argument:
            raise ValueError("it takes no value")
        if kind == "upstream" and not any(bus.tie for bus in site.buses):
            raise ValueError("this site has no tie")
        return {}
    if kind in ("cut", "open-line"):
        return _pair(kind, argument, site)
    if kind in _LEAST:
        return {"value": _number(argument, _LEAST[kind])}
    if kind == "trip":
        return _supply(argument, site)
    if kind == "weak":
        name, _, factor = argument.rpartition(":")
        return _source(name or factor, site) | {"value": _number(factor, 0)}
    takes_more = kind in ("clock", "slow-breakers", "meter", *_HOLD_NAMES)
    bus, _, rest = argument.partition(":") if takes_more else (argument, "", "")
    if bus not in site.index:
        raise ValueError(f"there is no bus {bus!r}")
    return {"bus": bus} | _at_bus(kind, bus, rest, site)


def _at_bus(kind: str, bus: str, text: str, site: Site) -> dict[str, Any]:
    name, _, how = text.rpartition(":")
    match kind:
        case "clock":
            return {"value": _number(text, -1e9)}
        case "slow-breakers":
            return {"value": _number(text, 0)}
        case "meter" if text.lower() in ("nan", "frozen"):
            return {"name": signals.FREQUENCY, "how": "nan" if text.lower() == "nan" else "stuck"}
        case "meter":
            return {"name": signals.FREQUENCY, "how": "fixed", "value": _number(text, -1e9)}
        case "signal":
            return _signal(bus, name or how, how, site)
        case "hand" if how in ("open", "close"):
            return {"name": _load(bus, name, site), "how": how}
        case "hand":
            raise ValueError(f"{how!r} is neither open nor close")
        case "motor":
            if not any(load.motor for load in site.bus(bus).blocks if load.name == text):
                raise ValueError(f"load {_load(bus, text, site)!r} has no motor")
            return {"name": text}
        case "operator":
            return _command(bus, text, site)
    return {}


def _signal(bus_name: str, name: str, how: str, site: Site) -> dict[str, Any]:
    bus = site.bus(bus_name)
    measured = signals.measurements(bus) + signals.wired_charges(bus)
    if name not in measured + signals.statuses(site, bus) + signals.wired_second_contacts(site, bus):
        hint = "; map it, or give timing.status_delay_ms" if name in signals.second_contacts(site, bus) else ""
        raise ValueError(f"bus {bus_name!r} has no signal {name!r}{hint}")
    status = signals.is_status(name)
    if how in ("stuck", "invert", "nan") or (how == "bounce" and status):
        return {"name": name, "how": how}
    if how == "zero":
        return {"name": name, "how": "fixed", "value": False if status else 0.0}
    if how.startswith("x") and not status:
        return {"name": name, "how": "scaled", "value": _number(how[1:], -1e9)}
    raise ValueError(f"{how!r} is no fault of a {'status' if status else 'measurement'}")


def _command(bus: str, text: str, site: Site) -> dict[str, Any]:
    action, _, argument = text.partition(":")
    if action not in get_args(Action):
        raise ValueError(f"{action!r} is none of {', '.join(get_args(Action))}")
    if action == "shed":
        if grade := re.fullmatch(r"grade=?([1-9]\d?)", argument):
            return {"how": action, "value": int(grade[1]), "option": "grade"}
        return {"how": action, "value": _number(argument, 0)}
    if action == "restore" and argument == "force":
        return {"how": action, "option": "force"}
    if action == "acknowledge":
        return {"how": action, "name": argument or None}
    if action not in ("arm", "monitor", "off", "restore"):
        return {"how": action, "name": _load(bus, argument, site)}
    if argument:
        raise ValueError(f"{action} does not take {argument!r}")
    return {"how": action}


def _load(bus: str, name: str, site: Site) -> str:
    if not any(load.name == name for load in site.bus(bus).blocks):
        raise ValueError(f"bus {bus!r} has no load {name!r}")
    return name


def _supply(name: str, site: Site) -> dict[str, Any]:
    if not name.startswith("tie:") or any(generator.name == name for generator in site.generators):
        return _source(name, site)
    bus = name.removeprefix("tie:")
    if bus not in site.index or not site.bus(bus).tie:
        raise ValueError(f"there is no bus {bus!r} with a tie")
    return {"bus": bus}


def _source(name: str, site: Site) -> dict[str, Any]:
    if any(generator.name == name for generator in site.generators):
        return {"name": name}
    raise ValueError(f"there is no generator {name!r}")


def _number(text: str, least: float) -> float:
    try:
        value = float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
    if not least <= value <= 1e9:
        raise ValueError(f"{text} is not between {least:g} and 1e9")
    return value


def _pair(kind: str, argument: str, site: Site) -> dict[str, Any]:
    """Bus names may hold hyphens, so each hyphen is tried as the separator."""
    for a, b in ((argument[:at], argument[at + 1 :]) for at, letter in enumerate(argument) if letter == "-"):
        if a not in site.index or b not in site.index:
            continue
        if kind == "cut" and site.index[b] in site.neighbours[site.index[a]]:
            return {"bus": a, "other_bus": b}
        if kind == "open-line" and any({line.from_bus, line.to_bus} == {a, b} for line in site.lines):
            return {"bus": a, "other_bus": b}
    raise ValueError(f"there is no {'radio link' if kind == 'cut' else 'line'} {argument!r}")


class Edge(NamedTuple):
    """The moment at which a fault begins or ends."""

    t_s: float
    fault: Fault
    begins: bool

    def update(self, in_force: list[Fault]) -> None:
        """Keep a list of the faults that hold, so that the end of one leaves another that overlaps it."""
        if self.begins:
            in_force.append(self.fault)
        else:
            in_force.remove(self.fault)


def edges(faults: Iterable[Fault]) -> list[Edge]:
    """In order of time, and otherwise as given."""
    found = []
    for fault in faults:
        found.append(Edge(fault.at_s, fault, True))
        if fault.until_s < math.inf:
            found.append(Edge(fault.until_s, fault, False))
    return sorted(found, key=lambda edge: edge.t_s)


def plant_factors(faults: list[Fault]) -> tuple[float, float]:
    """True inertia and true ramp, as multiples of the site file's."""
    inertia, ramp = (math.prod(f.value or 0.0 for f in faults if f.kind == kind) for kind in ("inertia", "ramp"))
    return inertia, ramp


def single_faults(site: Site, at_s: float) -> list[str]:
    """Each fault of a meter, device, radio or daemon, at each bus or link."""
    low_hz = site.nominal_hz - 3
    faults = ["radio-off"]
    for number, bus in enumerate(site.index):
        faults += [f"{kind}={bus}" for kind in ("kill", "restart", "modbus-down", "stuck-breakers")]
        faults += [f"clock={bus}:7", *(f"meter={bus}:{reading}" for reading in (low_hz, 0, "nan", "frozen"))]
        faults += [f"cut={bus}-{site.buses[near].name}" for near in site.neighbours[number] if near > number]
    return [f"{fault}@{at_s:g}" for fault in faults]
