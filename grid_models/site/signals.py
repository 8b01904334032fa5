"""The names of the values that pass between a bus's field devices and its controller.

Power is in kW: drawn by a load, given by a source, imported by a tie. Voltage is in volts. A status is true while
the breaker is closed; a second contact, which ends in ``.open``, is true while it is open.
"""

from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

FREQUENCY = "frequency_hz"
VOLTAGE = "voltage_v"
BUS_LOAD = "load_kw"
TIE_POWER = "tie.kw"
TIE_STATUS = "tie.closed"
TIE_OPEN = "tie.open"


def load_status(name: str) -> str:
    return f"load.{name}.closed"


def load_power(name: str) -> str:
    return f"load.{name}.kw"


def load_breaker(name: str) -> str:
    return f"load.{name}.breaker"


def generator_status(name: str) -> str:
    return f"generator.{name}.closed"


def generator_power(name: str) -> str:
    return f"generator.{name}.kw"


def generator_charge(name: str) -> str:
    return f"generator.{name}.soc_percent"


def generator_setpoint(name: str) -> str:
    return f"generator.{name}.setpoint_kw"


def line_status(name: str) -> str:
    return f"line.{name}.closed"


def second_contact(status: str) -> str:
    """The other auxiliary contact of the breaker that has this status."""
    return status.removesuffix(".closed") + ".open"


def is_status(signal: str) -> bool:
    """Whether the signal is either contact of a breaker."""
    return signal.endswith((".closed", ".open"))


def measurements(bus: Bus) -> list[str]:
    """The bus's analogue inputs, in the order of the test plant's registers."""
    return [
        FREQUENCY,
        VOLTAGE,
        BUS_LOAD,
        *([TIE_POWER] if bus.tie else []),
        *(generator_power(g.name) for g in bus.generators if g.metered),
        *(load_power(load.name) for load in bus.blocks if load.metered),
    ]


def charges(bus: Bus) -> list[str]:
    """The states of charge that the bus may have. Each is optional."""
    return [generator_charge(g.name) for g in bus.generators if g.kwh and g.metered]


def wired_charges(bus: Bus) -> list[str]:
    """Those that it has: the ones in its point maps or, on the test plant, all."""
    if all(device.is_test_plant for device in bus.devices):
        return charges(bus)
    mapped = {name for device in bus.devices for name in device.mapped_signals}
    return [name for name in charges(bus) if name in mapped]


def statuses(site: Site, bus: Bus) -> list[str]:
    """The bus's breaker statuses, in the order of the test plant's discrete inputs."""
    return [*(load_status(load.name) for load in bus.blocks), *supply_statuses(site, bus)]


def supply_statuses(site: Site, bus: Bus) -> list[str]:
    """The statuses of the bus's tie, generators and line breakers."""
    return [
        *([TIE_STATUS] if bus.tie else []),
        *(generator_status(g.name) for g in bus.generators if g.metered),
        *(line_status(line.name) for line in site.lines if line.breaker and line.from_bus == bus.name),
    ]


def second_contacts(site: Site, bus: Bus) -> list[str]:
    """The second contacts that the bus may have, in the order of ``supply_statuses``. Each is optional."""
    return [second_contact(status) for status in supply_statuses(site, bus)]


def wired_second_contacts(site: Site, bus: Bus) -> list[str]:
    """Those that it has: the ones in its point maps or, on the test plant, all if ``status_delay_ms`` is given."""
    if all(device.is_test_plant for device in bus.devices):
        return [] if site.timing.status_delay_ms is None else second_contacts(site, bus)
    mapped = {name for device in bus.devices for name in device.mapped_signals}
    return [name for name in second_contacts(site, bus) if name in mapped]
