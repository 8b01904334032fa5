"""From the site file's devices to checked point maps in wire addresses."""

import difflib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from comms.modbus.profiles import SDM630
from comms.modbus.protocol import READ_FUNCTION, Request, holds_bits
from comms.modbus.registers import Point
from controller.devices.plant_map import plant_map
from grid_models.errors import InputError
from grid_models.site import device_settings, signals
from grid_models.site.device_settings import Device
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.table import split_address

_PROFILE_SIGNALS = (signals.FREQUENCY, signals.VOLTAGE, signals.BUS_LOAD)
_KEYS_OF_KIND = {
    "measurement": {"type", "order", "scale", "scale_factor", "no_value"},
    "status": {"order", "no_value", "bit", "invert"},
    "breaker": {"invert", "pulse_ms", "close_address"},
    "setpoint": {"type", "order", "scale"},
}


@dataclass(frozen=True, slots=True)
class Breaker:
    """A load's latched coil, which is 1 while closed, or its trip and close coils, which are pulsed to 1."""

    load: str
    address: int
    invert: bool = False
    pulse_s: float | None = None
    close_address: int | None = None

    @property
    def status(self) -> str:
        return signals.load_status(self.load)

    @property
    def coils(self) -> tuple[int, ...]:
        return (self.address,) if self.close_address is None else (self.address, self.close_address)


@dataclass(slots=True)
class DeviceMap:
    """One device's points. ``inputs`` lacks a SunSpec meter's, since only the device knows where they are."""

    device: Device
    inputs: list[Point] = field(default_factory=list)
    breakers: dict[str, Breaker] = field(default_factory=dict)
    setpoints: dict[str, Point] = field(default_factory=dict)
    """By generator."""

    @property
    def profile_signals(self) -> tuple[str, ...]:
        return self.device.signals or _PROFILE_SIGNALS if self.device.profile else ()

    @property
    def output_probe(self) -> Request | None:
        """A small read of something that the device is written at."""
        for breaker in self.breakers.values():
            return Request(self.device.unit, READ_FUNCTION["coil"], breaker.address, 1)
        for point in self.setpoints.values():
            return Request(self.device.unit, READ_FUNCTION["holding"], point.address, point.size)
        return None

    def meter_points(self, meter: Iterable[Point]) -> list[Point]:
        """A profile's points, under the signals that this device supplies."""
        found = {point.name: replace(point, order=self.device.order) for point in meter}
        power = replace(found["power"], scale=self.device.power_scale / 1000)
        known = {signals.FREQUENCY: found["frequency"], signals.VOLTAGE: found["voltage"]}
        return [replace(known.get(name, power), name=name) for name in self.profile_signals]


def bus_maps(site: Site, bus: Bus) -> list[DeviceMap]:
    """The maps of a bus's devices, which between them supply every signal that the bus needs exactly once."""
    builder = _Builder(site, bus)
    try:
        for device in bus.devices:
            builder.add(device)
        return builder.finish()
    except ValueError as error:
        raise InputError(f"site {site.name!r}: bus {bus.name!r}{builder.place}: {error}") from None


def check_outputs_distinct(site: Site, maps: dict[str, list[DeviceMap]]) -> None:
    """No coil or register is written for two purposes, by one bus or by two."""
    users: dict[tuple[object, ...], str] = {}
    for bus, device_map in ((bus, device_map) for bus, of_bus in maps.items() for device_map in of_bus):
        device = device_map.device
        outputs = [("coil", at, breaker.load) for breaker in device_map.breakers.values() for at in breaker.coils]
        outputs += [("holding", at, name) for name, p in device_map.setpoints.items() for at in range(*p.span)]
        unit = (*split_address(device.address), device.unit)
        for table, address, name in outputs:
            user = f"{name!r} of bus {bus!r}"
            if (key := (*unit, table, address)) in users:
                raise InputError(
                    f"site {site.name!r}: bus {bus!r}, device {device.name!r}: {table} {address} (on the wire) of "
                    f"{device.address} is written both for {users[key]} and for {user}"
                )
            users[key] = user


