"""Settings that are each valid, and that work against each other. They never keep a site file from loading."""

from collections.abc import Iterator
from typing import NamedTuple

from grid_models.site.equipment import Generator
from grid_models.site.schema import Site


class Contradiction(NamedTuple):
    text: str
    grave: bool
    """Whether it takes away a protection that the settings promise. Otherwise it only may."""


def contradictions(site: Site) -> list[Contradiction]:
    """The grave ones first."""
    found = [*_of_stages(site), *(each for generator in site.generators for each in _of_source(site, generator))]
    return sorted(found, key=lambda each: not each.grave)


def _of_stages(site: Site) -> Iterator[Contradiction]:
    protection = site.protection
    in_use = {"backup_stages": True, "grid_stages": False} | (
        {"stages": True} if protection.strategy == "staged" else {}
    )
    for key, grave in in_use.items():
        if late := [f"{stage.hz:g}" for stage in getattr(protection, key) if stage.hz <= protection.unsafe_hz]:
            text = f"protection.{key} at {', '.join(late)} Hz act only once frequency is past unsafe_hz"
            yield Contradiction(f"{text} ({protection.unsafe_hz:g}). Raise them.", grave)
    if site.timing.frequency_step_hz >= round(protection.safety_hz - protection.unsafe_hz, 6):
        text = f"timing.frequency_step_hz ({site.timing.frequency_step_hz:g}) is too coarse to tell safety_hz"
        yield Contradiction(f"{text} ({protection.safety_hz:g}) from unsafe_hz ({protection.unsafe_hz:g}).", False)


def _of_source(site: Site, generator: Generator) -> Iterator[Contradiction]:
    protection, timing, name = site.protection, site.timing, f"Generator {generator.name!r}"
    acting_s = (timing.poll_ms + timing.breaker_ms) / 1000
    on_frequency_s = (timing.meter_refresh_ms + timing.meter_delay_ms) / 1000 + acting_s
    on_power_s = timing.power_refresh_s + timing.power_delay_s + acting_s
    for limit in generator.under_frequency:
        trips = f"{name} trips after {limit.s:g} s below {limit.hz:g} Hz (under_frequency)"
        if limit.hz > protection.unsafe_hz and limit.s < protection.ride_through_s:
            text = f"{trips}, above unsafe_hz ({protection.unsafe_hz:g}). Raise the thresholds, or lower that limit."
            yield Contradiction(text, limit.s <= on_frequency_s)
        elif limit.hz > protection.trigger_hz:
            yield Contradiction(f"{trips}, above trigger_hz ({protection.trigger_hz:g}), where no event starts.", False)
    for limit in generator.over_frequency:
        if limit.hz < site.unsafe_high_hz and limit.s < protection.ride_through_s:
            text = f"{name} trips after {limit.s:g} s above {limit.hz:g} Hz (over_frequency), below unsafe_high_hz"
            yield Contradiction(f"{text} ({site.unsafe_high_hz:g}). Lower unsafe_high_hz.", False)
    if brief := [step for step in generator.overload if step.s <= on_power_s]:
        text = f"{name} bears an overload of {brief[0].share * 100:g} % for {brief[0].s:g} s, and meters and breakers"
        yield Contradiction(f"{text} (timing) take {on_power_s:g} s.", False)
    if generator.grid_forming and not generator.droop_pu and not generator.metered:
        text = f"{name} holds frequency until it trips, and has metered = false, so its overload cannot be seen."
        yield Contradiction(text, False)
