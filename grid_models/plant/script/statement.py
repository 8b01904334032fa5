"""A command whose words have been checked, and what is worth saying about a script."""

from dataclasses import dataclass

from grid_models.plant.script.redirects import Line
from grid_models.plant.script.syntax import Parameter


@dataclass(slots=True)
class Statement:
    """``kind`` and ``name`` are those of the object that it makes or changes; a batch has a pattern for a name."""

    line: Line
    verb: str
    parameters: list[Parameter]
    kind: str = ""
    name: str = ""

    @property
    def edits(self) -> bool:
        return self.verb in ("new", "edit", "batchedit")

    @property
    def element(self) -> str:
        return f"{self.kind}.{self.name}".lower() if self.kind else ""


class Remarks:
    """Each kind of surprise is told once, with its first place and a count."""

    def __init__(self) -> None:
        self._places: dict[str, list[str]] = {}

    def add(self, text: str, line: Line) -> None:
        self._places.setdefault(text, []).append(line.place)

    def notes(self) -> list[str]:
        return [
            f"{places[0]}{f' and {len(places) - 1} more' if places[1:] else ''}: {text}."
            for text, places in self._places.items()
        ]
