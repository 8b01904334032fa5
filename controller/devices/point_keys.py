"""One point of the site file: which keys apply to it, and where it is on the wire."""

from dataclasses import replace

from comms.modbus.protocol import holds_bits
from comms.modbus.registers import Codes, Point
from grid_models.site import device_settings
from grid_models.site.device_settings import Device

_CODE_KEYS = {"open_value", "close_value"}
_KEYS_OF_KIND = {
    "measurement": {"type", "order", "scale", "scale_factor", "no_value", "checked"},
    "status": {"order", "no_value", "bit", "invert", "mask", "checked", *_CODE_KEYS},
    "breaker": {"order", "bit", "invert", "pulse_ms", "close_address", "close_bit", *_CODE_KEYS},
    "setpoint": {"type", "order", "scale", "rewrite_ms"},
}
_TABLES_OF_KIND = {"breaker": ("coil", "holding"), "setpoint": ("holding",), "measurement": ("input", "holding")}
_CODE_SIZES = {None: 1, "int16": 1, "uint16": 1, "int32": 2, "uint32": 2}


def wire_points(device: Device, given: device_settings.Point, kind: str, name: str, number: int) -> tuple[Point, Point]:
    """The point of a group's load ``number``, and the same at its close address and bit. ValueError if it is wrong."""
    _check_keys(given, kind)
    codes = _codes(given, kind) if given.is_coded else None
    point = Point(
        name,
        given.table,
        device.wire_address(given.table, given.address),
        "bool" if codes else given.type or "bool",
        given.order or device.order,
        given.scale,
        None if given.scale_factor is None else device.wire_address(given.table, given.scale_factor),
        given.no_value,
        given.bit,
        # A second contact is true while open, and its codes still say how the breaker stands.
        given.invert or (given.is_coded and name.endswith(".open")),
        codes,
    )
    if given.no_value:
        point = replace(point, no_value=tuple(value % 2 ** (16 * point.size) for value in given.no_value))
    closing = point if given.close_bit is None else replace(point, bit=given.close_bit)
    if given.close_address is not None:
        closing = replace(closing, address=device.wire_address(given.table, given.close_address))
    point, closing = _nth(point, number), _nth(closing, number)
    first, after = point.span
    if max(after, closing.span[1]) > 0x10000:
        raise ValueError("it runs past the last Modbus address")
    if after - first > device.max_registers:
        raise ValueError(f"it needs {after - first} registers in one read; max_registers is {device.max_registers}")
    if kind in ("breaker", "setpoint") and device.register_function == 6 and point.size > 1:
        raise ValueError(f"register_function = 6 writes one register, and a {given.type} takes {point.size}")
    return point, closing


def _nth(point: Point, number: int) -> Point:
    if point.bit is None:
        return replace(point, address=point.address + number * point.size)
    words, bit = divmod(point.bit + number, 16)
    return replace(point, address=point.address + words, bit=bit)


def _codes(given: device_settings.Point, kind: str) -> Codes:
    if given.type not in _CODE_SIZES:
        raise ValueError(f"a code is a whole number of 16 or 32 bits, not a {given.type}")
    size = _CODE_SIZES[given.type]
    span = 2 ** (16 * size)

    def patterns(value: int | tuple[int, ...] | None) -> tuple[int, ...]:
        codes = () if value is None else (value,) if isinstance(value, int) else value
        for code in codes:
            if not -span // 2 <= code < span:
                raise ValueError(f'the code {code} does not fit {16 * size} bits; type = "uint32" takes two registers')
            if given.mask and code & ~given.mask:
                raise ValueError(f"the code {code:#x} has bits outside mask = {given.mask:#x}")
        return tuple(code % span for code in codes)

    codes = Codes(patterns(given.close_value), patterns(given.open_value), size, given.mask or -1)
    if kind == "status" and (not codes.true or not codes.false or set(codes.true) & set(codes.false)):
        raise ValueError("a status needs both open_value and close_value, and they must differ")
    return codes


def _check_keys(given: device_settings.Point, kind: str) -> None:
    tables = _TABLES_OF_KIND.get(kind)
    if tables and given.table not in tables:
        raise ValueError(f"a {kind} belongs in the {' or '.join(tables)} table")
    if kind in ("measurement", "setpoint") and given.type is None:
        raise ValueError(f"a {kind} needs a type")
    allowed = _KEYS_OF_KIND[kind] - ({"order", "no_value"} if holds_bits(given.table) else set())
    for key, spec in device_settings.Point.model_fields.items():
        applies = key in allowed or (key == "type" and given.is_coded)
        if not spec.is_required() and not applies and getattr(given, key) != spec.default:
            raise ValueError(f"{key} does not apply to a {kind} in the {given.table} table")
