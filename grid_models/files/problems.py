"""Everything that is wrong with a file, so that its user can mend it in one go."""

from grid_models.errors import InputError

MAX_SHOWN = 100


class Problems:
    def __init__(self) -> None:
        self._found: list[tuple[int, str]] = []

    def add(self, line: int, text: str) -> None:
        self._found.append((line, text))

    def refuse(self) -> None:
        """Raise one InputError that lists them in the order of the file, if there are any."""
        texts = [text for _, text in sorted(self._found, key=lambda problem: problem[0])]
        if len(texts) > 1:
            more = [f"... and {len(texts) - MAX_SHOWN:,} more"] if len(texts) > MAX_SHOWN else []
            raise InputError("\n  ".join([f"{len(texts):,} problems:", *texts[:MAX_SHOWN], *more]))
        if texts:
            raise InputError(texts[0])


def report(problems: Problems | None, line: int, text: str) -> None:
    """Add to ``problems``, or without them stop at this one."""
    if problems is None:
        raise InputError(text)
    problems.add(line, text)
