"""Runs a scenario for as long as its outcome is in doubt."""

import math
from collections import deque

from grid_models.site.schema import Site
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario
from hil.study.outcomes import Result, recovered_hz, shows_recovery
from hil.virtual.simulation import Simulation

FIGURES = (
    "nadir_hz", "final_hz", "peak_hz", "shed_kw", "vital_shed_kw", "shed_by_grade_kw", "first_trip_ms", "safety_shed",
    "blackout",
)  # fmt: skip
OVERTIME_S = 120.0
"""How much longer a source's trip timer is waited for. Large inverters bear their lowest overload for a minute."""
_LOOK_S = 0.1
# Longer than the slowest meter's silence in common use, a second, and than a swing's pause at its turning point.
_CALM_LOOKS = 16
# What wandering demand does to a governed island.
_STEADY_HZ = 0.02


def follow(site: Site, scenario: Scenario, until_calm: bool = False) -> Result:
    """The figures of ``simulate``, with overtime while a source is about to trip itself.

    ``until_calm`` ends the run as soon as all is quiet, or at a blackout.
    """
    with Simulation(site, scenario) as simulation:
        bench, t_s, end_s = simulation.bench, 0.0, scenario.duration_s
        calm = _Calm(bench, scenario) if until_calm else None
        while t_s < end_s:
            simulation.run_until(t_s := min(round(t_s + _LOOK_S, 6), end_s) if calm else end_s)
            if calm and (bench.plant.blackout or calm.reached()):
                break
        if shows_recovery(bench.site, end_s):
            while bench.plant.about_to_trip and not bench.plant.blackout and t_s < end_s + OVERTIME_S:
                simulation.run_until(t_s := t_s + 1)
        summary = simulation.summary()
    # Not those off at the end, since load may have been restored in overtime.
    opened = dict.fromkeys((o.bus, o.load) for o in bench.operations if o.moved and o.who == "daemon" and not o.close)
    return {key: summary[key] for key in (*FIGURES, "tripped_sources", "about_to_trip")} | {
        "blackout": summary["blackout"] or bool(summary["dead_buses"]),
        "trip_time_used": round(bench.plant.trip_time_used, 4),
        "rating_used": round(_rating_used(bench), 4),
        "opened": [list(breaker) for breaker in opened],
    }


def _rating_used(bench: Bench) -> float:
    """The highest share of its rating that a source now gives, of those that can be drawn beyond it."""
    exposed = (s for s in bench.plant.sources if s.generator.overload or s.generator.grid_forming)
    return max((s.output_kw / s.generator.limit_kw for s in exposed if s.generator.limit_kw > 0), default=0.0)


class _Calm:
    """Judges from the plant alone, so it holds for any strategy."""

    def __init__(self, bench: Bench, scenario: Scenario) -> None:
        site = bench.site
        self._bench, self._end_s = bench, scenario.duration_s
        faults = scenario.parsed_faults(site)
        times_s = [t_s for fault in faults for t_s in (fault.at_s, fault.until_s)]
        # The end of a motor's start takes load off as suddenly as its beginning put it on.
        starts = [(bench.event_s, load) for _, load in site.starting_motors]
        for fault in (fault for fault in faults if fault.kind == "motor"):
            starts += [(fault.at_s, load) for load in site.bus(str(fault.bus)).blocks if load.name == fault.name]
        times_s += [t_s + load.motor.start_s for t_s, load in starts if load.motor]
        self._last_upset_s = max([bench.event_s, *filter(math.isfinite, times_s)])
        self._lowest_hz = recovered_hz(site)
        self._band_hz = site.nominal_hz - site.protection.trigger_hz
        self._looks: deque[list[float]] = deque(maxlen=_CALM_LOOKS)
        self._operations = 0

    def reached(self) -> bool:
        bench = self._bench
        if bench.t_s <= self._last_upset_s or len(bench.operations) > self._operations or bench.plant.about_to_trip:
            self._looks.clear()
        self._operations = len(bench.operations)
        self._looks.append(bench.plant.state.frequency_hz)
        if len(self._looks) < _CALM_LOOKS or self._a_store_runs_out():
            return False
        return all(map(self._quiet, set(zip(*self._looks, strict=True))))

    def _quiet(self, hz: tuple[float, ...]) -> bool:
        """Near nominal and not moving away, or steady on a droop line."""
        errors_hz = [abs(each - self._bench.site.nominal_hz) for each in hz]
        earlier_hz, later_hz = max(errors_hz[: len(hz) // 2]), max(errors_hz[len(hz) // 2 :])
        if earlier_hz < self._band_hz and later_hz < min(earlier_hz + _STEADY_HZ / 2, self._band_hz):
            return True
        return max(hz) - min(hz) < _STEADY_HZ and min(hz) > self._lowest_hz + _STEADY_HZ

    def _a_store_runs_out(self) -> bool:
        left_h = (self._end_s - self._bench.t_s) / 3600
        return any(s.generator.kwh and s.output_kw * left_h > s.stored_kwh for s in self._bench.plant.sources)
