"""Finding the reply to one request in the bytes that arrive: Modbus TCP frames, or RTU frames."""

from typing import Protocol

from comms.modbus.codec import (
    MAX_FRAME_BYTES,
    Frame,
    encode_request,
    encode_rtu_request,
    reply_bytes,
    rtu_checks,
    take_frame,
)
from comms.modbus.protocol import Garbled, Request

# Around an RTU frame's PDU: the unit, and the CRC.
RTU_OVERHEAD_BYTES = 3
_RTU_EXCEPTION_BYTES = 5
_SHOWN_BYTES = 12


class Framing(Protocol):
    """One connection's state."""

    numbered: bool
    """Whether the device is known to number its replies, so that a late one cannot pass for the next."""

    def begin(self, request: Request) -> bytes:
        """The bytes to send."""

    def feed(self, data: bytes | memoryview) -> Frame | None:
        """The reply, once it is whole. ``Garbled`` means that waiting will not help."""

    def complaint(self) -> str | None:
        """What is wrong with the bytes that have come in place of a reply; None if none have."""


class TcpFraming:
    def __init__(self) -> None:
        self.numbered = False
        self._buffer = bytearray()
        self._transaction = 0
        self._stray: int | None = None

    def begin(self, request: Request) -> bytes:
        self._transaction = self._transaction % 0xFFFF + 1
        self._stray = None
        return encode_request(request, self._transaction)

    def feed(self, data: bytes | memoryview) -> Frame | None:
        buffer, reply = self._buffer, None
        buffer += data
        try:
            while buffer and (frame := take_frame(buffer)):
                # Some devices always answer with transaction 0. That is safe to accept, because no connection to
                # such a device outlives a request that went unanswered.
                if frame.transaction in (self._transaction, 0):
                    reply, self.numbered = reply or frame, frame.transaction != 0
                else:
                    self._stray = frame.transaction
        except ValueError:
            raise Garbled(f"the reply is not Modbus TCP: {_shown(buffer)}") from None
        return reply

    def complaint(self) -> str | None:
        if self._buffer:
            return f"the reply stops short, after {len(self._buffer)} bytes: {_shown(self._buffer)}"
        if self._stray is not None:
            return f"it answers transaction {self._transaction} with the number {self._stray}"
        return None


class RtuFraming:
    """A USB adapter or a network hides the silences that delimit RTU frames, so a reply is found by its content."""

    numbered = False

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._request = Request(0, 0, 0, 0)
        self._sent = b""
        self._echoes = False

    def begin(self, request: Request) -> bytes:
        self._buffer.clear()
        self._request, self._sent = request, encode_rtu_request(request)
        return self._sent

    def feed(self, data: bytes | memoryview) -> Frame | None:
        self._buffer += data
        del self._buffer[: -4 * MAX_FRAME_BYTES]  # A noisy line must not fill the memory.
        request, heard = self._request, self._heard()
        for at in range(len(heard) - _RTU_EXCEPTION_BYTES + 1):
            if heard[at] != request.unit or heard[at + 1] & 0x7F != request.function:
                continue
            if heard[at + 1] != request.function:
                size = _RTU_EXCEPTION_BYTES
            else:
                size = RTU_OVERHEAD_BYTES + (2 + heard[at + 2] if request.is_read else reply_bytes(request))
            frame = heard[at : at + size]
            if len(frame) < size:
                continue
            if rtu_checks(frame):
                if request.is_read:
                    self._echoes = len(heard) < len(self._buffer)
                return Frame(0, request.unit, frame[1:-2])
            if size == len(heard) == RTU_OVERHEAD_BYTES + reply_bytes(request) and not self._sent.startswith(heard):
                raise Garbled(f"the reply's CRC is wrong: {_shown(heard)}")
        return None

    def complaint(self) -> str | None:
        heard = self._heard()
        if not heard:
            return None
        if len(heard) >= _RTU_EXCEPTION_BYTES and rtu_checks(heard):
            asked = f"unit {self._request.unit} was asked function {self._request.function}"
            return f"unit {heard[0]} answered function {heard[1] & 0x7F}, where {asked}"
        return f"the reply is not a whole RTU frame with a right CRC: {_shown(heard)}"

    def _heard(self) -> bytes:
        """Some two-wire adapters hear what they send. A write's reply equals its echo, so reads must tell."""
        heard = bytes(self._buffer)
        if self._request.is_read and len(heard) == RTU_OVERHEAD_BYTES + reply_bytes(self._request):
            # By chance, a reply can begin with the very bytes of its request.
            return heard if rtu_checks(heard) else heard.removeprefix(self._sent)
        return heard.removeprefix(self._sent) if self._request.is_read or self._echoes else heard


def _shown(data: bytes | bytearray) -> str:
    return data[:_SHOWN_BYTES].hex(" ") + (" ..." if len(data) > _SHOWN_BYTES else "")
