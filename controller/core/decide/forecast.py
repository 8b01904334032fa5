"""Where frequency is going, and the least load that would hold it. There are two ways to work that out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from controller.core.decide.ledger import Ledger
from controller.core.decide.observer import Moment
from controller.core.decide.swing import Swing, swing_of
from controller.core.discover.picture import Picture
from controller.core.plan import Plan

BY_SLOPE = "frequency slope"


@dataclass(slots=True)
class Forecast:
    """The island as it will be when a breaker commanded now has opened."""

    evidence: str
    hz: float
    deficit_kw: float
    """What remains then, if no more is shed."""
    nadir_hz: float
    extra_kw: float
    """What more must go to hold the nadir."""


class Predictor(ABC):
    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self.plan, self.ledger = plan, ledger
        self.nominal_hz = plan.site.nominal_hz
        self.protection = plan.site.protection
        self.timing = plan.site.timing
        self.breaker_s = self.timing.breaker_ms / 1000

    @abstractmethod
    def forecast(self, picture: Picture, elapsed_s: float, started: bool) -> Forecast | None:
        """Asked first in every cycle of an event. ``started`` says whether the strategy may act on it."""

    @abstractmethod
    def unaided(self, picture: Picture) -> tuple[Moment, Moment, Swing] | None:
        """Now, and once a breaker commanded now has opened, with no promise of help from the generators."""

    @abstractmethod
    def turning_kw(self, picture: Picture, rise_hz_s: float, trust: float) -> float | None:
        """If frequency is at the safety threshold by now: what more must go for it to rise so fast.

        ``trust`` is the share of what unheard buses should have shed that is counted on.
        """

    @abstractmethod
    def lifting_kw(self, picture: Picture, to_hz: float, within_s: float) -> float | None:
        """What more must go for frequency to be there by then."""

    @abstractmethod
    def reset(self) -> None:
        """The event is over."""

    def on_power_readings(self, t: float) -> bool:
        """Whether the first step is still being worked out, so that each frame may change it."""
        return False

    def deficit_kw(self, picture: Picture, forecast: Forecast, earlier_kw: float) -> float:
        """The shortfall at nominal frequency, as if nothing had been shed beyond the ``earlier_kw``."""
        shed_kw = self.ledger.shed_kw
        relief_kw = swing_of(picture, shed_kw, 0).damping_kw_hz * (self.nominal_hz - forecast.hz)
        return forecast.deficit_kw + relief_kw + shed_kw - earlier_kw

    def owed_kj(self, supply: int) -> tuple[float, float, float] | None:
        """By its model a machine should have added so much, in so long, over what fall in Hz."""
        return None
