"""The event in progress."""

from dataclasses import dataclass

from controller.core.decide.forecast import Forecast


@dataclass(slots=True)
class Event:
    started_t: float
    """When it was confirmed."""
    delay_s: float
    """The paper's added delay."""
    triggered_t: float | None = None
    """When frequency was first below the trigger."""
    below_band_t: float | None = None
    """Since when it has been below the band in which it may settle."""
    discovered_t: float | None = None
    """When the strategy had what it needs to start."""
    forecast: Forecast | None = None
    required_kw: float = 0.0
    """The most that any rule has asked of the island."""

    def strategy_started(self, t: float) -> bool:
        """Whether discovery has finished and the added delay has passed."""
        return self.discovered_t is not None and t - self.discovered_t >= self.delay_s
