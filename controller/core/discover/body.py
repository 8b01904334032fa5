"""The body of a frame: what a bus tells its neighbours afresh in every turn."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from comms.frame import FrameError
from controller.core.discover.summation import NONE

NO_FREQUENCY = 0xFF
"""In ``frequency_hops``: the sender has no frequency to pass on."""
_HEAD = struct.Struct("!H HHH HHH HHHH fHBH")


class Head(NamedTuple):
    """The fields of fixed length.

    The oldest data and the highest bid each come with the neighbour that they came from, and with their value without
    that neighbour, who would otherwise hear its own news back.
    """

    sequence: int
    age_ms: int
    age_from: int
    other_age_ms: int
    bid: int
    bid_from: int
    other_bid: int
    root: int
    root_hops: int
    root_age_ms: int
    parent: int
    frequency_hz: float
    frequency_age_100us: int
    frequency_hops: int
    frequency_bus: int


class Body(NamedTuple):
    head: Head
    included: Sequence[int]
    """For each of the sender's neighbours, the number of its frame that is in ``total``."""
    line_counts: Sequence[int]
    total: int


class Layout:
    """Between a ``Body`` and bytes, for one sender."""

    def __init__(self, neighbours: int, line_breakers: int, total_bytes: int) -> None:
        self._neighbours, self._total_bytes = neighbours, total_bytes
        self._words = struct.Struct(f"!{neighbours + line_breakers}H")
        self.size = _HEAD.size + self._words.size + total_bytes

    def pack(self, body: Body) -> bytes:
        words = self._words.pack(*body.included, *body.line_counts)
        return _HEAD.pack(*body.head) + words + body.total.to_bytes(self._total_bytes, "little")

    def unpack(self, data: bytes) -> Body:
        if len(data) != self.size:
            raise FrameError("body length")
        words = self._words.unpack_from(data, _HEAD.size)
        total = int.from_bytes(data[-self._total_bytes :], "little")
        return Body(Head._make(_HEAD.unpack_from(data)), words[: self._neighbours], words[self._neighbours :], total)


def milliseconds(seconds: float) -> int:
    """An age as a 16-bit field, never too young."""
    return 0 if seconds <= 0 else min(math.ceil(min(seconds, NONE) * 1000), NONE)


def highest(own: int, offers: Iterable[tuple[int, int]]) -> tuple[int, int, int]:
    """The highest value, the neighbour that it came from, and the highest without that neighbour."""
    best, source, second = own, NONE, own
    for value, near in offers:
        if value > best:
            best, source, second = value, near, best
        elif value > second:
            second = value
    return best, source, second
