"""Commanding breakers and generators through devices that misbehave."""

import asyncio

import pytest

from controller.devices import outputs, setpoints
from controller.messages import Setpoint
from tests.fake_device import METER, SILENT, point, until
from tests.wired_devices import LATCHED, entry, in_loop, relay_box, running

pytestmark = pytest.mark.live

PULSED = [
    *METER,
    point("load.l.breaker", "coil", 0, pulse_ms=80, close_address=10),
    point("load.l.closed", "discrete", 0),
]


def pulse_box():
    device = relay_box()
    device.coil = dict.fromkeys([*range(6), *range(10, 16)], 0)
    device.discrete = dict.fromkeys(range(6), 1)
    return device


async def stall_next_poll(device):
    stalled = []
    device.hook = lambda seen: (stalled.append(seen) or SILENT) if seen.function == 4 and not stalled else None
    await until(lambda: stalled)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (None, [(15, 0, [0, 0, 0]), (5, 4, [0])]),
        (15, [(15, 0, [0, 0, 0]), (15, 4, [0])]),
        (5, [(5, 0, [0]), (5, 1, [0]), (5, 2, [0]), (5, 4, [0])]),
    ],
)
@in_loop
async def test_a_trip_is_written_in_runs_and_touches_no_other_coil(function, expected):
    async with relay_box() as device, running([entry(device, coil_function=function)]) as bench:
        bench.trip(5, 2, 1, 3)
        await until(lambda: bench.values["load.l-5.closed"] is False)
    assert device.writes == expected
    first = next(n for n, seen in enumerate(device.seen) if seen.values)
    assert all(seen.values for seen in device.seen[first : first + len(expected)]), "a poll came between the writes"


@pytest.mark.parametrize("refused", [5, 15])
@in_loop
async def test_a_refused_write_function_is_replaced_by_the_other(refused):
    async with relay_box() as device, running([entry(device)]) as bench:
        device.hook = lambda seen: bytes([refused | 0x80, 1]) if seen.function == refused else None
        bench.trip(1, 2, 4)
        await until(lambda: list(device.coil.values()) == [0, 0, 1, 0, 1, 1])
        assert not bench.failed


@in_loop
async def test_an_inverted_coil_is_written_and_read_back_inverted():
    async with relay_box() as device:
        device.coil = dict.fromkeys(range(6), 0)
        async with running([entry(device, [*METER, LATCHED[2] | {"invert": True}])]) as bench:
            assert bench.values["load.l-2.closed"] is True
            bench.trip(2)
            await until(lambda: bench.values["load.l-2.closed"] is False)
            bench.close(2)
            await until(lambda: bench.values["load.l-2.closed"])
    assert device.writes == [(5, 1, [1]), (5, 1, [0])]


@pytest.mark.parametrize(
    ("reply", "error"), [(b"\x05\x00\x00\xff\x00", "does not echo"), (b"\x85\x04", "exception 4"), (SILENT, "no reply")]
)
@in_loop
async def test_a_failed_trip_is_reported_and_not_sent_later(reply, error):
    async with relay_box() as device, running([entry(device, timeout_ms=60)]) as bench:
        device.hook = lambda seen: reply if seen.values else None
        bench.trip(1)
        await until(lambda: bench.failed)
        device.hook = lambda seen: None
        await bench.polls(5)
        assert error in bench.failed["l-1"]
        assert device.coil[0] == 1


@in_loop
async def test_a_lost_trip_is_sent_again_and_a_lost_close_is_not():
    async with relay_box() as device, running([entry(device, timeout_ms=100)]) as bench:
        device.hook = lambda seen: SILENT if seen.values and len(device.writes) != 2 else None
        bench.trip(1)
        await until(lambda: bench.values["load.l-1.closed"] is False)
        assert not bench.failed
        bench.close(1)
        await until(lambda: bench.failed)
        await bench.polls()
    assert device.writes == [(5, 0, [0]), (5, 0, [0]), (5, 0, [1])]


