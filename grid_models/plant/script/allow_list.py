"""The allow-list. The engine never sees a user's line, only one written here from words that were checked."""

from collections import Counter
from collections.abc import Iterator

from grid_models.plant.script import vocabulary
from grid_models.plant.script.objects import SOURCE, Objects, Target
from grid_models.plant.script.redirects import Line
from grid_models.plant.script.statement import Remarks, Statement
from grid_models.plant.script.syntax import Parameter, expand, split

MAX_LOADS = 25_000
MAX_WORDS = 1_000_000
# A solve gets at least the first number of iterations, and up to the second if the script asks for more.
ITERATIONS = (100, 2000)
# These change the circuit and touch no file. Any other known command only reports, draws or saves, and is left out.
_PASSED = frozenset({
    "enable", "disable", "open", "close", "calcvoltagebases", "setkvbase", "makebuslist", "reprocessbuses", "buildy",
    "init", "allocateloads", "setloadandgenkv", "makeposseq", "reconductor", "reduce", "remove", "reset",
})  # fmt: skip
_SOLVES = frozenset({"solve", "solveall", "_solvepflow", "_solvenocontrol", "_solvedirect"})
# These would change the circuit too, so leaving them out would give another one.
_REFUSED = frozenset({"rephase", "distribute", "obfuscate", "estimate", "capacity", "newactor", "clone"})
_SELECTING = frozenset({"enable", "disable", "open", "close", "dump", "?"})
# The class whose properties a command's editstring sets.
_EDIT_STRINGS = {"reconductor": "line", "remove": "load"}
_OPTIONS = frozenset({
    "voltagebases", "loadmult", "genmult", "loadmodel", "year", "%growth", "controlmode", "algorithm", "earthmodel",
    "cktmodel", "allocationfactors", "cfactors", "numallociterations", "neglectloady", "longlinecorrection",
    "reduceoption", "keeplist", "keepload", "zmag", "normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu",
    "pricesignal", "zonelock", "%normal",
})  # fmt: skip
# Where a script states its frequency, the most telling first.
_FREQUENCY_SOURCES = ("defaultbasefrequency", "basefrequency", "source", "frequency")
_LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
_IDLE_PROPERTIES = frozenset(
    {"userdata", "shaftdata", "dynadata", "debugtrace", "memorymapping", "dynamiceq", "dynout"}
)
_SWITCHES = frozenset({"relay", "recloser", "fuse", "swtcontrol"})
# The first letters of the actions that change a circuit: normalize, allocate and reduce. Others save to a file.
_ACTIONS = {"loadshape": ("n",), "energymeter": ("a", "r")}


