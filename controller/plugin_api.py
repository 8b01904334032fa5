"""The public interface for a site's own shedding strategy.

A strategy is a function from a ``Situation`` to the total kW that should be off across the island, published under
the entry-point group ``gridshed.strategies``. gridshed shares that total among buses and chooses the loads.
"""

from collections.abc import Callable
from dataclasses import dataclass

__all__ = ["ENTRY_POINT_GROUP", "Situation", "Strategy"]

ENTRY_POINT_GROUP = "gridshed.strategies"


@dataclass(frozen=True, slots=True, kw_only=True)
class Situation:
    """What one bus knows during an event. Later releases may add fields."""

    elapsed_s: float
    """Since the event was confirmed."""
    nominal_hz: float
    frequency_hz: float
    rocof_hz_s: float
    """Negative while frequency falls."""
    deficit_kw: float
    """The shortfall that remains once every breaker already commanded has opened; negative for a surplus."""
    shed_kw: float
    """Off or commanded off, across the island."""
    sheddable_kw: float
    """Still on and allowed to go."""
    inertia_kw_s_hz: float
    """The deficit that makes frequency fall at 1 Hz/s."""
    ramp_kw_s: float
    headroom_kw: float
    predicted_nadir_hz: float
    """If no more is shed."""


Strategy = Callable[[Situation], float]
