"""The values that a verdict rests on, and that nothing in the site file shows to have been measured."""

from collections.abc import Iterator
from typing import NamedTuple

from grid_models.site.equipment import Generator
from grid_models.site.schema import Site
from grid_models.site.settings import Protection, Timing

_TIMING_SOURCES = {
    "meter_refresh_ms": "`gridshed commission` measures it.",
    "meter_delay_ms": "Take it from the meter's data sheet.",
    "frequency_step_hz": "`gridshed commission` measures it.",
    "breaker_ms": "Time each breaker in a trip test.",
}
_FIT = "Record a load-bank test, and run `gridshed fit`."


class Guess(NamedTuple):
    key: str
    value: str
    remedy: str


def guesses(site: Site) -> list[Guess]:
    """A value that equals its default counts as a guess even if the file gives it, as a starter site does."""
    return [*_of_site(site), *(guess for generator in site.generators for guess in _of_source(generator))]


def _of_site(site: Site) -> Iterator[Guess]:
    for key, remedy in _TIMING_SOURCES.items():
        if (value := getattr(site.timing, key)) == getattr(Timing(), key):
            yield Guess(f"timing.{key}", f"{value:g}, the default", remedy)
    protection, usual = site.protection, Protection.scaled_defaults(site.nominal_hz)
    holding = [generator for generator in site.generators if generator.kind == "rotating" or generator.grid_forming]
    if protection.unsafe_hz == usual["unsafe_hz"] and not all(generator.under_frequency for generator in holding):
        yield Guess("protection.unsafe_hz", f"{protection.unsafe_hz:g}, the default", "Read the sources' relays.")
    if protection.unsafe_high_hz is None and not all(generator.over_frequency for generator in holding):
        yield Guess("protection.unsafe_high_hz", f"{site.unsafe_high_hz:g}, the default", "Read the sources' relays.")
    if protection.load_damping == Protection().load_damping:
        remedy = "Loads behind drives have none: try 0 here and in `plant.frequency_damping`."
        yield Guess("protection.load_damping", f"{protection.load_damping:g}, the default", remedy)
    if site.scenario.deficit_kw is None and site.event != "motor-start":
        yield Guess("scenario.deficit_kw", f"{site.deficit_kw:,.0f}, a quarter of the load", "Give the largest loss.")
    loads = [load for bus in site.buses for load in bus.blocks]
    if unmetered := sum(not load.metered for load in loads):
        value = f"{unmetered} of {len(loads)} loads have no meter, and are taken to draw alike for their ratings"
        yield Guess("load kw", value, "Measure what each draws at light and heavy load.")


def _of_source(generator: Generator) -> Iterator[Guess]:
    name = generator.name
    if generator.inertia_guessed:
        value = f"{generator.inertia_constant_s:g}, the preset for {generator.engine}"
        yield Guess(f"{name}: inertia_s", value, "Take it from the set's data sheet.")
    if generator.kind == "rotating" and generator.control == "governor" and not generator.response:
        if generator.governor:
            yield Guess(f"{name}: governor", f"{generator.governor.model}, not checked against a recording", _FIT)
        elif generator.engine:
            yield Guess(f"{name}: engine", f"a typical {generator.engine}'s response", _FIT)
        else:
            yield Guess(f"{name}: ramp_kw_s", f"{generator.ramp_kw_s:g}; no real governor is a plain ramp", _FIT)
    if generator.engine in ("diesel", "gas-engine") and generator.step_percent is None and not generator.response:
        yield Guess(f"{name}: step_percent", "typical", "Take the largest load step from the data sheet.")
    if generator.grid_forming and generator.droop_percent is None:
        yield Guess(f"{name}: droop_percent", f"{generator.droop_pu * 100:g}, the default", "Read its settings.")
    if generator.grid_forming and not generator.overload:
        yield Guess(f"{name}: overload", "none given", "Take the curve from the data sheet.")
    if not generator.under_frequency and (generator.kind == "rotating" or generator.grid_forming):
        yield Guess(f"{name}: under_frequency", "none given, so it never trips itself", "Read its relay.")
