"""Requests, replies and values against fixed bytes."""

import ast
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from comms.modbus.codec import Frame, decode_reply, encode_request, take_frame
from comms.modbus.framing import RtuFraming
from comms.modbus.protocol import BadReply, Busy, Garbled, ModbusError, NoAnswer, Refused, Request
from comms.modbus.registers import ORDERS, Block, Codes, Point, plan_reads
from comms.modbus.server import Server, window
from tests.fake_device import with_crc

hexes = bytes.fromhex


@pytest.mark.parametrize(
    ("asked", "wire"),
    [
        (Request(1, 4, 0x46, 2), "0007 0000 0006 01 04 0046 0002"),
        (Request(9, 1, 19, 19), "0007 0000 0006 09 01 0013 0013"),
        (Request(1, 5, 172, 1, (1,)), "0007 0000 0006 01 05 00ac ff00"),
        (Request(1, 5, 172, 1, (0,)), "0007 0000 0006 01 05 00ac 0000"),
        (Request(1, 6, 1, 1, (3,)), "0007 0000 0006 01 06 0001 0003"),
        (Request(1, 15, 19, 10, (1, 0, 1, 1, 0, 0, 1, 1, 1, 0)), "0007 0000 0009 01 0f 0013 000a 02 cd01"),
        (Request(1, 16, 1, 2, (10, 258)), "0007 0000 000b 01 10 0001 0002 04 000a 0102"),
        (Request(1, 22, 4, 1, (0xF2, 0x25)), "0007 0000 0008 01 16 0004 00f2 0025"),
    ],
)
def test_requests_on_the_wire(asked, wire):
    assert encode_request(asked, 7) == hexes(wire)


@pytest.mark.parametrize(
    ("asked", "unit", "pdu", "error"),
    [
        (Request(1, 4, 0, 2), 1, "04 02 4248", BadReply),
        (Request(1, 4, 0, 2), 1, "04 04 4248", BadReply),
        (Request(1, 4, 0, 1), 1, "04 04 4248 0000", BadReply),
        (Request(1, 4, 0, 1), 1, "04", BadReply),
        (Request(1, 4, 0, 1), 1, "84", BadReply),
        (Request(1, 4, 0, 1), 1, "03 02 4248", BadReply),
        (Request(1, 4, 0, 1), 2, "04 02 4248", BadReply),
        (Request(1, 1, 0, 9), 1, "01 01 ff", BadReply),
        (Request(1, 5, 3, 1, (0,)), 1, "05 0003 ff00", BadReply),
        (Request(1, 5, 3, 1, (0,)), 1, "05 0004 0000", BadReply),
        (Request(1, 15, 3, 2, (0, 0)), 1, "0f 0003 0001", BadReply),
        (Request(1, 6, 3, 1, (7,)), 1, "06 0003 0008", BadReply),
        (Request(1, 4, 0, 1), 1, "84 02", Refused),
        (Request(1, 4, 0, 1), 1, "84 0b", NoAnswer),
        (Request(1, 4, 0, 1), 1, "84 06", Busy),
        (Request(1, 4, 0, 1), 1, "84 05", Busy),
        (Request(1, 22, 3, 1, (7, 0)), 1, "16 0003 0007 0001", BadReply),
    ],
)
def test_a_reply_that_does_not_fit_is_an_error(asked, unit, pdu, error):
    with pytest.raises(error):
        decode_reply(asked, Frame(1, unit, hexes(pdu)))


@pytest.mark.parametrize(
    ("code", "maybe_done"), [(1, False), (2, False), (4, False), (6, False), (10, False), (11, True)]
)
def test_an_exception_tells_whether_a_write_may_have_acted(code, maybe_done):
    with pytest.raises(ModbusError) as raised:
        decode_reply(Request(1, 5, 3, 1, (0,)), Frame(1, 1, bytes([0x85, code])))
    assert raised.value.maybe_done is maybe_done


def test_only_pymodbus_s_public_calls_are_used():
    """Its ``x_`` methods and its tables change between patch releases."""
    root = Path(__file__).parents[2]
    sources = (
        path for package in ("comms", "controller", "hil", "gridshed") for path in (root / package).rglob("*.py")
    )
    (adapter,) = (
        path for path in sources if "from pymodbus" in path.read_text() or "import pymodbus" in path.read_text()
    )
    used = {node.attr for node in ast.walk(ast.parse(adapter.read_text())) if isinstance(node, ast.Attribute)}
    assert "buildFrame" in used
    assert not [name for name in used if name.startswith(("x_", "_")) or name.endswith("_table")]


