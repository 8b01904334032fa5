"""What a user can tell the importer that a model does not."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from grid_models.errors import InputError
from grid_models.site.equipment import MAX_GRADES
from grid_models.site.machines import Engine
from grid_models.site.schema import MAX_BUSES

INVERTER = "inverter"
ENGINES = (*get_args(Engine), INVERTER)
DEFAULT_AGENTS = 100
DEFAULT_ENGINE = "diesel"
DEFAULT_GRADE_SHARES = (30.0, 35.0, 35.0)
DEFAULT_INERTIA_S = 2.0
DEFAULT_RAMP_PU_S = 0.05
DEFAULT_RATING_PU = 1.25
DEFAULT_STORAGE_DROOP_PU = 0.05


@dataclass(frozen=True, slots=True)
class Choices:
    """The flags of ``gridshed import``. None takes the default, which the site file then marks."""

    name: str | None = None
    agents: int | None = None
    loads: Path | None = None
    grade_shares: tuple[float, ...] | None = None
    grid_former: str | None = None
    generator_kva: float | None = None
    inertia_s: float | None = None
    ramp_kw_s: float | None = None
    deficit_kw: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    engine: str | None = None
    sheet: str | None = None

    @property
    def asks_for_machine(self) -> bool:
        """Whether a flag describes a rotating grid-former."""
        return bool(self.inertia_s or self.ramp_kw_s or self.engine not in (None, INVERTER))

    def __post_init__(self) -> None:
        if self.agents is not None and not 1 <= self.agents <= MAX_BUSES:
            raise InputError(f"--agents {self.agents}: give 1 to {MAX_BUSES}")
        given = {"--generator-kva": self.generator_kva, "--inertia": self.inertia_s, "--ramp": self.ramp_kw_s}
        for flag, value in given.items():
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} {value:g}: give a number above 0")
        if self.engine not in (None, *ENGINES):
            raise InputError(f"--engine {self.engine}: give one of {', '.join(ENGINES)}")
        if self.engine and self.ramp_kw_s:
            raise InputError("--engine and --ramp each describe the grid-former's response; give one")
        if self.engine == INVERTER and self.inertia_s:
            raise InputError(f"--engine {INVERTER} has no inertia; leave out --inertia")
        if self.sheet is not None and self.loads is None:
            raise InputError("--sheet names a sheet of the --loads workbook; give that too")
        if self.deficit_kw is not None and not 0 <= self.deficit_kw < math.inf:
            raise InputError(f"--deficit {self.deficit_kw:g}: give 0 kW or more")
        shares = self.grade_shares
        if shares is not None and not (len(shares) <= MAX_GRADES and min(shares) >= 0 and 0 < sum(shares) < math.inf):
            raise InputError(f"--grade-shares: give up to {MAX_GRADES} shares of 0 or more, such as 30,35,35")
