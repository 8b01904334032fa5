"""A loss that the contacts make sure is met at once, with an answer worked out beforehand; nothing less is."""

import json

import pytest

from controller.agent import Agent
from controller.core.decide.rehearsal import Rehearsal
from controller.messages import Send, Tick
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import Simulation, simulate
from tests.controller.core.little_sites import (
    BREAKER_A_B,
    DIESEL,
    PANEL_METERS,
    TIMING,
    answer,
    loads_off,
    standing_alarms,
    works,
)
from tests.virtual_bench import Run

LOSS_KW = 105
"""45 kW more than the diesel has left."""
ANSWER = {"chargers", "chiller"}
GRID_STAYS = "grid=50@0"
PV = {"name": "pv", "kind": "inverter", "kva": 50, "kw": 40}


def last_trip_ms(run):
    return (max(t for t, _, _ in run.found("trip")) - 2) * 1000


def out_of_turn(site, deficit_kw, *faults, until):
    """The time and the bus of each frame that no tick called for."""
    sent = []

    class Watched(Agent):
        def step(self, message):
            outputs = super().step(message)
            if not isinstance(message, Tick):
                sent.extend((message.t, self.bus) for output in outputs if isinstance(output, Send))
            return outputs

    run = Simulation(site, Scenario(deficit_kw, faults=faults), agents=Watched)
    run.run_until(until)
    return sent, run


def test_both_contacts_trip_the_loads_that_every_bus_showed_beforehand():
    run = Run(works(timing=TIMING), LOSS_KW, until=1.9)
    rows = [answer(run, bus, "tie:a") for bus in "abc"]
    assert [row["loads"] for row in rows] == [["chargers"], [], ["chiller"]]
    for row in rows:
        assert (row["armed"], row["stale"], row["survivable"], row["shed_kw"]) == (True, False, True, 50)
        assert (row["kw"], row["reserve_kw"]) == pytest.approx((LOSS_KW, 60), abs=3)
    run.run_until(5)
    assert (loads_off(run), run.rules(), run.alarms()) == (ANSWER, {"pre-armed"}, [])
    assert last_trip_ms(run) < 25
    assert 0 <= run["nadir_hz"] - rows[0]["nadir_hz"] < 0.5


@pytest.mark.parametrize("contact", ["closed", "open"])
def test_one_contact_is_enough_once_the_power_has_gone(contact):
    run = Run(works(timing=TIMING), LOSS_KW, f"signal=a:tie.{contact}:stuck@1", "meter-phase=0.5", until=4)
    assert (loads_off(run), run.rules(), run.alarms()) == (ANSWER, {"pre-armed"}, ["contacts:tie"])
    assert 100 < run["first_trip_ms"] < 330


@pytest.mark.parametrize(
    "fault",
    ["signal=a:tie.closed:zero@2", "signal=a:tie.open:invert@2", "io-reboot=a@2"],
    ids=["broken wire", "one contact", "rebooting module"],
)
def test_contacts_that_disagree_are_an_alarm_and_trip_nothing(fault):
    run = Run(works(timing=TIMING), LOSS_KW, GRID_STAYS, fault, until=2.9)
    assert "contacts:tie" in standing_alarms(run, "a")
    assert run.status("c")["grid"] == "connected"
    run.run_until(4)
    assert run.found("trip") == run.found("event-start") == []


@pytest.mark.parametrize("contact", ["closed", "open"])
def test_a_bouncing_contact_trips_nothing(contact):
    run = Run(works(timing=TIMING), LOSS_KW, GRID_STAYS, f"signal=a:tie.{contact}:bounce@2-3", until=3.5)
    assert run.found("trip") == run.found("event-start") == []


