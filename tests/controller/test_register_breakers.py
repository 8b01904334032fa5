"""Breakers in registers, busy devices, and the ways in which a write could close what nobody asked it to."""

import asyncio

import pytest

from tests.fake_device import METER, SILENT, point, until
from tests.wired_devices import entry, in_loop, relay_box, running

pytestmark = pytest.mark.live


def panel(word=0xFF, masks=False):
    device = relay_box()
    device.holding, device.discrete, device.masks = (
        dict.fromkeys(range(20, 40), word),
        dict.fromkeys(range(6), 1),
        masks,
    )
    return device


def breakers(device, status=True, device_keys=None, **keys):
    points = [*METER, point("load.l.breaker", "holding", 20, **keys), *[point("load.l.closed", "discrete", 0)] * status]
    return [entry(device, points, **device_keys or {})]


def whole_writes(device):
    return [values[0] for function, _, values in device.writes if function != 22]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"open_value": 7, "close_value": 6}, [(21, [7]), (21, [6])]),
        ({"open_value": 1, "close_value": 1, "close_address": 30}, [(21, [1]), (31, [1])]),
        ({"open_value": 0x10007, "close_value": 6, "type": "uint32", "order": "CDAB"}, [(22, [7, 1]), (22, [6, 0])]),
        ({"open_value": 7, "close_value": 6, "pulse_ms": 400}, [(21, [7]), (21, [0]), (21, [6]), (21, [0])]),
    ],
)
@in_loop
async def test_command_codes(keys, expected):
    async with panel(0) as device, running(breakers(device, **keys)) as bench:
        bench.trip(2)
        await until(lambda: device.writes)
        bench.close(2)
        await until(lambda: len(device.writes) == len(expected))
    assert [(address, values) for _, address, values in device.writes] == expected


@in_loop
async def test_a_code_that_stays_is_its_own_status_and_function_6_stands_in_for_16():
    async with panel(6) as device, running(breakers(device, False, open_value=7, close_value=6)) as bench:
        device.hook = lambda seen: b"\x90\x01" if seen.function == 16 else None
        assert bench.values["load.l-1.closed"] is True
        bench.trip(1)
        await until(lambda: bench.values["load.l-1.closed"] is False)


@pytest.mark.parametrize("lacking", [None, b"\x96\x01", b"\x96\x03", SILENT])
@pytest.mark.parametrize(
    ("keys", "before", "after"), [({}, 0x80FF, 0x80D7), ({"invert": True, "order": "BADC"}, 1, 0x2801)]
)
@in_loop
async def test_one_bit_leaves_the_others(lacking, keys, before, after):
    async with panel(before, masks=True) as device:
        device.hook = lambda seen: lacking if seen.function == 22 else None
        async with running(breakers(device, False, {"timeout_ms": 100}, bit=3, **keys)) as bench:
            bench.trip(1, 3)
            await until(lambda: bench.values["load.l-3.closed"] is False)
            assert (device.holding[20], whole_writes(device)) == (after, [] if lacking is None else [after])
            bench.close(1, 3)
            await until(lambda: device.holding[20] == before)
            assert not bench.failed


@in_loop
async def test_a_retried_trip_reads_afresh_and_so_recloses_nothing():
    def opened_by_hand_meanwhile(seen):
        if seen.function == 16 and len(whole_writes(device)) == 1:
            device.holding[20] &= ~0x80
            return SILENT

    async with panel() as device, running(breakers(device, True, {"timeout_ms": 100}, bit=0)) as bench:
        device.hook = opened_by_hand_meanwhile
        bench.trip(1)
        await until(lambda: device.holding[20] == 0x7E)
    assert whole_writes(device) == [0xFE, 0x7E]


@in_loop
async def test_a_register_that_does_not_show_our_trips_does_not_undo_them():
    async with panel() as device, running(breakers(device, True, {"connections": 2}, bit=0)) as bench:
        device.hook = lambda seen: b"\x03\x02\x00\xff" if seen.function == 3 else None
        bench.trip(1)
        bench.trip(2)
        await until(lambda: len(whole_writes(device)) == 2)
        assert device.holding[20] == 0xFC
        # Once it has been seen open and then closed, it was closed on purpose.
        for closed in (False, True):
            device.discrete[0] = closed
            await until(lambda closed=closed: bench.values["load.l-1.closed"] is closed)
        bench.trip(3)
    assert whole_writes(device)[-1] == 0xF9


@in_loop
async def test_someone_else_s_close_pulse_is_not_written_back():
    async with panel(0) as device, running(breakers(device, bit=0, close_bit=8, pulse_ms=20)) as bench:
        device.holding[20] = 0x8200
        bench.trip(1)
    assert whole_writes(device) == [0x8001, 0x8000]


@in_loop
async def test_a_close_that_lands_after_the_trip_that_followed_it_is_undone():
    async with relay_box() as device, running([entry(device)]) as bench:
        device.coil[0] = 0
        device.hook = lambda seen: SILENT if seen.values == [1] else None
        bench.close(1)
        await until(lambda: device.writes)
        bench.trip(1)
        await until(lambda: len(device.writes) == 2)
        await bench.polls(5)
        device.coil[0] = 1
        await until(lambda: not device.coil[0], 2)


@in_loop
async def test_disarming_withdraws_a_close_that_waits():
    async with relay_box() as device, running([entry(device)]) as bench:
        bench.close(1)
        bench.io.set_armed(False)
        await bench.polls()
    assert (device.writes, "no longer armed" in bench.failed["l-1"]) == ([], True)


@pytest.mark.parametrize("close", [False, True])
@in_loop
async def test_busy_is_tried_again_and_accepted_is_done(close):
    async with relay_box() as device, running([entry(device, timeout_ms=50)]) as bench:
        replies = iter([b"\x85\x06"] * 10 + [b"\x85\x05"])
        device.hook = lambda seen: next(replies) if seen.values else None
        (bench.close if close else bench.trip)(1)
        await until(lambda: len(device.writes) == 11)
        await asyncio.sleep(0.05)
        assert (len(device.writes), bench.failed) == (11, {})


@pytest.mark.parametrize(
    ("replies", "maybe_done"),
    [
        ([b"\x85\x02"], False),
        ([b"\x85\x06", b"\x85\x04"], False),
        ([b"\x85\x0a"], False),
        ([b"\x85\x0b"], True),
        ([SILENT], True),
        ([SILENT, b"\x85\x02"], True),
        ([b"\x05\x00\x00\xff\x00"], True),
        (None, False),
    ],
)
@in_loop
async def test_a_trip_that_certainly_failed_is_told_from_one_that_may_have_acted(replies, maybe_done):
    async with relay_box() as device, running([entry(device, timeout_ms=80)]) as bench:
        if replies is None:
            await device.off()
            await until(lambda: bench.alarms)
        device.hook = lambda seen: replies[min(len(device.writes), len(replies)) - 1] if seen.values else None
        bench.trip(1)
        await until(lambda: bench.failed)
    assert bench.maybe_done == {"l-1": maybe_done}


@in_loop
async def test_a_bit_whose_register_could_not_be_read_was_certainly_not_written():
    async with panel() as device, running(breakers(device, True, {"timeout_ms": 50}, bit=0)) as bench:
        device.hook = lambda seen: SILENT if seen.function == 3 else None
        bench.trip(1)
        await until(lambda: bench.failed)
        device.hook = lambda seen: None
        bench.trip(2)
    assert (bench.maybe_done, whole_writes(device)) == ({"l-1": False}, [0xFD])
