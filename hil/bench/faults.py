"""The faults that a scenario can inject, and their spelling on the command line."""

import math
from dataclasses import dataclass

from grid_models.errors import InputError
from grid_models.site.schema import Site

FORMS = {
    "inertia": "inertia=FACTOR",
    "ramp": "ramp=FACTOR",
    "extra-load": "extra-load=KW@T",
    "kill": "kill=BUS@T",
    "restart": "restart=BUS@T",
    "cut": "cut=BUS-BUS@T",
    "radio-off": "radio-off@T",
    "clock": "clock=BUS:MS[@T]",
    "stuck-breakers": "stuck-breakers=BUS[@T]",
    "modbus-down": "modbus-down=BUS@T",
    "meter": "meter=BUS:HZ|nan|frozen@T",
    "open-line": "open-line=BUS-BUS@T",
    "phase-jump": "phase-jump=DEGREES@T",
    "grid": "grid=HZ@T",
}


@dataclass(frozen=True, slots=True)
class Fault:
    """One fault, in force from ``at_s``. ``value`` is None for a frozen meter."""

    kind: str
    at_s: float = 0.0
    bus: str | None = None
    other_bus: str | None = None
    value: float | None = None


def parse_fault(text: str, site: Site) -> Fault:
    body, at, when = text.strip().partition("@")
    kind, _, argument = body.partition("=")
    if kind not in FORMS:
        raise InputError(f"--fault {text}: unknown fault; the forms are {', '.join(FORMS.values())}")
    try:
        if at and kind in ("inertia", "ramp"):
            raise ValueError("it holds for the whole run, so it takes no time")
        return _build(kind, argument, _number(when, 0) if at else 0.0, site)
    except ValueError as error:
        raise InputError(f"--fault {text}: {error}; the form is {FORMS[kind]}") from None


def _build(kind: str, argument: str, at_s: float, site: Site) -> Fault:
    if kind == "radio-off":
        if argument:
            raise ValueError("it takes no value")
        return Fault(kind, at_s)
    if kind in ("cut", "open-line"):
        return Fault(kind, at_s, *_pair(kind, argument, site))
    if kind in ("inertia", "ramp", "extra-load", "phase-jump", "grid"):
        least = {"inertia": 0.01, "phase-jump": -180, "grid": 30}.get(kind, 0)
        return Fault(kind, at_s, value=_number(argument, least))
    bus, _, value = argument.partition(":") if kind in ("clock", "meter") else (argument, "", "")
    if bus not in site.index:
        raise ValueError(f"there is no bus {bus!r}")
    if kind == "meter" and value.lower() in ("nan", "frozen"):
        return Fault(kind, at_s, bus, value=math.nan if value.lower() == "nan" else None)
    return Fault(kind, at_s, bus, value=_number(value, -1e9) if kind in ("clock", "meter") else None)


def _number(text: str, least: float) -> float:
    try:
        value = float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
    if not least <= value <= 1e9:
        raise ValueError(f"{text} is not between {least:g} and 1e9")
    return value


def _pair(kind: str, argument: str, site: Site) -> tuple[str, str]:
    """Bus names may hold hyphens, so each hyphen is tried as the separator."""
    for a, b in ((argument[:at], argument[at + 1 :]) for at, letter in enumerate(argument) if letter == "-"):
        if a not in site.index or b not in site.index:
            continue
        if kind == "cut" and site.index[b] in site.neighbours[site.index[a]]:
            return a, b
        if kind == "open-line" and any({line.from_bus, line.to_bus} == {a, b} for line in site.lines):
            return a, b
    raise ValueError(f"there is no {'radio link' if kind == 'cut' else 'line'} {argument!r}")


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
