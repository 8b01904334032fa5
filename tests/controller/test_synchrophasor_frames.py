"""C37.118.2 frames to signals, in virtual time: against packed bytes, a recording and tshark."""

import math
import random
import re
import shutil
import subprocess
from collections import defaultdict
from contextlib import suppress
from xml.etree import ElementTree

import pytest

from comms.synchrophasor.pmu_frames import Command, Deframer, Frame, Kind, StreamError
from comms.synchrophasor.pmu_session import Session
from comms.synchrophasor.stations import encode_configuration
from controller.devices.channel_map import ChannelMap
from controller.devices.plant_stream_map import PlantStreamMap
from grid_models.site.site_file import load_site
from grid_models.site.synchrophasor_settings import Synchrophasor
from tests.fake_pmu import IDCODE, Pmu, configuration_frame, data_frame, frame

CHANNELS = [
    {"signal": "frequency_hz"},
    {"signal": "voltage_v"},
    {"signal": "tie.kw", "current": "I1", "scale": 3},
    {"signal": "load_kw", "analog": "P", "scale": -1},
    {"signal": "tie.closed", "digital": "52A"},
]
SOUND = {"frequency_hz": 49.9, "voltage_v": 230, "tie.kw": 69 * math.cos(1), "load_kw": 12, "tie.closed": True}
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


class Client:
    """A frame arrives every 20 ms unless it is told when."""

    def __init__(self, idcode=IDCODE, **keys):
        self.session, self.deframer, self.now = Session(idcode), Deframer(), 0.0
        self.stream = Synchrophasor.model_validate({"channel": CHANNELS} | keys)

    def snapshots(self, *pieces, step_s=0.02):
        found = []
        for piece in pieces:
            self.now += step_s
            found += filter(None, (self.session.receive(each, self.now) for each in self.deframer.feed(piece)))
        return found

    def values(self, *pieces):
        found = []
        for snapshot in self.snapshots(*pieces):
            self.channels = ChannelMap(self.stream, snapshot.configuration)
            found.append(self.channels.read(snapshot.body))
        return found


def read(*stations, **keys):
    (values,) = Client(**keys).values(configuration_frame(*stations), data_frame(0, *stations))
    return values


@pytest.mark.parametrize("form", range(16))
def test_every_format_in_the_second_of_two_stations(form):
    first = Pmu("OTHER STATION", form ^ 0b1111, hz=51, analogs={})
    assert read(first, Pmu(format=form), station="RELAY") == pytest.approx(SOUND, abs=0.01)
    assert read(first, Pmu(format=form, nominal=60, hz=59.9), station=5)["frequency_hz"] == pytest.approx(59.9)


@pytest.mark.parametrize(
    ("changes", "lost"),
    [
        *(({"status": status}, list(SOUND)) for status in (0x4000, 0x8000, 0xC000)),
        ({"status": 0x3BFF}, []),
        ({"hz": 65.536, "nominal": 60, "format": 0}, list(SOUND)[:4]),
        ({"hz": 65.536}, list(SOUND)[:4]),
        ({"phasors": {"V1": 0j, "I1": 0j}}, list(SOUND)[:4]),
        ({"phasors": {"V1": 0j, "V2": 230, "I1": 0j}}, []),
        ({"hz": math.nan}, ["frequency_hz"]),
        ({"format": 0, "hz": 50 - 32.768, "analogs": {"P": -0x8000}}, ["frequency_hz", "load_kw"]),
        ({"format": 0, "phasors": {"V1": 230, "I1": -327.68 - 327.68j}}, ["tie.kw"]),
    ],
)
def test_what_gives_no_value(changes, lost):
    assert [name for name, value in read(Pmu(**changes)).items() if value is None] == lost


@pytest.mark.parametrize(
    ("channel", "why"),
    [
        ({"signal": "frequency_hz"}, r"several stations, so give station: RELAY \(5\), B \(1\)"),
        ({"signal": "frequency_hz", "station": "C"}, "no stations are 'C'"),
        ({"signal": "voltage_v", "station": "B", "phasor": "I1"}, "is a current"),
        ({"signal": "voltage_v", "station": "B", "phasor": 3}, "the station has V1, I1"),
        ({"signal": "tie.closed", "station": "B", "digital": 3}, "not in use"),
    ],
)
def test_a_channel_that_is_not_there_is_explained(channel, why):
    client, stations = Client(channel=[channel]), (Pmu(), Pmu("B"))
    assert client.values(configuration_frame(*stations), data_frame(0, *stations)) == [{channel["signal"]: None}]
    assert re.search(why, client.channels.missing[channel["signal"]])


