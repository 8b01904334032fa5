"""The choice of frequency, voltage and power among a file's columns or channels."""

import re
from dataclasses import dataclass
from pathlib import Path

from grid_models.errors import InputError
from grid_models.files.csv_table import heading_key
from hil.playback import headings
from hil.playback.channels import Channel, Channels, Hints, Timeline

_NAMES_SHOWN = 20
_VOLTS = frozenset({"v", "kv", "mv", "volt", "volts", "vrms", "kvrms", "vac"})
_HERTZ = frozenset({"hz", "mhz", "hertz"})
_NO_PHASE = frozenset({"n", "g", "e", "ng"})
_WATTS = frozenset(headings.POWER_UNITS_KW)
_AMPERES = frozenset({"a", "ka", "ma", "amp", "amps", "arms"})
_OTHER_UNITS = frozenset(
    {"va", "kva", "mva", "var", "kvar", "mvar", "deg", "°", "rad", "ohm", "rpm", "hz/s", "s", "ms"}
)
_KNOWN_UNITS = _VOLTS | _HERTZ | _WATTS | _AMPERES | _OTHER_UNITS


@dataclass(frozen=True)
class Column:
    """Only COMTRADE states more than the name. A stated unit outranks whatever the name suggests."""

    name: str
    unit: str = ""
    phase: str = ""
    circuit: str = ""

    def may_be_in(self, units: frozenset[str]) -> bool:
        return self.unit.lower() not in _KNOWN_UNITS - units


@dataclass(frozen=True)
class Choice:
    frequency: int | None
    voltages: list[int]
    powers: list[int]

    @property
    def all(self) -> list[int]:
        return [*([] if self.frequency is None else [self.frequency]), *self.voltages, *self.powers]

    def channels(self, samples: int, timeline: Timeline, read: dict[int, Channel]) -> Channels:
        frequency = None if self.frequency is None else read[self.frequency]
        return Channels(samples, timeline, frequency, [read[n] for n in self.voltages], [read[n] for n in self.powers])


def choose(path: Path, columns: list[Column], hints: Hints, with_power: bool) -> Choice:
    frequency = _frequency(path, columns, hints)
    needs_voltage = not with_power or frequency is None
    voltages = [n for n in _voltages(path, columns, hints, needs_voltage) if n != frequency]
    if frequency is None and not voltages:
        raise InputError(
            f"{path}: nothing is named as a frequency or a voltage; choose among "
            f"{listed([column.name for column in columns])} with --frequency-column or --voltage-column"
        )
    return Choice(frequency, voltages, _powers(path, columns, hints) if with_power else [])


def named_column(path: Path, names: list[str], wanted: str, flag: str) -> int:
    found = _matching(names, wanted)
    if not found and wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if len(found) != 1:
        cause = "more than one column has that name; give its number" if found else "there is no such column"
        raise InputError(f"{path}: {flag} {wanted!r}: {cause}; the columns are {listed(names)}")
    return found[0]


def listed(names: list[str]) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")


def _matching(names: list[str], wanted: str) -> list[int]:
    found = [n for n, name in enumerate(names) if name == wanted]
    for bare in (False, True):
        keys = [heading_key(name.rpartition(" (")[0] if bare else name) for name in names]
        found = found or [n for n, key in enumerate(keys) if key and key == heading_key(wanted)]
    return found


def _named_columns(path: Path, columns: list[Column], wanted: str, flag: str) -> list[int]:
    """One column, or several with commas between. A heading may have a comma of its own."""
    names = [column.name for column in columns]
    parts = [wanted] if any("," in names[n] for n in _matching(names, wanted)) else wanted.split(",")
    return list(dict.fromkeys(named_column(path, names, part.strip(), flag) for part in parts))


def _undecided(path: Path, columns: list[Column], found: list[int], what: str, advice: str) -> InputError:
    numbers = ", ".join(str(n + 1) for n in found[:_NAMES_SHOWN])
    names = listed([columns[n].name for n in found])
    return InputError(f"{path}: any of {names} could be the {what} (numbers {numbers}); choose with {advice}")


def _frequency(path: Path, columns: list[Column], hints: Hints) -> int | None:
    names = [column.name for column in columns]
    if hints.frequency_column is not None:
        chosen = named_column(path, names, hints.frequency_column, "--frequency-column")
        if not columns[chosen].may_be_in(_HERTZ) and hints.frequency_unit is None:
            raise InputError(f"{path}: {names[chosen]!r:.60} is not in hertz; if it is, say so with --frequency-unit")
        return chosen
    found = [n for n, column in enumerate(columns) if column.may_be_in(_HERTZ) and headings.is_frequency(column.name)]
    found = [n for n in found if headings.spells_frequency(names[n])] or found
    # A run's trace has this column, beside others whose names hold the user's own words.
    found = [n for n in found if names[n].partition(" ")[0] == "frequency_hz"] or found
    if len(found) > 1:
        raise _undecided(path, columns, found, "frequency", "--frequency-column")
    return found[0] if found else None


def _voltages(path: Path, columns: list[Column], hints: Hints, needed: bool) -> list[int]:
    """One column, the phases of one bus, or none."""
    if hints.voltage_column == "none":
        return []
    if hints.voltage_column is not None:
        chosen = _named_columns(path, columns, hints.voltage_column, "--voltage-column")
        for column in (columns[n] for n in chosen if columns[n].unit.lower() in _AMPERES | _HERTZ):
            raise InputError(f"{path}: --voltage-column: {column.name!r:.60} is not a voltage")
        return chosen
    found = [
        n
        for n, column in enumerate(columns)
        if column.may_be_in(_VOLTS) and headings.is_voltage(column.name) and column.phase.lower() not in _NO_PHASE
    ]
    if _one_bus([columns[n] for n in found]):
        return found
    if not needed:
        return []
    raise _undecided(path, columns, found, "voltage", "--voltage-column, with commas between a bus's phases, or none")


def _one_bus(voltages: list[Column]) -> bool:
    if len({(column.name, column.phase) for column in voltages}) < len(voltages):
        return False
    if len(voltages) == len({column.phase.lower() for column in voltages} - {""}) == 3:
        return True
    circuits = {(*headings.circuit(column.name), column.circuit) for column in voltages}
    phases = [headings.phase(column.name) for column in voltages]
    if len(voltages) == len(set(phases) - {""}) == 3:
        # A relay names each phase after its terminal, as in F5-VA, F6-VB and F7-VC.
        circuits = {tuple(re.sub(r"\d+", "", word) for word in circuit) for circuit in circuits}
    lettered = [phase for phase in phases if phase]
    return len(circuits) <= 1 and len(set(lettered)) == len(lettered)


def _powers(path: Path, columns: list[Column], hints: Hints) -> list[int]:
    if hints.power_column is not None:
        return _named_columns(path, columns, hints.power_column, "--power-column")
    found = [n for n, column in enumerate(columns) if column.may_be_in(_WATTS) and headings.is_power(column.name)]
    if not found:
        names = listed([column.name for column in columns])
        raise InputError(f"{path}: nothing is named as an active power; choose among {names} with --power-column")
    if len(found) > 1:
        raise _undecided(path, columns, found, "power", "--power-column, with commas between phases to be added")
    return found
