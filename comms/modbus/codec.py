"""The adapter to pymodbus: requests and replies to bytes and back, through its public classes alone.

pymodbus frames and encodes, and asyncio owns the sockets. pymodbus's own client queues a trip behind a stuck poll,
can swallow a cancellation and passes short replies as success; its server hides the client's address from the data.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU, bit_message, register_message

from comms.modbus import protocol
from comms.modbus.protocol import MASK_WRITE, MAX_COUNT, TABLE_OF, BadReply, Refused, Request, holds_bits

# Transaction, protocol, the length of what follows, and the unit, which that length includes.
_HEADER = struct.Struct(">HHHB")
_BEFORE_UNIT = 6
_MAX_LENGTH = 254
MAX_FRAME_BYTES = _BEFORE_UNIT + _MAX_LENGTH
# Polls repeat the same few requests, so each is encoded and decoded once.
_KEPT = 1024
_REQUESTS = DecodePDU(is_server=True)
_TCP, _RTU = FramerSocket(_REQUESTS), FramerRTU(_REQUESTS)
_MESSAGES: dict[int, tuple[type[ModbusPDU], type[ModbusPDU]]] = {
    1: (bit_message.ReadCoilsRequest, bit_message.ReadCoilsResponse),
    2: (bit_message.ReadDiscreteInputsRequest, bit_message.ReadDiscreteInputsResponse),
    3: (register_message.ReadHoldingRegistersRequest, register_message.ReadHoldingRegistersResponse),
    4: (register_message.ReadInputRegistersRequest, register_message.ReadInputRegistersResponse),
    5: (bit_message.WriteSingleCoilRequest, bit_message.WriteSingleCoilResponse),
    6: (register_message.WriteSingleRegisterRequest, register_message.WriteSingleRegisterResponse),
    15: (bit_message.WriteMultipleCoilsRequest, bit_message.WriteMultipleCoilsResponse),
    16: (register_message.WriteMultipleRegistersRequest, register_message.WriteMultipleRegistersResponse),
}
# The exception replies that are not a refusal of the request itself. When a unit does not answer its gateway, the
# request may have reached it.
_NOT_REFUSALS = {
    protocol.ACCEPTED: protocol.Busy,
    protocol.BUSY: protocol.Busy,
    protocol.NO_GATEWAY_PATH: protocol.NotDelivered,
    protocol.NO_SUCH_UNIT: protocol.NoAnswer,
}


class Frame(NamedTuple):
    transaction: int
    unit: int
    pdu: bytes


def take_frame(buffer: bytearray) -> Frame | None:
    """Remove the first whole frame from a stream's buffer. ValueError means that the stream is not Modbus TCP."""
    if len(buffer) < _HEADER.size:
        return None
    transaction, protocol_id, length, unit = _HEADER.unpack_from(buffer)
    if protocol_id or not 2 <= length <= _MAX_LENGTH:
        raise ValueError("not a Modbus TCP frame")
    end = _BEFORE_UNIT + length
    if len(buffer) < end:
        return None
    pdu = bytes(buffer[_HEADER.size : end])
    del buffer[:end]
    return Frame(transaction, unit, pdu)


def encode_request(request: Request, transaction: int) -> bytes:
    return transaction.to_bytes(2) + _after_transaction(request)


@lru_cache(_KEPT)
def _after_transaction(request: Request) -> bytes:
    return _TCP.buildFrame(_request_message(request))[2:]


@lru_cache(_KEPT)
def encode_rtu_request(request: Request) -> bytes:
    return _RTU.buildFrame(_request_message(request))


def rtu_checks(frame: bytes) -> bool:
    """Whether an RTU frame ends in the right CRC."""
    return _RTU.encode(frame[1:-2], frame[0], 0) == frame


def reply_bytes(request: Request) -> int:
    """The size of a good reply's PDU. A write is answered by the start of its own."""
    return 2 + request.data_bytes if request.is_read else 7 if request.function == MASK_WRITE else 5


def decode_reply(request: Request, frame: Frame) -> bytes:
    """The data of a read, as on the wire, or nothing for a write, once the reply is known to fit the request."""
    pdu = frame.pdu
    # A device that is addressed directly, as unit 0 or 255, may answer under its own number.
    if frame.unit != request.unit and request.unit not in (0, 255):
        raise BadReply(f"unit {frame.unit} answered in place of unit {request.unit}")
    if pdu[0] != request.function:
        if pdu[0] != request.function | 0x80 or len(pdu) < 2:
            raise BadReply(f"function {pdu[0]} in reply to function {request.function}")
        code = pdu[1]
        if code == protocol.ACCEPTED and not request.is_read:
            return b""
        raise _NOT_REFUSALS[code](protocol.exception_text(code)) if code in _NOT_REFUSALS else Refused(code)
    if not request.is_read:
        if pdu != encode_request(request, 0)[_HEADER.size :][: reply_bytes(request)]:
            raise BadReply("the reply does not echo the write")
        return b""
    size = request.data_bytes
    if len(pdu) != size + 2:
        raise BadReply(f"{max(len(pdu) - 2, 0)} bytes of data where {size} were asked for")
    if pdu[1] != size:
        raise BadReply(f"the reply counts {pdu[1]} bytes of data, but holds {size}")
    return pdu[2:]


def decode_request(frame: Frame) -> Request:
    """What a client asks, or the ``Refused`` that it is owed."""
    return _decode_request(frame.unit, frame.pdu)


@lru_cache(_KEPT)
def _decode_request(unit: int, pdu: bytes) -> Request:
    function = pdu[0]
    if function not in TABLE_OF:
        raise Refused(protocol.ILLEGAL_FUNCTION)
    try:
        message = _REQUESTS.decode(pdu)
    except ModbusException:
        raise Refused(protocol.ILLEGAL_VALUE) from None
    count = 1 if function in (5, 6) else message.count
    values = tuple(map(int, message.bits if holds_bits(TABLE_OF[function]) else message.registers))[:count]
    request = Request(unit, function, message.address, count, values)
    if not 1 <= count <= MAX_COUNT[function] or not _well_formed(request, pdu):
        raise Refused(protocol.ILLEGAL_VALUE)
    return request


def encode_reply(request: Request, values: Sequence[int], transaction: int) -> bytes:
    return _TCP.buildFrame(_message(request, values, transaction, reply=True))


def encode_refusal(frame: Frame, code: int) -> bytes:
    return _TCP.buildFrame(ExceptionResponse(frame.pdu[0], code, frame.unit, frame.transaction))


def _well_formed(request: Request, pdu: bytes) -> bool:
    if request.function in (15, 16):
        size = (request.count + 7) // 8 if request.function == 15 else 2 * request.count
        return len(pdu) == 6 + size and pdu[5] == size
    return len(pdu) == 5 and (request.function != 5 or pdu[3:] in (b"\xff\x00", b"\x00\x00"))


def _request_message(request: Request) -> ModbusPDU:
    if request.function == MASK_WRITE:
        keep, raise_ = request.values
        return register_message.MaskWriteRegisterRequest(request.address, keep, raise_, dev_id=request.unit)
    return _message(request, request.values, 0, reply=False)


def _message(request: Request, values: Sequence[int], transaction: int, reply: bool) -> ModbusPDU:
    message = _MESSAGES[request.function][reply]()
    message.dev_id, message.transaction_id = request.unit, transaction
    message.address, message.count = request.address, request.count
    if holds_bits(TABLE_OF[request.function]):
        message.bits = [bool(value) for value in values]
    else:
        message.registers = values
    return message
