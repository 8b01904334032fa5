"""Each fault does to the bench what its name says. What the controller makes of it is tested elsewhere."""

import pytest

from controller.agent import Agent
from controller.messages import Command, Reading, WriteFailed
from grid_models.errors import InputError
from grid_models.site import signals
from hil.bench.bench import Bench
from hil.bench.faults import parse_fault
from hil.bench.scenario import Scenario
from hil.virtual.simulation import Simulation
from tests.virtual_bench import small_site

ODD = "pump: no.2 @ well@5"
HZ, TIE, TIE_KW = signals.FREQUENCY, signals.TIE_STATUS, signals.TIE_POWER
STATUS = signals.load_status(ODD)


def site_with(**timing):
    document = small_site().document()
    document["bus"][1]["load"].append({"name": ODD, "grade": 1, "kw": 3, "metered": True})
    document["bus"][1]["generator"] = [{"name": "pv@1", "kind": "inverter", "kva": 10, "kw": 8}]
    return small_site(bus=document["bus"], timing=timing)


SITE = site_with()


def make(*faults, site=SITE, seed=0):
    return Bench(site, Scenario(faults=faults, seed=seed))


def at(bench, t_s, bus="a"):
    bench.advance(t_s)
    return bench.read(bus)


def overheard(*faults, until, site=SITE):
    """A run, and each bus's inputs."""
    inputs = {"a": [], "b": []}

    class Listening(Agent):
        def step(self, message):
            inputs[self.bus].append(message)
            return super().step(message)

    run = Simulation(site, Scenario(faults=faults), agents=Listening)
    run.run_until(until)
    return run, inputs


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cut=a-b@1e-1-2.5", {"at_s": 0.1, "until_s": 2.5, "other_bus": "b"}),
        (f"hand=b:{ODD}:open@3", {"at_s": 3, "name": ODD, "how": "open"}),
        (f"hand=b:{ODD}:close", {"at_s": 0, "name": ODD, "how": "close"}),
        (f"signal=b:load.{ODD}.kw:x-0.5@1-2", {"name": f"load.{ODD}.kw", "value": -0.5, "until_s": 2}),
        ("trip=pv@1", {"at_s": 0, "name": "pv@1"}),
        ("trip=pv@1@4", {"at_s": 4, "name": "pv@1"}),
        ("operator=a:acknowledge:breaker:g3-1@4", {"name": "breaker:g3-1"}),
    ],
)
def test_names_may_hold_the_separators(text, expected):
    fault = parse_fault(text, SITE)
    assert {key: getattr(fault, key) for key in expected} == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("modbus-down=a@2-1", "must end after"),
        ("modbus-down=a@2-", "not a number"),
        ("modbus-down=a@-1", "not between"),
        ("restart=a@1-2", "takes no end"),
        ("ramp=0@1", "takes no time"),
        ("signal=b:tie.closed:stuck@1", "no signal 'tie.closed'"),
        ("signal=a:tie.open:stuck@1", "timing.status_delay_ms"),
        ("signal=a:tie.closed:x2@1", "no fault of a status"),
        ("signal=a:tie.kw:bounce@1", "no fault of a measurement"),
        ("signal=a:tie.kw:xnan@1", "not between"),
        ("hand=a:nothing:open@1", "no load 'nothing'"),
        ("hand=a:g1-1:kick@1", "neither open nor close"),
        ("trip=gone@1", "no generator 'gone'"),
        ("operator=a:dance@1", "none of arm"),
        ("operator=a:shed@1", "not a number"),
        ("operator=a:restore:now@1", "does not take"),
        ("@1", "unknown fault"),
    ],
)
def test_a_bad_fault_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_fault(text, SITE)


@pytest.mark.parametrize("command", ["hil", "plant"])
@pytest.mark.parametrize("fault", ["garble=3@1", "operator=3:off@1", "signal=1:tie.closed:nan@1"])
def test_what_cannot_be_made_live_is_refused_by_name(gridshed, command, fault):
    result = gridshed(command, "case1", "--fault", fault)
    assert (result.code, fault in result.err, "use `simulate`" in result.err) == (2, True, True)