READ, TRIP = Request(1, 3, 0, 1), Request(1, 5, 3, 1, (0,))
ANSWER = with_crc(hexes("01 03 02 1388"))


@given(st.sampled_from([b"", b"\x00", b"\xff\xfe", with_crc(hexes("02 03 02 0007"))]), st.booleans(), st.integers(1, 9))
def test_an_rtu_reply_is_found_behind_noise_or_an_echo_in_any_pieces(noise, echo, size):
    framing = RtuFraming()
    sent = framing.begin(READ)
    assert sent == hexes("01 03 0000 0001 840a")
    line = sent * echo + noise + ANSWER
    *before, last = (framing.feed(line[at : at + size]) for at in range(0, len(line), size))
    assert (any(before), last) == (False, Frame(0, 1, hexes("03 02 1388")))


def test_an_adapter_s_echo_of_a_trip_is_not_its_reply():
    framing = RtuFraming()
    assert framing.feed(framing.begin(READ) + ANSWER)
    sent = framing.begin(TRIP)
    assert framing.feed(sent) is None
    assert framing.complaint() is None
    assert framing.feed(sent)


@given(st.integers(24, 55))
def test_an_rtu_reply_with_a_wrong_bit_is_refused_at_once(bit):
    framing = RtuFraming()
    framing.begin(READ)
    with pytest.raises(Garbled, match="CRC"):
        framing.feed((int.from_bytes(ANSWER) ^ 1 << 55 - bit).to_bytes(7))


def test_frames_are_cut_from_a_stream():
    buffer = bytearray(hexes("0001 0000 0003 01 8402  0002 0000 0005 01 04"))
    assert take_frame(buffer) == Frame(1, 1, hexes("8402"))
    assert take_frame(buffer) is None
    buffer += hexes("02 1388")
    assert take_frame(buffer) == Frame(2, 1, hexes("04 02 1388"))
    with pytest.raises(ValueError, match="not a Modbus"):
        take_frame(bytearray(b"HTTP/1.1 400"))


@pytest.mark.parametrize(
    ("keys", "data", "value"),
    [
        ({"type": "float32"}, "4248 0ccd", 50.0125),
        ({"type": "float32", "order": "CDAB"}, "0ccd 4248", 50.0125),
        ({"type": "float32", "order": "BADC"}, "4842 cd0c", 50.0125),
        ({"type": "float32", "order": "DCBA"}, "cd0c 4842", 50.0125),
        ({"type": "float64", "order": "CDAB"}, "0000 0000 0000 4049", 50),
        ({"type": "uint16", "scale": 0.01}, "1388", 50),
        ({"type": "int16"}, "ffff", -1),
        ({"type": "int32", "order": "CDAB", "scale": -0.001}, "7960 fffe", 100),
        ({"type": "int16", "scale_factor": 1}, "1389 fffe", 50.01),
        ({"type": "int16", "scale_factor": 1}, "0005 0001", 50),
        ({"type": "int16", "scale_factor": 1}, "1388 8000", None),
        ({"type": "int16"}, "8000", None),
        ({"type": "uint16"}, "ffff", None),
        ({"type": "int32", "order": "CDAB"}, "0000 8000", None),
        ({"type": "uint32"}, "ffff ffff", None),
        ({"type": "int16", "no_value": (0x7FFF,)}, "7fff", None),
        ({"type": "float32"}, "7fc0 0000", None),
        ({"type": "float32"}, "ff80 0000", None),
        ({"type": "float32"}, "7f7f ffff", None),
        ({"bit": 9}, "0200", True),
        ({"bit": 9, "invert": True}, "ffff", False),
        ({}, "0002", True),
        ({}, "ffff", None),
        ({"type": "signmag16"}, "8bb8", -3000),
        ({"type": "signmag16"}, "8000", 0),
        ({"type": "signmag32", "order": "CDAB"}, "86a0 8001", -100_000),
        ({"type": "signmag32"}, "0001 86a0", 100_000),
        ({"type": "uint16", "scale_factor": 1, "about": 55}, "1389 8000", 50.01),
        ({"codes": Codes((2,), (1,))}, "0001", False),
        ({"codes": Codes((2,), (1,))}, "0003", None),
        ({"codes": Codes((0x20,), (0x10,), mask=0x30)}, "ff2f", True),
        ({"codes": Codes((0x10002,), (1,), size=2), "order": "CDAB"}, "0002 0001", True),
    ],
)
def test_values_from_registers(keys, data, value):
    assert Point("p", "input", 0, **keys).decode(hexes(data), 0) == pytest.approx(value)


