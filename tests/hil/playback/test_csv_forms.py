"""One recording, in the forms that loggers and spreadsheets give it."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from hil.playback import Hints, csv_file, read_recording

SITE = load_site("case1")
START = datetime(2025, 4, 28, 23, 59, 56)
T_S = [0, 2, 4, 6, 8, 10]
HZ = [50.016, 50.012, 49.902, 48.556, 47.476, 47.408]
VOLTS = [11000.0, 11000.0, 11000.0, 11000.0, 9900.0, 110.0]
PU = [1, 1, 1, 1, 0.9, 0.01]


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", name="log.csv", **hints):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_recording(tmp_path / name, SITE, Hints(**hints))

    return run


def table(header="time,frequency,voltage", row="{t:%Y-%m-%d %H:%M:%S},{hz},{v}", start=START):
    def fields(s, hz, v):
        t = start + timedelta(seconds=s)
        unix = t.replace(tzinfo=UTC).timestamp()
        comma = {"hz_": f"{hz}".replace(".", ","), "v_": f"{v:,.1f}".translate(str.maketrans(",.", ".,"))}
        derived = {"ms": s * 1000, "unix": unix, "unix_ms": unix * 1000, "days": unix / 86400 + 25569}
        return {"t": t, "s": s, "hz": hz, "v": v, "kv": v / 1000, "mhz": round(hz * 1000)} | comma | derived

    return "\n".join([header, *(row.format(**fields(*each)) for each in zip(T_S, HZ, VOLTS, strict=True))]) + "\n"


def assert_same(recording):
    assert recording.samples == 6
    assert recording.timeline.t_s == pytest.approx(T_S, abs=1e-3)
    assert recording.hz == pytest.approx(HZ)
    assert recording.voltage_pu == pytest.approx(PU)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S+02:00",
        "%Y-%m-%d %H:%M:%S CEST",
        "%Y/%m/%d %H:%M:%S:000",
        "%d-%b-%Y %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M:%S,000",
        "%d.%m.%Y %H.%M.%S",
        "%A, %B %d, %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "martes, %d de abril de %Y %H:%M:%S",
        "%d avr. %Y %H:%M:%S",
        "%H:%M:%S %d/%m/%Y",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%SZ",
        "%Y-%m-%d_%H-%M-%S",
        "%Y年%m月%d日 %H時%M分%S秒",
    ],
)
def test_date_spellings(read, spelling):
    recording = read(table(row='"{t:' + spelling + '}",{hz},{v}'))
    assert_same(recording)
    assert recording.clock(6) == "2025-04-29 00:00:02.000"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("t_s,frequency_hz,voltage_v", "{s},{hz},{v}"),
        ("Time [ms],f [mHz],U [kV]", "{ms},{mhz},{kv}"),
        ("time,F1,Frequency in Hz,S (kVA),Voltage", "{s},45,{hz},3,{v}"),
        ("timestamp,Hz,Vrms", "{unix},{hz},{v}"),
        ("timestamp,Hz,V", "{unix_ms:.0f},{hz},{v}"),
        ("time,freq,volts", "{days:.9f},{hz},{v}"),
        ("time,freq,volts", "{t:%H:%M:%S},{hz},{v}"),
        ("time,freq,volts", "{t:%M:%S}.0,{hz},{v}"),
        ("Datum;Uhrzeit;Netzfrequenz;Spannung", "{t:%d.%m.%Y};{t:%H:%M:%S};{hz_};{v_}"),
        ("Time;Fréquence;Tension;Date", "{t:%H:%M:%S};{hz};{v};{t:%Y%m%d}"),
        ("time\tfrequency\tvoltage", "{s}\t{hz_}\t{v_}"),
        ("time|frequency|voltage", "{s}|{hz} Hz|{v} V"),
        ("time   frequency   voltage", "  {s}   {hz}   {v}"),
        ("time,frequency,voltage", '{s},"{hz_}","{v_}"'),
        (",frequency,voltage", "{t},{hz},{v}"),
        ("# time,frequency,voltage\n# started by hand", "{s},{hz},{v}"),
        ("Frequency log, time zone CET\nNominal frequency,50\n\ntime,frequency,voltage", "{s},{hz},{v}"),
        ("TIMESTAMP,Grid,Bus\nTS,Hz,kV\n,Smp,Avg", "{t},{hz},{kv}"),
        ("ANALYZERL1PHASEVOLTAGE,ANALYZERL2PHASEVOLTAGE,ANALYZERL1FREQUENCY,TIME", "{v},{v},{hz},{t}"),
        ("time,ROCOF (Hz/s),Frequency,Battery voltage,Va,Vb,Vc,Vn,Voltage THD", "{s},0,{hz},12,11000,{v},0,3,2"),
    ],
)
def test_layouts(read, header, row):
    assert_same(read(table(header, row)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850"])
def test_encodings(read, encoding):
    assert_same(read(("Meßstelle Süd\n" + table()).replace("\n", "\r\n"), encoding))


def test_a_table_named_dat_is_not_taken_for_comtrade(read):
    assert_same(read(table(), name="log.dat"))


def test_newest_row_first(read):
    header, *rows = table().splitlines()
    recording = read("\n".join([header, *reversed(rows)]))
    assert_same(recording)
    assert recording.clock(0) == "2025-04-28 23:59:56.000"


@pytest.mark.parametrize("ending", ["Mean,49.1,9000\nEnd of 6 rows", "2025-04-29 00:00:0", "2025-04-29 00:00:08,49"])
def test_a_footer_or_a_line_cut_off_is_no_sample(read, ending):
    assert_same(read(table() + ending))


@pytest.mark.parametrize("word", ["", "NaN", "#N/A", "#DIV/0!", "Bad Input", "inf", "---"])
def test_no_value(read, word):
    recording = read(table().replace("49.902", word))
    assert np.isnan(recording.hz).tolist() == [False, False, True, False, False, False]


def test_day_and_month_are_asked_for_only_where_they_matter(read):
    row = "{t:%d/%m/%Y %H:%M:%S},{hz},{v}"
    one_day = read(table(row=row, start=datetime(2025, 2, 1, 10)))
    assert_same(one_day)
    assert one_day.clock(2) == "10:00:02.000"
    overnight = read(table(row=row, start=datetime(2025, 2, 1, 23, 59, 56)))
    assert_same(overnight)
    assert "read as dmy" in overnight.timeline.notes[0]
    apart = "time,frequency\n01/02/2025 10:00,50\n03/02/2025 11:00,50\n"
    with pytest.raises(InputError, match=r"line 2.*--date-order dmy or --date-order mdy"):
        read(apart)
    assert read(apart, date_order="dmy").timeline.t_s[1] == 49 * 3600
    assert read(apart, date_order="mdy").clock(0) == "2025-01-02 10:00:00.000"


@pytest.mark.parametrize("zones", [("", ""), ("+02:00", "+01:00")])
def test_end_of_summer_time(read, zones):
    stamps = [f"02:59:58{zones[0]}", f"02:59:59{zones[0]}", f"02:00:00{zones[1]}", f"02:00:01{zones[1]}"]
    recording = read("time,f\n" + "".join(f"2025-10-26 {stamp},50\n" for stamp in stamps))
    assert recording.timeline.t_s.tolist() == [0, 1, 2, 3]


def test_rows_that_share_a_stamp_are_spread_over_it(read):
    recording = read("time,f\n" + "".join(f"10:00:{n // 10:02},50\n" for n in range(7, 33)))
    assert recording.timeline.t_s == pytest.approx(np.arange(26) / 10)
    assert recording.clock(0) == "10:00:00.700"


def test_milliseconds_in_a_column_of_their_own(read):
    recording = read("time,ms,f\n10:00:00,900,50\n10:00:01,20,50\n10:00:01,500,50\n")
    assert recording.timeline.t_s == pytest.approx([0, 0.12, 0.6])
    assert recording.clock(0) == "10:00:00.900"


def test_columns_by_name_or_number(read):
    text = table("when,A,B,C", "{s},50,{hz},{v}")
    assert_same(read(text, time_column="when", frequency_column="b", voltage_column="4"))
    assert np.isnan(read(table(), voltage_column="none").voltage_pu).all()
    assert read(table(), nominal_voltage=22000).voltage_pu[0] == 0.5


@pytest.mark.parametrize(
    ("volts", "pu"), [([220, 220], 220 / 230.94), ([380, 380], 0.95), ([63.5, 63.5], 1), ([65535] + [110] * 99, 1)]
)
def test_one_per_unit(read, volts, pu):
    recording = read("t,f,v\n" + "".join(f"{n},50,{v}\n" for n, v in enumerate(volts)))
    assert recording.voltage_pu[-1] == pytest.approx(pu, rel=1e-4)


def test_a_bus_that_is_dead_throughout_is_not_its_own_measure(read):
    assert read("t,f,v\n0,47.2,30\n1,47.1,31\n").voltage_pu.max() < 0.2


@pytest.mark.parametrize(
    ("text", "hints", "cause"),
    [
        ("", {}, "no header row"),
        ("0,50\n1,50\n", {}, "no header row"),
        ("time,frequency\n", {}, "no samples"),
        ("time,a,b\n0,50,1\n", {}, "choose among 'time', 'a', 'b' with --frequency-column"),
        ("time,Freq min,Freq max\n0,50,50\n", {}, "'Freq min', 'Freq max' could be the frequency"),
        ("time,f,V north,V south\n0,50,1,1\n", {}, "'V north', 'V south' could be the voltage"),
        ("time,voltage\n0,230\n", {}, "there is no frequency"),
        ("frequency,voltage\n50,230\n", {}, "no column holds times"),
        ("time,f\n0,50\n", {"frequency_column": "g"}, "no such column; the columns are 'time', 'f'"),
        ("time,f\n0,50\n1,5O.1\n", {}, "line 3, column 'f': '5O.1' is not a number"),
        ("time,f\n0,5001\n1,5002\n", {}, "holds no frequency in hertz: its values are around 5001.5"),
        ("time,f\n0,NaN\n1,NaN\n", {}, "it has no values"),
        ("time,f\n0,60\n1,59.9\n", {}, "a 60 Hz system"),
        ("time,f\n0,50\n1,50\n2,50\n1.5,50\n3,50\n", {}, "line 5, column 'time': time goes back by 0.5 s"),
        ("time,f\n10:00,50\n10:00,50\n", {}, "every row has the same time"),
        ("time,f\n2025-01-01 10:00,50\n2025-01-32 10:00,50\n", {}, "line 3.* is not a date"),
        ("time,f\n10:00:00,50\n10:61:00,50\n", {}, "line 3.* is not a time of day"),
        ("time,f\n10:00:00,50\n10:00:012,50\n", {}, "line 3.* is not a"),
        ("time,f\n10:00:00,50\n10:00:00:5,50\n", {}, "line 3.* is not a time of day"),
        ("time,f\n10:00:00,50\n10:01.5,50\n", {}, "line 3.* spelt like those before"),
        ("time,f\n23:59:00,50\n24:30:00,50\n", {}, "line 3.* is not a time of day"),
        ("time,f\n2025-01-01 10:00:00,50\n2025-01-01 10:00:1O,50\n", {}, "line 3.* is not a time of day"),
        ("time,f\n2025-01-01 10:00:00+02:00,50\n2025-01-01 10:00:01,50\n", {}, "line 3.* spelt like those before"),
        ("time,f\n2025-01-01 10:00.00,50\n2025-01-01 10:01.00,50\n", {}, "line 2.* are missing"),
        ("time,f\n2025-01-01,50\n" + "".join(f"2025-01-01 10:0{n},50\n" for n in range(4)), {}, "no time of day"),
        ("time,f\n115958,50\n115959,50\n120000,50\n120001,50\n", {}, "times of day without colons"),
        ("time,ms,f\n10:00:00,900,50\n10:00:01,,50\n", {}, "line 3, column 'ms'"),
        ("time,F1 (A),F2 (A)\n0,50,50\n", {}, "nothing is named as a frequency"),
        ("time,f,Bus 1 Voltage,Bus 2 Voltage\n0,50,1,1\n", {}, r"could be the voltage \(numbers 3, 4\)"),
        ("time,f,Va,Line Va\n0,50,1,1\n", {}, "could be the voltage"),
        ("time,meter,f\n0,a,50\n", {"series": ("meter=b",)}, "that column holds 'a'"),
        ("time,f\n0,50\n1e300,50\n", {}, "ten years"),
        ("time,f\n0,50\n", {"time_unit": "weeks"}, "--time-unit weeks"),
    ],
)
def test_refusals_name_their_cause(read, text, hints, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **hints)


def test_midnight_may_be_a_date_alone(read):
    assert_same(read(table().replace(" 00:00:00", "")))


def test_hours_minutes_and_seconds_need_no_leading_zero(read):
    assert read("time,f\n9:59:9,50\n10:0:5,50\n").timeline.t_s.tolist() == [0, 56]


def column(values, heading="Frequency"):
    return f"time,{heading}\n" + "".join(f"{n},{value:.4f}\n" for n, value in enumerate(values))


SWING = np.sin(np.arange(600) / 40)
NOISE = np.random.default_rng(0).normal(size=600)


@pytest.mark.parametrize("mhz", [20 + 35 * SWING, 30 + 25 * SWING, 45 + 12 * SWING, 20 * NOISE, 48 + 3 * NOISE])
def test_millihertz_from_nominal_are_not_taken_for_hertz(read, mhz):
    with pytest.raises(InputError, match=r"deviation.*--frequency-unit"):
        read(column(mhz))
    assert read(column(mhz), frequency_unit="mhz-deviation").hz == pytest.approx(50 + mhz / 1000)


@pytest.mark.parametrize(("heading", "value"), [("Frequency (pu)", 0.99), ("f [%]", 99), ("Deviation (mHz)", -500)])
def test_a_heading_gives_the_unit(read, heading, value):
    assert read(column([value] * 2, heading), frequency_column="2").hz == pytest.approx(49.5)


@pytest.mark.parametrize(
    "hz", [np.linspace(50, 5, 200), np.linspace(48, 43, 200), [50, 49, *[0] * 50], [50, 49, *[65535, -999] * 50]]
)
def test_a_collapse_or_a_meter_s_marks_are_still_frequency(read, hz):
    assert read(column(hz)).hz == pytest.approx(hz, abs=1e-4)


@pytest.mark.parametrize("order", ["by time", "by meter", "staggered"])
@pytest.mark.parametrize(("heading", "labels"), [("Ort", ("north", "south")), ("PMU ID", ("7", "8"))])
def test_one_series_of_several(read, order, heading, labels):
    late_s = 0.5 * (order == "staggered")
    rows = [(t + late_s * n, label, 50 - n * t / 10) for n, label in enumerate(labels) for t in range(6)]
    rows = rows if order == "by meter" else sorted(rows)
    text = f"time,{heading},f\n" + "".join("{},{},{}\n".format(*row) for row in rows)
    with pytest.raises(InputError, match=f"several series.*--series '?{heading}={labels[0]}"):
        read(text)
    chosen = read(text, series=(f"{heading}={labels[1]}",))
    assert chosen.hz == pytest.approx(50 - np.arange(6) / 10)
    assert "6 of 12" in " ".join(chosen.timeline.notes)


def test_a_column_of_remarks_is_no_series(read):
    assert read("time,f,remark\n" + "".join(f"{n},50,{'low' * (9 < n < 15)}\n" for n in range(30))).samples == 30


def test_limits(read, tmp_path):
    with pytest.raises(InputError, match="limit of 3,000,000 lines"):
        read("time,f\n" + "0,50\n" * csv_file.MAX_SAMPLES)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(csv_file.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 128 MiB"):
        read_recording(tmp_path / "huge.csv", SITE)
