"""The names of the values that pass between a bus's field devices and its controller.

Power is in kW: drawn by a load, given by a source, imported by a tie. Voltage is in volts. A status is true while
the breaker is closed.
"""

from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

FREQUENCY = "frequency_hz"
VOLTAGE = "voltage_v"
BUS_LOAD = "load_kw"
TIE_POWER = "tie.kw"
TIE_STATUS = "tie.closed"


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


def generator_setpoint(name: str) -> str:
    return f"generator.{name}.setpoint_kw"


def line_status(name: str) -> str:
    return f"line.{name}.closed"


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


def statuses(site: Site, bus: Bus) -> list[str]:
    """The bus's breaker statuses, in the order of the test plant's discrete inputs."""
    return [
        *(load_status(load.name) for load in bus.blocks),
        *([TIE_STATUS] if bus.tie else []),
        *(generator_status(g.name) for g in bus.generators if g.metered),
        *(line_status(line.name) for line in site.lines if line.breaker and line.from_bus == bus.name),
    ]
