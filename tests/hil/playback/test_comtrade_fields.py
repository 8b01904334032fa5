"""Each field of a COMTRADE configuration, in each revision, and records as recorders really write them."""

import struct
from datetime import datetime

import comtrade
import numpy as np
import pytest

from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from hil.playback import Hints, play, read_power_recording, read_recording

SITE = load_site("case1")
CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}
FREQUENCY = "f,,,Hz,0.001,50,0,-32767,32767,1,1,P"
FALL = [[0], [-100], [-200], [-300]]


@pytest.fixture
def write(tmp_path):
    def run(rows=FALL, channels=(FREQUENCY,), rates=None, year=1999, form="BINARY", **more):
        count, start = len(channels), more.get("start", "03/04/2024,10:00:00.000000")
        channels = [",".join(each.split(",")[:9]) for each in channels] if year == 1991 else channels
        lines = ["Sub,relay" + f",{year}" * (year > 1991), f"{count + 17},{count}A,17D"]
        lines += [f"{n},{each}" for n, each in enumerate(channels, 1)] + [f"{n},trip,,,0" for n in range(1, 18)]
        lines += [more.get("line_hz", "50"), *(rates or ["1", f"10,{len(rows)}"]), start, more.get("trigger", start)]
        lines += [form, *more.get("ending", {1991: [], 1999: ["1"], 2013: ["1", "0,0", "0,0"]}[year])]
        numbers, stamps = more.get("numbers", range(1, len(rows) + 1)), more.get("stamps", [0] * len(rows))
        rows = [(n, stamp, *row) for n, stamp, row in zip(numbers, stamps, rows, strict=True)]
        if form == "ASCII":
            data = "".join(",".join(map(str, [*row, *[0] * 17])) + "\r\n" for row in rows).encode()
        else:
            data = b"".join(struct.pack(f"<II{count}{CODES[form]}2H", *row, 0, 0) for row in rows)
        (tmp_path / "r.cfg").write_text("\r\n".join([*lines, ""]))
        (tmp_path / "r.dat").write_bytes(data + more.get("trailer", b""))
        return tmp_path / "r.cfg"

    return run


def read(path, **hints):
    return read_recording(path, SITE, Hints(**hints))


def waves(t_s):
    """Three phases: 50 Hz for half a second, and then falling at 2 Hz/s."""
    angle = 2 * np.pi * (50 * t_s - np.maximum(t_s - 0.5, 0) ** 2)
    return np.rint(20000 * np.sin(angle[:, None] - np.arange(3) * 2 * np.pi / 3)).astype(int).tolist()


def phases(*names, unit="V", ratio="1,1,P"):
    return [f"{name},,,{unit},0.01626,0,0,-32767,32767,{ratio}" for name in names]


def assert_follows_the_fall(recording, to_s):
    t_s = recording.timeline.t_s
    assert t_s[-1] > to_s - 0.05
    assert recording.hz == pytest.approx(50 - 2 * np.maximum(t_s - 0.5, 0), abs=0.03)


T_S = np.arange(1500) / 1000
ABC = phases("VA", "VB", "VC")


@pytest.mark.parametrize(
    ("year", "form"),
    [(year, form) for year in (1991, 1999, 2013) for form in ("ASCII", *CODES) if year == 2013 or "32" not in form],
)
def test_every_revision_and_format_reads_as_in_the_comtrade_library(write, year, form):
    path = write(rates=["2", "10,2", "2,4"], year=year, form=form)
    ours, theirs = read(path), comtrade.load(str(path), use_double_precision=True)
    assert ours.timeline.t_s.tolist() == pytest.approx(list(theirs.time)) == [0, 0.1, 0.6, 1.1]
    assert ours.hz.tolist() == pytest.approx(list(theirs.analog[0])) == [50, 49.9, 49.8, 49.7]
    assert ours.timeline.start == theirs.start_timestamp == datetime(2024, *((3, 4) if year == 1991 else (4, 3)), 10)


