"""The protection with which a source trips itself, and the energy that it has left."""

from dataclasses import dataclass
from typing import Literal

from grid_models.plant.generation import Source

Cause = Literal["under-frequency", "over-frequency", "overload", "current limit", "empty"]

# Neither is on a datasheet. An isochronous inverter bears more than its overload curve for a second. At this multiple
# of the curve's top, any grid-forming inverter's voltage gives way, and it lasts as long as it would feed a fault.
BEYOND_CURVE_S = 1.0
CURRENT_LIMIT_SHARE = 1.5
CURRENT_LIMIT_S = 0.2
# A source that sits at a limit is not above it.
_PICKUP_MARGIN = 1.001


@dataclass(frozen=True, slots=True)
class Trip:
    t_s: float
    source: str
    cause: Cause


@dataclass(slots=True)
class _Element:
    """Definite time, with no memory once it has dropped out."""

    cause: Cause
    pickup: float
    delay_s: float
    running_s: float = 0.0


class SourceProtection:
    def __init__(self, source: Source) -> None:
        self.source = source
        generator = source.generator
        elements = [_Element("under-frequency", limit.hz, limit.s) for limit in generator.under_frequency]
        elements += [_Element("over-frequency", limit.hz, limit.s) for limit in generator.over_frequency]
        rated_kw = below_kw = generator.limit_kw * _PICKUP_MARGIN
        for step in sorted(generator.overload, key=lambda step: step.share):
            elements.append(_Element("overload", below_kw, step.s))
            below_kw = step.share * rated_kw
        if generator.grid_forming:
            elements.append(_Element("current limit", CURRENT_LIMIT_SHARE * below_kw, CURRENT_LIMIT_S))
            if not source.droop:
                elements.append(_Element("overload", below_kw, BEYOND_CURVE_S))
        self._elements = elements
        self.used = 0.0
        """The furthest that any timer has run, as a share of its time."""

    @property
    def picked_up(self) -> bool:
        return any(element.running_s for element in self._elements)

    @property
    def needed(self) -> bool:
        return bool(self._elements or self.source.generator.kwh)

    def step(self, hz: float, step_s: float) -> Cause | None:
        """Why the source trips now, if it does."""
        source = self.source
        kw = source.output_kw
        if full_kwh := source.generator.kwh:
            source.stored_kwh = min(max(source.stored_kwh - kw * step_s / 3600, 0.0), full_kwh)
            least_kw = source.generator.min_kw
            source.low_kw = max(least_kw, 0.0) if source.stored_kwh == full_kwh else least_kw
            if not source.stored_kwh and kw > 0:
                return "empty"
        for element in self._elements:
            if element.cause == "under-frequency":
                picked_up = hz < element.pickup
            else:
                picked_up = (hz if element.cause == "over-frequency" else kw) > element.pickup
            element.running_s = element.running_s + step_s if picked_up else 0.0
            if picked_up:
                self.used = max(self.used, element.running_s / max(element.delay_s, element.running_s))
            if element.running_s > element.delay_s + 1e-9:
                return element.cause
        return None
