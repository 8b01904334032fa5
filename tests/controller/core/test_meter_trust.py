"""When a bus's own frequency meter is believed."""

from controller.core.measure.meter import Meter
from controller.core.plan import Plan
from tests.controller.core.little_sites import works

POLL_S = 0.02


class Panel:
    """A meter that has read about 50 Hz for a while."""

    def __init__(self, **timing):
        self.meter, self.t = Meter(Plan(works(timing=timing)), 1), 0.0
        self.show(*(50 + n % 2 / 1000 for n in range(10)))

    def show(self, *readings_hz, elsewhere_hz=None, **values):
        for hz in readings_hz:
            self.t += POLL_S
            volts = {"voltage_v": self.meter.nominal_v + round(self.t / POLL_S) % 2}
            self.meter.read(self.t, {"frequency_hz": hz} | volts | values, elsewhere_hz)
        return self.meter.verdict(self.t)


def test_a_frequency_that_no_machine_could_have_is_not_used():
    assert Panel().show(5.0) == "implausible"


def test_a_leap_is_not_believed_however_long_it_stays_or_however_it_wanders():
    assert Panel().show(*[47.0] * 5) == "jumped"
    assert Panel().show(*(47 + n % 2 / 100 for n in range(80))) == "jumped"


def test_a_leap_that_a_neighbour_shares_is_believed_once_it_moves():
    panel = Panel()
    assert panel.show(47.0, 47.0, elsewhere_hz=47) == "jumped"
    assert panel.show(46.99, 46.98, 46.97, elsewhere_hz=47) == "good"


def test_a_spike_is_forgotten():
    assert Panel().show(48.0, 50.0) == "good"


def test_a_fall_that_comes_out_of_a_spike_is_believed():
    assert Panel().show(52.0, *(49.8 - n / 10 for n in range(5))) == "good"


def test_a_leap_to_nominal_out_of_an_event_is_not_believed_against_a_neighbour():
    panel = Panel()
    assert panel.show(*(50 - n / 10 for n in range(1, 20))) == "good"
    assert panel.show(*(50 + n % 2 / 100 for n in range(6)), elsewhere_hz=48) == "jumped"


def test_a_reading_that_never_changes_is_frozen_unless_the_meter_is_coarse_and_alive():
    assert Panel().show(*[50.0] * 100) == "frozen"
    assert Panel(frequency_step_hz=0.01).show(*[50.0] * 100) == "good"
    assert Panel(frequency_step_hz=0.01).show(*[50.0] * 100, voltage_v=400) == "frozen"


def test_after_an_outage_a_low_reading_must_move_to_count():
    panel = Panel()
    panel.t += 5
    assert panel.meter.verdict(panel.t) == "stale"
    assert panel.show(48.0) == "unproven"
    assert panel.show(47.98) == "good"


def test_no_voltage_is_a_dead_bus_unless_the_bus_draws_power():
    assert Panel().show(*(50 + n % 2 / 1000 for n in range(30)), voltage_v=0.0, load_kw=0.0) == "undervoltage"
    assert Panel().show(*(50 + n % 2 / 1000 for n in range(30)), voltage_v=0.0, load_kw=90.0) == "good"


def test_a_voltage_that_is_no_value_or_long_past_does_not_say_that_the_bus_is_dead():
    assert Panel().show(50.002, voltage_v=-1e30) == "good"
    panel = Panel()
    panel.show(50.0, voltage_v=0.0)
    assert not panel.meter.dead(panel.t + 10)
