"""The words of an OpenDSS command line."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

MAX_PARAMETERS = 1000
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_WORD = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]|/(?!/))+)"""
_PARAMETER = re.compile(rf"[ \t]*(?P<first>{_WORD})?[ \t]*(?:=[ \t]*(?P<value>{_WORD}|))?[ \t]*(?P<comma>,)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?![\w.=])")


@dataclass(frozen=True, slots=True)
class Parameter:
    """``name`` is in lower case, and empty where the value goes by position. ``value`` is without its quotes."""

    name: str
    value: str
    quote: str = ""

    def __str__(self) -> str:
        value = f"{self.quote}{self.value}{_CLOSERS[self.quote]}" if self.quote else self.value or '""'
        return f"{self.name}={value}" if self.name else value


def split(line: str) -> list[Parameter]:
    """The line's parameters, the command first, up to any comment. Raises ValueError."""
    parameters: list[Parameter] = []
    at = 0
    while (match := _PARAMETER.match(line, at)) and match.end() > at:
        if len(parameters) >= MAX_PARAMETERS:
            raise ValueError(f"this command has more than the limit of {MAX_PARAMETERS} parameters")
        at = match.end()
        first, value = match["first"] or "", match["value"]
        if value is None:
            if first or match["comma"]:
                parameters.append(Parameter("", *_unquote(first)))
            continue
        number = match["comma"] and _DECIMAL_COMMA.match(line, match.start("value"))
        if number:
            raise ValueError(f"OpenDSS would read {first}={number[0]} as two values; write a decimal point")
        parameters.append(Parameter(_unquote(first)[0].lower(), *_unquote(value)))
    return parameters


def expand(word: str, names: Sequence[str]) -> str | None:
    """The name that a word stands for: itself, or as in OpenDSS the first that begins with it."""
    if word in names:
        return word
    return next((name for name in names if name.startswith(word)), None) if word else None


def _unquote(word: str) -> tuple[str, str]:
    quote = word[:1]
    if quote not in _CLOSERS:
        return word, ""
    return word[1:].removesuffix(_CLOSERS[quote]), quote
