"""Where a site's buses are in an OpenDSS circuit, and the circuit that a site's own lines make."""

import math
from dataclasses import dataclass

from grid_models.errors import InputError
from grid_models.plant.engine import Engine
from grid_models.site.schema import Site


@dataclass(frozen=True, slots=True)
class Terminal:
    """A bus of the circuit and its phase nodes. The meter reads ``scale`` times the voltage across ``measured``."""

    bus: str
    nodes: tuple[int, ...]
    scale: float = 1.0

    @property
    def measured(self) -> tuple[str, str]:
        """Two phases where there are two, since a delta feeder's voltage to earth means nothing."""
        names = [f"{self.bus}.{node}" for node in self.nodes]
        return names[0], names[1] if len(names) > 1 else "earth"

    def connection(self, meter_v: float) -> str:
        """The properties that connect a load across all the phases, rated where the meter reads ``meter_v``."""
        nodes = ".".join(map(str, self.nodes))
        phases = "phases=3 conn=delta" if len(self.nodes) == 3 else "phases=1"
        return f"bus1={self.bus}.{nodes} {phases} kv={meter_v / self.scale / 1000}"


def model_terminal(engine: Engine, bus: str) -> Terminal | None:
    """A bus of a solved model; None where the model has no such bus."""
    if engine.dss.Circuit.SetActiveBus(bus) < 0:
        return None
    present = sorted(engine.dss.Bus.Nodes())
    nodes = tuple([node for node in present if node <= 3] or present[:1])
    return Terminal(bus.lower(), nodes, 1 / math.sqrt(3) if len(nodes) == 3 else 1.0) if nodes else None


def model_terminals(engine: Engine, site: Site) -> list[Terminal]:
    terminals = []
    for bus in site.buses:
        terminal = model_terminal(engine, bus.model_bus or bus.name)
        if terminal is None:
            raise InputError(
                f"bus {bus.name!r}: {site.plant.model} has no bus {bus.model_bus or bus.name!r}; set model_bus"
            )
        terminals.append(terminal)
    return terminals


def build_from_lines(engine: Engine, site: Site) -> list[Terminal]:
    """The site's lines as a balanced circuit, as yet without a source.

    One conductor at the line-to-line voltage that carries the three-phase power has the same per-unit voltages and
    the same losses as three, and solves faster.
    """
    engine.run(f"set DefaultBaseFrequency={site.nominal_hz}")
    engine.run("new circuit.site bus1=b0 phases=1 enabled=no")
    engine.run("set maxiterations=100 controlmode=off")
    for number, line in enumerate(site.lines):
        km = line.length_m / 1000
        engine.run(
            f"new line.l{number} bus1=b{site.index[line.from_bus]}.1 bus2=b{site.index[line.to_bus]}.1 phases=1 "
            f"rmatrix=[{line.r_ohm_km * km}] xmatrix=[{line.x_ohm_km * km}] cmatrix=[0] length=1"
        )
    return [Terminal(f"b{number if site.lines else 0}", (1,), 1 / math.sqrt(3)) for number in range(len(site.buses))]