@pytest.mark.parametrize(
    ("before", "changes"),
    [
        (0, {"status": 0x0400, "phasors": dict(reversed(Pmu().phasors.items()))}),
        (0x0400, {"phasors": dict(reversed(Pmu().phasors.items()))}),
        (0, {"analogs": {"Q": 1, "P": -12}}),
    ],
    ids=["flag set after", "flag cleared at", "another size"],
)
def test_after_a_change_nothing_is_read_until_the_new_configuration_has_come(before, changes):
    client, old, new = Client(), Pmu(status=before), Pmu(**changes)
    assert len(client.values(configuration_frame(old), data_frame(0, old))) == 1
    assert client.values(data_frame(1, new), data_frame(2, new)) == []
    assert client.session.commands(client.now) == [Command.SEND_CONFIGURATION_2]
    assert client.values(configuration_frame(new), data_frame(3, new)) == [pytest.approx(SOUND, abs=0.01)]


@pytest.mark.parametrize(
    ("numbers", "used", "lost"),
    [
        ([0, 1, 1, 3, 2, 4, 8], [0, 1, 3, 4, 8], 4),
        ([5] * 9, [5], 0),
        ([100, 101, 52, 53, 54, 55, 56], [100, 101, 55, 56], 0),
    ],
    ids=["repeated, reordered and lost", "a clock that stands still", "a leap second"],
)
def test_only_a_newer_frame_counts(numbers, used, lost):
    client = Client()
    found = client.snapshots(configuration_frame(Pmu()), *(data_frame(number, Pmu()) for number in numbers))
    assert ([round(each.stamp_s % 100 * 50) for each in found], client.session.lost) == (used, lost)


def test_a_backlog_has_its_true_ages_and_one_sent_twice_is_dropped():
    client, backlog = Client(), b"".join(data_frame(n, Pmu()) for n in range(1, 11))
    client.snapshots(configuration_frame(Pmu()), data_frame(0, Pmu()))
    ages_s = [each.age_s for each in client.snapshots(backlog, step_s=0.2)]
    assert ages_s == pytest.approx([0.02 * n for n in reversed(range(10))], abs=0.001)
    assert client.snapshots(backlog) == []


def test_a_stream_in_any_pieces_with_damage_between_frames():
    good = [configuration_frame(Pmu()), *(data_frame(n, Pmu()) for n in range(3))]
    data = b"\x01\xaa\xaa" + good[0] + good[1] + good[2][:-1] + b"?" + good[2][5:] + good[3]
    for size in (1, 2, 17, 1000):
        deframer = Deframer()
        found = [each for at in range(0, len(data), size) for each in deframer.feed(data[at : at + size])]
        assert [each.encode() for each in found] == [good[0], good[1], good[3]]


def test_a_stream_of_false_starts_is_given_up_quickly():
    with pytest.raises(StreamError, match="CRC"):
        Deframer().feed(b"\xaa\x01\xff\xff" * 20_000)


def test_fuzzed_frames_give_finite_values_or_none():
    chance, readings = random.Random(0), 0

    def mutated(data):
        data = bytearray(data)
        for _ in range(chance.choice([0, 1, 1, 4])):
            at = chance.randrange(len(data))
            data[at : at + chance.choice([1, 1, 1, 0, 3])] = [
                chance.choice([0, 0x7F, 0x80, 0xFF, chance.randrange(256)])
            ]
        return bytes(data)

    for _ in range(2000):
        station = Pmu(format=chance.randrange(16))
        # With a right CRC, or nearly all would stop there.
        sealed = [
            frame(each[1] >> 4, mutated(each[14:-2])) for each in (configuration_frame(station), data_frame(0, station))
        ]
        with suppress(StreamError):
            for values in Client().values(*sealed, mutated(data_frame(1, station))):
                readings += 1
                assert all(value is None or math.isfinite(value) for value in values.values())
    assert 500 < readings < 3000


