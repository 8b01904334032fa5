"""The adapter to pymodbus: requests and replies to bytes and back.

pymodbus frames and encodes, and asyncio owns the sockets. pymodbus's own client queues a trip behind a stuck poll,
can swallow a cancellation and passes short replies as success; its server hides the client's address from the data.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from comms.modbus import protocol
from comms.modbus.protocol import MAX_COUNT, TABLE_OF, BadReply, NoAnswer, Refused, Request, holds_bits

_HEADER = struct.Struct(">HHH")
_MAX_LENGTH = 254
MAX_FRAME_BYTES = _HEADER.size + _MAX_LENGTH
_FRAMER = FramerSocket(DecodePDU(is_server=False))
_NOT_NOW = (protocol.BUSY, protocol.NO_GATEWAY_PATH, protocol.NO_SUCH_UNIT)


class Frame(NamedTuple):
    transaction: int
    unit: int
    pdu: bytes


def take_frame(buffer: bytearray) -> Frame | None:
    """Remove the first whole frame from a stream's buffer. ValueError means that the stream is not Modbus TCP."""
    if len(buffer) < _HEADER.size:
        return None
    _, protocol_id, length = _HEADER.unpack_from(buffer)
    if protocol_id or not 2 <= length <= _MAX_LENGTH:
        raise ValueError("not a Modbus TCP frame")
    end = _HEADER.size + length
    if len(buffer) < end:
        return None
    _, unit, transaction, pdu = _FRAMER.decode(bytes(buffer[:end]))
    del buffer[:end]
    return Frame(transaction, unit, pdu)


def encode_request(request: Request, transaction: int) -> bytes:
    return transaction.to_bytes(2) + _after_transaction(request)


@lru_cache(256)
def _after_transaction(request: Request) -> bytes:
    """Every poll repeats the same few requests."""
    return _FRAMER.buildFrame(_message(request, request.values, 0, reply=False))[2:]


def decode_reply(request: Request, frame: Frame) -> bytes:
    """The data of a read, as on the wire, or nothing for a write, once the reply is known to fit the request."""
    pdu = frame.pdu
    # A device that is addressed directly, as unit 0 or 255, may answer under its own number.
    if frame.unit != request.unit and request.unit not in (0, 255):
        raise BadReply(f"unit {frame.unit} answered in place of unit {request.unit}")
    if pdu[0] == request.function | 0x80 and len(pdu) > 1:
        raise NoAnswer(str(Refused(pdu[1]))) if pdu[1] in _NOT_NOW else Refused(pdu[1])
    if pdu[0] != request.function:
        raise BadReply(f"function {pdu[0]} in reply to function {request.function}")
    if not request.is_read:
        if pdu[1:] != _message(request, request.values, 0, reply=True).x_encode():
            raise BadReply("the reply does not echo the write")
        return b""
    size = (request.count + 7) // 8 if request.function <= 2 else 2 * request.count
    if len(pdu) != size + 2 or pdu[1] != size:
        raise BadReply(f"{max(len(pdu) - 2, 0)} bytes of data where {size} were asked for")
    return pdu[2:]


def decode_request(frame: Frame) -> Request:
    """What a client asks, or the ``Refused`` that it is owed."""
    function = frame.pdu[0]
    if function not in TABLE_OF:
        raise Refused(protocol.ILLEGAL_FUNCTION)
    message = DecodePDU.pdu_table[function][0]()
    try:
        message.x_decode(frame.pdu[1:])
    except (ValueError, IndexError, struct.error):
        raise Refused(protocol.ILLEGAL_VALUE) from None
    count = 1 if function in (5, 6) else message.count
    values = tuple(map(int, message.bits if holds_bits(TABLE_OF[function]) else message.registers))[:count]
    request = Request(frame.unit, function, message.address, count, values)
    if not 1 <= count <= MAX_COUNT[function] or not _well_formed(request, frame.pdu):
        raise Refused(protocol.ILLEGAL_VALUE)
    return request


def encode_reply(request: Request, values: Sequence[int], transaction: int) -> bytes:
    return _FRAMER.buildFrame(_message(request, values, transaction, reply=True))


def encode_refusal(frame: Frame, code: int) -> bytes:
    return _FRAMER.buildFrame(ExceptionResponse(frame.pdu[0], code, frame.unit, frame.transaction))


def _well_formed(request: Request, pdu: bytes) -> bool:
    if request.function in (15, 16):
        size = (request.count + 7) // 8 if request.function == 15 else 2 * request.count
        return len(pdu) == 6 + size and pdu[5] == size
    return len(pdu) == 5 and (request.function != 5 or pdu[3:] in (b"\xff\x00", b"\x00\x00"))


def _message(request: Request, values: Sequence[int], transaction: int, reply: bool) -> ModbusPDU:
    message = DecodePDU.pdu_table[request.function][reply]()
    message.dev_id, message.transaction_id = request.unit, transaction
    message.address, message.count = request.address, request.count
    if holds_bits(TABLE_OF[request.function]):
        message.bits = [bool(value) for value in values]
    else:
        message.registers = values
    return message