@pytest.mark.parametrize(
    ("year", "form", "mark"),
    [
        (1991, "ASCII", 999999),
        (1991, "BINARY", -1),
        (1999, "BINARY", -32768),
        (2013, "ASCII", ""),
        (2013, "BINARY32", -(2**31)),
        (2013, "FLOAT32", -3.4028234e38),
        (2013, "FLOAT32", np.nan),
    ],
)
def test_marks_for_no_value(write, year, form, mark):
    assert np.isnan(read(write([[0], [mark], [5]], year=year, form=form)).hz).tolist() == [False, True, False]


def test_99999_is_a_value_where_the_range_allows(write):
    path = write([[99999]] * 2, ["f,,,Hz,0.0005,0,0,0,200000,1,1,P"], year=2013, form="ASCII")
    assert read(path).hz == pytest.approx(49.9995)


NANO = "03/04/2024,10:00:00.000000000"
STAMPED = {"rates": ["0", "0,4"], "stamps": [5, 105, 205, 405]}


@pytest.mark.parametrize(
    ("fields", "step_s"),
    [
        (STAMPED | {"ending": ["1000"]}, 0.1),
        (STAMPED | {"ending": ["1e6"], "start": NANO, "year": 2013}, 0.1),
        (STAMPED | {"rates": ["1", "0,4"]}, 1e-4),
        (STAMPED | {"rates": ["0"], "numbers": [3, 1, 4, 1]}, 1e-4),
        (STAMPED | {"stamps": [2**32 - 150, 2**32 - 50, 50, 250]}, 1e-4),
        ({"numbers": [0, 1, 2, 4], "stamps": [0xFFFFFFFF] * 4}, 0.1),
        ({"rates": ["2", "10,3", "5,1"]}, 0.1),
    ],
)
def test_the_times_of_samples(write, fields, step_s):
    assert read(write(**fields)).timeline.t_s / step_s == pytest.approx([0, 1, 2, 4])


def test_a_unit_of_time_that_is_in_doubt_is_asked_for(write):
    path = write(**STAMPED, start=NANO)
    with pytest.raises(InputError, match="--time-unit us or --time-unit ns"):
        read(path)
    assert read(path, time_unit="us").timeline.t_s[1] == pytest.approx(1e-4)


def test_stamps_that_contradict_the_rate_are_a_doubt(write):
    assert not read(write(stamps=[0, 100_000, 200_000, 300_000])).timeline.doubts
    assert "stamps disagree" in read(write(stamps=[0, 120_000, 240_000, 360_000])).timeline.doubts[0]


@pytest.mark.parametrize(
    "start",
    ["04/28/2024,10:00:00.0", "2024-04-03,10:00:00.0", "03/04/2024,10:00:00.-123", "03/04/2024,10:00:00:5", ","],
)
def test_a_malformed_start_gives_no_clock(write, start):
    recording = read(write(start=start))
    assert recording.clock(0) is None
    assert "is no date and time" in recording.timeline.notes[0]


def test_start_trigger_zone_and_clock_quality(write):
    assert read(write(start="04/28/98,10:00:00", year=1991)).clock(0) == "1998-04-28 10:00:00.000"
    assert read(write(start="04/28/2024,10:00:00.5"), date_order="mdy").clock(0) == "2024-04-28 10:00:00.500"
    result = play(SITE, read(write(year=2013, trigger="03/04/2024,10:00:00.25", ending=["1", "-5h30,x", "B,1"])))
    assert result["recorder_trigger_s"] == 0.25
    assert all(words in " ".join(result["assumptions"]) for words in ("UTC-05:30", "out by 10 s", "leap second"))


def test_the_line_frequency_must_be_the_site_s_unless_the_readings_are(write):
    assert "states a 60 Hz system" in " ".join(read(write(line_hz="60")).timeline.notes)
    with pytest.raises(InputError, match="a 60 Hz system"):
        read(write([[4000], [3000]], line_hz="60"))


def test_skew_and_range(write):
    recording = read(write(channels=["f,,,Hz,0.001,50,50000,-250,250,1,1,P"]))
    assert recording.hz[1:] == pytest.approx([49.95, 49.85, 49.75])
    assert "outside its stated range are taken as they are: 1." in recording.timeline.notes[0]


