"""Which object a command means where it names none, or only part of one: the engine's own rules."""

from grid_models.plant.script import vocabulary
from grid_models.plant.script.syntax import Parameter, split

Target = tuple[str, str]
"""A class in lower case, and a name as the script writes it."""

SOURCE: Target = ("vsource", "source")


class Objects:
    """The objects defined so far. Each class has an active one, and ``~`` edits that of the active class."""

    def __init__(self) -> None:
        self.default_kind = ""
        self._kind = ""
        self._names = {kind: dict.fromkeys(names) for kind, names in vocabulary.built_in().items()}
        self._active: dict[str, str] = {}

    @property
    def active(self) -> Target:
        if self._kind not in self._active:
            raise ValueError("there is no object yet for these properties to belong to")
        return self._kind, self._active[self._kind]

    def __contains__(self, target: Target) -> bool:
        return target[1].lower() in self._names.get(target[0], ())

    def parse(self, text: str) -> Target:
        kind, dot, name = text.partition(".")
        kind, name = (kind.lower(), name) if dot else (self.default_kind, text)
        if kind != "circuit" and kind not in vocabulary.classes():
            raise ValueError(f"{text!r:.60} is not an object of a class that OpenDSS knows")
        if not name or '"' in name:
            raise ValueError(f"{text!r:.60} needs a name, without quotes in it")
        return kind, name

    def define(self, target: Target) -> None:
        self._names.setdefault(target[0], {})[target[1].lower()] = None
        self.select(target)

    def select(self, target: Target) -> None:
        self._kind = self.default_kind = target[0]
        if target in self:
            self._active[target[0]] = target[1]

    def select_last(self, kind: str) -> None:
        """Where a command that goes through a whole class leaves off, whatever it matched."""
        self.select((kind, next(reversed(self._names.get(kind, {})), "")))

    def mention(self, text: str) -> Target | None:
        """A command that opens, enables or shows an object makes it the active one too."""
        kind, _, name = text.partition(".")
        target = (kind.lower(), name)
        if target not in self:
            return None
        self.select(target)
        return target

    def free_name(self, target: Target) -> Target:
        kind, name = target
        # From the size of the class, so that many copies of one name do not each count through all the others.
        number = len(self._names[kind]) if (kind, f"{name}_2") in self else 2
        while (kind, f"{name}_{number}") in self:
            number += 1
        return kind, f"{name}_{number}"


def word(text: str) -> str:
    """A name as one word of a command."""
    return str(Parameter("", text, "" if split(text) == [Parameter("", text)] else '"'))
