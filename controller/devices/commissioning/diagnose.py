"""Readings that make no sense, and the likely mistake in the point map."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from comms.modbus.protocol import holds_bits
from comms.modbus.registers import ORDERS, Point, Value
from controller.devices.commissioning.findings import WRONG_SHARE, Finding, Range, lacks_value
from controller.devices.commissioning.probe import ModbusSurvey, shifted
from grid_models.site import signals

_MAX_DIAGNOSED = 12
OTHER_TYPES = {
    "int16": ("signmag16", "uint16"),
    "uint16": ("int16", "signmag16"),
    "signmag16": ("int16", "uint16"),
    "int32": ("float32", "signmag32"),
    "uint32": ("int32", "float32", "signmag32"),
    "signmag32": ("int32", "float32"),
    "float32": ("int32",),
    "uint64": ("int64", "float64"),
    "int64": ("float64",),
}
# Below this share of the least healthy voltage, the likelier cause is a dead bus.
_DEAD_SHARE = 0.1


def other_orders(point: Point) -> list[str]:
    if point.size > 1:
        return [order for order in ORDERS if order != point.order]
    return ["BADC" if point.order in ("ABCD", "CDAB") else "ABCD"]


async def diagnose_points(survey: ModbusSurvey, ranges: dict[str, Range]) -> list[Finding]:
    """Points that cannot be read or make no sense. This reads the device again, to try other explanations."""
    advice = "though each point reads alone; lower max_gap or max_registers"
    findings = [
        survey.finding(None, "gap", f"a read of {block} fails ({why}), {advice}")
        for block, why in survey.bad_blocks.items()
    ]
    first_choices = [point for point in survey.points if not point.choice]
    parts = Counter(point.name for point in first_choices)
    for point in first_choices:
        expected, samples = ranges.get(point.name), survey.samples.get(point.name, [])
        if expected and parts[point.name] > 1:
            expected, samples = replace(expected, low=-expected.high), survey.readings(point)
        if finding := await _diagnose(survey, point, samples, expected, len(findings) < _MAX_DIAGNOSED):
            findings.append(finding)
    for name in (name for name, count in parts.items() if count > 1 and all(f.signal != name for f in findings)):
        if objection := ranges[name].objection(survey.samples[name]):
            findings.append(survey.finding(name, "implausible", f"the sum of its parts {objection}; check each scale"))
    return findings


async def _diagnose(
    survey: ModbusSurvey, point: Point, samples: list[Value], expected: Range | None, search: bool
) -> Finding | None:
    if point in survey.errors:
        kind, text = "unreadable", f"{point.table} {point.address} cannot be read: {survey.errors[point]}"
    elif expected and (mark := _mark(survey, point, samples, expected)):
        # The map may well be right, and any change that made a number of the mark would do harm.
        blind = ", so a dead bus would not be seen" if point.name == signals.VOLTAGE else ""
        return survey.finding(point.name, "no-value", mark + blind)
    elif expected and (objection := expected.objection(samples)):
        kind, text = "implausible", objection
    elif point.type == "bool" and not holds_bits(point.table) and (word := _odd_word(survey, point)):
        return survey.finding(point.name, "status", word)
    elif lacks_value(samples):
        kind, text = "no-value", "the device gives no value"
    else:
        return None
    if search:
        causes = await _causes(survey, point, samples, expected) if expected else await _nearby(survey, point)
        if causes:
            kind, text = causes[0][0], f"{text}; " + "; or ".join(advice for _, advice in causes)
        elif expected and point.name == signals.VOLTAGE and kind == "implausible":
            text += "; is the bus dead?" if 0 <= (samples[-1] or 0) < _DEAD_SHARE * expected.low else ""
    return survey.finding(point.name, kind, text)


def _mark(survey: ModbusSurvey, point: Point, samples: list[Value], expected: Range) -> str | None:
    """What to say if the point holds one of the patterns by which makers mean that there is no value."""
    patterns, top = survey.patterns(point), 2 ** (16 * point.size - 1)
    pattern, count = Counter(patterns).most_common(1)[0]
    if count <= WRONG_SHARE * len(patterns) or (count == 1 and len(patterns) > 1):
        return None
    shown = f"0x{pattern:0{4 * point.size}X}"
    value = survey.readings(point)[patterns.index(pattern)]
    if value is None:
        if not lacks_value(samples):  # A later choice gives it.
            return None
        # In the wrong word order, a steady float can be NaN or huge, but hardly one of the usual ones.
        usual = not point.type.startswith("float") or pattern % 2**16 in (0, 0xFFFF) or point.no_value
        return f"the device sends its mark for no value, {shown}; read it again once it is awake" if usual else None
    is_mark = pattern == top - 1 or (pattern == top and point.type.startswith("uint"))
    is_mark |= pattern in (top, 2 * top - 1) and value not in expected
    if is_mark and not point.type.startswith("float") and point.name not in survey.map.profile_signals:
        marks = ", ".join([*(f"0x{each:X}" for each in point.no_value or ()), shown])
        return f"it holds {shown}, which makers use for no value, and which reads {value:.6g}; add no_value = [{marks}]"
    return None


def _odd_word(survey: ModbusSurvey, point: Point) -> str | None:
    """What to say of a status register that holds something that its map does not expect."""
    pattern = survey.patterns(point)[-1]
    holds = f"{point.table} {point.address} holds {pattern} ({pattern:#06x})"
    if point.codes and survey.value(point) is None and pattern not in (point.no_value or ()):
        read_back = any(
            breaker.point == replace(point, name=breaker.point.name) for breaker in survey.map.breakers.values()
        )
        advice = "; a command register that does not keep its code needs a status beside it" if read_back else ""
        return f"{holds}, which is neither open_value nor close_value{advice}"
    if not point.codes and point.bit is None and pattern > 1 and survey.value(point) is not None:
        return f"{holds}, and every value but 0 reads the same; give open_value and close_value, or bit"
    return None


async def _causes(survey: ModbusSurvey, point: Point, samples: list[Value], expected: Range) -> list[tuple[str, str]]:
    """Each single change to the map that would make the point read sensibly."""
    trials: list[tuple[str, str, Point]] = []
    if point not in survey.errors:
        trials += [("word-order", f'with order = "{o}"', replace(point, order=o)) for o in other_orders(point)]
    if point.name not in survey.map.profile_signals:
        for by in (-1, 1):
            # With a wrong address base all of the map is shifted, so its far end must be there too.
            if await _edge_is_there(survey, point, by):
                trials.append(("off-by-one", f"one address {'lower' if by < 0 else 'higher'}", shifted(point, by)))
        other = replace(point, table="input" if point.table == "holding" else "holding")
        trials.append(("table", f"in the {other.table} table", other))
        trials += [("type", f'with type = "{t}"', replace(point, type=t)) for t in OTHER_TYPES.get(point.type, ())]
    causes = []
    for kind, change, trial in trials:
        # Another way to read the same bytes must make sense of all that they have been, not of one lucky sample.
        if kind in ("word-order", "type") and expected.objection(survey.readings(point, trial)):
            continue
        # Zero is what unused registers hold, so it proves nothing.
        if (value := await survey.probe(trial)) and value in expected:
            hint = " (check address_base, which also moves the coils)" if kind == "off-by-one" else ""
            causes.append((kind, f"{change} it reads {value:.6g}{hint}"))
    # Without another explanation, for a power: some power of ten brings any number into its wide range.
    if not (causes and expected.unit == "kW"):
        causes += _scale_causes(survey, point, samples, expected)
    return causes


def mending_factor(name: str, samples: list[Value], expected: Range) -> float | None:
    """The first likely slip of unit or sign that would make all the samples sensible."""
    values = [value for value in samples if value]
    factors = (-1, 0.001, -0.001, 0.1, 0.01) if expected.unit == "kW" else (0.1, 0.01, 0.001, 1e-4, 10, 100, 1000)
    roots = (1 / math.sqrt(3), math.sqrt(3)) if name == signals.VOLTAGE else ()
    return next((f for f in (*roots, *factors) if values and all(value * f in expected for value in values)), None)


def wiring_advice(factor: float) -> str | None:
    if math.isclose(factor**2, 3) or math.isclose(factor**2, 1 / 3):
        return f"it looks like a {'line-to-line' if factor < 1 else 'phase'} voltage; set the bus's nominal_v to match"
    return None


def _scale_causes(
    survey: ModbusSurvey, point: Point, samples: list[Value], expected: Range
) -> Iterator[tuple[str, str]]:
    factor = mending_factor(point.name, samples, expected)
    if factor is None:
        return
    if advice := wiring_advice(factor):
        yield "scale", advice
        return
    change = f"with scale = {point.scale * factor:g}"
    if point.name in survey.map.profile_signals:
        change = f"given as a point with {factor:g} times the profile's scale,"
        if expected.unit == "kW":
            change = f"with power_scale = {survey.unit.device.power_scale * factor:g}"
    last = [value for value in samples if value][-1]
    yield "sign" if factor == -1 else "scale", f"{change} it reads {last * factor:.6g}"


async def _edge_is_there(survey: ModbusSurvey, point: Point, by: int) -> bool:
    same_table = [other for other in survey.points if other.table == point.table]
    edge = (min if by < 0 else max)(same_table, key=lambda other: other.address)
    address = edge.address - 1 if by < 0 else edge.address + edge.size
    if edge in survey.errors:
        return True
    # Read as a whole value, since some meters refuse half of one.
    raw = Point("", edge.table, edge.address + by, {1: "uint16", 2: "uint32", 4: "uint64"}[edge.size], no_value=())
    return 0 <= address <= 0xFFFF and await survey.probe(raw) is not None


async def _nearby(survey: ModbusSurvey, point: Point) -> list[tuple[str, str]]:
    """Bits all look alike, so the only sign of a shifted map is that its last address falls off the end."""
    if point in survey.errors and await survey.probe(shifted(point, -1)) is not None:
        return [("off-by-one", "the address below it can be read (check address_base)")]
    return []