@pytest.mark.parametrize(("how", "kw"), [("invert", -30), ("zero", 0), ("x0.5", 15), ("nan", None)])
def test_a_measurement_is_wrong_for_a_while(how, kw):
    bench = make(f"signal=a:tie.kw:{how}@0.1-0.2")
    bench.advance(0.15)
    assert bench.poll("a")[TIE_KW] == (kw and pytest.approx(kw, rel=0.03))
    assert at(bench, 0.2)[TIE_KW] == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize(
    ("how", "before", "after"),
    [("stuck", True, True), ("invert", False, True), ("zero", False, False), ("nan", None, None)],
)
def test_a_status_is_wrong_for_a_while_and_power_follows_the_breaker(how, before, after):
    bench = make(f"signal=b:{STATUS}:{how}@0.1-0.5", f"hand=b:{ODD}:open@0.3")
    seen = {}
    for t_s, status, kw in ((0.05, True, 3), (0.25, before, 3), (0.45, after, 0), (0.55, False, 0)):
        bench.advance(t_s)
        seen |= bench.poll("b")
        assert (seen[STATUS], seen[signals.load_power(ODD)]) == (status, pytest.approx(kw, rel=0.05))


def test_a_bouncing_contact_shows_at_any_rate_of_polling():
    for period_s in (0.004, 0.02):
        bench = make("signal=a:tie.closed:bounce@0-0.5")
        assert {at(bench, n * period_s)[TIE] for n in range(1, 20)} == {True, False}
        assert at(bench, 0.5)[TIE] is True


def test_an_io_module_reboots():
    bench = make("io-reboot=a@0.1", site=site_with(status_delay_ms=2))
    before, during, after = (at(bench, t_s) for t_s in (0.05, 1.05, 1.1))
    statuses = list(filter(signals.is_status, before))
    assert {during[name] for name in statuses} == {False}
    assert [after[name] for name in statuses] == [name.endswith(".closed") for name in statuses]
    assert during[HZ] == pytest.approx(50, abs=0.02)


def test_supply_lost_upstream_leaves_the_tie_closed_and_is_the_event():
    bench = make("upstream@0.5")
    bench.advance(0.6)
    bench.switch("a", "g3-1", False)
    values = at(bench, 2.2)
    assert (values[TIE], values[TIE_KW], values[HZ] < 49, bench.openings) == (True, 0, True, [])
    assert bench.summary()["first_trip_ms"] == 100
    other = make("upstream@0.5", site=small_site(scenario={"event": "load-step"}))
    assert (at(other, 1)[TIE], other.plant.state.tie_kw, other.event_s) == (True, {}, 2)


def test_a_generator_trips():
    bench = make("trip=pv@1@0.1", "trip=pv@1@0.15")
    values = at(bench, 0.3, "b")
    assert (values["generator.pv@1.closed"], values["generator.pv@1.kw"], len(bench.openings)) == (False, 0, 1)
    assert bench.read("a")[TIE_KW] == pytest.approx(38, rel=0.03)


def test_load_and_the_grids_frequency_come_back():
    bench = make("extra-load=20@0.1-0.3", "grid=49.9@0-0.4")
    during, after = at(bench, 0.3), at(bench, 0.8)
    assert (during[TIE_KW], after[TIE_KW]) == pytest.approx((50, 30), rel=0.03)
    assert (during[HZ] < 49.92, bench.frequency_hz) == (True, pytest.approx(50))


def test_operations_keep_the_truth():
    bench = make("stuck-breakers=b@0-0.3", f"hand=b:{ODD}:open@0.2", "modbus-down=a@0-0.3", "lost-reply=a@0.2-0.6")
    bench.advance(0.1)
    assert [bench.switch("b", ODD, False), bench.switch("a", "g3-1", False)] == [True, False]
    bench.advance(0.4)
    assert [bench.switch("b", "g3-1", False), bench.switch("a", "g3-2", False)] == [True, False]
    bench.advance(0.5)
    assert [(o.t_s, o.bus, o.who, o.arrived, o.moved_s) for o in bench.operations] == [
        (0.1, "b", "daemon", True, None),
        (0.1, "a", "daemon", False, None),
        (0.2, "b", "hand", True, 0.2),
        (0.4, "b", "daemon", True, 0.44),
        (0.4, "a", "daemon", True, 0.44),
    ]
    summary = bench.summary()
    assert summary["loads_off"] == {"a": ["g3-2"], "b": ["g3-1", ODD]}
    assert [summary[key] for key in ("shed_kw", "vital_shed_kw", "early_trips", "first_trip_ms")] == [7, 0, 3, None]


