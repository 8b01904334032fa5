"""The envelope that every C37.118.2 frame has, and cutting frames from a stream."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

_SYNC = 0xAA
# SYNC's two bytes, FRAMESIZE, IDCODE, SOC and FRACSEC. CHK ends the frame.
_HEADER = struct.Struct(">BBHHII")
_CHECK_BYTES = 2
_CRC_START = 0xFFFF
_OVERHEAD = _HEADER.size + _CHECK_BYTES
# FRACSEC's and TIME_BASE's top bytes are flags.
FRACTION_MASK = 0xFFFFFF
# The frames that the 2011 edition did not change keep the version number of 2005's, though some devices send 2.
VERSIONS = (1, 2)
# Each false start costs a CRC of up to 64 KiB, so a stream with this many in a row is given up.
_MOST_FALSE_STARTS = 16


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CONFIGURATION_1 = 2
    CONFIGURATION_2 = 3
    COMMAND = 4
    CONFIGURATION_3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_CONFIGURATION_1 = 4
    SEND_CONFIGURATION_2 = 5


class StreamError(Exception):
    """The stream, or a frame of it, cannot be used."""


class Frame(NamedTuple):
    kind: int
    idcode: int
    second: int
    fraction: int
    body: bytes
    version: int = 1

    def encode(self) -> bytes:
        size = _OVERHEAD + len(self.body)
        data = _HEADER.pack(_SYNC, self.kind << 4 | self.version, size, self.idcode, self.second, self.fraction)
        return data + self.body + crc_hqx(data + self.body, _CRC_START).to_bytes(_CHECK_BYTES)


class Deframer:
    """Takes bytes in any pieces, and finds its place again after damage."""

    def __init__(self) -> None:
        self.skipped_bytes = 0
        self._buffer = bytearray()
        self._false_starts = 0

    @property
    def waiting_bytes(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes | memoryview) -> list[Frame]:
        buffer, frames = self._buffer, []
        buffer += data
        while len(buffer) >= _OVERHEAD:
            sync, kind, size, idcode, second, fraction = _HEADER.unpack_from(buffer)
            if sync == _SYNC and kind >> 4 <= Kind.CONFIGURATION_3 and size >= _OVERHEAD:
                if len(buffer) < size:
                    break
                # The CRC of a frame with its own CRC at the end is 0.
                if crc_hqx(buffer[:size], _CRC_START) == 0:
                    body = bytes(buffer[_HEADER.size : size - _CHECK_BYTES])
                    frames.append(Frame(kind >> 4, idcode, second, fraction & FRACTION_MASK, body, kind & 0xF))
                    del buffer[:size]
                    self._false_starts = 0
                    continue
                self._false_starts += 1
                if self._false_starts > _MOST_FALSE_STARTS:
                    raise StreamError("its frames keep failing their CRC")
            start = buffer.find(_SYNC, 1)
            skipped = start if start > 0 else len(buffer)
            self.skipped_bytes += skipped
            del buffer[:skipped]
        return frames