class Guard:
    """Takes a script's lines in order. Raises ValueError; the caller knows the line."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.left_out: Counter[str] = Counter()
        self.remarks = Remarks()
        self._frequencies: dict[str, tuple[float, Line]] = {}
        self._engine_hz = 60.0
        self._objects = Objects()
        self._state_variables: set[str] = set()
        self._copied: Target | None = None
        self._circuit = self._duplicates = False
        self._words = self._loads = 0

    def take(self, line: Line) -> None:
        first, *rest = split(f"~ {line.text[1:]}" if line.text[0] == "~" else line.text) or [Parameter("", "//")]
        self._words += 1 + len(rest)
        if self._words > MAX_WORDS:
            raise ValueError(f"the model has more than the limit of {MAX_WORDS} parameters in all")
        if first.name:
            target, _, name = first.name.rpartition(".")
            given = [Parameter(name, first.value, first.quote), *rest]
            if target:
                self._edit(line, self._objects.parse(target), given)
            else:
                self._continue(line, given)
            return
        command = expand(first.value.lower(), vocabulary.commands())
        if command is None:
            raise ValueError(f"{first.value!r:.60} is not an OpenDSS command")
        if command in ("new", "edit", "batchedit", "select"):
            self._on_object(line, command, rest)
        elif command in ("more", "m", "~"):
            self._continue(line, rest)
        elif command == "set" or command in _SOLVES:
            self._set(line, rest)
            if command != "set":
                self.statements.append(Statement(line, "solve", []))
        elif command in ("clear", "clearall"):
            self._clear()
        elif command in _REFUSED:
            raise ValueError(f"{command} is not supported; run it in OpenDSS, save the circuit, and import that")
        elif command != "//":
            self._other(line, command, rest)

    def nominal_hz(self) -> float:
        """The frequency that the script means, wherever it says so."""
        for source in _FREQUENCY_SOURCES:
            if source in self._frequencies:
                hz, line = self._frequencies[source]
                if hz != self._engine_hz:
                    self.remarks.add(f"{hz:g} Hz is taken as the base frequency of every element, from the start", line)
                return hz
        return 60.0

    def _clear(self) -> None:
        self.statements.clear()
        self.remarks = Remarks()
        self._objects = Objects()
        self._circuit = self._duplicates = False
        self._loads = 0
        # Only the default outlives a circuit.
        self._frequencies = {key: value for key, value in self._frequencies.items() if key == "defaultbasefrequency"}

    def _on_object(self, line: Line, command: str, rest: list[Parameter]) -> None:
        if not rest or not expand(rest[0].name or "object", ("object", "element")):
            raise ValueError(f"{command} needs an object, such as Load.pump")
        target = self._objects.parse(rest[0].value)
        self._copied = None
        if command == "new":
            self._new(line, target, rest[1:])
        elif command == "select":
            self._objects.select(SOURCE if target[0] == "circuit" else target)
        elif command == "edit" or target[0] == "circuit":
            self._edit(line, target, rest[1:])
        else:
            self._add(line, command, target, rest[1:])
            self._objects.select_last(target[0])

    def _new(self, line: Line, target: Target, given: list[Parameter]) -> None:
        objects, (kind, name) = self._objects, target
        if kind == "circuit":
            self._circuit = True
            self._engine_hz = self._frequencies.get("defaultbasefrequency", (60.0, line))[0]
            objects.select(SOURCE)
            self._add(line, "new", target, given)
            limits = f"maxiterations={ITERATIONS[0]} maxcontroliter={ITERATIONS[0]}"
            self.statements.append(Statement(line, "set", split(limits)))
            return
        if target in objects:
            if not self._duplicates or "enabled" not in vocabulary.properties(kind):
                if name.lower() not in vocabulary.built_in().get(kind, ()):
                    self.remarks.add(f"this {kind} is defined already, so it is changed and no second one made", line)
                self._edit(line, target, given)
                return
            self.remarks.add(f"this {kind} shares its name with another, so a number is added to it", line)
            target = objects.free_name(target)
        self._loads += kind in ("load", "indmach012")
        if self._loads > MAX_LOADS:
            raise ValueError(f"the model has more than the limit of {MAX_LOADS} loads")
        objects.define(target)
        self._add(line, "new", target, given)

    def _continue(self, line: Line, given: list[Parameter]) -> None:
        if self._objects.active == self._copied and given:
            self.remarks.add("after like=, OpenDSS gives these properties to the original and not the copy", line)
        self._add(line, "edit", self._objects.active, given)

    def _edit(self, line: Line, target: Target, given: list[Parameter]) -> None:
        self._copied = None
        if target[0] == "circuit":
            self.remarks.add("OpenDSS ignores a change to the circuit itself; edit Vsource.source", line)
            return
        # Reduction makes objects of its own, so the engine has the last word.
        if target not in self._objects:
            self.remarks.add(f"the script defines no such {target[0]} before this change to it", line)
        self._objects.select(target)
        self._add(line, "edit", target, given)

    def _add(self, line: Line, verb: str, target: Target, given: list[Parameter]) -> None:
        owner = SOURCE if target[0] == "circuit" else target
        parameters = list(self._checked(line, owner, given))
        if owner[0] == "dynamicexp":
            self.left_out["dynamicexp"] += 1
            names = " ".join(parameter.value for parameter in parameters if parameter.name == "varnames")
            self._state_variables.update(names.lower().replace(",", " ").split())
        elif parameters or verb == "new":
            self.statements.append(Statement(line, verb, parameters, *target))
        for parameter in parameters:
            if parameter.name == "like":
                self._copied = self._objects.mention(f"{owner[0]}.{parameter.value}")

    def _checked(self, line: Line, target: Target, given: list[Parameter]) -> Iterator[Parameter]:
        """The properties that may reach the engine, each under its full name."""
        kind = target[0]
        names = vocabulary.properties(kind)
        place = -1
        for number, parameter in enumerate(given, 1):
            if not parameter.value:
                if any(later.value for later in given[number:]):
                    self.remarks.add("OpenDSS ignores all that follows an empty value", line)
                return
            if parameter.name in self._state_variables and "dynamiceq" in names and parameter.name not in names:
                continue
            known = expand(parameter.name, names) if parameter.name else next(iter(names[place + 1 :]), None)
            if known is None:
                raise ValueError(f"{kind} has no property for {parameter!s:.60}")
            place = names.index(known)
            if known in ("frequency", "basefreq") and (kind, target[1].lower()) == SOURCE:
                self._note_frequency("source", parameter.value, line)
            if _allowed(kind, known, parameter.value):
                yield Parameter(known, parameter.value, parameter.quote)

    def _other(self, line: Line, command: str, given: list[Parameter]) -> None:
        target = None
        if command in _SELECTING and given:
            self._copied = None
            target = self._objects.mention(given[0].value.rpartition(".")[0] if command == "?" else given[0].value)
        if command not in _PASSED:
            self.left_out[command] += 1
            return
        if command in _EDIT_STRINGS:
            given = [self._edit_string(line, _EDIT_STRINGS[command], parameter) for parameter in given]
        self.statements.append(Statement(line, command, given, *target or ()))

    def _edit_string(self, line: Line, kind: str, parameter: Parameter) -> Parameter:
        if not expand(parameter.name, ("editstring",)):
            return parameter
        inner = list(self._checked(line, (kind, ""), split(parameter.value)))
        for each in inner:
            if set(each.value) & set('="@'):
                raise ValueError(f"{each!s:.80} is neither a value nor anything that an editstring may hold")
        words = (Parameter(each.name, each.value, "[" if each.quote else "") for each in inner)
        return Parameter("editstring", " ".join(map(str, words)), '"')

    def _set(self, line: Line, given: list[Parameter]) -> None:
        kept = []
        for parameter in given:
            option, value = expand(parameter.name, vocabulary.options()), parameter.value.lower()
            if option is None:
                raise ValueError(f"{parameter!s:.60} is not an OpenDSS option")
            if option in _OPTIONS:
                kept.append(Parameter(option, parameter.value, parameter.quote))
            elif option in _FREQUENCY_SOURCES:
                self._note_frequency(option, value, line)
            elif option in ("object", "element"):
                self._objects.select(self._objects.parse(parameter.value))
            elif option in ("class", "type"):
                self._objects.default_kind = value
            elif option == "allowduplicates":
                self._duplicates = value.startswith(("y", "t"))
            elif option in ("maxiterations", "maxcontroliter"):
                if self._circuit and value.isdecimal() and int(value) > ITERATIONS[0]:
                    kept.append(Parameter(option, str(min(int(value), ITERATIONS[1]))))
            elif option == "mode" and not value.startswith("s"):
                self.remarks.add("the site is a snapshot at rated power, not a moment of this study", line)
            else:
                self.left_out[f"set {option}"] += 1
        if kept:
            self.statements.append(Statement(line, "set", kept))

    def _note_frequency(self, source: str, value: str, line: Line) -> None:
        try:
            hz = float(value)
        except ValueError:
            raise ValueError(f"the frequency {value!r:.60} is not a number") from None
        if hz in (50, 60):
            self._frequencies[source] = (hz, line)
        elif source == "frequency":
            self.left_out["set frequency"] += 1
        else:
            raise ValueError(f"the base frequency is {value} Hz; gridshed works at 50 or 60 Hz")


def _allowed(kind: str, name: str, value: str) -> bool:
    if name in _LIBRARIES and value.lower() != "none":
        raise ValueError(f"{name} loads a program, which a model may not do; use a built-in model")
    if name == "action":
        return kind in _SWITCHES or value[:1].lower() in _ACTIONS.get(kind, ())
    if name in ("yearly", "daily", "duty"):
        # EPRI's OpenDSS takes "none" for no shape, which this engine would look for. A snapshot follows none anyway.
        return value.lower() != "none"
    return name not in _LIBRARIES and name not in _IDLE_PROPERTIES
