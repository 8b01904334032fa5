"""A stream's configuration (CFG-2), and the data frames that it describes."""

import cmath
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from comms.synchrophasor.pmu_frames import FRACTION_MASK, StreamError

_NAME_BYTES = 16
WORD_BITS = 16
# The bits of FORMAT.
POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8
# The bits of STAT. Either of the first two means an error, test mode, or data that a concentrator made up.
NOT_GOOD, CONFIGURATION_CHANGE = 0xC000, 0x0400
# What stands for absent data in an integer, as NaN does in a float.
_ABSENT = -0x8000
# The units of PHUNIT, of an integer angle and of an integer FREQ, which is the deviation from nominal.
_PHASOR_UNIT, _ANGLE_UNIT_RAD, _FREQUENCY_UNIT_HZ = 1e-5, 1e-4, 1e-3
_STATION_HEAD = struct.Struct(f">{_NAME_BYTES}s5H")


class Phasor(NamedTuple):
    name: str
    is_current: bool = False
    factor: int = 0
    """Of an integer, in 10 µV or 10 µA."""


class Values(NamedTuple):
    """One station's part of a data frame, in volts, amperes and hertz. None is absent."""

    status: int
    phasors: Sequence[complex | None]
    frequency_hz: float | None
    analogs: Sequence[float | None] = ()
    digitals: Sequence[int] = ()


@dataclass(frozen=True)
class Station:
    name: str
    idcode: int
    format: int
    nominal_hz: int
    phasors: tuple[Phasor, ...] = ()
    analogs: tuple[str, ...] = ()
    digitals: tuple[str, ...] = ()
    """Sixteen to a word, the least significant bit first."""
    in_use: tuple[int, ...] = ()
    """The valid bits of each digital word."""
    change_count: int = 0

    @cached_property
    def layout(self) -> struct.Struct:
        phasor = "ff" if self.format & FLOAT_PHASORS else "Hh" if self.format & POLAR else "hh"
        frequency = "ff" if self.format & FLOAT_FREQUENCY else "hh"
        analog = "f" if self.format & FLOAT_ANALOGS else "h"
        return struct.Struct(f">H{phasor * len(self.phasors)}{frequency}{len(self.analogs)}{analog}{len(self.in_use)}H")

    def decode(self, body: bytes, offset: int) -> Values:
        raw = self.layout.unpack_from(body, offset)
        at = 1 + 2 * len(self.phasors)
        digitals_at = at + 2 + len(self.analogs)
        hz = _present(raw[at])
        if hz is not None and not self.format & FLOAT_FREQUENCY:
            hz = self.nominal_hz + hz * _FREQUENCY_UNIT_HZ
        phasors = [self._phasor(phasor, *raw[2 * n + 1 : 2 * n + 3]) for n, phasor in enumerate(self.phasors)]
        return Values(raw[0], phasors, hz, [_present(each) for each in raw[at + 2 : digitals_at]], raw[digitals_at:])

    def _phasor(self, phasor: Phasor, first: float, second: float) -> complex | None:
        if _present(first) is None or _present(second) is None:
            return None
        if not self.format & FLOAT_PHASORS:
            first *= phasor.factor * _PHASOR_UNIT
            second *= _ANGLE_UNIT_RAD if self.format & POLAR else phasor.factor * _PHASOR_UNIT
        return cmath.rect(first, second) if self.format & POLAR else complex(first, second)


@dataclass(frozen=True)
class Configuration:
    time_base: int
    rate: int
    """Frames a second or, if negative, seconds a frame."""
    stations: tuple[Station, ...]

    @property
    def period_s(self) -> float:
        return 1 / self.rate if self.rate > 0 else float(-self.rate)

    @cached_property
    def offsets(self) -> tuple[int, ...]:
        """Where each station's data begins in the body of a data frame, and then where the body ends."""
        offsets = [0]
        for station in self.stations:
            offsets.append(offsets[-1] + station.layout.size)
        return tuple(offsets)

    def values(self, body: bytes, station: int) -> Values:
        return self.stations[station].decode(body, self.offsets[station])


def decode_configuration(body: bytes) -> Configuration:
    try:
        time_base, count = struct.unpack_from(">IH", body)
        at, stations = 6, []
        for _ in range(count):
            station, at = _decode_station(body, at)
            stations.append(station)
        (rate,) = struct.unpack(">h", body[at:])
    except struct.error:
        raise StreamError("its configuration is not as long as its counts of stations and channels say") from None
    if not (time_base & FRACTION_MASK and rate and stations):
        raise StreamError("its configuration has no station, no rate or no time base")
    return Configuration(time_base & FRACTION_MASK, rate, tuple(stations))


def _decode_station(body: bytes, at: int) -> tuple[Station, int]:
    name, idcode, form, phasors, analogs, words = _STATION_HEAD.unpack_from(body, at)
    names_at = at + _STATION_HEAD.size
    units_at = names_at + _NAME_BYTES * (phasors + analogs + WORD_BITS * words)
    tail = struct.Struct(f">{phasors + analogs + words}IHH")
    *units, nominal, change_count = tail.unpack_from(body, units_at)
    names = [_name(body[start : start + _NAME_BYTES]) for start in range(names_at, units_at, _NAME_BYTES)]
    station = Station(
        _name(name),
        idcode,
        form,
        50 if nominal & 1 else 60,
        tuple(Phasor(names[n], units[n] >> 24 == 1, units[n] & 0xFFFFFF) for n in range(phasors)),
        tuple(names[phasors : phasors + analogs]),
        tuple(names[phasors + analogs :]),
        tuple(unit & 0xFFFF for unit in units[phasors + analogs :]),
        change_count,
    )
    return station, units_at + tail.size


def encode_configuration(configuration: Configuration) -> bytes:
    body = struct.pack(">IH", configuration.time_base, len(configuration.stations))
    for station in configuration.stations:
        counts = len(station.phasors), len(station.analogs), len(station.in_use)
        body += _STATION_HEAD.pack(_padded(station.name), station.idcode, station.format, *counts)
        body += b"".join(map(_padded, (*(each.name for each in station.phasors), *station.analogs, *station.digitals)))
        units = [each.is_current << 24 | each.factor for each in station.phasors]
        units += [1] * len(station.analogs) + list(station.in_use)
        body += struct.pack(f">{len(units)}IHH", *units, station.nominal_hz == 50, station.change_count)
    return body + struct.pack(">h", configuration.rate)


def encode_floats(station: Station, values: Values) -> bytes:
    """A data frame's body, for a station whose format is polar and all floats. It gives no rate of change."""
    polar = [part for each in values.phasors for part in ((None, None) if each is None else cmath.polar(each))]
    numbers = [math.nan if each is None else each for each in (*polar, values.frequency_hz, None, *values.analogs)]
    return station.layout.pack(values.status, *numbers, *values.digitals)


def _present(number: float) -> float | None:
    absent = number == _ABSENT if isinstance(number, int) else not math.isfinite(number)
    return None if absent else number


def _name(raw: bytes) -> str:
    """A name goes into alarms and onto terminals, so it holds nothing but printable text."""
    text = raw.partition(b"\0")[0].decode("utf-8", "replace").strip()
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _padded(name: str) -> bytes:
    return name.encode("ascii", "replace")[:_NAME_BYTES].ljust(_NAME_BYTES)
