"""The published method under the paper's own conditions. benchmarks/paper.py has all 40 cells."""

import pytest

from grid_models.site.site_file import load_site
from tests.virtual_bench import Run, edited, small_site

ONE_LOAD_A_BUS_KW = 12


@pytest.mark.parametrize("number", [1, 2])
def test_the_microgrids_are_those_of_the_reference_cases(number):
    def governed(site):
        site["bus"][1]["generator"][0]["control"] = "governor"

    paper, case = edited(f"paper{number}", governed), load_site(f"case{number}")
    assert (paper.buses, paper.lines, paper.radio, paper.scenario) == (
        case.buses,
        case.lines,
        case.radio,
        case.scenario,
    )
    assert paper.plant == case.plant.model_copy(update={"frequency_noise_hz": 0, "power_noise": 0})


def test_more_delay_sheds_more():
    shed_kw = [Run("paper2", 90, strategy="dlss", delay_ms=ms, until=4)["shed_kw"] for ms in (100, 400, 800)]
    assert 0 < shed_kw[0] < shed_kw[1] < shed_kw[2] <= 90 + ONE_LOAD_A_BUS_KW


@pytest.mark.parametrize(("deficit", "n", "printed"), [(80, 20, 58), (120, 4, 94), (200, 10, 192)])
def test_a_cell_is_near_the_printed_one_and_not_far_above_its_deficit(deficit, n, printed):
    run = Run("paper1", deficit, strategy="dlss", until=4, settings={"protection.dlss.step_divisor": n})
    assert run["shed_kw"] == pytest.approx(printed, abs=17)
    assert run["shed_kw"] <= deficit + ONE_LOAD_A_BUS_KW
    assert run["safety_shed"] == (deficit == 200)


def test_the_safety_threshold_sheds_the_deficit_at_nominal_frequency():
    run = Run("paper2", 150, strategy="dlss", delay_ms=800, until=3)
    assert run.rules() == {"safety"}
    assert 150 - 2 <= run["shed_kw"] <= 150 + ONE_LOAD_A_BUS_KW


@pytest.mark.parametrize("waits", [True, False])
def test_the_generator_starts_when_dlss_does(waits):
    run = Run("paper2", 90, strategy="dlss", delay_ms=200, until=0, settings={"protection.setpoints_wait": waits})
    written_t, write = [], run.bench.setpoint
    run.bench.setpoint = lambda *order: (written_t.append(run.network.t), write(*order))
    run.run_until(2.9)
    first_step_t = run.found("trip", "2")[0][0]
    assert written_t[0] == first_step_t if waits else written_t[0] < first_step_t - 0.5


def test_the_buses_finish_discovery_together_and_in_the_printed_time():
    run = Run("paper2", strategy="dlss", until=2.7)
    events = [node.agent._relay.event for node in run.network.nodes]
    triggered_t = min(event.triggered_t for event in events)
    assert [event.discovered_t - triggered_t for event in events] == pytest.approx([0.29] * 6, abs=0.03)


def test_a_large_step_on_late_readings_stays_within_the_deficit():
    run = Run("case1", 120, strategy="dlss", until=4, settings={"protection.dlss.step_divisor": 4})
    assert run["shed_kw"] <= 120
    assert run["nadir_hz"] > 48


@pytest.mark.parametrize("fault", ["restart=2@2.3", "restart=2@2.6", "kill=2@2.5", "radio-off@2.3"])
def test_losing_the_main_machines_part_of_the_sums_sheds_neither_too_much_nor_too_little(fault):
    run = Run("case1", 120, fault, strategy="dlss", until=4.5)
    assert run["shed_kw"] <= 120
    assert run.rules() == {"dlss"}
    assert run["nadir_hz"] > 48


def test_other_buses_cover_for_breakers_that_do_not_open():
    run = Run(small_site(), 12, "stuck-breakers=b", "ramp=0", strategy="dlss", until=5)
    assert run.rules() == {"dlss"}
    assert run["shed_by_bus_kw"] == pytest.approx({"a": 12, "b": 0}, abs=2)


def test_the_sums_mean_what_daemons_of_the_first_release_take_them_to_mean():
    """Load by grade, the slope's deficit, the weighted load at the level, the shed load, and λ."""
    run = Run("paper1", 80, "ramp=0", strategy="dlss", until=3.6)
    parts = [node.agent._exchange.consensus for node in run.network.nodes]
    *grade_kw, deficit_kw, weighted_kw, shed_kw, dual = map(sum, zip(*(part.local for part in parts), strict=True))
    hz = run.bench.trace["frequency_hz"]
    assert parts[0].codec.format == "!I7f"
    assert grade_kw == [318, 234, 138]
    assert deficit_kw == pytest.approx(2 * 807.8 / 50 * (hz[-11] - hz[-1]) / 0.1, abs=3)
    assert shed_kw == pytest.approx(run["shed_kw"], abs=4)
    assert weighted_kw == pytest.approx(318 + 2 * 234 + 5 * (138 - shed_kw), abs=5 * 8)
    assert 0 < dual < 1


def test_a_site_that_uses_neither_new_key_keeps_its_digest():
    protection = load_site("case1").document()["protection"]
    assert "setpoints_wait" not in protection
    assert "dual_limit" not in protection["dlss"]
