"""One test of a site: the disturbance, the faults, and the settings that differ from the site file's."""

import math
from dataclasses import dataclass, field
from typing import Any

from grid_models.errors import InputError
from grid_models.site import signals
from grid_models.site.schema import Site
from grid_models.site.site_file import changed
from hil.bench.faults import Fault, parse_fault

EVENT_S = 2.0
MAX_DURATION_S = 3600.0


@dataclass(frozen=True, slots=True)
class Scenario:
    """The scenario flags. None leaves a setting as the site file has it."""

    deficit_kw: float | None = None
    strategy: str | None = None
    discovery: str | None = None
    protocol: str | None = None
    loss: float = 0.0
    delay_ms: float | None = None
    seed: int = 0
    duration_s: float = 20.0
    faults: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    """Further site settings by dotted key, from ``--set``."""

    def __post_init__(self) -> None:
        if not 0 <= self.loss <= 1:
            raise InputError(f"--loss {self.loss:g}: give a share from 0 to 1")
        if not 0 < self.duration_s <= MAX_DURATION_S:
            raise InputError(f"--duration {self.duration_s:g}: give more than 0 and at most {MAX_DURATION_S:g} s")
        if self.deficit_kw is not None and not 0 <= self.deficit_kw < math.inf:
            raise InputError(f"--deficit {self.deficit_kw:g}: give 0 kW or more")

    def configure(self, site: Site) -> Site:
        """The site as this scenario runs it: armed, and with the scenario's settings. It may be applied twice."""
        changes = {
            "mode": "armed",
            "scenario.deficit_kw": self.deficit_kw,
            "protection.strategy": self.strategy,
            "protection.discovery": self.discovery,
            "protection.delay_ms": self.delay_ms,
            "radio.protocol": self.protocol,
        }
        return changed(site, {k: v for k, v in changes.items() if v is not None} | self.settings, "scenario")

    def parsed_faults(self, site: Site) -> list[Fault]:
        return [parse_fault(text, site) for text in self.faults]

    def refuse_virtual_faults(self, site: Site) -> None:
        """Raise InputError for a fault that cannot be made over real sockets."""
        for text, fault in zip(self.faults, self.parsed_faults(site), strict=True):
            if fault.kind in ("operator", "garble", "meter-phase"):
                raise InputError(f"--fault {text}: {fault.kind} is made only in virtual time; use `simulate`")
            if fault.how == "nan" and signals.is_status(fault.name or ""):
                raise InputError(f"--fault {text}: a Modbus bit cannot say that it has no value; use `simulate`")
