"""Format 1 of the journal file, which docs/journal.md describes. Every later release must read it.

A *recording* is the unbroken inputs around one event, cut into numbered *chunks*. About once a second a chunk
begins with the agent's whole state, so that replay can start there, or resume there after damage.
"""

import hashlib
import json
import zlib
from dataclasses import dataclass
from typing import Any, get_args

import msgspec

from controller.messages import Input, Memory, Output, Start

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"GSHD")
FILE_NAME = "journal.sqlite"
MAX_BLOB_BYTES = 32 * 2**20
DECISIONS = frozenset({"trip", "restore"})

SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS setups (
    id INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE, utc_ms INTEGER NOT NULL, document BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS records (
    id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL, bus TEXT NOT NULL, kind TEXT NOT NULL,
    text TEXT NOT NULL, data TEXT NOT NULL, recording INTEGER, chunk INTEGER);
CREATE TABLE IF NOT EXISTS chunks (
    id INTEGER PRIMARY KEY AUTOINCREMENT, recording INTEGER NOT NULL, number INTEGER NOT NULL,
    utc_ms INTEGER NOT NULL, utc_offset_s REAL NOT NULL, setup TEXT NOT NULL, previous TEXT NOT NULL,
    checksum TEXT NOT NULL, state BLOB, steps BLOB NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""

Encoded = tuple[str, dict[str, Any]]
"""A message as it is stored: the name of its class, and its fields."""
Step = tuple[Encoded, list[Encoded]]
"""One input, and the outputs that it caused."""

_INPUTS = {kind.__name__: kind for kind in get_args(Input)}
_STEPS = msgspec.msgpack.Decoder(list[Step])


@dataclass(slots=True)
class ChunkRow:
    """A row of ``chunks``. ``state`` and ``steps`` are compressed."""

    recording: int
    number: int
    utc_ms: int
    utc_offset_s: float
    setup: str
    previous: str
    checksum: str
    state: bytes | None
    steps: bytes

    def expected_checksum(self) -> str:
        """Covers the row and, through ``previous``, all of the recording before it."""
        head = [self.recording, self.number, self.utc_ms, self.utc_offset_s, self.setup, self.previous]
        return digest(json.dumps([*head, digest(self.state or b""), digest(self.steps)]).encode())


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if hasattr(value, "item"):  # A numpy scalar, from a simulated meter.
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be journalled")


encode = msgspec.msgpack.Encoder(enc_hook=_plain).encode
NO_OUTPUTS = encode([])
UNRECORDABLE = encode(("Unrecordable", {}))
"""Stands for an input or a list of outputs that cannot be encoded, such as text that is not Unicode."""


def encode_input(message: Input) -> bytes:
    try:
        return encode((type(message).__name__, message))
    except (TypeError, ValueError, OverflowError):
        return UNRECORDABLE


def encode_outputs(outputs: list[Output]) -> bytes:
    try:
        return encode([(type(output).__name__, output) for output in outputs])
    except (TypeError, ValueError, OverflowError):
        return b"\x91" + UNRECORDABLE


def encode_failure(error: Exception) -> bytes:
    """In place of the outputs of a step that raised."""
    return encode([("Raised", {"error": type(error).__name__})])


def decode_input(encoded: Encoded) -> Input:
    """Raises ``KeyError`` or ``TypeError`` for a message that this release does not know."""
    name, fields = encoded
    message: Input = _INPUTS[name](**fields)
    if isinstance(message, Start):
        message.memory = Memory(**fields["memory"])
    return message


def time_of(encoded: Encoded, utc_offset_s: float) -> tuple[float, float]:
    """An input's ``t``, and the offset of UTC from then on. It reads the inputs of any core."""
    name, fields = encoded
    return fields["t"], fields["utc_offset_s"] if name in ("Start", "Clock") else utc_offset_s


def pack_steps(count: int, steps: bytes | bytearray) -> bytes:
    """``count`` encoded steps, laid end to end, as one compressed MessagePack array."""
    return zlib.compress(b"\xdd" + count.to_bytes(4) + steps, 1)


def unpack_steps(blob: bytes) -> list[Step]:
    """Raises ``ValueError`` for a damaged blob."""
    try:
        return _STEPS.decode(inflate(blob))
    except (msgspec.DecodeError, RecursionError, TypeError) as error:
        raise ValueError(str(error)) from None


def inflate(blob: bytes) -> bytes:
    """Raises ``ValueError`` for a damaged blob, or one that would not fit in memory."""
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(blob, MAX_BLOB_BYTES)
    except (zlib.error, TypeError) as error:
        raise ValueError(str(error)) from None
    if not inflater.eof:
        raise ValueError("cut short, or too large")
    return data


def storable(text: str) -> str:
    """SQLite takes no lone surrogates."""
    return text.encode(errors="replace").decode()