class _Builder:
    """Raises ValueError, with ``place`` saying where it had got to."""

    def __init__(self, site: Site, bus: Bus) -> None:
        self.site, self.bus = site, bus
        self.place = ""
        self.maps: list[DeviceMap] = []
        self.supplier: dict[str, str] = {}
        self.loads = {signals.load_breaker(load.name): load.name for load in bus.blocks}
        self.generators = {
            signals.generator_setpoint(g.name): g.name for g in bus.generators if g.control == "setpoint"
        }
        self.kinds = (
            dict.fromkeys(signals.measurements(bus), "measurement")
            | dict.fromkeys(signals.statuses(site, bus) + signals.second_contacts(site, bus), "status")
            | dict.fromkeys(self.loads, "breaker")
            | dict.fromkeys(self.generators, "setpoint")
        )
        self.groups = {
            name(load.name): [name(f"{load.name}-{n + 1}") for n in range(load.count)]
            for load in bus.loads
            for name in (signals.load_breaker, signals.load_status, signals.load_power)
            if load.count > 1 and name(f"{load.name}-1") in self.kinds
        }

    def add(self, device: Device) -> None:
        self.place = f", device {device.name!r}"
        result = DeviceMap(device)
        for other in (earlier.device for earlier in self.maps):
            shared = split_address(other.address) == split_address(device.address)
            if shared and (other.tls, other.connections) != (device.tls, device.connections):
                raise ValueError(f"it shares its address with {other.name!r}, so tls and connections must be the same")
        self.maps.append(result)
        if device.is_test_plant:
            self._add_plant(result)
        for name in result.profile_signals:
            if self._claim(name, device) != "measurement":
                raise ValueError(f"signals: a meter profile cannot supply {name}")
        if len(set(result.profile_signals) - {signals.FREQUENCY, signals.VOLTAGE}) > 1:
            raise ValueError("signals: a meter measures one power")
        if device.profile == "sdm630":
            result.inputs += result.meter_points(SDM630)
        for given in device.points:
            self.place = f", device {device.name!r}, point {given.signal!r}"
            for number, name in enumerate(self.groups.get(given.signal, [given.signal])):
                self._add_point(result, given, name, number)

    def finish(self) -> list[DeviceMap]:
        self.place = ""
        for device_map in self.maps:
            for load, breaker in device_map.breakers.items():
                if (status := signals.load_status(load)) in self.supplier:
                    continue
                if breaker.pulse_s:
                    raise ValueError(f"load {load!r} has pulsed coils, which show nothing, so it needs {status}")
                device_map.inputs.append(Point(status, "coil", breaker.address, invert=breaker.invert))
        missing = list(self._missing())
        if missing:
            more = f", and {len(missing) - 4} more" if len(missing) > 4 else ""
            raise ValueError(f"no device has a point for {', '.join(missing[:4])}{more}")
        return self.maps

    def _missing(self) -> Iterator[str]:
        optional = {signals.BUS_LOAD, *self.loads, *(signals.load_status(load.name) for load in self.bus.blocks)}
        optional.update(signals.second_contacts(self.site, self.bus))
        yield from (name for name in self.kinds if name not in self.supplier and name not in optional)
        for load in self.bus.blocks:
            sheddable = not load.never_shed and (load.grade > 1 or self.site.protection.shed_vital)
            if sheddable and signals.load_breaker(load.name) not in self.supplier:
                yield f"{signals.load_breaker(load.name)} (or mark the load never_shed)"

    def _claim(self, name: str, device: Device) -> str:
        if name not in self.kinds:
            close = difflib.get_close_matches(name, [*self.groups, *self.kinds], 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            if name.endswith(".kw") and name.removesuffix("kw") + "breaker" in self.kinds | self.groups:
                hint = "; the load needs metered = true"
            raise ValueError(f"the bus has no signal {name!r}{hint}")
        if name in self.supplier:
            hint = " (a device with no profile and no points is the test plant, which supplies everything)"
            plant = any(earlier.device.is_test_plant for earlier in self.maps)
            raise ValueError(f"{name} already comes from device {self.supplier[name]!r}{hint if plant else ''}")
        self.supplier[name] = device.name
        return self.kinds[name]

    def _add_plant(self, result: DeviceMap) -> None:
        plant = plant_map(self.site, self.bus)
        for name in self.kinds:
            self._claim(name, result.device)
        result.inputs += plant.measurements + plant.packed
        result.breakers = {self.loads[p.name]: Breaker(self.loads[p.name], p.address) for p in plant.breakers}
        result.setpoints = {self.generators[point.name]: point for point in plant.setpoints}

    def _add_point(self, result: DeviceMap, given: device_settings.Point, name: str, number: int) -> None:
        """``number`` counts the loads of a group, which follow one another in the device."""
        device = result.device
        kind = self._claim(name, device)
        _check_keys(given, kind)

        def wire(address: int | None) -> int | None:
            return None if address is None else device.wire_address(given.table, address)

        point = Point(
            name, given.table, device.wire_address(given.table, given.address), given.type or "bool",
            given.order or device.order, given.scale, wire(given.scale_factor), given.no_value, given.bit, given.invert,
        )  # fmt: skip
        if given.bit is None:
            point = replace(point, address=point.address + number * point.size)
        else:
            words, bit = divmod(given.bit + number, 16)
            point = replace(point, address=point.address + words, bit=bit)
        if given.no_value:
            point = replace(point, no_value=tuple(value % 2 ** (16 * point.size) for value in given.no_value))
        first, after = point.span
        close = wire(given.close_address)
        close = None if close is None else close + number
        if max(after - 1, close or 0) > 0xFFFF:
            raise ValueError("it runs past the last Modbus address")
        if after - first > device.max_registers:
            raise ValueError(f"it needs {after - first} registers in one read; max_registers is {device.max_registers}")
        if kind == "breaker":
            pulse_s = given.pulse_ms and given.pulse_ms / 1000
            result.breakers[self.loads[name]] = Breaker(self.loads[name], point.address, given.invert, pulse_s, close)
        elif kind == "setpoint":
            self._check_setpoint(device, point)
            result.setpoints[self.generators[name]] = point
        else:
            result.inputs.append(point)

    def _check_setpoint(self, device: Device, point: Point) -> None:
        if device.register_function == 6 and point.size > 1:
            raise ValueError(f"register_function = 6 writes one register, and a {point.type} takes {point.size}")
        generator = next(g for g in self.bus.generators if g.name == self.generators[point.name])
        for kw in (generator.min_kw, generator.limit_kw):
            point.encode(kw)


def _check_keys(given: device_settings.Point, kind: str) -> None:
    tables = {"breaker": ("coil",), "setpoint": ("holding",), "measurement": ("input", "holding")}.get(kind)
    if tables and given.table not in tables:
        raise ValueError(f"a {kind} belongs in the {' or '.join(tables)} table")
    if kind in ("measurement", "setpoint") and given.type is None:
        raise ValueError(f"a {kind} needs a type")
    allowed = _KEYS_OF_KIND[kind] - ({"order", "no_value"} if holds_bits(given.table) else set())
    for key, spec in device_settings.Point.model_fields.items():
        if not spec.is_required() and key not in allowed and getattr(given, key) != spec.default:
            raise ValueError(f"{key} does not apply to a {kind} in the {given.table} table")
