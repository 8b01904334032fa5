"""Following a script through its redirects, however its files were named and saved."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from grid_models.errors import InputError
from grid_models.files.text_file import decode, read_bytes
from grid_models.plant.script import vocabulary
from grid_models.plant.script.syntax import Parameter, expand, split

MAX_BYTES = 32 * 2**20
MAX_FILES = 5000
MAX_DEPTH = 32
MAX_LINES = 250_000
# A first word that is followed by "=" is a property, and no command.
_FIRST_WORD = re.compile(r"""["'(\[{]?(~|[^ \t,=!"')\]}]*+(?![ \t]*=))""")
_VARIABLE = re.compile(r"@\w+")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# The five bytes that cp1252 leaves out are taken as Latin-1.
_ESCAPED_AS_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_BLANKS = str.maketrans("\u00a0\x0b\x0c\x1a\ufeff", "     ")
# Programs that export models pad their lines with these. Inside a word, one is damage.
_NULS = re.compile(r"(?<![^\s\x00])\x00++|(?<!\x00)\x00++(?![^\s!])")


@dataclass(frozen=True, slots=True)
class Line:
    """A command, where it was written (0 for one that was appended), and the folder in which it looks for files."""

    path: Path
    number: int
    text: str
    folder: Path

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}" if self.number else str(self.path)


class Reader:
    """``lines`` gets the commands in the order they run, with variables filled in and comments gone."""

    def __init__(self, encoding: str | None = None) -> None:
        self.lines: list[Line] = []
        self.files: set[Path] = set()
        self.guessed_encoding = False
        self._encoding = encoding
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        self._bytes = self._reads = self._line_count = 0

    def read(self, path: Path) -> None:
        self._open.append(path.resolve())
        folder = path.parent
        lines = self.text(path).translate(_BLANKS).split("\n")
        in_comment = False
        for number, text in enumerate(lines, 1):
            text = (_NULS.sub(" ", text) if "\0" in text else text).strip()
            in_comment |= text.startswith("/*")
            if in_comment:
                in_comment = "*/" not in text
            elif text and not text.startswith(("!", "//")):
                line = Line(path, number, text, folder)
                try:
                    folder = self._take(line)
                except ValueError as error:
                    raise InputError(f"{line.place}: {error}") from None
        self._open.pop()

    def data(self, path: Path) -> bytes:
        """A file of the model, counted against its limits."""
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not an ordinary file")
        data = read_bytes(path, MAX_BYTES)
        self.files.add(path.resolve())
        self._spend(len(data), path)
        self._reads += 1
        if self._reads > MAX_FILES:
            raise InputError(f"{path}: the model reads more than the limit of {MAX_FILES} files")
        return data

    def text(self, path: Path) -> str:
        data = self.data(path)
        try:
            text = decode(data, path, self._encoding)
        except InputError:
            if self._encoding:
                raise
            # OpenDSS grew up on Windows. Only the bytes that are not UTF-8 are guessed at, so that a stray one in
            # a comment does not make this file's names differ from the same names in another.
            text = decode(data.decode("utf-8", "surrogateescape").translate(_ESCAPED_AS_CP1252).encode(), path)
            self.guessed_encoding = True
        self._line_count += text.count("\n")
        if self._line_count > MAX_LINES:
            raise InputError(f"{path}: the model has more than the limit of {MAX_LINES} lines")
        return unicodedata.normalize("NFC", text)

    def _spend(self, size: int, place: object) -> None:
        self._bytes += size
        if self._bytes > MAX_BYTES:
            raise InputError(f"{place}: the model is larger than the limit of {MAX_BYTES // 2**20} MiB in all")

    def _take(self, line: Line) -> Path:
        """Returns the folder in which the next line looks for files."""
        if control := _CONTROL.search(line.text) and _CONTROL.search(" ".join(map(str, split(line.text)))):
            raise ValueError(f"byte 0x{ord(control[0]):02x} is not text; is the file damaged, or no OpenDSS script?")
        first = _FIRST_WORD.match(line.text)
        command = _command(first[1][:40].lower()) if first else None
        if command == "var":
            for parameter in split(line.text)[1:]:
                if parameter.name:
                    value = Parameter("", self._fill(parameter.value, line), parameter.quote)
                    self._variables[parameter.name] = str(value)
            return line.folder
        text = self._fill(line.text, line)
        if command in ("redirect", "compile"):
            path = self._include(split(text), line)
            return path.parent if command == "compile" else line.folder
        folder = line.folder
        if command in ("cd", "set"):
            for parameter in split(text)[1:]:
                if command == "cd" or expand(parameter.name, vocabulary.options()) == "datapath":
                    # Often a folder for results, on a machine far away.
                    found = find(parameter.value, folder)
                    folder = found if found and found.is_dir() else folder
        if command != "cd":
            self.lines.append(Line(line.path, line.number, text, line.folder))
        return folder

    def _fill(self, text: str, line: Line) -> str:
        def value(match: re.Match[str]) -> str:
            found = self._variables.get(match[0].lower(), match[0])
            self._spend(len(found), line.place)
            return found

        return _VARIABLE.sub(value, text) if self._variables and "@" in text else text

    def _include(self, parameters: list[Parameter], line: Line) -> Path:
        if len(parameters) < 2:
            raise ValueError("a file name is missing")
        name = parameters[1].value
        folders = dict.fromkeys((line.folder, line.path.parent))
        found = (find(spelling, folder) for folder in folders for spelling in (name, f"{name}.dss"))
        path = next((path for path in found if path and not path.is_dir()), None)
        if path is None:
            raise ValueError(f"there is no file {name!r:.200} in {line.folder}")
        if path.resolve() in self._open:
            raise ValueError(f"redirect loop: {path.name} is already being read")
        if len(self._open) >= MAX_DEPTH:
            raise ValueError(f"redirects are nested deeper than the limit of {MAX_DEPTH}")
        self.read(path)
        return path


def find(name: str, folder: Path) -> Path | None:
    """A file or folder as Windows would find it: either slash, any letter case.

    A path with a drive letter is from another machine, so its longest tail that exists here is taken.
    """
    name = name.strip().replace("\\", "/")
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if re.match(r"[A-Za-z]:|//", name):
        return next(filter(None, (_walk(folder, parts[start:]) for start in range(1, min(len(parts), 40)))), None)
    return _walk(Path("/") if name.startswith("/") else folder, parts)


def _walk(path: Path, parts: list[str]) -> Path | None:
    try:
        for part in parts:
            if (path / part).exists():
                path /= part
                continue
            alike = [entry for entry in path.iterdir() if _folded(entry.name) == _folded(part)]
            if len(alike) > 1:
                raise ValueError(f"{part!r} may be {alike[0].name!r} or {alike[1].name!r}; write its exact name")
            if not alike:
                return None
            path = alike[0]
    except OSError:
        return None
    return path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


@lru_cache(256)
def _command(word: str) -> str | None:
    return expand(word, vocabulary.commands())
