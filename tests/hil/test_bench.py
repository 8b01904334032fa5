import csv
import math
import statistics

import pytest

from grid_models.site import signals
from grid_models.site.site_file import load_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario

HZ = signals.FREQUENCY
STATUS = signals.load_status("flexible-1")


def make(*faults, name="case1", **flags):
    scenario = Scenario(faults=faults, **flags)
    return Bench(scenario.configure(load_site(name)), scenario)


def watch(bench, bus, signal, start_s, end_s, step_s=0.005):
    values = {}
    for step in range(round(start_s / step_s), round(end_s / step_s)):
        bench.advance(step * step_s)
        values[step * step_s] = bench.read(bus)[signal]
    return values


def test_registers_hold_the_buss_signals():
    bench = make()
    bus = bench.site.bus("1")
    values = bench.read("1")
    assert list(values) == signals.measurements(bus) + signals.statuses(bench.site, bus)
    expected = {HZ: 50, signals.VOLTAGE: 231, signals.BUS_LOAD: 100, signals.TIE_POWER: 120, "generator.pv1.kw": 30}
    assert {name: values[name] for name in expected} == pytest.approx(expected, rel=0.02)


def test_readings_are_noisy_and_quantised():
    hz = list(watch(make(deficit_kw=0), "3", HZ, 0, 20, 0.02).values())
    assert statistics.stdev(hz) == pytest.approx(0.003, rel=0.1)
    assert all(value * 1000 == pytest.approx(round(value * 1000), abs=1e-6) for value in hz)
    kw = list(watch(make(deficit_kw=0), "3", signals.BUS_LOAD, 0, 20, 0.02).values())
    assert statistics.stdev(kw) == pytest.approx(0.75, rel=0.1)


def test_the_event_shows_late_in_status_and_power_together():
    seen_s = set()
    for seed in range(6):
        closed = watch(make(seed=seed), "1", signals.TIE_STATUS, 1.9, 2.2, 0.001)
        kw = watch(make(seed=seed), "1", signals.TIE_POWER, 1.9, 2.2, 0.001)
        assert closed == {t_s: value > 60 for t_s, value in kw.items()}
        seen_s.add(min(t_s for t_s, value in closed.items() if not value))
    assert len(seen_s) > 2
    assert 2.04 <= min(seen_s) <= max(seen_s) <= 2.061


def test_readings_depend_on_the_seed_but_not_on_who_polls():
    often, seldom, other = make(seed=3), make(seed=3), make(seed=4)
    watch(often, "2", HZ, 0, 2.5)
    for bench in (often, seldom, other):
        bench.advance(2.5)
    assert often.read("2") == seldom.read("2") != other.read("2")


def test_a_breaker_opens_late_and_is_reported_once():
    bench = make(settings={"bus.2.load.2.metered": True})
    assert bench.poll("3")[STATUS] is True
    bench.advance(2.1)
    assert bench.switch("3", "flexible-1", False)
    bench.advance(2.135)
    assert bench.shed_kw == 0
    bench.advance(2.14)
    assert (bench.shed_kw, STATUS in bench.poll("3")) == (2, False)
    bench.advance(2.205)
    values = bench.poll("3")
    assert {name: value for name, value in values.items() if name.endswith(".closed")} == {STATUS: False}
    assert (values["load.flexible-1.kw"], values["load.flexible-2.kw"]) == pytest.approx((0, 2), rel=0.04)
    assert STATUS not in bench.poll("3")
    assert bench.poll("3", fresh=True)[STATUS] is False


def test_summary_and_trace(tmp_path):
    bench = make(duration_s=3)
    bench.advance(2.1)
    bench.switch("3", "flexible-1", False)
    bench.switch("4", "normal-1", False)
    bench.advance(2.5)
    bench.switch("4", "normal-1", True)
    bench.advance(3)
    summary = bench.summary()
    assert [summary[key] for key in ("shed_kw", "final_shed_kw", "first_trip_ms", "reclosed")] == [4, 2, 100, 1]
    assert (summary["shed_by_grade_kw"], summary["shed_by_bus_kw"]["4"]) == ([0, 2, 2], 2)
    bench.advance(4)
    bench.write_trace(tmp_path / "trace.csv")
    with (tmp_path / "trace.csv").open() as file:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]
    assert [row["t_s"] for row in rows] == [step / 100 for step in range(301)]
    assert min(row["frequency_hz"] for row in rows) == pytest.approx(summary["nadir_hz"], abs=1e-4)
    assert [(rows[n]["shed_kw"], rows[n]["shed_bus_4_kw"]) for n in (213, 214, 300)] == [(0, 0), (4, 2), (2, 0)]


