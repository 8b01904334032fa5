"""Readings that look right and may not be: the same register makes as much sense, or more, read another way."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from statistics import median

from comms.modbus.registers import Point, Value
from controller.devices.commissioning.diagnose import OTHER_TYPES, other_orders
from controller.devices.commissioning.findings import Finding, Range
from controller.devices.commissioning.probe import ModbusSurvey
from controller.devices.point_map import overlap
from controller.devices.rota import is_load_power
from grid_models.site import signals

CONFIRM = "compare it with the device's display, and if it is right set checked = true"
# Bytes in the wrong order magnify each step 256 times or more. This leaves room for a few samples' chance.
_CALMER = 8
# A power below this share of its range may as well be the noise of wrong bytes.
_SLIGHT_SHARE = 0.01
# The high word of a 32-bit power in watts, up to about 250 kW either way.
_HIGH_WORDS = (0, 1, 2, 3, 0xFFFF, 0xFFFE, 0xFFFD, 0xFFFC)
# No power system's frequency moves this far from one reading to the next while it is steady.
_JUMPY_HZ = 0.03


async def second_look(survey: ModbusSurvey, ranges: dict[str, Range], skip: set[str | None]) -> list[Finding]:
    """``skip`` has the signals that something has been found wrong with already."""
    skip = skip | survey.map.checked
    findings = [*await _rival_models(survey), *_shared_inputs(survey, skip)]
    for point in survey.points:
        expected = ranges.get(point.name)
        if expected is None or point.name in skip or point.name in survey.map.profile_signals:
            continue
        if any(other.part and other.name == point.name for other in survey.points):
            expected = replace(expected, low=-expected.high)
        values = _numbers(survey.readings(point))
        if not values:
            continue
        found = (
            _other_order(survey, point, values, expected)
            or _other_sign(survey, point, values, expected)
            or await _half_a_value(survey, point, expected)
        )
        if found:
            findings.append(survey.finding(point.name, found[0], f"reads {values[-1]:.6g}, but {found[1]}; {CONFIRM}"))
    return findings


def jumpy_frequency(samples: list[Value], step_hz: float) -> str | None:
    """A float that is read one address off, in the other word order, has the right high word and so looks right."""
    steps = [abs(b - a) for a, b in pairwise(_numbers(samples)) if a != b]
    if len(steps) >= _CALMER and (step := median(steps)) > max(_JUMPY_HZ, 2 * step_hz):
        return f"jumps by {step:.2g} Hz from one reading to the next"
    return None


def _other_order(survey: ModbusSurvey, point: Point, values: list[float], expected: Range) -> tuple[str, str] | None:
    slight = _SLIGHT_SHARE * expected.high
    for order in other_orders(point):
        other = survey.readings(point, replace(point, order=order))
        if not all(value in expected for value in other) or not any(other):
            continue
        others = _numbers(other)
        if point.type.startswith("float"):  # The wrong bytes make an exponent, and so any size of steps.
            calmer, likelier = False, max(map(abs, values)) < slight < min(map(abs, others))
        else:  # A low word that is always 0 is more likely the high one.
            calmer = _CALMER * _unrest(others) < _unrest(values)
            likelier = point.size > 1 and all(pattern and not pattern % 2**16 for pattern in survey.patterns(point))
        if calmer or likelier:
            return "word-order", f'with order = "{order}" it reads {"a steadier " * calmer}{others[-1]:.6g}'
    return None


def _other_sign(survey: ModbusSurvey, point: Point, values: list[float], expected: Range) -> tuple[str, str] | None:
    """A top bit is a sign in two ways, or none. The wrong way makes a small negative number large."""
    if point.type.startswith("float"):
        return None
    rivals: dict[str, list[float]] = {}
    for kind in OTHER_TYPES.get(point.type, ()):
        other = survey.readings(point, replace(point, type=kind))
        if not kind.startswith("float") and all(value in expected for value in other) and other != values:
            rivals[kind] = _numbers(other)
    largest = max(map(abs, values))
    if not any(max(map(abs, other)) < largest for other in rivals.values()):
        return None
    return "ambiguous", ", and ".join(
        f'with type = "{kind}" it reads {other[-1]:.6g}' for kind, other in rivals.items()
    )


async def _half_a_value(survey: ModbusSurvey, point: Point, expected: Range) -> tuple[str, str] | None:
    patterns = set(survey.patterns(point))
    if point.size > 1 or expected.unit != "kW" or is_load_power(point.name) or len(patterns) > 1:
        return None
    whole = replace(point, type="int32", no_value=None)
    if patterns.pop() not in _HIGH_WORDS or any(overlap(whole, other) for other in survey.points if other != point):
        return None
    value = await survey.probe(whole)
    if value and value in expected and abs(value) > _SLIGHT_SHARE * expected.high:
        return "ambiguous", f'it never moves, and with type = "int32" it reads {value:.6g}'
    return None


def _shared_inputs(survey: ModbusSurvey, skip: set[str | None]) -> Iterator[Finding]:
    """A line of the map that was copied and not changed, or addresses that leave no room for a value's width."""
    inputs = [point for point in survey.map.inputs if point.name not in skip and not point.choice]
    for one, other in pairwise(sorted(inputs, key=lambda point: (point.table, point.address, point.bit or 0))):
        both_contacts = signals.second_contact(one.name) == other.name or signals.second_contact(other.name) == one.name
        if overlap(one, other) and not both_contacts:
            text = f"shares {other.table} {other.address} with {one.name}; if that is meant, set checked = true"
            yield survey.finding(other.name, "shared", text)


async def _rival_models(survey: ModbusSurvey) -> list[Finding]:
    unit = survey.unit
    if not unit.doubt:
        return []
    seen = []
    for number, model in enumerate(unit.rivals, 1):
        power = next(point for point in model.points() if point.name == "power")
        kw = await survey.probe(replace(power, order=unit.device.order, scale=unit.device.power_scale / 1000))
        seen.append(f"{number}: {model} {'has no power' if kw is None else f'reads {kw:.4g} kW'}")
    text = f"{unit.doubt} ({'; '.join(seen)})" if seen else unit.doubt
    return [survey.finding(survey.map.profile_power, "which-meter", text)]


def _numbers(values: list[Value]) -> list[float]:
    return [value for value in values if value is not None]


def _unrest(values: list[float]) -> float:
    return sum(abs(later - earlier) for earlier, later in pairwise(values))
