"""COMTRADE files, and frequency measured from waveforms."""

import struct

import numpy as np
import pytest

from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from hil.playback import play, read_recording, waveform

SITE = load_site("case1")


def sines(t_s, hz, phases=3, peak=326.6):
    """With harmonics and an offset. ``hz`` may vary."""
    angle = 2 * np.pi * np.cumsum(np.broadcast_to(hz, t_s.shape) * np.gradient(t_s))
    angles = [angle - n * 2 * np.pi / 3 for n in range(phases)]
    return [peak * (np.sin(a) + 0.03 * np.sin(3 * a) + 0.04 * np.sin(5 * a) + 0.02) for a in angles]


def files(channels, rate, form="ASCII"):
    """The .cfg and .dat of channels given as {(name, unit): values}."""
    count = len(next(iter(channels.values())))
    lines = ["Süd,relay,1999", f"{len(channels) + 1},{len(channels)}A,1D"]
    lines += [f"{n},{name},,,{unit},0.02,0,0,-32767,32767,1,1,P" for n, (name, unit) in enumerate(channels, 1)]
    lines += ["1,trip,,,0", "50", "1", f"{rate},{count}", *["28/04/2025,12:00:00.000000"] * 2, form, "1", ""]
    rows = [(n + 1, 0, *(round(v * 50) for v in row), 0) for n, row in enumerate(zip(*channels.values(), strict=True))]
    if form == "ASCII":
        data = "".join(",".join(f"{value:6}" for value in row) + "\r\n" for row in rows).encode()
    else:
        data = b"".join(struct.pack(f"<II{len(channels)}{'h' if form == 'BINARY' else 'f'}H", *row) for row in rows)
    return "\r\n".join(lines).encode("cp1252"), data


def read(folder, cfg, dat, names=("r.cfg", "r.dat")):
    (folder / names[0]).write_bytes(cfg)
    (folder / names[1]).write_bytes(dat)
    return read_recording(folder / names[0], SITE)


TREND = {("FREQ", "Hz"): [50, 49.5, 49, 48.5], ("V1", "V"): [230, 230, 230, 20]}


@pytest.mark.parametrize("form", ["ASCII", "BINARY", "FLOAT32"])
def test_each_form_as_a_pair_and_as_one_file(tmp_path, form):
    cfg, dat = files(TREND, 10, form)
    whole = b"--- file type: CFG ---\r\n" + cfg + f"--- file type: DAT {form}: {len(dat)} ---\r\n".encode() + dat
    (tmp_path / "r.cff").write_bytes(whole)
    pair = read(tmp_path, cfg, dat, ("r.cfg", "R.DAT"))
    for recording in (pair, *(read_recording(tmp_path / name, SITE) for name in ("r.cff", "R.DAT"))):
        assert recording.hz == pytest.approx([50, 49.5, 49, 48.5])
        assert recording.voltage_pu == pytest.approx([0.996, 0.996, 0.996, 0.087], abs=1e-3)
        assert recording.clock(recording.timeline.t_s[-1]) == "2025-04-28 12:00:00.300"


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_a_short_data_file_is_not_filled_up_with_zeros(tmp_path, form):
    cfg, dat = files(TREND, 10, form)
    recording = read(tmp_path, cfg, dat[:-12])
    assert recording.hz == pytest.approx([50, 49.5, 49])
    assert "ends after 3 of the 4" in recording.timeline.doubts[0]


@pytest.mark.parametrize("mark", [b" 99999", b""])
def test_missing_values(tmp_path, mark):
    cfg, dat = files(TREND, 10)
    assert np.isnan(read(tmp_path, cfg, dat.replace(b"  2475", mark)).hz).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"3,2A,1D", b"hello", "line 2: not COMTRADE"),
        (b"3,2A,1D", b"3,900000000A,1D", "limit of 2000 channels"),
        (b"10,4", b"10,4000000000", "limit of 3,000,000 samples"),
        (b"V,0.02", b"V,x", "r.cfg, line 4: not a valid"),
        (b"3,2A,1D", b"4,2A,1D", "do not make 4"),
        (b"3,2A,1D", b"4,3A,1D", "line 5: an analogue channel belongs here"),
        (b"1,1,P", b"1,1,X", "line 3: 'X' is neither P"),
        (b"ASCII", b"XML", "format 'XML'"),
        (b"  2475,", b"", "r.dat, sample 2: 4 values where 5 belong"),
        (b"  2475", b"x", "r.dat, sample 2: 'x' is no number"),
        (b"     3,", b"1,", "sample 3: its time is not later"),
    ],
)
def test_refusals_name_their_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, *(part.replace(old, new) for part in files(TREND, 10)))


def test_a_missing_data_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"r\.dat: cannot be read"):
        read(tmp_path, *files(TREND, 10), ("r.cfg", "other.dat"))


@pytest.mark.parametrize("name", ["sample_ascii.cfg", "sample_ascii.cff", "sample_float32.cff", "sample_bin.cfg"])
def test_published_samples_are_read_and_hold_no_frequency(shared_data, name):
    with pytest.raises(InputError, match=r"choose among '(IA|test/out1)|no waveform in 'VA"):
        read_recording(shared_data / "recordings" / "comtrade" / name, SITE)


@pytest.mark.parametrize(("nominal_hz", "rate"), [(50, 1000), (50, 6400), (60, 1000), (60, 960)])
@pytest.mark.parametrize(("phases", "within_hz"), [(3, 0.002), (1, 0.02)])
def test_frequency_from_waveforms_follows_a_ramp(nominal_hz, rate, phases, within_hz):
    t_s = np.arange(rate) / rate
    at_s, hz, volts = waveform.measure(t_s, sines(t_s, nominal_hz - 3 * (t_s - 0.5 / rate), phases), nominal_hz)
    assert hz == pytest.approx(nominal_hz - 3 * at_s, abs=within_hz)
    assert volts[0] == pytest.approx(230.9, rel=0.03)


@pytest.mark.parametrize("phases", [1, 3])
def test_a_bus_that_dies_gives_no_low_frequency_while_it_still_looks_live(phases):
    t_s = np.arange(1600) / 1600
    noise = np.random.default_rng(0).normal(size=len(t_s))
    for dies_s in np.arange(0.5, 0.52, 0.001):
        _, hz, volts = waveform.measure(t_s, [v * (t_s < dies_s) + noise for v in sines(t_s, 50, phases)], 50)
        assert np.nanmax(np.abs(hz[volts[0] > 0.7 * 230] - 50)) < 0.4
        assert volts[0][-1] < 2


def test_waveforms_alone_trip_as_their_frequency_would_and_a_phase_jump_does_not(tmp_path):
    t_s = np.arange(2000) / 1000
    hz = 50 - 2 * np.maximum(t_s - 0.5, 0)
    jump = np.where(np.arange(2000) == 700, 50 - 30 / 360 * 1000, 50)

    def played(channels):
        return play(SITE, read(tmp_path, *files(channels, 1000, "BINARY")))

    names = [(name, "V") for name in ("VA", "VB", "VC")]
    measured = played(dict(zip(names, sines(t_s, hz), strict=True)))
    assert measured["first_trip_s"] == pytest.approx(played({("f", "Hz"): hz})["first_trip_s"], abs=0.1)
    assert played(dict(zip(names, sines(t_s, jump), strict=True)))["first_trip_s"] is None


def test_waveforms_too_coarse_to_measure(tmp_path):
    t_s = np.arange(200) / 200
    with pytest.raises(InputError, match="too short or too coarse"):
        read(tmp_path, *files({("VA", "V"): sines(t_s, 50)[0]}, 200))
