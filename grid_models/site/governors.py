"""The standard governor models, under the parameter names of power-system programs.

Power is per unit on the generator's ``max_kw``, and speed per unit on nominal frequency.
"""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from grid_models.site.table import Table

Seconds = Annotated[float, Field(ge=0, le=100)]
Lag = Annotated[float, Field(ge=0.001, le=100)]
Gain = Annotated[float, Field(ge=0, le=1000)]
Droop = Annotated[float, Field(ge=0, le=0.2)]
Ceiling = Annotated[float, Field(gt=0, le=100)]
Floor = Annotated[float, Field(ge=-100, lt=1)]


class GovernorTable(Table):
    """Takes a parameter in any case, and under the other names in ``SPELLINGS``."""

    SPELLINGS: ClassVar[dict[str, str]] = {}
    LIMITS: ClassVar[tuple[str, str]] = ("Vmin", "Vmax")

    @property
    def droop_pu(self) -> float:
        """The fall of speed from no load to ``max_kw``. A water turbine's R is on its gate, not its power."""
        return float(self.__dict__["R"] / self.__dict__.get("At", 1))

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = {name.lower(): name for name in cls.model_fields} | cls.SPELLINGS
        spelt: dict[str, Any] = {}
        for key, value in data.items():
            # An exact name comes first, since HYGOV has both R and r.
            name = key if key in cls.model_fields else known.get(str(key).lower(), str(key))
            if name in spelt:
                raise ValueError(f"{name} is given twice")
            spelt[name] = value
        return spelt

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        low, high = self.LIMITS
        if getattr(self, low) >= getattr(self, high):
            raise ValueError(f"{low} must be below {high}")
        return self


class Degov1(GovernorTable):
    """A Woodward governor on a diesel engine. The defaults are OpenIPSL's example."""

    SPELLINGS = {"droop": "R"}  # noqa: RUF012
    LIMITS = ("Tmin", "Tmax")

    model: Literal["DEGOV1"]
    """Control box (1 + T3·s) / (1 + T1·s + T1·T2·s²), actuator K·(1 + T4·s) / (s·(1 + T5·s)·(1 + T6·s))."""
    T1: Seconds = 0.01
    """Control box's first lag, s."""
    T2: Seconds = 0.02
    """Control box's second lag, s."""
    T3: Seconds = 0.2
    """Control box's lead, s."""
    K: float = Field(default=40, gt=0, le=1000)
    """Actuator's gain, 1/s."""
    T4: Seconds = 0.25
    """Actuator's lead, s."""
    T5: Seconds = 0.009
    """Actuator's first lag, s."""
    T6: Seconds = 0.0384
    """Actuator's second lag, s."""
    TD: float = Field(default=0.024, ge=0, le=2)
    """Engine's dead time, s."""
    Tmax: Ceiling = 1.1
    """Most torque."""
    Tmin: Floor = 0
    """Least torque."""
    R: Droop = 0
    """Droop; also spelt `droop`."""
    TE: Seconds = 0
    """Lag of the electrical power that the droop reads, s. With 0 it reads the throttle."""


class Ggov1(GovernorTable):
    """A PID governor on an engine or turbine, without load and acceleration limiters. The defaults are Banshee's."""

    SPELLINGS = {"kp": "Kpgov", "ki": "Kigov", "kd": "Kdgov"}  # noqa: RUF012

    model: Literal["GGOV1"]
    """Power is Kturb·(fuel - Wfnl), through a dead time and (1 + Tc·s) / (1 + Tb·s)."""
    R: Droop = 0.025
    """Droop, on electrical power."""
    Tpelec: Seconds = 1
    """Lag of the power transducer, s."""
    maxerr: float = Field(default=0.05, gt=0, le=100)
    """Largest speed error."""
    minerr: float = Field(default=-0.05, ge=-100, lt=0)
    """Least speed error."""
    Kpgov: Gain = 10
    """Proportional gain; also spelt `Kp`."""
    Kigov: Gain = 2
    """Integral gain, 1/s; also spelt `Ki`."""
    Kdgov: Gain = 0
    """Derivative gain, s; also spelt `Kd`."""
    Tdgov: Lag = 1
    """Lag of the derivative, s."""
    Vmax: Ceiling = 1
    """Most fuel."""
    Vmin: Floor = 0.15
    """Least fuel."""
    Tact: Seconds = 0.5
    """Actuator's lag, s."""
    Ropen: float = Field(default=10, gt=0, le=1000)
    """Fastest opening of the valve, 1/s."""
    Rclose: float = Field(default=-10, ge=-1000, lt=0)
    """Fastest closing, 1/s."""
    Kturb: float = Field(default=1.5, gt=0, le=100)
    """Turbine's gain."""
    Wfnl: float = Field(default=0.2, ge=0, lt=1)
    """Fuel at no load."""
    Tb: Lag = 0.1
    """Turbine's lag, s."""
    Tc: Seconds = 0
    """Turbine's lead, s."""
    Teng: float = Field(default=0, ge=0, le=2)
    """Engine's dead time, s."""
    Dm: float = Field(default=0, ge=0, le=10)
    """Power lost per unit of overspeed."""


