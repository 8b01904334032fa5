"""What every check of a device works from, and what it gives."""

from dataclasses import dataclass, field
from statistics import median

from controller.devices.point_map import DeviceMap
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

# Garbage from a wrong word order looks right now and then, and a good meter gives the odd wild value.
WRONG_SHARE = 0.2
# A float made of the wrong bytes is often tiny, and no meter resolves this.
_TINY = 1e-7


@dataclass(frozen=True, slots=True)
class Finding:
    """``kind`` is the likeliest cause where there is one, otherwise the symptom."""

    device: str | None
    signal: str | None
    kind: str
    text: str


@dataclass
class Survey:
    """What one device showed when it was read as a daemon would read it."""

    map: DeviceMap
    samples: dict[str, list[Value]] = field(default_factory=dict)
    """By signal. A measurement has one for each entry of ``times``, or just one if there are none."""
    times: list[float] = field(default_factory=list)
    poll_times_s: list[float] = field(default_factory=list)
    request_s: float = 0.0
    """How long one request takes."""
    lost: list[str] = field(default_factory=list)
    """Why each poll that failed did so."""
    failure: Finding | None = None
    """Why the device could not be read at all."""

    def last(self, name: str) -> Value:
        return (self.samples.get(name) or [None])[-1]

    def usual(self, name: str) -> float | None:
        values = [value for value in self.samples.get(name, []) if value is not None]
        return median(values) if values else None

    def finding(self, signal: str | None, kind: str, text: str) -> Finding:
        return Finding(self.map.device.name, signal, kind, text)


@dataclass(frozen=True, slots=True)
class Range:
    low: float
    high: float
    unit: str

    def __contains__(self, value: Value) -> bool:
        return value is not None and self.low <= value <= self.high and not 0 < abs(value) < _TINY

    def __str__(self) -> str:
        return f"{self.low:.5g} to {self.high:.5g} {self.unit}"

    def objection(self, samples: list[Value]) -> str | None:
        wrong = [value for value in samples if value is not None and value not in self]
        return f"reads {wrong[-1]:.6g} where {self} is expected" if len(wrong) > WRONG_SHARE * len(samples) else None


def expected_ranges(site: Site, bus: Bus) -> dict[str, Range]:
    """What each measurement of a healthy, live bus can be."""
    volts = site.nominal_v(bus)
    through_kw = 2 * max(site.load_kw, sum(generator.kva for generator in site.generators))
    ranges = {
        signals.FREQUENCY: Range(0.94 * site.nominal_hz, 1.06 * site.nominal_hz, "Hz"),
        signals.VOLTAGE: Range(0.8 * volts, 1.2 * volts, "V"),
        signals.BUS_LOAD: Range(-0.02 * bus.load_kw, 2 * bus.load_kw or through_kw, "kW"),
        signals.TIE_POWER: Range(-through_kw, through_kw, "kW"),
    } | dict.fromkeys(signals.charges(bus), Range(0, 100, "%"))
    for source in bus.generators:
        size_kw = max(source.kva, source.limit_kw)
        ranges[signals.generator_power(source.name)] = Range(min(source.min_kw, 0) - 0.1 * size_kw, 1.5 * size_kw, "kW")
    return ranges | {signals.load_power(load.name): Range(-0.05 * load.kw, 2 * load.kw, "kW") for load in bus.blocks}


def lacks_value(samples: list[Value]) -> bool:
    return samples.count(None) > WRONG_SHARE * len(samples)
