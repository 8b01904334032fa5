"""The MMST data frame, big-endian, as it travels inside the authenticated envelope.

======== ==========================================================================================
header   version, layout and settings digests, slot clock, its correction, data index, three counts
status   per neighbour: its number, and a bitmap of which of its last 16 data arrived
data     the current status data
history  earlier data that some neighbour lacks, each led by how many frames old it is
body     the rest, which is only ever wanted fresh and so is never sent again
======== ==========================================================================================
"""

import math
import struct
from dataclasses import dataclass

VERSION = 1
MAX_DATAGRAM_BYTES = 1200
BITMAP_BITS = 16

_HEADER = struct.Struct("!BIIddqBBH")
_STATUS = struct.Struct("!HH")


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


def size(neighbours: int, data_bytes: int, body_bytes: int) -> int:
    """Length of a frame without history."""
    return _HEADER.size + (neighbours * _STATUS.size if data_bytes else 0) + data_bytes + body_bytes


def encode(frame: Frame) -> bytes:
    header = _HEADER.pack(
        VERSION,
        frame.layout,
        frame.settings,
        frame.clock_s,
        frame.correction_s,
        frame.index,
        len(frame.status),
        len(frame.history),
        len(frame.data),
    )
    if not (frame.status or frame.history):
        return header + frame.data + frame.body
    status = [_STATUS.pack(*entry) for entry in frame.status]
    history = [bytes([frame.index - index]) + data for index, data in frame.history]
    return b"".join([header, *status, frame.data, *history, frame.body])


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
    status = tuple(_STATUS.iter_unpack(payload[_HEADER.size : data_at])) if neighbours else ()
    history: tuple[tuple[int, bytes], ...] = ()
    if old:
        starts = range(history_at, body_at, length + 1)
        history = tuple((index - payload[at], payload[at + 1 : at + 1 + length]) for at in starts)
    data = payload[data_at:history_at]
    return Frame(layout, settings, clock_s, correction_s, index, status, data, history, payload[body_at:])