class Gast(GovernorTable):
    """A gas turbine with an exhaust-temperature limit. The defaults are OpenIPSL's example."""

    SPELLINGS = {"dt": "Dturb", "lmax": "AT"}  # noqa: RUF012

    model: Literal["GAST"]
    """The valve follows the lower of the droop's demand and AT + KT·(AT - exhaust)."""
    R: float = Field(default=0.05, ge=0.001, le=0.2)
    """Droop."""
    T1: Seconds = 0.4
    """Valve's lag, s."""
    T2: Seconds = 0.1
    """Fuel system's lag, s."""
    T3: Seconds = 3
    """Exhaust temperature's lag, s."""
    AT: Ceiling = 0.9
    """Lasting load limit at the ambient temperature."""
    KT: Gain = 2
    """Temperature limiter's gain."""
    Vmax: Ceiling = 1
    """Widest valve."""
    Vmin: Floor = 0
    """Narrowest valve."""
    Dturb: float = Field(default=0, ge=0, le=10)
    """Power lost per unit of overspeed."""


class Tgov1(GovernorTable):
    """A steam turbine. The defaults are OpenIPSL's example."""

    model: Literal["TGOV1"]
    """(1 + T2·s) / (R·(1 + T1·s)·(1 + T3·s))."""
    R: float = Field(default=0.04, ge=0.001, le=0.2)
    """Droop."""
    T1: Seconds = 0.4
    """Valve's lag, s."""
    T2: Seconds = 2
    """Turbine's lead, s: T2 / T3 is the high-pressure share."""
    T3: Lag = 6
    """Reheater's lag, s."""
    Vmax: Ceiling = 1
    """Widest valve."""
    Vmin: Floor = 0
    """Narrowest valve."""
    Dt: float = Field(default=0, ge=0, le=10)
    """Power lost per unit of overspeed."""


class Hygov(GovernorTable):
    """A water turbine and its penstock. The defaults are OpenIPSL's example."""

    SPELLINGS = {"rperm": "R", "rtemp": "r", "dt": "Dturb"}  # noqa: RUF012
    LIMITS = ("Gmin", "Gmax")

    model: Literal["HYGOV"]
    """The gate follows (1 + Tr·s) / (r·Tr·s), and power is At·head·(flow - qNL)."""
    R: Droop = 0.05
    """Permanent droop; also spelt `Rperm`."""
    r: float = Field(default=0.3, ge=0.01, le=10)
    """Temporary droop; also spelt `Rtemp`."""
    Tr: float = Field(default=5, ge=0.1, le=100)
    """Governor's time constant, s."""
    Tf: Seconds = 0.05
    """Filter's lag, s."""
    Tg: Seconds = 0.5
    """Gate servo's lag, s."""
    Velm: float = Field(default=0.2, gt=0, le=100)
    """Fastest travel of the gate, 1/s."""
    Gmax: Ceiling = 1
    """Widest gate."""
    Gmin: float = Field(default=0, ge=0, lt=1)
    """Narrowest gate."""
    Tw: float = Field(default=1.25, ge=0.05, le=20)
    """Water's starting time, s."""
    At: float = Field(default=1.2, gt=0, le=10)
    """Turbine's gain."""
    Dturb: float = Field(default=0.2, ge=0, le=10)
    """Power lost per unit of overspeed, at full gate."""
    qNL: float = Field(default=0.08, ge=0, lt=1)
    """Flow at no load."""


MODELS = ("DEGOV1", "GGOV1", "GAST", "TGOV1", "HYGOV")
StandardGovernor = Degov1 | Ggov1 | Gast | Tgov1 | Hygov


def _name_model(data: Any) -> Any:
    if isinstance(data, str):
        data = {"model": data}
    if not isinstance(data, dict):
        return data
    model = str(next((value for key, value in data.items() if str(key).lower() == "model"), "")).upper()
    model = "DEGOV1" if model == "DEGOV" else model  # DEGOV is DEGOV1 without droop.
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}")
    return {key: value for key, value in data.items() if str(key).lower() != "model"} | {"model": model}


Governor = Annotated[StandardGovernor, Field(discriminator="model"), BeforeValidator(_name_model)]
