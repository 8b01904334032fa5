"""What the devices show of batteries, motors and self-trips, and the bundled sites that have them."""

import struct

import pytest

from controller.devices.plant_map import plant_map
from grid_models.errors import InputError
from grid_models.plant.open_loop import excursion
from grid_models.site.site_file import changed, load_site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario
from hil.rig.plant_server import PlantBus
from hil.study.budget import timing_budget
from hil.virtual.simulation import simulate

SOC = "generator.battery.soc_percent"


def run(case, until_s, *faults, deficit_kw=None, **settings):
    scenario = Scenario(deficit_kw, faults=faults, settings=settings)
    bench = Bench(scenario.configure(load_site(case)), scenario)
    bench.advance(until_s)
    return bench


@pytest.mark.parametrize(
    ("case", "opened"),
    [
        ("campus", [("energy", "chillers")]),
        ("village", [("powerhouse", "ice-plant"), ("river", "irrigation")]),
        ("banshee", [("1a", "I1"), ("2a", "I4"), ("3a", "I6")]),
    ],
)
def test_a_bundled_event_needs_shedding_and_its_lowest_grade_is_enough(case, opened):
    site = load_site(case)
    unaided, aided = (excursion(site, loads, 0.12, duration_s=12) for loads in ([], opened))
    assert unaided.trips or unaided.nadir_hz < site.protection.unsafe_hz
    assert (aided.trips, aided.nadir_hz > site.protection.safety_hz) == ((), True)


@pytest.mark.parametrize("case", ["campus", "village", "banshee"])
def test_a_bundled_site_is_undisturbed_by_no_deficit(case):
    summary = simulate(load_site(case), Scenario(0, "none", duration_s=2.5)).summary
    assert summary["nadir_hz"] == pytest.approx(load_site(case).nominal_hz, abs=0.05)
    assert (summary["shed_kw"], summary["tripped_sources"]) == (0, [])


def test_a_file_called_campus_is_still_that_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "campus").write_text("format = 2")
    with pytest.raises(InputError, match="format 2"):
        load_site("campus")


def test_both_contacts_and_the_summary_follow_a_self_trip():
    bench = run("banshee", 1.5, **{"plant.generators.battery.soc_percent": 0.05})
    (trip,) = bench.summary()["tripped_sources"]
    assert trip == {"t_s": pytest.approx(0.5 * 3600 / 2050, abs=0.02), "source": "battery", "cause": "empty"}
    values = bench.read("2a")
    assert [values[f"generator.battery.{name}"] for name in ("closed", "open", "soc_percent")] == [False, True, 0]


def test_the_charge_is_served_after_every_other_register():
    bench = run("village", 0.5, **{"plant.generators.battery.soc_percent": 61})
    site, bus = bench.site, bench.site.buses[0]
    without = changed(site, {"bus.0.generator.0.kwh": None, "plant.generators": {}})
    old, new = plant_map(without, without.buses[0]), plant_map(site, bus)
    *others, charge = new.measurements
    assert (others, new.packed, charge.name) == (old.measurements, old.packed, SOC)
    device = PlantBus(site, bus, bench, lambda: 0.0)
    word, *pair = device.read("input", charge.address - 1, 3)
    assert (word, struct.unpack(">f", struct.pack(">2H", *pair))) == (0b11111, (61,))


def test_a_motor_waits_for_its_fault_and_shows_on_its_own_meter_alone():
    bench = run("banshee", 0.4, "motor=1a:P1@0.5", **{"plant.wander": 0, "plant.power_noise": 0})
    before = bench.read("1a")
    bench.advance(1)
    rise_kw = [bench.read("1a")[name] - before[name] for name in ("load.P1.kw", "load.C1.kw", "tie.kw")]
    assert rise_kw == pytest.approx([375, 0, 375], abs=0.5)


@pytest.mark.parametrize(
    ("faults", "settings"), [(["trip=tie:3a@2"], {"scenario.event": "load-step"}), ([], {"scenario.ties": ["3a"]})]
)
def test_one_tie_opens_and_a_normally_open_line_reads_open(faults, settings):
    bench = run("banshee", 2.1, *faults, deficit_kw=0, **settings)
    assert [bench.read(bus)["tie.closed"] for bus in ("1a", "2a", "3a")] == [True, True, False]
    assert list(bench.plant.state.tie_kw) == [0, 2]
    assert [bench.read("1b")[f"line.1b-2b.{contact}"] for contact in ("closed", "open")] == [False, True]


def test_a_weak_machine_takes_down_its_own_island_only():
    sound, weak = (run("banshee", 4, *faults).summary() for faults in ([], ["weak=chp:0"]))
    assert (sound["dead_buses"], weak["dead_buses"]) == ([], ["3a", "3b"])
    assert weak["nadir_by_bus_hz"]["1a"] == pytest.approx(sound["nadir_by_bus_hz"]["1a"], abs=0.001)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("motor=halls:laundry@1", "'laundry' has no motor"),
        ("motor=halls:lift@1", "no load 'lift'"),
        ("trip=tie:halls@1", "no bus 'halls' with a tie"),
        ("weak=steam:0.7", "no generator 'steam'"),
        ("weak=chp", "not a number"),
    ],
)
def test_a_mistaken_fault_is_named(fault, cause):
    with pytest.raises(InputError, match=cause):
        run("campus", 0, fault)


def test_the_timing_budget_finds_no_fall_where_a_battery_sets_frequency():
    budget = timing_budget(load_site("village"))
    assert (budget["t_fa_ms"], budget["met"]) == (None, True)
