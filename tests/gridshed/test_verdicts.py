"""``check``, ``assess`` and a run's own account, on sites whose fate no controller can change."""

import json
import shlex

import pytest
import tomli_w

from grid_models.site.guesses import guesses
from grid_models.site.site_file import build_site, changed, load_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario
from hil.runs.recorded import read_recorded
from hil.study.examination import Examination, assessed_digest
from hil.study.follow import follow
from hil.study.limit import physical_limit_kw
from hil.study.losses import credible_losses
from hil.study.outcomes import Judge
from hil.study.wiring import fast_trips

MACHINE = {"name": "set", "kind": "rotating", "kva": 200, "inertia_s": 2, "control": "governor", "ramp_kw_s": 200}
FIXED = MACHINE | {"control": "fixed", "ramp_kw_s": 0}
BATTERY = {"name": "battery", "kind": "storage", "grid_forming": True, "kva": 100, "droop_percent": 0}
LOADS = [{"name": "ward", "grade": 1, "kw": 60}, {"name": "<b>oven</b>", "grade": 2, "kw": 40}]
VITAL = [{"name": "ward", "grade": 1, "kw": 100}]


def document(deficit_kw, sources=(MACHINE,), loads=LOADS, **tables):
    """One bus of 100 kW behind a tie. A machine's frequency starts to fall at a sixteenth of the deficit."""
    bus = {"name": "a", "tie": True, "load": loads, "generator": list(sources)}
    return {"format": 1, "name": "s", "scenario": {"deficit_kw": deficit_kw}, "bus": [bus]} | tables


@pytest.fixture
def written(tmp_path):
    def write(*arguments, **keywords):
        (tmp_path / "s.toml").write_text(tomli_w.dumps(document(*arguments, **keywords)))
        return tmp_path / "s.toml"

    return write


def test_check_fails_a_site_that_meets_the_paper_s_budget_on_breakers_too_slow_to_save_it(gridshed, written):
    site = written(39, [FIXED], timing={"breaker_ms": 1500})
    run = gridshed("check", site, "--json")
    result = json.loads(run.out)
    assert (run.code, result["budget"]["met"], result["verdict"]["safe"]) == (1, True, False)
    again = json.loads(gridshed(*shlex.split(result["verdict"]["worst_run"])[1:], "--json").out)
    assert again["nadir_hz"] == result["verdict"]["nadir_hz"] < 47.5
    assert gridshed("check", site, "--validate-only").code == 0
    armed, slower = (changed(load_site(site), change) for change in ({"mode": "armed"}, {"timing.breaker_ms": 1600}))
    assert assessed_digest(armed) == result["verdict"]["digest"] != assessed_digest(slower)


def test_check_passes_what_the_machine_carries_and_fails_a_grave_contradiction(gridshed, written):
    site = written(10, protection={"delay_ms": 9000})
    run = gridshed("check", site)
    assert (run.code, "NOT MET" in run.out, "SAFE in this event" in run.out) == (0, True, True)
    run = gridshed("check", site, "--set", "protection.backup_stages.2.hz=47")
    assert (run.code, "CONTRADICTION: protection.backup_stages at 47 Hz" in run.out) == (1, True)


@pytest.mark.parametrize(
    ("overload_s", "said"), [(25, "battery tripped itself (overload)"), (600, "battery was left beyond a limit")]
)
def test_an_overload_that_outlasts_the_run_is_not_safe(gridshed, written, monkeypatch, overload_s, said):
    monkeypatch.setattr("hil.study.follow.OVERTIME_S", 10)
    run = gridshed("check", written(10, [BATTERY | {"kva": 95, "overload": [{"share": 1.2, "s": overload_s}]}], VITAL))
    assert (run.code, said in run.out) == (1, True)
    again = gridshed(*shlex.split(run.out.partition("Worst run")[2].splitlines()[0])[1:], "--json")
    assert json.loads(again.out)["blackout"] == (overload_s == 25) != ("of the way to tripping itself" in run.out)