def test_hold_keeps_the_scenario_waiting_while_meters_run():
    bench = make("meter=3:47@0")
    bench.hold()
    hz = set(watch(bench, "3", HZ, 0, 5.02, 0.02).values())
    assert (bench.t_s, bench.trace["t_s"], len(hz) > 5, min(hz) > 49.9) == (0, [], True, True)
    bench.release()
    bench.advance(6.99)
    assert (bench.frequency_hz, bench.read("3")[HZ]) == (50, 47)
    bench.advance(7.2)
    assert bench.frequency_hz < 49.5
    assert bench.trace["t_s"][-1] == pytest.approx(2.2)


def test_stuck_breakers_and_devices_that_stop_answering():
    bench = make("stuck-breakers=3", "modbus-down=4@1")
    bench.poll("4")
    bench.advance(1)
    assert bench.switch("3", "flexible-1", False)
    assert not bench.switch("4", "flexible-1", False)
    bench.advance(1.5)
    assert (bench.shed_kw, bench.read("3")[STATUS], bench.read("4")) == (0, True, None)
    values = bench.poll("4")
    assert (set(values.values()), STATUS in values) == ({None}, True)


def test_meter_faults_touch_only_that_buss_frequency():
    bench = make("meter=2:0@1", "meter=3:nan@1", "meter=4:frozen@1")
    frozen = set(watch(bench, "4", HZ, 1, 2.5).values())
    assert list(frozen) == [pytest.approx(50, abs=0.02)]
    assert (bench.poll("2")[HZ], bench.poll("3")[HZ]) == (0, None)
    assert math.isnan(bench.read("3")[HZ])
    assert bench.read("5")[HZ] < 49


def test_a_phase_jump_is_a_brief_spike_on_meters_alone():
    bench = make("phase-jump=-30@1")
    low = [hz for hz in watch(bench, "5", HZ, 0.9, 1.3, 0.02).values() if hz < 49.9]
    assert low == pytest.approx([50 - 30 / 360 / 0.06] * 3, abs=0.02)
    assert bench.summary()["nadir_hz"] == 50


def test_the_grids_frequency_moves_and_the_tie_stays_closed():
    bench = make("grid=48@1")
    bench.advance(2.5)
    assert bench.frequency_hz == pytest.approx(48.5, abs=0.01)
    bench.advance(5)
    assert (bench.frequency_hz, bench.read("1")[signals.TIE_STATUS]) == (pytest.approx(48), True)


def test_extra_load_shows_at_its_bus():
    bench = make("extra-load=60@1")
    bench.advance(1.5)
    values = bench.read("1")
    assert (values[signals.BUS_LOAD], values[signals.TIE_POWER]) == pytest.approx((160, 180), rel=0.02)


def test_islands_have_their_own_frequencies():
    bench = make("open-line=3-4@1", settings={"line.2.breaker": True})
    bench.advance(1.08)
    assert (bench.read("3")["line.3-4.closed"], bench.read("3")[HZ]) == (False, pytest.approx(50, abs=0.02))
    assert bench.read("4")[HZ] < 49.5
    bench.advance(1.9)
    summary = bench.summary()
    assert (summary["dead_buses"], summary["nadir_by_bus_hz"]["3"], summary["final_hz"]) == (["4"], 50, 50)
    assert summary["nadir_hz"] == 45


def test_an_island_without_a_machine_goes_dead_and_has_no_nadir():
    bench = make("open-line=5-6@1", name="case2", deficit_kw=0)
    bench.advance(1.5)
    summary = bench.summary()
    assert (summary["dead_buses"], summary["blackout"], summary["nadir_hz"]) == (["6"], False, 50)
    assert (bench.read("6")[signals.VOLTAGE], bench.read("6")[signals.BUS_LOAD]) == (0, 0)
