"""From the site file's devices to checked point maps in wire addresses."""

import difflib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from comms.modbus.profiles import SDM630
from comms.modbus.protocol import Request
from comms.modbus.registers import Block, Point
from controller.devices.breaker_map import Breaker, claims, make_breaker
from controller.devices.channel_map import check_channel
from controller.devices.plant_map import plant_map
from controller.devices.point_keys import wire_points
from grid_models.errors import InputError
from grid_models.site import device_settings, signals
from grid_models.site.device_settings import Device
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.settings import Timing

_PROFILE_SIGNALS = (signals.FREQUENCY, signals.VOLTAGE, signals.BUS_LOAD)
# The settings that belong to a connection, and so to all the devices that share it.
_OF_THE_WAY = ("tls", "connections", "is_rtu", "baud", "parity", "stop_bits")


@dataclass(slots=True)
class DeviceMap:
    """One device's points. ``inputs`` lacks a SunSpec device's and a stream's: only they know where those are."""

    device: Device
    inputs: list[Point] = field(default_factory=list)
    breakers: dict[str, Breaker] = field(default_factory=dict)
    setpoints: dict[str, Point] = field(default_factory=dict)
    """By generator."""
    rewrite_s: dict[str, float] = field(default_factory=dict)
    """By generator, for a setpoint that lapses."""
    checked: set[str] = field(default_factory=set)
    """The signals that someone has compared with the device's display."""

    @property
    def profile_signals(self) -> tuple[str, ...]:
        return self.device.signals or _PROFILE_SIGNALS if self.device.profile else ()

    @property
    def profile_power(self) -> str | None:
        return next(filter(is_power, self.profile_signals), None)

    @property
    def signals(self) -> list[str]:
        """Every input that it supplies."""
        channels = self.device.synchrophasor.channels if self.device.synchrophasor else ()
        names = [*self.profile_signals, *(point.name for point in self.inputs), *(each.signal for each in channels)]
        return list(dict.fromkeys(names))

    @property
    def only_statuses(self) -> bool:
        return bool(self.signals) and all(map(signals.is_status, self.signals))

    def period_s(self, timing: Timing) -> float:
        """How often all of it is read."""
        return self.contact_period_s(timing) if self.only_statuses else (self.device.poll_ms or timing.poll_ms) / 1000

    def contact_period_s(self, timing: Timing) -> float:
        return self.device.poll_ms / 1000 if self.device.poll_ms else timing.status_poll_s

    @property
    def output_probe(self) -> Request | None:
        """A small read of something that the device is written at."""
        for point in (*(breaker.point for breaker in self.breakers.values()), *self.setpoints.values()):
            return Block(self.device.unit, [point]).request
        return None

    def meter_points(self, meter: Iterable[Point]) -> list[Point]:
        """A profile's points, under the signals that this device supplies."""
        meter = [replace(point, order=self.device.order) for point in meter]
        roles = {signals.FREQUENCY: "frequency", signals.VOLTAGE: "voltage"}
        return [
            replace(point, name=name, scale=point.scale if name in roles else self.device.power_scale / 1000)
            for name in self.profile_signals
            for point in meter
            if point.name == roles.get(name, "power")
        ]


def is_power(signal: str) -> bool:
    return signal == signals.BUS_LOAD or signal.endswith(".kw")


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
    """No coil, register, bit or code is written for two purposes, by one bus or by two."""
    users: dict[tuple[object, ...], list[tuple[tuple[str, int] | None, str, str, Device]]] = {}
    for bus, device_map in ((bus, device_map) for bus, of_bus in maps.items() for device_map in of_bus):
        device = device_map.device
        outputs = [(*claim, breaker.load) for breaker in device_map.breakers.values() for claim in claims(breaker)]
        outputs += [("holding", at, None, name) for name, p in device_map.setpoints.items() for at in range(*p.span)]
        # Another bus's serial port may be on another PC.
        unit = (*device.way, device.is_serial and bus, device.unit)
        for table, address, share, name in outputs:
            earlier = users.setdefault((*unit, table, address), [])
            for other_share, other_name, other_bus, other_device in earlier:
                problem = None
                if share is None or other_share is None or share == other_share or share[0] != other_share[0]:
                    problem = ""
                elif share[0] == "bit" and other_device is not device and not all(
                    each.mask_write for each in (device, other_device)
                ):  # fmt: skip
                    problem = "; one could write back a bit that the other has just opened, unless mask_write = true"
                if problem is not None:
                    raise InputError(
                        f"site {site.name!r}: bus {bus!r}, device {device.name!r}: {table} {address} (on the wire) of "
                        f"{device.address} is written both for {other_name!r} of bus {other_bus!r} and for {name!r} "
                        f"of bus {bus!r}{problem}"
                    )
            earlier.append((share, name, bus, device))