@pytest.mark.parametrize(
    ("ratio", "nominal"), [("400,110", None), ("400,110", 230.9), ("400,110", 63.5), ("33e3,110", None)]
)
def test_secondary_volts_are_no_dead_bus(write, ratio, nominal):
    channels = [FREQUENCY.replace("1,1,P", f"{ratio},S"), f"VA,A,,V,0.1,0,0,0,999,{ratio},s"]
    recording = read(write([[-1500, 635], [-2000, 635]], channels), nominal_voltage=nominal)
    assert recording.voltage_pu == pytest.approx(1, abs=0.01)
    assert recording.hz == pytest.approx([48.5, 48])


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
@pytest.mark.parametrize("rates", [["0", "0,400"], ["1", "1000,400"]])
def test_surplus_samples_are_read(write, form, rates):
    recording = read(write(waves(T_S), ABC, rates, form=form, stamps=range(0, 1_500_000, 1000)))
    assert_follows_the_fall(recording, 1.5)
    assert "1,500 samples where 400" in recording.timeline.notes[0]


@pytest.mark.parametrize(("trailer", "doubts"), [(b"\x1a" * 40, 0), (bytes(40), 0), (b"Written by a recorder " * 3, 1)])
def test_what_follows_the_samples_is_no_sample(write, trailer, doubts):
    recording = read(write(trailer=trailer))
    assert (recording.samples, len(recording.timeline.doubts)) == (4, doubts)


def test_a_slower_tail_is_measured_and_one_too_slow_is_owned_up_to(write):
    def record(rate, count, channels=ABC):
        t_s = np.r_[T_S[:400], 0.399 + np.arange(1, count + 1) / rate]
        rows = [[*row, -round(2000 * max(t - 0.5, 0))][: len(channels)] for row, t in zip(waves(t_s), t_s, strict=True)]
        return read(write(rows, channels, ["2", "1000,400", f"{rate},{400 + count}"]))

    assert_follows_the_fall(record(500, 500), 1.4)
    result = play(SITE, record(10, 15))
    assert (result["verdict"][:11], result["duration_s"]) == ("Cannot tell", 1.899)
    assert result["not_judged"][0].startswith("15 samples, between 0.499 s and 1.899 s, are not played")
    assert play(SITE, record(10, 15, [*ABC, FREQUENCY]))["first_trip_s"] > 0.5


def test_currents_named_f1_are_no_frequency(write):
    channels = phases("F1-IA", "F2", "F3-IC", unit="A") + phases("F5-VA", "F6-VB", "F7-VC")
    path = write([row * 2 for row in waves(T_S)], channels, ["1", "1000,1500"])
    assert_follows_the_fall(read(path), 1.5)
    with pytest.raises(InputError, match="is not in hertz"):
        read(path, frequency_column="2")


@pytest.mark.parametrize(
    "names", [[f"{bus} V{phase}" for bus in ("Line", "Bus") for phase in "ABC"], ["VA", "VB", "VC"] * 2]
)
def test_of_two_buses_the_user_chooses_three_phases(write, names):
    path = write([[0, 0, 0, *row] for row in waves(T_S)], phases(*names), ["1", "1000,1500"])
    with pytest.raises(InputError, match=r"numbers 1, 2, 3, 4, 5, 6.*--voltage-column"):
        read(path)
    assert_follows_the_fall(read(path, voltage_column="4,5,6"), 1.5)


def test_a_bus_that_is_dead_for_most_of_a_record_is_still_a_waveform_and_leaves_no_doubt(write):
    result = play(SITE, read(write(waves(T_S[:200]) + [[0, 0, 0]] * 2000, ABC, ["1", "1000,2200"])))
    assert (result["min_hz"], result["not_judged"]) == (pytest.approx(50, abs=0.4), [])


def test_power_from_comtrade_is_primary_and_in_kw(write):
    channels = [FREQUENCY, "P,,,W,1,0,0,0,999,2000,1,S", "Q,,,kvar,1,0,0,0,999,1,1,P"]
    found = read_power_recording(write([[0, 50, 1], [-100, -32768, 1], [-200, 75, 1]], channels), SITE)
    assert np.array([found.t_s, found.hz, found.kw]) == pytest.approx(np.array([[0, 0.2], [50, 49.8], [100, 150]]))
    assert "left out: 1." in found.notes[-1]
