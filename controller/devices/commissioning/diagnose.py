"""What looks wrong in a bus's readings, and the likely mistake in its point map."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from comms.modbus.registers import ORDERS, Point, Value
from controller.devices.commissioning.probe import Survey, shifted
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

# Garbage from a wrong word order looks right now and then, and a good meter gives the odd wild value.
_WRONG_SHARE = 0.2
# A float made of the wrong bytes is often tiny, and no meter resolves this.
_TINY = 1e-7
_MAX_DIAGNOSED = 12
_OTHER_TYPE = {"uint16": ("int16",), "uint32": ("int32", "float32"), "int32": ("float32",), "float32": ("int32",)}


@dataclass(frozen=True, slots=True)
class Finding:
    """``kind`` is the likeliest cause where there is one, otherwise the symptom."""

    device: str | None
    signal: str | None
    kind: str
    text: str


@dataclass(frozen=True, slots=True)
class Range:
    low: float
    high: float
    unit: str

    def __contains__(self, value: Value) -> bool:
        return value is not None and self.low <= value <= self.high and not 0 < abs(value) < _TINY

    def __str__(self) -> str:
        return f"{self.low:.5g} to {self.high:.5g} {self.unit}"


def expected_ranges(site: Site, bus: Bus) -> dict[str, Range]:
    """What each measurement of a healthy, live bus can be."""
    volts = site.nominal_v(bus)
    through_kw = 2 * max(site.load_kw, sum(generator.kva for generator in site.generators))
    ranges = {
        signals.FREQUENCY: Range(0.94 * site.nominal_hz, 1.06 * site.nominal_hz, "Hz"),
        signals.VOLTAGE: Range(0.8 * volts, 1.2 * volts, "V"),
        signals.BUS_LOAD: Range(-0.02 * bus.load_kw, 2 * bus.load_kw or through_kw, "kW"),
        signals.TIE_POWER: Range(-through_kw, through_kw, "kW"),
    }
    for source in bus.generators:
        size_kw = max(source.kva, source.limit_kw)
        ranges[signals.generator_power(source.name)] = Range(min(source.min_kw, 0) - 0.1 * size_kw, 1.5 * size_kw, "kW")
    return ranges | {signals.load_power(load.name): Range(-0.05 * load.kw, 2 * load.kw, "kW") for load in bus.blocks}


async def diagnose_points(survey: Survey, ranges: dict[str, Range]) -> list[Finding]:
    """Points that cannot be read or make no sense. This reads the device again, to try other explanations."""
    device = survey.unit.device.name
    advice = "though each point reads alone; lower max_gap or max_registers"
    findings = [
        Finding(device, None, "gap", f"a read of {block} fails ({why}), {advice}")
        for block, why in survey.bad_blocks.items()
    ]
    for point in survey.points:
        expected, samples = ranges.get(point.name), survey.samples.get(point.name, [])
        wrong = [value for value in samples if expected and value is not None and value not in expected]
        if point.name in survey.errors:
            kind, text = "unreadable", f"{point.table} {point.address} cannot be read: {survey.errors[point.name]}"
        elif expected and len(wrong) > _WRONG_SHARE * len(samples):
            kind, text = "implausible", f"reads {wrong[-1]:.6g} where {expected} is expected"
        elif samples.count(None) > _WRONG_SHARE * len(samples):
            kind, text = "no-value", "the device gives no value"
        else:
            continue
        if len(findings) < _MAX_DIAGNOSED:
            causes = await _causes(survey, point, expected) if expected else await _nearby(survey, point)
            if causes:
                kind, text = causes[0][0], f"{text}; " + "; or ".join(advice for _, advice in causes)
            elif point.name == signals.VOLTAGE and wrong and 0 <= wrong[-1] < 0.1 * ranges[point.name].low:
                text += "; is the bus dead?"
        findings.append(Finding(device, point.name, kind, text))
    return findings


async def _causes(survey: Survey, point: Point, expected: Range) -> list[tuple[str, str]]:
    """Each single change to the map that would make the point read sensibly."""
    trials: list[tuple[str, str, Point]] = []
    if point.name not in survey.errors:
        swapped = "BADC" if point.order in ("ABCD", "CDAB") else "ABCD"
        for order in ORDERS if point.size > 1 else (swapped,):
            trials.append(("word-order", f'with order = "{order}"', replace(point, order=order)))
    for by in (-1, 1):
        # With a wrong address base all of the map is shifted, so its far end must be there too.
        if await _edge_is_there(survey, point, by):
            trials.append(("off-by-one", f"one address {'lower' if by < 0 else 'higher'}", shifted(point, by)))
    other = replace(point, table="input" if point.table == "holding" else "holding")
    trials.append(("table", f"in the {other.table} table", other))
    trials += [("type", f'with type = "{t}"', replace(point, type=t)) for t in _OTHER_TYPE.get(point.type, ())]
    causes = []
    for kind, change, trial in trials:
        # Zero is what unused registers hold, so it proves nothing.
        if trial != point and (value := await survey.probe(trial)) and value in expected:
            hint = " (check address_base, which also moves the coils)" if kind == "off-by-one" else ""
            causes.append((kind, f"{change} it reads {value:.6g}{hint}"))
    # Without another explanation, for a power: some power of ten brings any number into its wide range.
    if not (causes and expected.unit == "kW"):
        causes += _scale_causes(survey, point, expected)
    return causes


def _scale_causes(survey: Survey, point: Point, expected: Range) -> Iterator[tuple[str, str]]:
    values = [value for value in survey.samples.get(point.name, []) if value]
    if not values:
        return

    def fits(factor: float) -> bool:
        return all(value * factor in expected for value in values)

    if point.name == signals.VOLTAGE and fits(1 / math.sqrt(3)):
        yield "scale", "it looks like a line-to-line voltage; set the bus's nominal_v to match"
        return
    from_profile = point.name in survey.unit.map.profile_signals
    for factor in (-1, 0.001, -0.001, 0.1, 0.01) if expected.unit == "kW" else (0.1, 0.01, 0.001, 1e-4, 10, 100, 1000):
        if fits(factor):
            change = f"with scale = {point.scale * factor:g}"
            if from_profile and expected.unit == "kW":
                change = f"with power_scale = {survey.unit.device.power_scale * factor:g}"
            elif from_profile:
                change = f"given as a point with {factor:g} times the profile's scale,"
            yield "sign" if factor == -1 else "scale", f"{change} it reads {values[-1] * factor:.6g}"
            return


async def _edge_is_there(survey: Survey, point: Point, by: int) -> bool:
    same_table = [other for other in survey.points if other.table == point.table]
    edge = (min if by < 0 else max)(same_table, key=lambda other: other.address)
    address = edge.address - 1 if by < 0 else edge.address + edge.size
    if edge.name in survey.errors:
        return True
    # Read as a whole value, since some meters refuse half of one.
    raw = replace(shifted(edge, by), type={1: "uint16", 2: "uint32", 4: "uint64"}[edge.size], no_value=())
    return 0 <= address <= 0xFFFF and await survey.probe(replace(raw, scale_factor=None)) is not None


async def _nearby(survey: Survey, point: Point) -> list[tuple[str, str]]:
    """Bits all look alike, so the only sign of a shifted map is that its last address falls off the end."""
    if point.name in survey.errors and await survey.probe(shifted(point, -1)) is not None:
        return [("off-by-one", "the address below it can be read (check address_base)")]
    return []


def diagnose_breakers(bus: Bus, surveys: list[Survey], ranges: dict[str, Range]) -> Iterator[Finding]:
    """Statuses that disagree with their coils or with the power that flows."""
    owner = {point.name: survey for survey in surveys for point in survey.points}

    def last(name: str) -> Value:
        return owner[name].last(name) if name in owner else None

    def finding(name: str, kind: str, text: str) -> Finding:
        return Finding(owner[name].unit.device.name, name, kind, text)

    for breaker in (breaker for survey in surveys for breaker in survey.unit.map.breakers.values()):
        name = signals.load_breaker(breaker.load)
        coil, status = last(name), last(breaker.status)
        if breaker.pulse_s:
            for pulsed in (name, f"{name}.close"):
                if last(pulsed):
                    yield finding(pulsed, "pulse-on", "this pulsed coil is on at rest; check invert and the address")
        elif None not in (coil, status) and coil != status:
            said = f"the coil says {'closed' if coil else 'open'} and the status says {'closed' if status else 'open'}"
            yield finding(name, "status", f"{said}; check invert and both addresses, unless it was switched by hand")
    sources = [(signals.generator_status(g.name), signals.generator_power(g.name), g.kva) for g in bus.generators]
    loads = [(signals.load_status(load.name), signals.load_power(load.name), load.kw) for load in bus.blocks]
    for status_name, power, size_kw in [(signals.TIE_STATUS, signals.TIE_POWER, bus.load_kw), *sources, *loads]:
        kw = last(power)
        if last(status_name) is False and kw and kw in ranges[power] and abs(kw) > max(0.05 * size_kw, 0.1):
            yield finding(status_name, "status", f"reads open while {kw:.4g} kW flows; check invert and the address")
    known = [status_name for status_name, _, _ in loads if last(status_name) is not None]
    if known and not any(map(last, known)):
        yield finding(known[0], "status", "every load of the bus reads open; check invert, unless they are")