@pytest.fixture(scope="module")
def recording(shared_data):
    return (shared_data / "recordings/c37118/four-pmus.bin").read_bytes()


def test_the_recorded_stream(recording):
    channels = [
        {"signal": f"{n}.{key}", "station": f"PMU{n}"} | more
        for n in range(1, 5)
        for key, more in (("hz", {}), ("v", {"phasor": 1}))
    ]
    client = Client(60, channel=channels)
    found = client.values(*(recording[at : at + 456] for at in range(0, len(recording), 456)))
    assert (len(found), client.deframer.skipped_bytes, client.deframer.waiting_bytes) == (1342, 0, 0)
    assert all(abs(each["1.hz"] - 50) < 0.01 and abs(each["1.v"] - 100) < 1 for each in found)
    assert {each[f"{n}.{key}"] for each in found for n in (2, 3, 4) for key in ("hz", "v")} == {None}


def dissect(frames, folder):
    (folder / "hex").write_text("".join(f"0 {each.hex(' ')}\n" for each in frames))
    subprocess.run(["text2pcap", "-u", "4713,4713", "hex", "pcap"], cwd=folder, check=True, capture_output=True)
    pdml = subprocess.run(["tshark", "-n", "-r", "pcap", "-T", "pdml"], cwd=folder, check=True, capture_output=True)
    packets = []
    for packet in ElementTree.fromstring(pdml.stdout):
        packets.append(defaultdict(list))
        for field in packet.iter("field"):
            name = field.get("name").removeprefix("synphasor.")
            packets[-1][name].append(field.get("showname" if name == "phasor" else "show"))
    return packets


@needs_tshark
def test_tshark_agrees_on_what_is_read_and_on_what_is_sent(recording, tmp_path):
    site = load_site("case1")
    plant = PlantStreamMap(site, site.buses[0])
    shown = dict.fromkeys((channel.signal for channel in plant.settings.channels), 1) | {
        "frequency_hz": 49.75,
        "voltage_v": 231,
    }
    sent = [
        Frame(Kind.CONFIGURATION_2, 1, 0, 0, encode_configuration(plant.configuration)),
        Frame(Kind.DATA, 1, 0, 0, plant.body(shown)),
    ]
    formats = [Pmu(f"S{form}", form) for form in range(16)]
    frames = sent + Deframer().feed(configuration_frame(*formats) + data_frame(0, *formats) + recording[:12_000])
    frames.append(Frame(Kind.COMMAND, 1, 0, 0, Command.START.to_bytes(2)))
    packets, sessions, compared = dissect([each.encode() for each in frames], tmp_path), {}, 0
    for each, packet in zip(frames, packets, strict=True):
        assert packet["checksum.status"] == ["1"]
        if not (snapshot := sessions.setdefault(each.idcode, Session(each.idcode)).receive(each, 0)):
            continue
        ours = [
            (station, snapshot.configuration.values(snapshot.body, n))
            for n, station in enumerate(snapshot.configuration.stations)
        ]
        theirs = [re.search(r"alt +(\S+?)\+j *(\S+?)[VA]", text).groups() for text in packet["phasor"]]
        assert [p for _, values in ours for p in values.phasors] == pytest.approx(
            [complex(*map(float, pair)) for pair in theirs], abs=0.002
        )
        floats = [values.frequency_hz for station, values in ours if station.format & 8]
        assert floats == pytest.approx([float(hz) for hz in packet.get("actual_frequency_value", [])])
        deviations = [round((values.frequency_hz - 50) * 1000) for station, values in ours if not station.format & 8]
        assert deviations == [int(mhz) for mhz in packet.get("frequency_deviation_from_nominal", [])]
        assert [word for _, values in ours for word in values.digitals] == [
            int(w, 16) for w in packet["digital_status_word"]
        ]
        compared += 1
    assert (compared > 20, int(packets[-1]["command"][0], 0)) == (True, 2)
    assert Client(1, channel=plant.settings.channels).values(*(each.encode() for each in sent)) == [shown]