@pytest.mark.parametrize("fault", ["signal=a:generator.diesel.closed:zero@4", "io-reboot=a@4"])
def test_a_wrong_contact_of_an_islands_only_generator_trips_nothing(fault):
    run = Run(works([DIESEL | {"kva": 400, "max_kw": 320}], timing=TIMING), 0, fault, until=5.5)
    assert run.found("trip") == run.found("event-start") == []
    assert "contacts:diesel" in run.alarms("a")


def test_a_planned_opening_at_no_load_trips_nothing():
    run = Run(works([DIESEL | {"kva": 400, "max_kw": 320}], timing=TIMING), 0, until=4)
    assert run.status("c")["grid"] == "islanded"
    assert run.found("trip") == run.found("event-start") == run.alarms() == []


def test_a_generator_lost_while_the_grid_stays_trips_nothing():
    run = Run(works(timing=TIMING), LOSS_KW, GRID_STAYS, "trip=diesel@2", until=3)
    assert run.found("trip") == []


def line_works():
    return works([], [DIESEL | {"kva": 160, "max_kw": 125}], timing=TIMING, line=BREAKER_A_B)


def test_a_line_breaker_sheds_at_once_and_only_on_the_side_that_is_short():
    run = Run(line_works(), 150, GRID_STAYS, "open-line=a-b@2", until=1.9)
    assert answer(run, "c", "line:a-b")["kw"] == pytest.approx(70, abs=3)
    assert [answer(run, bus, "line:a-b")["loads"] for bus in "abc"] == [[], ["laundry"], ["chiller"]]
    run.run_until(4)
    assert (loads_off(run), run.rules()) == ({"laundry", "chiller"}, {"pre-armed"})
    assert last_trip_ms(run) < 25
    assert [run.status(bus)["grid"] for bus in "ac"] == ["connected", "islanded"]


def test_one_contact_of_a_line_breaker_splits_nothing():
    run = Run(line_works(), 150, GRID_STAYS, "signal=a:line.a-b.closed:zero@2", until=3)
    assert (run.found("trip"), run.alarms()) == ([], ["contacts:a-b"])
    assert run.status("c")["lines"] == {"a-b": True}


@pytest.mark.parametrize(("in_slots_only", "senders"), [(False, {"a", "b"}), (True, set())])
def test_news_of_a_loss_goes_out_of_turn_unless_the_site_forbids_it(in_slots_only, senders):
    site = works(timing=TIMING, radio={"in_slots_only": in_slots_only})
    sent, run = out_of_turn(site, LOSS_KW, until=3)
    assert {bus for _, bus in sent} == senders
    assert all(2 < t < 2.05 for t, _ in sent)
    assert loads_off(run) == ANSWER
    assert run.summary()["nadir_hz"] > 49.2


def test_news_that_was_lost_out_of_turn_is_repeated_in_the_slots():
    run = Run(works(timing=TIMING), LOSS_KW, "cut=b-c@2-2.04", until=3)
    assert (loads_off(run), run.rules()) == (ANSWER, {"pre-armed"})
    assert 40 < last_trip_ms(run) < 80


def test_frames_out_of_turn_are_bounded_however_many_losses_there_are():
    arrays = [PV | {"name": f"pv{n}", "kw": 3} for n in range(20)]
    losses = [f"trip=pv{n}@{2 + n / 20:g}" for n in range(20)]
    sent, _ = out_of_turn(works([DIESEL, *arrays], timing=TIMING), LOSS_KW, GRID_STAYS, *losses, until=3)
    for bus in "ab":
        assert 4 <= sum(sender == bus for _, sender in sent) <= 4 + 2


def test_an_answer_goes_stale_with_its_meter_and_frequency_protects_alone():
    run = Run(works(timing=TIMING), LOSS_KW, GRID_STAYS, "signal=a:tie.kw:nan@2", "trip=tie:a@4", until=1.9)
    assert not answer(run, "c", "tie:a")["stale"]
    run.run_until(3.9)
    assert (answer(run, "c", "tie:a")["stale"], answer(run, "c", "tie:a")["armed"]) == (True, False)
    run.run_until(7)
    assert "pre-armed" not in run.rules()
    assert run["nadir_hz"] > 47.5


