"""What a single agent makes of input that no healthy neighbour or meter would give."""

import math
import random

import pytest

from controller.messages import Reading, Received, Send, Switch, Tick
from grid_models.site import signals
from tests.virtual_bench import Run


@pytest.mark.parametrize("strategy", ["predictive", "dlss"])
def test_damaged_frames_under_the_right_key_never_stop_the_agent(strategy):
    run, rng = Run("case1", 160, strategy=strategy, until=2.2), random.Random(0)
    victim, sender = run.node("2").agent, run.node("3").agent
    good = next(out.payload for out in sender.step(Tick(sender.deadline)) if isinstance(out, Send))
    opened = []
    for _ in range(1500):
        payload = bytearray(good[: rng.choice((len(good), len(good), len(good), rng.randrange(1, len(good))))])
        for _ in range(rng.randint(1, 6)):
            payload[rng.randrange(len(payload))] = rng.choice((0, 0x7F, 0x80, 0xFF, rng.randrange(256)))
        t = victim.deadline
        outputs = victim.step(Tick(t)) + victim.step(Received(t, 2, bytes(payload)))
        outputs += victim.step(Reading(t, {signals.FREQUENCY: 49 + rng.gauss(0, 0.003), signals.VOLTAGE: 230.0}))
        opened += [load for out in outputs if isinstance(out, Switch) for load in out.loads]
    assert victim.status(t)["counters"]["frames_malformed"] > 300
    assert not any(load.startswith("vital") for load in opened)


@pytest.mark.parametrize("bus", ["1", "2"])
def test_wild_readings_of_one_bus_trip_nothing(bus):
    run, rng = Run("case1", 0, until=3), random.Random(1)
    names = signals.measurements(run.site.bus(bus))
    wild = (None, math.nan, math.inf, -math.inf, 0.0, -1.0, 1e30, 47.0, 49.2, 500.0, 230.0, 65535.0)
    healthy = run.bench.poll
    run.bench.poll = lambda at, fresh: {name: rng.choice(wild) for name in names} if at == bus else healthy(at, fresh)
    run.run_until(7)
    assert (run["first_trip_ms"], run["early_trips"]) == (None, 0)


def test_a_meter_that_drifts_down_alone_is_outvoted():
    run = Run("case1", 0, until=3)
    healthy = run.bench.poll

    def drifting(bus, fresh):
        values = healthy(bus, fresh)
        values[signals.FREQUENCY] -= 2 * (run.network.t - 3) * (bus == "4")
        return values

    run.bench.poll = drifting
    run.run_until(6)
    assert (run["first_trip_ms"], run["early_trips"]) == (None, 0)
    assert run.status("4")["meter"] == "outvoted"