@given(st.sampled_from(ORDERS), st.sampled_from(["int16", "signmag16", "int64", "float32"]), st.integers(-32766, 32767))
def test_a_setpoint_reads_back(order, kind, raw):
    point = Point("p", "holding", 0, kind, order, scale=0.5)
    assert point.decode(b"".join(word.to_bytes(2) for word in point.encode(raw / 2)), 0) == raw / 2


def test_a_setpoint_that_does_not_fit_is_not_wrapped():
    with pytest.raises(ValueError, match="does not fit uint16"):
        Point("p", "holding", 0, "uint16").encode(-5)


def spans(points, **limits):
    return [(block.start, block.end) for block in plan_reads(1, points, **limits)]


def test_gaps_are_bridged_only_when_allowed():
    points = [Point(str(at), "input", at, "float32") for at in (0, 2, 6)]
    assert spans(points) == [(0, 4), (6, 8)]
    assert spans(points, max_gap=2) == [(0, 8)]


def test_no_read_splits_a_value_or_parts_it_from_its_scale_factor():
    assert spans([Point(str(n), "input", 2 * n, "float32") for n in range(70)]) == [(0, 124), (124, 140)]
    points = [Point("a", "input", 0, "int16"), Point("b", "input", 1, "int16", scale_factor=4)]
    assert spans(points, max_registers=4) == [(0, 1), (1, 5)]


def test_flags_are_decoded_only_when_their_bytes_change():
    block = Block(1, [Point("hz", "input", 0, "uint16"), Point("tie", "input", 1, bit=0)])
    assert block.flags(hexes("1388 0001")) == {"tie": True}
    assert block.flags(hexes("1389 0001")) == {}
    assert block.flags(None) == {"tie": None}
    assert block.flags(hexes("1389 0001")) == {"tie": True}


class Memory:
    def __init__(self):
        self.written = []

    def read(self, table, address, count):
        return window([1, 0, 1], address, count)

    def write(self, host, table, address, values):
        self.written.append((host, table, address, values))


@pytest.mark.parametrize(
    ("unit", "asked", "reply", "written"),
    [
        (1, "01 0000 0003", "01 01 05", None),
        (255, "04 0001 0002", "04 04 0000 0001", None),
        (1, "0f 0001 0002 01 fe", "0f 0001 0002", ("coil", 1, (0, 1))),
        (1, "06 0001 0007", "06 0001 0007", ("holding", 1, (7,))),
        (1, "01 0000 0004", "81 02", None),
        (1, "03 0000 007e", "83 03", None),
        (1, "03 0000 0000", "83 03", None),
        (1, "05 0000 1234", "85 03", None),
        (1, "0f 0000 0009 01 00", "8f 03", None),
        (1, "10 0000 0002 04 0001", "90 03", None),
        (1, "08 0000 0000", "88 01", None),
        (2, "05 0000 0000", "85 0b", None),
    ],
)
def test_what_the_server_answers(unit, asked, reply, written):
    memory = Memory()
    answer = Server(memory, "127.0.0.1", 0).answer("h", Frame(5, unit, hexes(asked)))
    assert take_frame(bytearray(answer)) == Frame(5, unit, hexes(reply))
    assert memory.written == ([("h", *written)] if written else [])


@given(st.sampled_from([0, 1, 2, 3, 4, 5, 6, 15, 16, 0x83, 0xFF]), st.binary(max_size=12))
def test_any_request_gets_an_answer_that_is_not_a_failure_of_the_server(function, rest):
    answer = Server(Memory(), "127.0.0.1", 0).answer("h", Frame(5, 1, bytes([function]) + rest))
    pdu = take_frame(bytearray(answer)).pdu
    assert pdu[0] | 0x80 == function | 0x80
    assert pdu[0] < 0x80 or pdu[1] in (1, 2, 3)
