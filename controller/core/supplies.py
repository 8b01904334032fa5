"""The ties, generators and line breakers of a site, under the numbers that they have on the radio."""

from dataclasses import dataclass

from grid_models.site.equipment import Generator
from grid_models.site.schema import Site


@dataclass(frozen=True, slots=True)
class Supply:
    """Something whose loss could leave a deficit. With neither ``generator`` nor ``line`` it is a tie."""

    number: int
    key: str
    """As the status names it."""
    called: str
    """As a sentence names it."""
    bus: int
    generator: Generator | None = None
    line: int | None = None
    """Its place among the lines with a breaker."""
    far_bus: int = -1

    @property
    def is_tie(self) -> bool:
        return self.generator is None and self.line is None


def supplies_of(site: Site) -> list[list[Supply]]:
    """By bus: its generators, its tie, and then the lines whose breakers it reads."""
    by_bus: list[list[Supply]] = []
    lines = list(enumerate(line for line in site.lines if line.breaker))
    count = 0
    for number, bus in enumerate(site.buses):
        own: list[Supply] = []
        for each in bus.generators:
            own.append(Supply(count + len(own), f"generator:{each.name}", f"generator {each.name}", number, each))
        if bus.tie:
            own.append(Supply(count + len(own), f"tie:{bus.name}", f"the tie at bus {bus.name}", number))
        for place, line in lines:
            if line.from_bus == bus.name:
                far_bus = site.index[line.to_bus]
                own.append(
                    Supply(count + len(own), f"line:{line.name}", f"line {line.name}", number, None, place, far_bus)
                )
        by_bus.append(own)
        count += len(own)
    return by_bus


def regulates(generator: Generator) -> bool:
    """Whether a source gives more when frequency falls, by itself or when told to."""
    return generator.control != "fixed" or generator.grid_forming or generator.droop_kw_hz > 0


def is_real_machine(generator: Generator) -> bool:
    """Whether the site file says more of a source than that it ramps."""
    return bool(generator.modelled or generator.grid_forming or generator.droop_percent)