class _Builder:
    """Raises ValueError, with ``place`` saying where it had got to."""

    def __init__(self, site: Site, bus: Bus) -> None:
        self.site, self.bus = site, bus
        self.place = ""
        self.maps: list[DeviceMap] = []
        self.supplier: dict[str, str] = {}
        self.parts: dict[str, list[Point]] = {}
        self.loads = {signals.load_breaker(load.name): load.name for load in bus.blocks}
        self.generators = {
            signals.generator_setpoint(g.name): g.name for g in bus.generators if g.control == "setpoint"
        }
        charges = signals.charges(bus)
        seconds = signals.second_contacts(site, bus)
        self.kinds = (
            dict.fromkeys(signals.measurements(bus) + charges, "measurement")
            | dict.fromkeys(signals.statuses(site, bus) + seconds, "status")
            | dict.fromkeys(self.loads, "breaker")
            | dict.fromkeys(self.generators, "setpoint")
        )
        self.optional = {signals.BUS_LOAD, *charges, *seconds, *self.loads}
        self.optional.update(signals.load_status(load.name) for load in bus.blocks)
        self.groups = {
            name(load.name): [name(block) for block in load.block_names]
            for load in bus.loads
            for name in (signals.load_breaker, signals.load_status, signals.load_power)
            if load.count > 1 and name(load.block_names[0]) in self.kinds
        }

    def add(self, device: Device) -> None:
        self.place = f", device {device.name!r}"
        result = DeviceMap(device)
        self._check_way(device)
        self.maps.append(result)
        self.parts = {}
        if device.is_test_plant:
            self._add_plant(result)
        for name in result.profile_signals:
            if self._claim(name, device) != "measurement" or not (is_power(name) or name in _PROFILE_SIGNALS):
                raise ValueError(f"signals: a meter profile cannot supply {name}")
        if sum(map(is_power, result.profile_signals)) > 1:
            raise ValueError("signals: a meter measures one power")
        if device.profile == "sdm630":
            result.inputs += result.meter_points(SDM630)
        for given in device.points:
            self.place = f", device {device.name!r}, point {given.signal!r}"
            for number, name in enumerate(self.groups.get(given.signal, [given.signal])):
                self._add_point(result, given, name, number)
        for channel in device.synchrophasor.channels if device.synchrophasor else ():
            self.place = f", device {device.name!r}, channel {channel.signal!r}"
            check_channel(channel, self._claim_part(channel.signal, device), is_power(channel.signal))

    def finish(self) -> list[DeviceMap]:
        self.place = ""
        for device_map in self.maps:
            self._read_back(device_map)
            _check_second_contacts(device_map)
        missing = list(self._missing())
        if missing:
            more = f", and {len(missing) - 4} more" if len(missing) > 4 else ""
            raise ValueError(f"no device has a point for {', '.join(missing[:4])}{more}")
        return self.maps

    def _check_way(self, device: Device) -> None:
        for other in (earlier.device for earlier in self.maps):
            if other.way != device.way or other.synchrophasor or device.synchrophasor:
                continue
            if differing := [key for key in _OF_THE_WAY if getattr(other, key) != getattr(device, key)]:
                keys = " and ".join(differing).replace("is_rtu", "framing")
                raise ValueError(f"it shares its address with {other.name!r}, so {keys} must be the same")

    def _read_back(self, device_map: DeviceMap) -> None:
        """A breaker with no status is taken to be as it was last commanded."""
        coded = Counter(breaker.point.address for breaker in device_map.breakers.values() if breaker.point.codes)
        for load, breaker in device_map.breakers.items():
            if breaker.status in self.supplier:
                continue
            if not breaker.shows_state or (breaker.point.codes and coded[breaker.point.address] > 1):
                what = "pulsed outputs" if breaker.pulse_s else "command codes"
                raise ValueError(f"load {load!r} has {what}, which show nothing, so it needs {breaker.status}")
            device_map.inputs.append(replace(breaker.point, name=breaker.status))

    def _missing(self) -> Iterator[str]:
        yield from (name for name in self.kinds if name not in self.supplier and name not in self.optional)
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
            elif name.endswith(".soc_percent") and name.removesuffix("soc_percent") + "kw" in self.kinds:
                hint = "; the generator needs kwh"
            raise ValueError(f"the bus has no signal {name!r}{hint}")
        if name in self.supplier:
            hint = " (a device with no profile and no points is the test plant, which supplies everything)"
            plant = any(earlier.device.is_test_plant for earlier in self.maps)
            raise ValueError(f"{name} already comes from device {self.supplier[name]!r}{hint if plant else ''}")
        self.supplier[name] = device.name
        return self.kinds[name]

    def _claim_part(self, name: str, device: Device) -> str:
        """One device may give a power in several parts."""
        if name in self.parts and is_power(name):
            return self.kinds[name]
        kind = self._claim(name, device)
        self.parts[name] = []
        return kind

    def _add_plant(self, result: DeviceMap) -> None:
        plant = plant_map(self.site, self.bus)
        streamed = {name for device in self.bus.devices if device.synchrophasor for name in device.mapped_signals}
        result.inputs += [point for point in plant.measurements + plant.packed if point.name not in streamed]
        for point in result.inputs + plant.breakers + plant.setpoints:
            self._claim(point.name, result.device)
        result.breakers = {self.loads[p.name]: Breaker(self.loads[p.name], p, p) for p in plant.breakers}
        result.setpoints = {self.generators[point.name]: point for point in plant.setpoints}

    def _add_point(self, result: DeviceMap, given: device_settings.Point, name: str, number: int) -> None:
        """``number`` counts the loads of a group, which follow one another in the device."""
        device = result.device
        kind = self._claim_part(name, device)
        point, closing = wire_points(device, given, kind, name, number)
        if given.checked:
            result.checked.add(name)
        if kind == "breaker":
            result.breakers[self.loads[name]] = make_breaker(self.loads[name], given, point, closing)
        elif kind == "setpoint":
            generator = next(g for g in self.bus.generators if g.name == self.generators[name])
            for kw in (generator.min_kw, generator.limit_kw):
                point.encode(kw)
            result.setpoints[generator.name] = point
            if given.rewrite_ms:
                result.rewrite_s[generator.name] = given.rewrite_ms / 1000
        else:
            if any(overlap(point, part) for part in self.parts[name]):
                raise ValueError(f"two parts of {name} are in the same register, which would count twice")
            result.inputs.append(replace(point, part=len(self.parts[name])))
            self.parts[name].append(point)


def overlap(one: Point, other: Point) -> bool:
    """Whether two points read the same thing, or some of it."""
    if one.table != other.table or one.address + one.size <= other.address or other.address + other.size <= one.address:
        return False
    return bool(_bits(one) & _bits(other))


def _bits(point: Point) -> int:
    return point.codes.mask if point.codes else -1 if point.bit is None else point.wire_mask


def _check_second_contacts(device_map: DeviceMap) -> None:
    """A code may stand for both contacts, since the device has then compared them itself."""
    by_name = {point.name: point for point in device_map.inputs if not point.codes}
    for name, point in by_name.items():
        second = by_name.get(signals.second_contact(name)) if name.endswith(".closed") else None
        if second and overlap(point, second):
            raise ValueError(f"{name} and {second.name} are the same input, so one broken wire would trip load")