@pytest.mark.parametrize(
    ("source", "protection", "outcome"),
    [(MACHINE, {}, "not-recovered"), (MACHINE, {"continuous_hz": 48.8}, "survived"), (BATTERY, {}, "survived")],
)
def test_a_run_has_recovered_within_the_site_s_continuous_band(source, protection, outcome):
    site = build_site(document(10, [source], protection=protection))
    settled = {"nadir_hz": 49, "final_hz": 49, "peak_hz": 50, "vital_shed_kw": 0, "blackout": False}
    assert Judge(site).outcome(settled) == outcome


def test_a_weak_machine_raises_the_physical_limit():
    site = load_site("campus")
    assert physical_limit_kw(site, Scenario(faults=("weak=diesel:0.5",))) > physical_limit_kw(site, Scenario())


def test_the_physical_limit_of_several_islands_is_no_more_than_a_run_that_holds_them_all():
    site, scenario = load_site("banshee"), Scenario(6000, duration_s=4)
    run = follow(site, scenario)
    assert run["nadir_hz"] > site.protection.safety_hz
    assert 0 < physical_limit_kw(site, scenario) <= run["shed_kw"]


def test_the_physical_limit_meets_each_upset_of_the_plant_and_ignores_faults_of_the_scheme():
    def limit_kw(*faults, deficit_kw=120):
        return physical_limit_kw(load_site("case1"), Scenario(deficit_kw, faults=faults))

    plain_kw, at_once_kw = limit_kw(), limit_kw("extra-load=40@2")
    assert at_once_kw == pytest.approx(limit_kw(deficit_kw=160), abs=2)
    assert plain_kw < limit_kw("extra-load=40@3") <= at_once_kw
    assert limit_kw("extra-load=40@1") == pytest.approx(at_once_kw, abs=2)
    assert limit_kw("kill=3@1", "stuck-breakers=2") == limit_kw("upstream@4") == plain_kw


@pytest.mark.parametrize(("contacts", "safe"), [([], False), (["tie.open", "generator.set.open"], True)])
def test_a_verdict_counts_on_the_fast_trip_only_where_both_contacts_are_mapped(contacts, safe):
    timing = {"meter_refresh_ms": 1000, "meter_delay_ms": 500, "status_delay_ms": 5}
    site = build_site(document(39, [MACHINE | {"ramp_kw_s": 5}], timing=timing))
    points = [
        {"signal": signal, "table": "discrete", "address": n} for n, signal in enumerate(["tie.closed", *contacts])
    ]
    device = {"address": "127.0.0.1:502", "address_base": 0, "point": points}
    mapped, moved = (changed(site, {"bus.0.device": [device | more]}) for more in ({}, {"unit": 7}))
    verdict = Examination(mapped).own_event()
    assert (verdict.safe, assessed_digest(mapped) == assessed_digest(site)) == (safe, safe)
    assert verdict.worst["nadir_hz"] == follow(mapped, verdict.scenario)["nadir_hz"]
    assert assessed_digest(moved) == assessed_digest(mapped)
    assert fast_trips(mapped) == ["the tie at a", "generator set"] * safe


@pytest.mark.parametrize(
    ("device", "safe"),
    [
        ({}, True),
        ({"poll_ms": 1000}, False),
        ({"poll_ms": 1000, "profile": "sdm630"}, False),
        (
            {"poll_ms": 1000, "address_base": 0, "point": [{"signal": "frequency_hz", "table": "input", "address": 0}]},
            False,
        ),
        (
            {"poll_ms": 1000, "address_base": 0, "point": [{"signal": "load_kw", "table": "input", "address": 0}]},
            True,
        ),
    ],
)
def test_a_verdict_rests_on_each_devices_own_poll(device, safe):
    site = build_site(document(39, [MACHINE | {"ramp_kw_s": 5}]))
    site = changed(site, {"bus.0.device": [{"address": "127.0.0.1:502"} | device]})
    verdict = Examination(site).own_event()
    assert verdict.safe == safe
    assert verdict.worst["nadir_hz"] == follow(site, verdict.scenario)["nadir_hz"]


