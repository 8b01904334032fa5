"""The allow-list. The engine never sees a user's line, only one written here from words that were checked."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from grid_models.errors import InputError
from grid_models.plant.script import vocabulary
from grid_models.plant.script.arrays import FILE_PROPERTIES, inline_array, inline_file
from grid_models.plant.script.redirects import Line, Reader
from grid_models.plant.script.syntax import Parameter, expand, split

MAX_LOADS = 25_000
MAX_WORDS = 1_000_000
# These change the circuit and touch no file. Any other known command only reports, draws or saves, and is left out.
_PASSED = frozenset({
    "enable", "disable", "open", "close", "calcvoltagebases", "setkvbase", "makebuslist", "reprocessbuses", "buildy",
    "init", "allocateloads", "setloadandgenkv", "makeposseq", "reconductor", "reduce", "remove",
})  # fmt: skip
# These would change the circuit too, so leaving them out would give another one.
_REFUSED = frozenset({"rephase", "distribute", "obfuscate", "estimate", "capacity", "newactor", "clone"})
_OPTIONS = frozenset({
    "voltagebases", "loadmult", "genmult", "loadmodel", "year", "%growth", "controlmode", "algorithm", "earthmodel",
    "cktmodel", "allocationfactors", "cfactors", "numallociterations", "neglectloady", "longlinecorrection",
    "reduceoption", "keeplist", "keepload", "zmag", "normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu",
})  # fmt: skip
# Where a script states its frequency, the most telling first.
_FREQUENCY_SOURCES = ("defaultbasefrequency", "basefrequency", "source", "frequency")
_LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
_IDLE_PROPERTIES = frozenset({"userdata", "shaftdata", "dynadata", "debugtrace", "memorymapping"})
_SWITCHES = frozenset({"relay", "recloser", "fuse", "swtcontrol"})
_SHAPES = frozenset({"loadshape", "tshape", "priceshape"})
_ITERATIONS = "set maxiterations=100 maxcontroliter=100"


@dataclass(frozen=True, slots=True)
class Script:
    """A self-contained script, with the place that each command came from."""

    path: Path
    commands: list[str]
    places: list[str]
    nominal_hz: float
    files: frozenset[Path]
    left_out: Counter[str]
    guessed_names: bool
    """Whether a name may hold letters whose code page had to be guessed."""


@dataclass(slots=True)
class _Statement:
    line: Line
    verb: str
    parameters: list[Parameter]
    kind: str = ""
    name: str = ""

    @property
    def target(self) -> tuple[str, str]:
        return self.kind, self.name.lower()


def flatten(path: Path, encoding: str | None = None) -> Script:
    reader = Reader(encoding)
    reader.read(path)
    guard = _Guard()
    commands, places = [], []
    line = None
    try:
        for line in reader.lines:
            guard.take(line)
        for statement in guard.statements:
            line = statement.line
            commands.append(guard.write(statement, reader))
            places.append(line.place)
    except ValueError as error:
        raise InputError(f"{line.place if line else path}: {error}") from None
    if not any(statement.kind == "circuit" for statement in guard.statements):
        raise InputError(f"{path}: there is no 'New Circuit' command; give the model's master file")
    # Set after the circuit is made, the frequency would leave every voltage at zero.
    hz = next((guard.frequencies[key] for key in _FREQUENCY_SOURCES if key in guard.frequencies), 60.0)
    head = ["clear", f"set defaultbasefrequency={hz:g}"]
    guessed = reader.guessed_encoding and not all(map(str.isascii, commands))
    return Script(path, head + commands, [str(path)] * 2 + places, hz, frozenset(reader.files), guard.left_out, guessed)


class _Guard:
    """Raises ValueError; the caller knows the line."""

    def __init__(self) -> None:
        self.statements: list[_Statement] = []
        self.frequencies: dict[str, float] = {}
        self.left_out: Counter[str] = Counter()
        self._defined: set[tuple[str, str]] = set()
        self._actual_shapes: set[tuple[str, str]] = set()
        self._timed_shapes: set[tuple[str, str]] = set()
        self._active = ("", "")
        self._words = self._loads = 0

    def take(self, line: Line) -> None:
        first, *rest = split(f"~ {line.text[1:]}" if line.text[0] == "~" else line.text) or [Parameter("", "//")]
        self._words += 1 + len(rest)
        if self._words > MAX_WORDS:
            raise ValueError(f"the model has more than the limit of {MAX_WORDS} parameters in all")
        if first.name:
            target, _, name = first.name.rpartition(".")
            self._select(target)
            self._edit(line, "edit", [Parameter(name, first.value, first.quote), *rest])
            return
        command = expand(first.value.lower(), vocabulary.commands())
        if command is None:
            raise ValueError(f"{first.value!r:.60} is not an OpenDSS command")
        if command in ("new", "edit", "batchedit", "select"):
            if not rest or not expand(rest[0].name or "object", ("object", "element")):
                raise ValueError(f"{command} needs an object, such as Load.pump")
            self._select(rest[0].value)
            if command != "select":
                self._edit(line, command, rest[1:])
        elif command in ("more", "m", "~"):
            self._edit(line, "edit", rest)
        elif command in ("set", "solve"):
            self._set(line, rest)
            if command == "solve":
                self.statements.append(_Statement(line, "solve", []))
        elif command in ("clear", "clearall"):
            self.statements.clear()
            self._defined.clear()
        elif command in _PASSED:
            self.statements.append(_Statement(line, command, rest))
        elif command in _REFUSED:
            raise ValueError(f"{command} is not supported; run it in OpenDSS, save the circuit, and import that")
        elif command != "//":
            self.left_out[command] += 1

    def write(self, statement: _Statement, reader: Reader) -> str:
        kind, line = statement.kind, statement.line
        given = statement.parameters
        if kind in _SHAPES and statement.target not in self._actual_shapes:
            # A snapshot never looks at a shape, unless it gives a load its kW.
            given = split("npts=1 interval=1" + " mult=[1]" * (kind == "loadshape"))
        parameters = []
        for parameter in given:
            if kind and parameter.name in FILE_PROPERTIES:
                parameters += inline_file(kind, parameter, statement.target in self._timed_shapes, line, reader)
            elif "=" in parameter.value:
                parameters.append(inline_array(parameter, line, reader))
            elif parameter.value.startswith("@"):
                raise ValueError(f"the variable {parameter.value!r:.60} has no value")
            else:
                parameters.append(parameter)
        words = [statement.verb]
        if kind:
            target = f"{kind}.{statement.name}"
            plain = split(target) == [Parameter("", target)]
            words.append(str(Parameter("", target, "" if plain else '"')))
        return " ".join([*words, *map(str, parameters)])

    def _select(self, target: str) -> None:
        if not target:
            return
        kind, dot, name = target.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active[0], target)
        if kind != "circuit" and kind not in vocabulary.classes():
            raise ValueError(f"{target!r:.60} is not an object of a class that OpenDSS knows")
        if not name or '"' in name:
            raise ValueError(f"{target!r:.60} needs a name, without quotes in it")
        self._active = (kind, name)

    def _edit(self, line: Line, verb: str, given: list[Parameter]) -> None:
        kind, name = self._active
        if not kind:
            raise ValueError("there is no object yet for these properties to belong to")
        if kind == "circuit":
            self._active = ("vsource", "source")
            if verb != "new":
                kind, name = self._active
        statement = _Statement(line, verb, [], kind, name)
        if verb == "new":
            # OpenDSS takes a second definition as a change to the first.
            statement.verb = "edit" if statement.target in self._defined and kind != "circuit" else "new"
            self._defined.add(statement.target)
            self._loads += kind == "load"
            if self._loads > MAX_LOADS:
                raise ValueError(f"the model has more than the limit of {MAX_LOADS} loads")
        names = vocabulary.properties(self._active[0])
        place = -1
        for parameter in given:
            known = expand(parameter.name, names) if parameter.name else next(iter(names[place + 1 :]), None)
            if known is None:
                raise ValueError(f"{kind} has no property for {parameter!s:.60}")
            place = names.index(known)
            if (parameter.value or parameter.quote) and self._allow(statement, known, parameter.value):
                statement.parameters.append(Parameter(known, parameter.value, parameter.quote))
        if statement.parameters or statement.verb == "new":
            self.statements.append(statement)
        if kind == "circuit":
            self.statements.append(_Statement(line, _ITERATIONS, []))

    def _allow(self, statement: _Statement, name: str, value: str) -> bool:
        if name in _LIBRARIES and value.lower() not in ("", "none"):
            raise ValueError(f"{name} loads a program, which a model may not do; use a built-in model")
        if name == "action":
            # Elsewhere an action saves to a file.
            return statement.kind in _SWITCHES or (statement.kind == "loadshape" and value[:1].lower() == "n")
        if name == "useactual" and value[:1].lower() in ("y", "t"):
            self._actual_shapes.add(statement.target)
        elif name == "interval" and statement.kind == "loadshape" and not value.strip("0."):
            self._timed_shapes.add(statement.target)
        elif name in ("frequency", "basefreq") and self._active == ("vsource", "source"):
            self._note_frequency("source", value)
        return name not in _LIBRARIES and name not in _IDLE_PROPERTIES

    def _set(self, line: Line, given: list[Parameter]) -> None:
        kept = []
        for parameter in given:
            option = expand(parameter.name, vocabulary.options())
            if option is None:
                raise ValueError(f"{parameter!s:.60} is not an OpenDSS option")
            if option in _OPTIONS:
                kept.append(Parameter(option, parameter.value, parameter.quote))
            elif option in _FREQUENCY_SOURCES:
                self._note_frequency(option, parameter.value)
            elif option in ("object", "element"):
                self._select(parameter.value)
            elif option not in ("maxiterations", "maxcontroliter"):
                self.left_out[f"set {option}"] += 1
        if kept:
            self.statements.append(_Statement(line, "set", kept))

    def _note_frequency(self, source: str, value: str) -> None:
        try:
            hz = float(value)
        except ValueError:
            raise ValueError(f"the frequency {value!r:.60} is not a number") from None
        if hz in (50, 60):
            self.frequencies[source] = hz
        elif source == "frequency":
            self.left_out["set frequency"] += 1
        else:
            raise ValueError(f"the base frequency is {value} Hz; gridshed works at 50 or 60 Hz")
