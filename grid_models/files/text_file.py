"""Reading a user's text file, however it was saved."""

import codecs
from pathlib import Path

from grid_models.errors import InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """The file's content, refused without reading further once it passes the limit."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_bytes / 2**20:g} MiB")
    return data


def decode(data: bytes, origin: object, encoding: str | None = None, fallback: str | None = None) -> str:
    """Text with ``\\n`` line ends and no byte-order mark or trailing Ctrl-Z.

    A mark in the file outranks ``encoding``. ``fallback`` is tried where unmarked bytes are not UTF-8; without
    one they are refused, since the code page would be a guess.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None) or encoding or _bare_utf16(data)
    try:
        text = data.decode(marked or "utf-8")
    except LookupError:
        raise InputError(f"{origin}: unknown encoding {marked!r}") from None
    except UnicodeDecodeError as error:
        if fallback and not marked:
            return decode(data, origin, fallback)
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{origin}, line {line}: byte 0x{data[error.start]:02x} is not {marked or 'UTF-8'} text; "
            "save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\x00")


def read_text(path: Path, limit_bytes: int, encoding: str | None = None, fallback: str | None = None) -> str:
    """``decode`` applied to ``read_bytes``."""
    return decode(read_bytes(path, limit_bytes), path, encoding, fallback)


def _bare_utf16(data: bytes) -> str | None:
    head = data[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[0::2].count(0) > len(head) // 4 else None
