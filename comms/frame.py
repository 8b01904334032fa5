"""The MMST data frame, big-endian, as it travels inside the authenticated envelope.

======== ==========================================================================================
header   version, layout and settings digests, slot clock, its correction, data index, three counts
status   per neighbour: its number, and a bitmap of which of its last 16 data arrived
more     extensions, which a release that does not know them passes over
data     the current status data
history  earlier data that some neighbour lacks, each led by how many frames old it is
body     the rest, which is only ever wanted fresh and so is never sent again
======== ==========================================================================================

The first release accepts no other version, and no byte after the body, but it ignores a status entry that names no bus.
So extensions travel as further status entries: 0xFF and three bytes each. Joined up, those bytes are a row of blocks,
each a kind, a length and that many bytes. A new field is a new kind, or goes at the end of a block.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass

VERSION = 1
MAX_DATAGRAM_BYTES = 1200
BITMAP_BITS = 16

_HEADER = struct.Struct("!BIIddqBBH")
_STATUS = struct.Struct("!HH")
_MORE = 0xFF
_MORE_BYTES = _STATUS.size - 1
_MOST_ENTRIES = 0xFF
_BLOCK_HEAD = 2

Block = tuple[int, bytes]
"""An extension: its kind, from 1 to 255, and at most 255 bytes."""


class FrameError(ValueError):
    """The frame cannot be used; the message is the reason under which it is counted."""


@dataclass(slots=True)
class Frame:
    layout: int
    settings: int
    clock_s: float
    correction_s: float
    index: int
    """The paper's Index_DATA: the number of the TDMA frame that ``data`` belongs to."""
    status: tuple[tuple[int, int], ...]
    """The paper's Index_NEIG and Bitmap. Bit n stands for the neighbour's data of ``index - n``."""
    data: bytes
    history: tuple[tuple[int, bytes], ...]
    """Indexes and data, each as long as ``data``."""
    body: bytes
    extensions: tuple[Block, ...] = ()


def extension_room(room_bytes: int, neighbours: int) -> int:
    """How many bytes of blocks, with their heads, fit in so much of a datagram."""
    return min(room_bytes // _STATUS.size, _MOST_ENTRIES - neighbours) * _MORE_BYTES


def block_size(block: Block) -> int:
    return _BLOCK_HEAD + len(block[1])


def extension_size(blocks: Sequence[Block]) -> int:
    return -(-sum(map(block_size, blocks)) // _MORE_BYTES) * _STATUS.size


def _as_entries(blocks: Sequence[Block]) -> bytearray:
    entries = bytearray([_MORE]) * extension_size(blocks)
    joined = b"".join([bytes((kind, len(data))) + data for kind, data in blocks])
    joined = joined.ljust(len(entries) // _STATUS.size * _MORE_BYTES, b"\0")
    for place in range(_MORE_BYTES):
        entries[place + 1 :: _STATUS.size] = joined[place::_MORE_BYTES]
    return entries


def _as_blocks(entries: bytes) -> tuple[Block, ...]:
    joined = bytearray(entries)
    del joined[:: _STATUS.size]
    blocks, at = [], 0
    while at + _BLOCK_HEAD <= len(joined) and joined[at]:
        end = at + _BLOCK_HEAD + joined[at + 1]
        if end > len(joined):
            raise FrameError("truncated")
        blocks.append((joined[at], bytes(joined[at + _BLOCK_HEAD : end])))
        at = end
    return tuple(blocks)


def size(neighbours: int, data_bytes: int, body_bytes: int) -> int:
    """Length of a frame without history."""
    return _HEADER.size + (neighbours * _STATUS.size if data_bytes else 0) + data_bytes + body_bytes


def encode(frame: Frame) -> bytes:
    more = _as_entries(frame.extensions) if frame.extensions else b""
    header = _HEADER.pack(
        VERSION,
        frame.layout,
        frame.settings,
        frame.clock_s,
        frame.correction_s,
        frame.index,
        len(frame.status) + len(more) // _STATUS.size,
        len(frame.history),
        len(frame.data),
    )
    if not (frame.status or frame.history):
        return header + more + frame.data + frame.body
    status = [_STATUS.pack(*entry) for entry in frame.status]
    history = [bytes([frame.index - index]) + data for index, data in frame.history]
    return b"".join([header, *status, more, frame.data, *history, frame.body])


def decode(payload: bytes) -> Frame:
    if len(payload) < _HEADER.size:
        raise FrameError("truncated")
    version, layout, settings, clock_s, correction_s, index, neighbours, old, length = _HEADER.unpack_from(payload)
    if version != VERSION:
        raise FrameError("version")
    if not math.hypot(clock_s, correction_s) < 1e11:
        raise FrameError("clock")
    data_at = _HEADER.size + neighbours * _STATUS.size
    history_at = data_at + length
    body_at = history_at + old * (length + 1)
    if len(payload) < body_at:
        raise FrameError("truncated")
    status: tuple[tuple[int, int], ...] = ()
    extensions: tuple[Block, ...] = ()
    if neighbours:
        plain = payload[_HEADER.size : data_at : _STATUS.size].find(_MORE)
        more_at = data_at if plain < 0 else _HEADER.size + plain * _STATUS.size
        status = tuple(_STATUS.iter_unpack(payload[_HEADER.size : more_at])) if plain else ()
        extensions = _as_blocks(payload[more_at:data_at])
    history: tuple[tuple[int, bytes], ...] = ()
    if old:
        starts = range(history_at, body_at, length + 1)
        history = tuple((index - payload[at], payload[at + 1 : at + 1 + length]) for at in starts)
    data = payload[data_at:history_at]
    return Frame(layout, settings, clock_s, correction_s, index, status, data, history, payload[body_at:], extensions)
