"""From a synchrophasor stream's channels to a bus's signals."""

from collections.abc import Sequence
from dataclasses import dataclass

from comms.synchrophasor.pmu_frames import StreamError
from comms.synchrophasor.receiver import Source
from comms.synchrophasor.stations import NOT_GOOD, WORD_BITS, Configuration, Station, Values
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.device_settings import Device
from grid_models.site.synchrophasor_settings import Channel, Synchrophasor
from grid_models.site.table import split_address

# What a relay that tracks no voltage has been recorded to send, with a good status word: 2^16 mHz. At a 60 Hz site
# it would pass for a true frequency.
_NO_TRACKING_HZ = 65.536
_HALF_A_STEP_HZ = 0.0005
_NAMES_SHOWN = 8


def source_of(device: Device) -> Source:
    stream = device.synchrophasor
    assert stream
    listen = split_address(stream.listen) if stream.listen else None
    return Source(*device.way, stream.idcode, device.timeout_ms / 1000, stream.transport == "udp", listen)


def check_channel(channel: Channel, kind: str, is_power: bool) -> None:
    """Raise ValueError unless the channel's keys suit its signal."""
    given = {key for key in ("phasor", "current", "analog", "digital", "invert") if getattr(channel, key)}
    given |= {"scale"} if channel.scale != 1 else set()
    allowed: set[str]
    if kind == "status":
        needed, allowed = {"digital"}, {"digital", "invert"}
    elif kind != "measurement":
        raise ValueError(f"a stream cannot be written to, so a {kind} needs a Modbus device")
    elif is_power:
        needed, allowed = {"analog", "current"}, {"analog", "current", "phasor", "scale"}
    elif channel.signal == signals.VOLTAGE:
        needed, allowed = set(), {"analog", "phasor", "scale"}
    else:
        needed, allowed = set() if channel.signal == signals.FREQUENCY else {"analog"}, {"analog", "scale"}
    if needed and not needed & given:
        raise ValueError(f"it needs {' or '.join(sorted(needed))}")
    if given - allowed:
        raise ValueError(f"{min(given - allowed)} does not apply to it")


@dataclass(frozen=True, slots=True)
class _Found:
    """A channel's place in one configuration, counting from 0."""

    channel: Channel
    station: int
    phasor: int | None
    current: int | None
    analog: int | None
    digital: int | None

    def read(self, values: Values) -> Value:
        if self.digital is not None:
            word, bit = divmod(self.digital, WORD_BITS)
            return bool(values.digitals[word] >> bit & 1) != self.channel.invert
        if self.phasor is None:
            value = values.frequency_hz if self.analog is None else values.analogs[self.analog]
        elif (volts := values.phasors[self.phasor]) is None:
            value = None
        elif self.current is None:
            value = abs(volts)
        else:
            amperes = values.phasors[self.current]
            value = None if amperes is None else (volts * amperes.conjugate()).real / 1000
        return None if value is None else value * self.channel.scale


class ChannelMap:
    """A stream's channels under one configuration. Names are looked up afresh in each, so channels may move."""

    def __init__(self, stream: Synchrophasor, configuration: Configuration) -> None:
        self.configuration = configuration
        self.missing: dict[str, str] = {}
        """By signal: why the configuration does not give it."""
        self.withheld: dict[str, str] = {}
        """By signal: why the last frame gave it no value."""
        self._found: list[_Found] = []
        for channel in stream.channels:
            try:
                self._found.append(_find(channel, channel.station or stream.station, configuration.stations))
            except StreamError as error:
                self.missing[channel.signal] = str(error)
        self._stations = {found.station for found in self._found}

    def read(self, body: bytes) -> dict[str, Value]:
        """Every signal, from a data frame. A power in parts is their sum."""
        decoded = {number: self.configuration.values(body, number) for number in self._stations}
        blind = {number: _why_blind(self.configuration.stations[number], each) for number, each in decoded.items()}
        result: dict[str, Value] = dict.fromkeys(self.missing)
        self.withheld = {}
        for found in self._found:
            values, signal = decoded[found.station], found.channel.signal
            if values.status & NOT_GOOD:
                why = f"its status word, {values.status:#06x}, says that its data is not to be used"
            else:  # Contacts need no voltage, and matter most when it has gone.
                why = blind[found.station] if found.digital is None else ""
            value = None if why else found.read(values)
            if why:
                self.withheld[signal] = f"station {self.configuration.stations[found.station].name!r}: {why}"
            if signal in result:
                value = None if value is None or (so_far := result[signal]) is None else so_far + value
            result[signal] = value
        return result


def _why_blind(station: Station, values: Values) -> str:
    """Stations that measure nothing do not always say so in their status word."""
    if values.frequency_hz is not None and abs(values.frequency_hz - _NO_TRACKING_HZ) < _HALF_A_STEP_HZ:
        return f"it reads {_NO_TRACKING_HZ} Hz, which means that it tracks no voltage"
    volts = [value for phasor, value in zip(station.phasors, values.phasors, strict=True) if not phasor.is_current]
    return "all its voltages read exactly 0" if 0 in volts and not any(volts) else ""


def _find(channel: Channel, wanted: str | int | None, stations: Sequence[Station]) -> _Found:
    number = _find_station(wanted, stations)
    station = stations[number]
    names = [phasor.name for phasor in station.phasors]
    phasor, current = _index("phasor", channel.phasor, names), _index("phasor", channel.current, names)
    if phasor is None and not channel.analog and (channel.current or channel.signal == signals.VOLTAGE):
        phasor = next((n for n, each in enumerate(station.phasors) if not each.is_current), None)
        if phasor is None:
            raise StreamError(f"station {station.name!r} has no voltage phasor")
    for index, is_current in ((phasor, False), (current, True)):
        if index is not None and station.phasors[index].is_current != is_current:
            raise StreamError(f"phasor {names[index]!r} is a {'voltage' if is_current else 'current'}")
    digital = _index("digital", channel.digital, station.digitals)
    if digital is not None and not station.in_use[digital // WORD_BITS] >> digital % WORD_BITS & 1:
        raise StreamError(f"station {station.name!r} says that digital {station.digitals[digital]!r} is not in use")
    return _Found(channel, number, phasor, current, _index("analog", channel.analog, station.analogs), digital)


def _find_station(wanted: str | int | None, stations: Sequence[Station]) -> int:
    found = [n for n, station in enumerate(stations) if wanted in (None, station.name, station.idcode)]
    if len(found) == 1:
        return found[0]
    listed = _listed([f"{station.name} ({station.idcode})" for station in stations])
    if wanted is None:
        raise StreamError(f"the stream has several stations, so give station: {listed}")
    raise StreamError(f"{len(found) or 'no'} stations are {wanted!r}; the stream has {listed}")


def _index(kind: str, wanted: str | int | None, names: Sequence[str]) -> int | None:
    if wanted is None:
        return None
    found = [n for n, name in enumerate(names) if wanted in (name, n + 1)]
    if len(found) != 1:
        raise StreamError(f"{len(found) or 'no'} {kind}s are {wanted!r}; the station has {_listed(names)}")
    return found[0]


def _listed(names: Sequence[str]) -> str:
    return (", ".join(names[:_NAMES_SHOWN]) or "none") + (", ..." if len(names) > _NAMES_SHOWN else "")