def test_check_names_a_device_that_is_polled_more_seldom_than_the_controller_expects(gridshed):
    run = gridshed("check", "campus", "--validate-only", "--set", "bus.1.device.0.poll_ms=500")
    assert (run.out.count("is polled every"), "at energy is polled every 500 ms" in run.out) == (1, True)


def test_an_event_that_cannot_be_made_is_not_called_safe(gridshed, written):
    run = gridshed("check", written(500))
    assert (run.code, "NO VERDICT" in run.out, "500 kW is impossible" in run.out) == (1, True, True)


def test_a_trial_ends_early_with_the_same_figures_but_waits_for_a_late_fault():
    site = build_site(document(10))
    whole, trial = (follow(site, Scenario(duration_s=8), until_calm) for until_calm in (False, True))
    assert (trial["nadir_hz"], trial["peak_hz"]) == pytest.approx((whole["nadir_hz"], whole["peak_hz"]), abs=0.01)
    assert follow(site, Scenario(faults=("trip=set@7",)), until_calm=True)["blackout"]


def test_a_run_says_how_near_its_rating_an_inverter_is_left():
    site = build_site(document(10, [BATTERY | {"kva": 101}], VITAL))
    assert follow(site, Scenario(), until_calm=True)["rating_used"] == pytest.approx(0.99, abs=0.005)


def test_a_trial_waits_for_the_end_of_a_motor_s_start():
    pump = {"name": "pump", "grade": 2, "kw": 5, "motor": {"kw": 5, "start_factor": 4, "start_s": 6}}
    site = build_site(document(0, loads=[*VITAL, pump]))
    scenario = Scenario(duration_s=12, faults=("motor=a:pump@2",))
    whole, trial = (follow(site, scenario, until_calm)["peak_hz"] for until_calm in (False, True))
    assert trial == whole > 50.05


@pytest.mark.parametrize(("share", "seen_s"), [(0, 2.3), (0.75, 2.15)])
def test_the_meters_phase_decides_when_the_event_first_shows(share, seen_s):
    site = build_site(document(39, timing={"meter_refresh_ms": 200, "meter_delay_ms": 100}))
    for seed in (0, 1):
        bench, ties_kw = Bench(site, Scenario(seed=seed, faults=(f"meter-phase={share}",))), []
        for t_s in (seen_s - 0.01, seen_s + 0.01):
            bench.advance(t_s)
            ties_kw.append(bench.read("a")["tie.kw"])
        assert ties_kw == pytest.approx([39, 0], abs=1)


@pytest.mark.parametrize(
    ("source", "result", "verdict"),
    [
        (
            MACHINE | {"inertia_s": 0.5, "ramp_kw_s": 1},
            "BLACKOUT: over-frequency",
            "Blackout: over-frequency, up to 55.00 Hz",
        ),
        (MACHINE | {"ramp_kw_s": 50}, "UNSAFE: over-frequency", "above the over-frequency limit of 51.5 Hz"),
    ],
)
def test_over_frequency_is_called_that(gridshed, written, tmp_path, source, result, verdict):
    site = written(0, [source])
    flags = ("--fault", "hand=a:ward:open@2.1", "--duration", 3, "--out", tmp_path / "run")
    assert result in gridshed("simulate", site, *flags).out
    assert gridshed("report", tmp_path / "run").code == 0
    assert verdict in (tmp_path / "run/report.html").read_text()


def test_a_trip_before_the_event_is_not_its_first_even_in_a_released_summary(gridshed, written, tmp_path):
    flags = ("--strategy", "staged", "--fault", "upstream@3", "--set", "protection.grid_stages=[{hz=49.5,share=0.1}]")
    gridshed("simulate", written(0), *flags, "--fault", "grid=49@0.2-1.5", "--duration", 3.2, "--out", tmp_path / "run")
    path = tmp_path / "run/summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"first_trip_ms": -2000.0}))
    recorded = read_recorded(tmp_path / "run")
    assert (recorded.event_s, recorded.figures["first_trip_ms"], recorded.figures["early_trips"]) == (3, None, 1)


