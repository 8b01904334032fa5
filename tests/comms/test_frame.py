import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comms import frame
from comms.frame import Frame, FrameError

WORD, LONG, SECONDS = st.integers(0, 2**16 - 1), st.integers(0, 2**32 - 1), st.floats(-4e9, 4e9)


@st.composite
def frames(draw):
    index, data = draw(st.integers(0, 2**50)), draw(st.binary(max_size=60))
    old = st.tuples(st.integers(index - 15, index - 1), st.binary(min_size=len(data), max_size=len(data)))
    status, history = (tuple(draw(st.lists(each, max_size=8))) for each in (st.tuples(st.integers(0, 1999), WORD), old))
    blocks = tuple(draw(st.lists(st.tuples(st.integers(1, 255), st.binary(max_size=50)), max_size=5)))
    head = (draw(LONG), draw(LONG), draw(SECONDS), draw(SECONDS), index)
    return Frame(*head, status, data, history, draw(st.binary()), blocks)


@given(frames())
def test_round_trip(sent):
    assert frame.decode(frame.encode(sent)) == sent


@given(frames(), st.data())
def test_a_frame_cut_short_of_its_body_is_refused(sent, data):
    payload = frame.encode(sent)
    with pytest.raises(FrameError, match="truncated"):
        frame.decode(payload[: data.draw(st.integers(0, len(payload) - len(sent.body) - 1))])


@settings(max_examples=400)
@given(st.binary(min_size=20, max_size=300))
def test_any_bytes_are_refused_or_read_without_loss(noise):
    payload = bytes([frame.VERSION]) + noise
    try:
        read = frame.decode(payload)
    except FrameError:
        return
    assert frame.encode(read) == payload


def test_the_layout_on_the_wire():
    sent = Frame(1, 2, 1.0, 0.0, 7, ((3, 0b101),), b"\xaa", ((5, b"\xbb"),), b"\xcc")
    header = "01 00000001 00000002 3ff0000000000000 0000000000000000 0000000000000007 01 01 0001"
    assert frame.encode(sent) == bytes.fromhex(f"{header} 0003 0005 aa 02bb cc")
