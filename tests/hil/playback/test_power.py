"""Time, frequency and one source's power from a CSV file."""

import pytest

from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from hil.playback import Hints, read_power_recording


def read(folder, header, first, second, **hints):
    (folder / "r.csv").write_text(f"time_s,frequency_hz,{header}\n0,50,{first}\n0.5,49.5,{second}\n")
    return read_power_recording(folder / "r.csv", load_site("case1"), Hints(**hints))


@pytest.mark.parametrize(
    ("header", "first", "second", "hints"),
    [
        ("power_kw", "60", "90", {}),
        ("Active Power (MW),Reactive power (kvar),Energy (kWh),Power factor", "0.06,1,1,1", "0.09,1,1,1", {}),
        ("P [W],Setpoint kW,V north,V south", "60000,1,1,1", "90000,1,1,1", {}),
        ("diesel_kw,pv_kw", "60,1", "90,1", {"power_column": "diesel_kw"}),
        ("P1,P2,P3", "10,20,30", "30,30,30", {"power_column": "P1,P2,5", "power_unit": "kW"}),
    ],
)
def test_power_is_found_by_heading_and_unit_or_as_named(tmp_path, header, first, second, hints):
    found = read(tmp_path, header, first, second, **hints)
    assert [*found.t_s, *found.hz, *found.kw] == pytest.approx([0, 0.5, 50, 49.5, 60, 90])


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("diesel_kw,pv_kw", "1,1", "could be the power.*--power-column"),
        ("S (kVA)", "1", "nothing is named as an active power"),
        ("Power", "1", "--power-unit"),
        ("power_kw", "", "no sample has both"),
    ],
)
def test_power_is_not_guessed(tmp_path, header, row, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, header, row, row)