def test_an_answer_that_has_not_been_looked_over_for_seconds_is_not_used(monkeypatch):
    run = Run(works(timing=TIMING), LOSS_KW, GRID_STAYS, "trip=tie:a@5", until=1.9)
    assert not answer(run, "c", "tie:a")["stale"]
    monkeypatch.setattr(Rehearsal, "look", lambda *_: None)
    run.run_until(4.9)
    assert answer(run, "c", "tie:a")["stale"]
    run.run_until(7)
    assert run.rules() == {"predictive"}
    assert run["nadir_hz"] >= 48


def test_an_answer_for_a_flow_that_has_since_gone_is_not_used():
    faults = GRID_STAYS, "hand=a:clinic:open@1.6", "hand=b:servers:open@1.6", "trip=tie:a@2.2"
    run = Run(works(timing=TIMING), LOSS_KW, *faults, until=4)
    assert run.found("trip") == []


@pytest.mark.parametrize("after_s", [0, 0.05, 0.5])
def test_a_second_loss_right_after_the_first_is_met_too(after_s):
    run = Run(works(at_c=[PV], timing=TIMING), 145, f"trip=pv@{2 + after_s:g}", until=5)
    assert run["nadir_hz"] >= 48
    assert 40 <= run["shed_kw"] <= 95
    assert run["peak_hz"] < 50.5


@pytest.mark.parametrize("fault", ["extra-load=30@2.01", "signal=a:tie.kw:x0.7@0"])
def test_frequency_corrects_an_answer_that_was_too_small(fault):
    run = Run(works(timing=TIMING), LOSS_KW, fault, until=5)
    assert run["nadir_hz"] >= 48
    assert run["final_hz"] > 49.5
    assert run["shed_kw"] <= 95
    assert "predictive" in run.rules()


def test_a_pre_armed_trip_replays_exactly(gridshed, tmp_path):
    result = simulate(works(timing=TIMING), Scenario(LOSS_KW, loss=0.1, duration_s=3), tmp_path)
    assert {record.data["rule"] for _, _, record in result.records if record.kind == "trip"} == {"pre-armed"}
    outcome = json.loads(gridshed("replay", tmp_path, "--json").out)
    assert (outcome["identical"], outcome["commands"]) == (True, len(ANSWER))


@pytest.mark.parametrize(("grade", "alarms"), [(2, set()), (1, {"unsurvivable:tie:a"})])
def test_a_loss_that_all_sheddable_load_could_not_make_up_is_an_alarm(grade, alarms):
    loads = {"clinic": {"kw": 130}, "offices": {"grade": grade}, "homes": {"grade": grade}}
    run = Run(works(loads=loads, timing=TIMING), 200, GRID_STAYS, until=3)
    assert standing_alarms(run, "a") == alarms
    assert answer(run, "c", "tie:a")["survivable"] == (not alarms)


@pytest.mark.parametrize("seed", range(4))
def test_slow_meters_do_not_dump_the_hospital(shared_data, seed):
    run = Run(load_site(str(shared_data / "failing" / "hospital.toml")), seed=seed)
    assert not run["blackout"]
    assert run["shed_kw"] <= 1200
    assert run["peak_hz"] < 60.6


@pytest.mark.parametrize("phase", [0, 0.5, 0.9])
@pytest.mark.parametrize("refresh_ms", [200, 500])
def test_slow_meters_without_contacts_shed_little_more_than_the_deficit(refresh_ms, phase):
    site = works([DIESEL | {"inertia_s": 3}], timing=PANEL_METERS | {"meter_refresh_ms": refresh_ms})
    run = Run(site, LOSS_KW, f"meter-phase={phase}", until=6)
    assert 40 <= run["shed_kw"] <= LOSS_KW
    assert not run["blackout"]
    assert run["peak_hz"] < 51.5