def test_the_credible_losses_of_the_bundled_sites():
    def found(case):
        return credible_losses(load_site(case), {"heavy": load_site(case).plant.demand, "light": 0.4})

    campus = found("campus")
    assert [loss.name.split(",")[0] for loss in campus[::2]] == [
        "Loss of the grid tie", "Trip of diesel", "Trip of chp", "Start of chillers", "Start of pumps",
    ]  # fmt: skip
    assert [(loss.load_kw, loss.lost_kw) for loss in campus[:2]] == [(2400, 1200), (960, 480)]
    assert campus[2].lost_kw == pytest.approx(1200, rel=0.01)
    village = found("village")
    assert {loss.name for loss in village if loss.hopeless} == {"Trip of battery"}
    assert [loss.lost_kw for loss in village if loss.name == "Trip of pv-field"] == [80, 80]
    # Feeder 1 has 4,005 kW of load on a 4,000 kW set.
    limited = credible_losses(load_site("banshee"), {"heavy": 1})[-1]
    assert (limited.load_kw < load_site("banshee").load_kw, "no more load" in limited.note) == (True, True)


def test_a_guess_goes_once_the_value_is_given():
    site = build_site(document(10, [{"name": "set", "kva": 200, "engine": "diesel"}]))
    given = {"timing.breaker_ms": 55, "bus.0.generator.0.inertia_s": 1.1, "bus.0.generator.0.response": {"kp": 10}}
    before, after = ({guess.key for guess in guesses(each)} for each in (site, changed(site, given)))
    assert before - after == {"timing.breaker_ms", "set: inertia_s", "set: engine", "set: step_percent"}


def test_the_settings_report(gridshed, written, tmp_path, browser):
    page = tmp_path / "settings.html"
    run = gridshed("assess", written(39, [FIXED | {"kw": 61, "max_kw": 100}]), "--out", page, "--jobs", 1, "--json")
    result = json.loads(run.out)
    heavy, light, *trips = result["cases"]
    assert (run.code, heavy["lost_kw"], light["lost_kw"], light["load_kw"]) == (0, 39, 19.5, 50)
    # The machine gives no more, so the one load that may go has to, and nothing holds without its bus.
    assert heavy["sound"]["loads"] == {"a": ["<b>oven</b>"]}
    assert heavy["sound"]["margin_hz"] == pytest.approx(heavy["sound"]["nadir_hz"] - 47.5)
    assert heavy["failed"]["outcome"] == "blackout"
    assert [case["beyond_shedding"] for case in trips] == [True, True]
    browser.get(page.as_uri())
    text = browser.find_element("tag name", "body").text
    for words in ("a: <b>oven</b>", "Safe only while nothing fails: 2 cases", "timing.breaker_ms", "Approved by"):
        assert words in text
    assert f"{heavy['sound']['nadir_hz']:.2f}" in text


def test_the_settings_report_fails_an_unsafe_site_and_replaces_only_its_own_page(gridshed, written, tmp_path):
    site, page = written(39, [FIXED], VITAL), tmp_path / "notes.html"
    page.write_text("mine")
    for flags, cause in ((("--out", page), "not from an earlier report"), (("--light", 2), "light <= heavy")):
        run = gridshed("assess", site, *flags)
        assert (run.code, cause in run.err, page.read_text()) == (2, True, "mine")
    for _ in range(2):
        run = gridshed("assess", site, "--out", tmp_path, "--jobs", 1)
        assert (run.code, "NOT SAFE in 2 of 2 cases" in run.out) == (1, True)
    assert "NOT SAFE" in (tmp_path / "settings-s.html").read_text()
