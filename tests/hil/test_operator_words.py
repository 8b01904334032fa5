"""One breaker opened and closed by name, and the alarms that wait for an operator."""

import pytest

from tests.virtual_bench import Run, small_site

QUICK = {"hold_s": 1, "step_s": 1}


def quiet(*faults, **changes):
    return Run(small_site(restoration=QUICK, **changes), 0, "grid=50@1", *faults, until=1)


def load(run, bus, name):
    return next(each for each in run.status(bus)["loads"] if each["name"] == name)


def say(run, action, name, wait_s=0.5, **details):
    answer = run.command("a", action, target=name, **details).data
    run.run_until(run.network.t + wait_s)
    return answer["result"] if answer["accepted"] else f"refused: {answer['result']}"


def waiting(run, bus="a"):
    return {alarm["alarm"]: alarm for alarm in run.status(bus)["alarms"] if not alarm["acknowledged"]}


@pytest.mark.parametrize("name", ["g1-1", "g3-1"])
def test_an_opened_load_outlasts_restoration_and_a_restart_until_it_is_closed(name):
    run = quiet("restart=a@2")
    assert "being opened" in say(run, "open", name)
    assert 0 <= load(run, "a", name)["took_ms"] - run.site.timing.breaker_ms < 100
    run.run_until(4)
    assert run.command("a", "restore").data["result"] == "no load is waiting to return"
    run.run_until(8)
    assert (run.bench.plant.open_loads, load(run, "a", name)["state"]) == ({("a", name)}, "held")
    assert (run.status("a")["shed_kw"], waiting(run)) == (0, {})
    assert say(run, "close", name, shown="held") == f"{name} is being closed"
    assert (run.bench.plant.open_loads, load(run, "a", name)["state"]) == (set(), "closed")
    assert load(run, "a", name)["took_ms"] > 0


def test_a_load_that_was_opened_and_closed_is_shed_and_restored_like_any_other():
    run = Run(small_site(restoration=QUICK), 32, until=0.5)
    say(run, "open", "g3-1")
    say(run, "close", "g3-1")
    run.run_until(3)
    assert load(run, "a", "g3-1")["state"] == "shed"
    assert say(run, "close", "g3-1", force=True) == "refused: an event is in progress"


def test_what_may_not_be_moved_is_refused():
    site = small_site().document()
    site["bus"][0]["load"].append({"name": "controls", "grade": 1, "kw": 1, "never_shed": True})
    run = quiet(bus=site["bus"])
    run.bench.switch("a", "g2-1", close=False)
    say(run, "open", "g2-2")
    say(run, "inhibit", "g2-2")
    say(run, "open", "g2-3")
    assert "never_shed" in say(run, "open", "controls")
    assert "someone else" in say(run, "close", "g2-1", force=True)
    assert "open already" in say(run, "open", "g2-1")
    assert "inhibited" in say(run, "close", "g2-2", force=True)
    assert "confirmation said stranded" in say(run, "close", "g2-3", shown="stranded")
    assert "closed already" in say(run, "close", "g2-4")
    assert "no load 'x'" in say(run, "open", "x")
    run.command("a", "monitor")
    assert "writes nothing" in say(run, "close", "g2-3")
    assert run.bench.plant.open_loads == {("a", f"g2-{n}") for n in (1, 2, 3)}


def test_a_close_needs_reserve_unless_it_is_forced():
    site = small_site(restoration={"automatic": False}).document()
    site["bus"][0]["generator"][0]["max_kw"] = 71
    site["bus"][0]["load"].append({"name": "big", "grade": 3, "kw": 20})
    site["bus"][0]["load"][0]["count"] = 3
    run = Run(small_site(**site), until=20)
    assert "reserve" in say(run, "close", "big")
    assert ("a", "big") in run.bench.plant.open_loads
    assert say(run, "close", "big", 0.15, force=True) == "big is being closed"
    assert ("a", "big") not in run.bench.plant.open_loads


def test_a_stranded_breaker_closes_only_by_name():
    run = quiet()
    say(run, "open", "g3-1")
    for close in (True, False):
        run.bench.switch("a", "g3-1", close=close)
        run.run_until(run.network.t + 0.5)
    run.command("a", "restore")
    run.run_until(6)
    assert load(run, "a", "g3-1")["state"] == "stranded"
    say(run, "close", "g3-1", shown="stranded")
    assert not run.bench.plant.open_loads


def test_the_alarms_of_an_event_wait_for_an_operator_after_their_cause_and_through_a_restart():
    run = Run(small_site(restoration=QUICK), 20, "restart=a@45", until=44)
    assert run["final_shed_kw"] == 0
    before = waiting(run)
    assert {name: alarm["passed"] for name, alarm in before.items()} == {"islanded": False, "shed": True}
    assert "g3-1" in before["shed"]["text"]
    run.run_until(48)
    assert waiting(run)["shed"] == before["shed"]
    run.command("a", "acknowledge")
    run.run_until(51)
    assert (waiting(run), "shed" in [alarm["alarm"] for alarm in run.status("a")["alarms"]]) == ({}, False)


def test_a_load_whose_breaker_stayed_closed_is_not_said_to_be_shed():
    run = Run(small_site(), 20, "stuck-breakers=a", until=4)
    assert ("shed" in waiting(run, "a"), "shed" in waiting(run, "b")) == (False, True)


def test_more_shedding_raises_the_alarm_again():
    run = Run(small_site(), 20, "extra-load=25@8", until=7)
    run.command("a", "acknowledge")
    assert waiting(run) == {}
    run.run_until(11)
    assert "shed" in waiting(run)


def test_an_unsafe_frequency_is_an_alarm_with_its_nadir_and_one_wrong_meter_is_not():
    run = Run(small_site(), 30, settings={"mode": "off"}, until=3.5)
    assert run["nadir_hz"] < run.site.protection.unsafe_hz
    told_hz = float(waiting(run)["unsafe-frequency"]["text"].split()[3])
    assert run["nadir_hz"] - 0.05 < told_hz < run.site.protection.unsafe_hz
    run = quiet("meter=a:46@1")
    run.run_until(8)
    assert "unsafe-frequency" not in waiting(run)