def test_a_slow_breaker_is_not_overtaken():
    bench = make("slow-breakers=a:300@0-0.2")
    bench.advance(0.1)
    bench.switch("a", "g3-1", False)
    bench.advance(0.25)
    bench.switch("a", "g3-1", True)
    bench.switch("a", "g3-2", False)
    bench.advance(0.5)
    assert [operation.moved_s for operation in bench.operations] == pytest.approx([0.4, 0.4, 0.29])
    assert bench.summary()["loads_off"] == {"a": ["g3-2"]}


def test_every_status_is_news_after_the_last_of_two_outages():
    bench = make("modbus-down=a@0.1-0.3", "modbus-down=a@0.2-0.5")
    first = bench.poll("a")
    bench.advance(0.4)
    assert bench.poll("a") == dict.fromkeys(first)
    assert TIE not in bench.poll("a")
    bench.advance(0.5)
    after = bench.poll("a")
    assert (list(after), after[TIE], TIE in bench.poll("a")) == (list(first), True, False)


def test_a_lost_reply_is_a_failed_write_that_acted():
    run, inputs = overheard("operator=b:shed:2@0.5", "lost-reply=b@0.499-0.7", until=0.6)
    assert [message.load for message in inputs["b"] if type(message) is WriteFailed][:1] == ["g3-1"]
    assert run.bench.operations[0].moved


def test_an_operators_commands_arrive():
    words = ("shed:grade=3", "shed:2.5", "restore:force", f"inhibit:{ODD}")
    _, inputs = overheard(*(f"operator=b:{word}@0.1" for word in words), until=0.2)
    assert [message for message in inputs["b"] if type(message) is Command] == [
        Command(0.1, "operator", "shed", grade=3),
        Command(0.1, "operator", "shed", kw=2.5),
        Command(0.1, "operator", "restore", force=True),
        Command(0.1, "operator", "inhibit", ODD),
    ]


@pytest.mark.parametrize("fault", ["cut=a-b", "radio-off", "garble=b", "kill=b"])
def test_a_neighbour_is_lost_and_comes_back(fault):
    run, _ = overheard(f"{fault}@0.3-0.6", until=0.31)
    linked = []
    for t_s in (0.59, 1.2):
        run.run_until(t_s)
        status = run.network.nodes[0].agent.status(t_s)
        linked.append(status["links"]["b"])
    assert linked == [False, True]
    assert bool(status["counters"]["frames_malformed"]) == fault.startswith("garble")


def test_a_clock_steps_back_at_the_end():
    run, _ = overheard("clock=a:7@0-0.1", "clock=a:2@0.05", until=0.2)
    a, b = run.network.nodes
    assert a.utc_offset_s - b.utc_offset_s == pytest.approx(0.002, abs=1e-5)


def test_statuses_polled_on_their_own_make_a_reading_only_when_they_change():
    site = site_with(status_delay_ms=2, status_poll_ms=1, meter_refresh_ms=500, poll_ms=100)
    _, inputs = overheard("trip=pv@1@0.3", "modbus-down=b@0.4-0.5", until=0.6, site=site)
    readings = [message for message in inputs["b"] if type(message) is Reading]
    assert not any(signals.is_status(name) for reading in readings if HZ in reading.values for name in reading.values)
    first, breaks, makes, down, up = (reading for reading in readings if HZ not in reading.values)
    assert (breaks.values, makes.values) == ({"generator.pv@1.closed": False}, {"generator.pv@1.open": True})
    assert (breaks.t, makes.t) == pytest.approx((0.3025, 0.3055), abs=0.00051)
    assert (down.values, up.values) == (dict.fromkeys(first.values), first.values | breaks.values | makes.values)


@pytest.mark.parametrize("seed", range(3))
def test_power_and_frequency_have_their_own_speeds(seed):
    site = site_with(meter_delay_ms=0, meter_refresh_ms=10, power_delay_ms=300, power_refresh_ms=100)
    bench = make("upstream@0.5", f"hand=b:{ODD}:open@0.5", site=site, seed=seed)
    assert at(bench, 0.55)[HZ] < 49.95
    assert at(bench, 0.795)[TIE_KW] > 25
    assert (bench.read("b")[STATUS], bench.read("b")[signals.load_power(ODD)] > 2.5) == (False, True)
    assert (at(bench, 0.905)[TIE_KW], bench.read("b")[signals.load_power(ODD)]) == (0, 0)
