"""A model's checked commands, written out as one script that reads no file."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from grid_models.errors import InputError
from grid_models.plant.script.allow_list import Guard
from grid_models.plant.script.arrays import FILE_PROPERTIES, inline_array, inline_file
from grid_models.plant.script.objects import word
from grid_models.plant.script.redirects import Line, Reader
from grid_models.plant.script.shapes import without_idle_shapes
from grid_models.plant.script.statement import Statement

_INTERVALS = ("interval", "sinterval", "minterval")


@dataclass(frozen=True, slots=True)
class Script:
    """A self-contained script, with the place that each command came from."""

    path: Path
    commands: list[str]
    places: list[str]
    elements: list[str]
    """What each command makes or changes, as ``class.name`` in lower case; a batch's is ``class.*``."""
    nominal_hz: float
    files: frozenset[Path]
    left_out: Counter[str]
    notes: list[str]
    guessed_names: bool
    """Whether a name may hold letters whose code page had to be guessed."""

    def last_change(self, element: str, setting: str = "") -> int | None:
        """The last command for this element; with ``setting``, a pattern, the last that sets such a property of it."""
        element = element.lower()
        batch = f"{element.partition('.')[0]}.*"
        for wanted in (element, batch) if setting else (element,):
            for number in reversed(range(len(self.elements))):
                if self.elements[number] == wanted and (
                    not setting or re.search(f" (?:{setting})=", self.commands[number])
                ):
                    return number
        return None

    def place_of(self, element: str, setting: str = "") -> str:
        """Where that property was set, or else where the element was defined."""
        number = self.last_change(element, setting) if setting else None
        if number is None and element.lower() in self.elements:
            number = self.elements.index(element.lower())
        return str(self.path) if number is None else self.places[number]


def flatten(path: Path, encoding: str | None = None, appended: Sequence[str] = ()) -> Script:
    """``appended`` commands follow the file's own, through the same checks."""
    reader = Reader(encoding)
    reader.read(path)
    guard, writer = Guard(), _Writer(reader)
    commands = []
    line = None
    try:
        for line in [*reader.lines, *(Line(path, 0, text, path.parent) for text in appended)]:
            guard.take(line)
        statements = without_idle_shapes(guard.statements)
        for statement in statements:
            line = statement.line
            commands.append(writer.write(statement))
    except ValueError as error:
        raise InputError(f"{line.place if line else path}: {error}") from None
    if not any(statement.kind == "circuit" for statement in statements):
        raise InputError(f"{path}: there is no 'New Circuit' command; give the model's master file")
    # Set after the circuit is made, the frequency would leave every voltage at zero.
    hz = guard.nominal_hz()
    return Script(
        path,
        ["clear", f"set defaultbasefrequency={hz:g}", *commands],
        [str(path)] * 2 + [statement.line.place for statement in statements],
        ["", "", *map(_element, statements)],
        hz,
        frozenset(reader.files),
        guard.left_out,
        guard.remarks.notes(),
        reader.guessed_encoding and not all(map(str.isascii, commands)),
    )


def _element(statement: Statement) -> str:
    if statement.kind == "circuit":
        return "vsource.source"
    return f"{statement.kind}.*" if statement.verb == "batchedit" else statement.element


class _Writer:
    """Takes the statements in order, since the columns of a shape's file depend on what was set before."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._timed: dict[str, bool | None] = {}
        """Whether each load shape has hours of its own; None where a batch may have changed that."""

    def write(self, statement: Statement) -> str:
        kind, line = statement.kind, statement.line
        words = [statement.verb, word(f"{kind}.{statement.name}")] if statement.edits else [statement.verb]
        if kind == "loadshape" and statement.verb == "new":
            self._timed[statement.element] = False
        for parameter in statement.parameters:
            name, value = parameter.name, parameter.value
            if kind == "loadshape" and name in ("like", "hour", *_INTERVALS):
                self._note_timing(statement, name, value)
            if statement.edits and name in FILE_PROPERTIES:
                words += map(str, inline_file(kind, parameter, self._is_timed(statement), line, self._reader))
            elif "=" in value and not (name == "editstring" and statement.verb in ("reconductor", "remove")):
                words.append(str(inline_array(parameter, line, self._reader)))
            elif value.startswith("@"):
                raise ValueError(f"the variable {value!r:.60} has no value")
            else:
                words.append(str(parameter))
        return " ".join(words)

    def _note_timing(self, statement: Statement, name: str, value: str) -> None:
        timed = self._timed.get(f"loadshape.{value.lower()}", False) if name == "like" else not value.strip("0.")
        timed = True if name == "hour" else timed
        if statement.verb != "batchedit":
            self._timed[statement.element] = timed
            return
        for shape, before in self._timed.items():
            self._timed[shape] = timed if statement.name == ".*" or before == timed else None

    def _is_timed(self, statement: Statement) -> bool:
        batch = statement.verb == "batchedit" and statement.kind == "loadshape"
        found = set(self._timed.values()) if batch else {self._timed.get(statement.element, False)}
        if None in found or len(found) > 1:
            raise ValueError(
                "BatchEdit leaves it open whether this file starts with hours; set interval for each shape"
            )
        return True in found