@pytest.mark.parametrize("connections", [1, 2])
@in_loop
async def test_a_trip_does_not_wait_for_a_stuck_poll(connections):
    async with relay_box(max_connections=connections) as device:
        async with running([entry(device, timeout_ms=5000, connections=connections)]) as bench:
            await stall_next_poll(device)
            bench.trip(1)
            await until(lambda: device.coil[0] == 0, 2)
            assert not bench.raised
        assert device.connections == 2


@in_loop
async def test_a_trip_withdraws_closes_that_are_waiting():
    async with relay_box() as device, running([entry(device, timeout_ms=5000)]) as bench:
        await stall_next_poll(device)
        bench.close(1, 2)
        await asyncio.sleep(0.01)
        bench.trip(1)
        await bench.polls(5)
        assert list(bench.failed) == ["l-2"]
    assert device.writes == [(5, 0, [0])]


@in_loop
async def test_a_close_that_waited_too_long_is_dropped(monkeypatch):
    monkeypatch.setattr(outputs, "CLOSE_EXPIRY_S", 0.01)
    async with relay_box() as device, running([entry(device, timeout_ms=400)]) as bench:
        await stall_next_poll(device)
        bench.close(1)
        await bench.polls()
        assert bench.failed == {"l-1": "io: it could not be sent in time"}
    assert not device.writes


@in_loop
async def test_nothing_asked_of_a_dead_device_is_sent_when_it_returns():
    async with relay_box() as device, running([entry(device, timeout_ms=100)]) as bench:
        await device.off()
        bench.trip(1)
        bench.close(2)
        await until(lambda: len(bench.failed) == 2)
        await device.on()
        await bench.polls()
    assert not device.writes


@pytest.mark.parametrize("armed", [True, False])
@in_loop
async def test_a_restart_of_the_device_puts_back_our_own_trips_and_closes_nothing(armed):
    async with relay_box() as device:
        device.coil[5] = 0
        async with running([entry(device)]) as bench:
            bench.trip(1, 2)
            await until(lambda: bench.values["load.l-2.closed"] is False)
            bench.close(2)
            await until(lambda: bench.values["load.l-2.closed"])
            bench.io.set_armed(armed)
            await device.off()
            device.coil = {0: 1, 1: 0, 2: 0, 3: 1, 4: 1, 5: 1}
            device.seen.clear()
            bench.readings.clear()
            await device.on()
            await bench.polls(6)
            assert device.writes == ([(5, 0, [0])] if armed else [])
            assert any(reading.values.get("load.l-1.closed") for reading in bench.readings) != armed
            assert ("outputs-lost:io" in bench.raised) == armed


@in_loop
async def test_a_breaker_that_someone_closed_is_left_closed():
    async with relay_box() as device, running([entry(device)]) as bench:
        bench.trip(1)
        await until(lambda: bench.values["load.l-1.closed"] is False)
        device.coil[0] = 1
        await until(lambda: bench.values["load.l-1.closed"])
        await device.off()
        await device.on()
        await bench.polls(5)
    assert device.writes == [(5, 0, [0])]


@in_loop
async def test_pulses():
    async with pulse_box() as device, running([entry(device, PULSED)]) as bench:
        bench.trip(1, 2)
        await until(lambda: len(device.writes) == 2)
        await bench.polls()
        bench.close(2)
        await until(lambda: len(device.writes) == 4)
    assert device.writes == [(15, 0, [1, 1]), (15, 0, [0, 0]), (5, 11, [1]), (5, 11, [0])]
    on, off, *_ = (seen.t for seen in device.seen if seen.values)
    assert off - on >= 0.08


@in_loop
async def test_a_trip_first_ends_a_close_pulse():
    points = [*METER, PULSED[2] | {"pulse_ms": 400}, PULSED[3]]
    async with pulse_box() as device, running([entry(device, points)]) as bench:
        bench.close(1)
        await until(lambda: device.writes)
        bench.trip(1)
    assert device.writes == [(5, 10, [1]), (5, 10, [0]), (5, 0, [1]), (5, 0, [0])]


