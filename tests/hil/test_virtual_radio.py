import random

import pytest

from hil.virtual.virtual_radio import VirtualRadio

LINE = [[1], [0, 2], [1, 3], [2]]


def test_frames_collide_only_where_both_are_heard():
    radio = VirtualRadio(LINE, 0.005, 0, random.Random(0))
    first, second = radio.send(0, 0, b"a"), radio.send(0.001, 2, b"b")
    assert (radio.receivers(first), radio.receivers(second)) == ([], [3])
    assert radio.receivers(radio.send(0.005, 2, b"c")) == [1, 3]


def test_loss_is_per_link():
    radio = VirtualRadio(LINE, 0.005, 0.3, random.Random(0))
    counts = [len(radio.receivers(radio.send(n, 1, b"a"))) for n in range(2000)]
    assert [counts.count(n) / 2000 for n in range(3)] == pytest.approx([0.09, 0.42, 0.49], abs=0.03)