@in_loop
async def test_stopping_finishes_a_trip_and_its_pulse_but_sends_no_close():
    async with pulse_box() as device, running([entry(device, PULSED)]) as bench:
        await stall_next_poll(device)
        bench.trip(1)
        bench.close(2)
    assert device.writes == [(5, 0, [1]), (5, 0, [0])]
    on, off = (seen.t for seen in device.seen if seen.values)
    assert off - on >= 0.08


@in_loop
async def test_a_pulse_that_an_outage_interrupts_is_ended_afterwards():
    async with pulse_box() as device, running([entry(device, PULSED, timeout_ms=50)]) as bench:
        device.hook = lambda seen: SILENT if device.coil[0] else None
        bench.trip(1)
        await until(lambda: "pulse-stuck:io" in bench.alarms)
        device.hook = lambda seen: None
        await until(lambda: not device.coil[0] and not bench.alarms)


@pytest.mark.parametrize("mode", ["armed", "monitor"])
@in_loop
async def test_a_pulse_left_by_a_killed_daemon(mode):
    async with pulse_box() as device:
        device.coil[12] = 1
        async with running([entry(device, PULSED)], mode=mode) as bench:
            await until(lambda: device.writes or bench.alarms)
    assert (device.writes, bench.raised) == (([(5, 12, [0])], []) if mode == "armed" else ([], ["pulse-stuck:io"]))


STORE = {"name": "st", "kind": "storage", "kva": 50, "min_kw": -50, "control": "setpoint", "ramp_kw_s": 9}


def store_points(**keys):
    return [
        *LATCHED,
        point("generator.st.kw", "input", 2, type="float32"),
        point("generator.st.closed", "coil", 0),
        point("generator.st.setpoint_kw", "holding", 7, **keys),
    ]


@in_loop
async def test_a_setpoint_that_is_accepted_but_not_taken_raises_an_alarm(monkeypatch):
    monkeypatch.setattr(setpoints, "SETTLE_S", 0.01)
    monkeypatch.setattr(setpoints, "REREAD_S", 0.01)
    async with relay_box() as device:
        device.holding = {7: 0}
        device.hook = lambda seen: bytes([16, 0, 7, 0, 1]) if seen.function == 16 else None
        async with running([entry(device, store_points(type="int16"))], generator=STORE) as bench:
            bench.io.write(Setpoint("st", 12.4))
            await until(lambda: bench.alarms)
            assert bench.alarms == {"setpoint-differs:st": "io: it holds 0 kW, where 12.4 kW was written"}
            device.holding[7] = 12
            await until(lambda: not bench.alarms)


@in_loop
async def test_a_setpoint_that_lapses_is_rewritten_while_armed_through_a_busy_spell_and_a_refused_function():
    async with relay_box() as device:
        device.holding, replies = {7: 0}, iter([b"\x90\x06", b"\x90\x01"])
        device.hook = lambda seen: next(replies, None) if seen.values else None
        async with running([entry(device, store_points(type="int16", rewrite_ms=50))], generator=STORE) as bench:
            bench.io.write(Setpoint("st", 12))
            await until(lambda: device.writes.count((6, 7, [12])) == 3)
            bench.io.set_armed(False)
            await asyncio.sleep(0.15)
            assert (len(device.writes), bench.raised) == (5, [])


@pytest.mark.parametrize(
    ("keys", "function", "registers"),
    [({"type": "float32", "order": "CDAB"}, 16, [0, 0xC148]), ({"type": "int16", "scale": 0.1}, 6, [0xFF83])],
)
@in_loop
async def test_only_the_latest_setpoint_is_written(keys, function, registers):
    points = store_points(**keys)
    async with relay_box() as device:
        device.holding = {7: 0, 8: 0}
        async with running([entry(device, points, register_function=function)], generator=STORE) as bench:
            bench.io.write(Setpoint("st", 30))
            bench.io.write(Setpoint("st", -12.5))
            await bench.polls()
            assert device.writes == [(function, 7, registers)]
            device.holding = {}
            bench.io.write(Setpoint("st", 1))
            await until(lambda: "setpoint-failed:st" in bench.alarms)
