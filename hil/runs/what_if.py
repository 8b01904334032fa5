"""Run a recorded disturbance again on the plant, with other settings, and say what that had to assume."""

from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from pydantic import TypeAdapter, ValidationError

from controller.journal.history import Event, number
from grid_models.errors import InputError
from grid_models.site import signals
from grid_models.site.schema import Site
from grid_models.site.site_file import changed
from hil.bench.scenario import Scenario
from hil.runs.recorded import Recorded, read_recorded
from hil.runs.run_folder import SUMMARY_FILE
from hil.virtual.simulation import Result, simulate

_FIGURES = (
    "nadir_hz", "peak_hz", "final_hz", "shed_kw", "shed_by_grade_kw", "first_trip_ms", "safety_shed", "blackout",
    "tripped_sources",
)  # fmt: skip
MIN_DURATION_S = 20.0
MAX_DURATION_S = 120.0
_CAUSE_MS = 2000
_EARLY_MS = 500
_BREAKERS_SEEN_MS = 110


@dataclass(frozen=True)
class Rerun:
    """The disturbance, ready to simulate."""

    site: Site
    scenario: Scenario
    source: str
    assumptions: list[str]


def what_if(
    run: Path, strategies: list[str], settings: dict[str, Any], event_number: int | None = None
) -> dict[str, Any]:
    """The recorded figures, a rerun with nothing changed, which shows how good the model is, and each variant."""
    recorded = read_recorded(run, event_number)
    rerun = rerun_of(recorded)
    variants = {"rerun": rerun.scenario}
    for strategy in strategies or [""]:
        label = " + settings" if strategy and settings else "" if strategy else "with settings"
        variants[strategy + label] = replace(rerun.scenario, strategy=strategy or None, settings=settings)
    sites = {label: scenario.configure(rerun.site) for label, scenario in variants.items()}  # Refuse before any run.
    runs = [{"name": "recorded"} | {key: recorded.figures[key] for key in ("strategy", *_FIGURES)}]
    for label, scenario in variants.items():
        result = simulate(rerun.site, scenario)
        figures = {key: result.summary[key] for key in _FIGURES}
        if not recorded.summary:
            figures["first_trip_ms"] = _detection_to_trip_ms(result)
        runs.append({"name": label, "strategy": sites[label].protection.strategy} | figures)
    return {
        "source": rerun.source,
        "event": rerun.site.event,
        "deficit_kw": rerun.site.deficit_kw,
        "settings": settings,
        "runs": runs,
        "assumptions": rerun.assumptions,
        "problems": recorded.problems,
    }


def rerun_of(recorded: Recorded) -> Rerun:
    rerun = _from_summary(recorded, recorded.summary) if recorded.summary else _from_journals(recorded)
    if not all(trip.data.get("executed") for trip in recorded.records("trip")):
        rerun.assumptions.append("Recorded trips were decided in monitor mode and opened nothing. Reruns are armed.")
    return rerun


def _detection_to_trip_ms(result: Result) -> float | None:
    """The one way of timing a trip that journals allow, since they do not know when the disturbance came."""
    first_s = {record.kind: t for t, _, record in reversed(result.records)}
    if "trip" not in first_s:
        return None
    return round((first_s["trip"] - first_s.get("event-start", first_s["trip"])) * 1000, 1)


def _from_summary(recorded: Recorded, summary: dict[str, Any]) -> Rerun:
    try:
        was = TypeAdapter(Scenario).validate_python(summary.get("scenario"))
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, ("scenario", *problem["loc"])))
        raise InputError(f"{recorded.run / SUMMARY_FILE}: {place}: {problem['msg']}") from None
    site = recorded.site  # It holds the scenario's settings already.
    faults = f"the same faults ({', '.join(was.faults)})" if was.faults else "no faults"
    assumptions = [
        f"The disturbance is the run's own scenario: {site.event}, {site.deficit_kw:g} kW, with {faults}.",
        f"Frame loss ({was.loss * 100:g} %) and meter noise are drawn from the run's seed ({was.seed}).",
    ]
    if recorded.origin == "live":
        assumptions.append("Reruns are in virtual time, so they lack the timing jitter of the live run.")
    scenario = Scenario(loss=was.loss, seed=was.seed, duration_s=was.duration_s, faults=was.faults)
    return Rerun(site, scenario, SUMMARY_FILE, assumptions)


def _from_journals(recorded: Recorded) -> Rerun:
    site, event = recorded.site, recorded.event
    if event is None or event.entries[0].kind != "event-start":
        raise InputError(f"{recorded.run}: the journals hold no disturbance to rerun")
    changes, cause = _infer_cause(recorded, event)
    assumptions = [cause]
    if changes["scenario.event"] != "island" and (ties := [n for n, bus in enumerate(site.buses) if bus.tie]):
        changes |= {f"bus.{n}.{key}": value for n in ties for key, value in (("tie", False), ("device", []))}
        changes |= {"scenario.ties": []}
        assumptions.append("The site was already islanded, so the rerun has no grid tie.")
    share = "its rated power" if site.plant.demand == 1 else f"{site.plant.demand * 100:g} % of its rating"
    load_kw = site.load_kw * site.plant.demand
    assumptions += [
        f"Every load was on at {share} ({load_kw:g} kW in all){_metered_load(recorded, event)}.",
        "The other sources ran as the site file has them, with its inertia, governors and load damping.",
        "There was one disturbance; every daemon, radio link, meter and breaker worked, and no load was inhibited.",
        "The recorded figures are the meters'. Every first trip is timed from the first detection.",
    ]
    if missing := len(site.buses) - len(recorded.excerpt.readings):
        assumptions.append(f"The recorded shed leaves out the {missing} buses whose journals are not here.")
    duration_s = min(max(MIN_DURATION_S, (event.end_ms - event.start_ms) / 1000 + 7), MAX_DURATION_S)
    site = changed(site, changes, f"{recorded.run}: the inferred disturbance")
    return Rerun(site, Scenario(duration_s=duration_s), "journals", assumptions)


def _infer_cause(recorded: Recorded, event: Event) -> tuple[dict[str, Any], str]:
    """A breaker that was seen to open, with the power it carried; failing that, the controllers' own estimate."""
    site = recorded.site
    tied = [bus.name for bus in site.buses if bus.tie]
    ties = {bus: _lost_kw(recorded, event, bus, signals.TIE_STATUS, signals.TIE_POWER) for bus in tied}
    opened = [bus for bus in tied if ties[bus] is not None]
    if (kw := round(sum(filter(None, ties.values())), 1)) > 0:
        text = f"The grid tie opened while importing {kw:g} kW, as its own meter read."
        if len(tied) > 1:
            text = (
                f"The grid ties at {', '.join(opened)} opened while importing {kw:g} kW, here in equal parts by island."
            )
        return {"scenario.event": "island", "scenario.deficit_kw": kw, "scenario.ties": opened}, text
    lost = {
        g.name: _lost_kw(recorded, event, bus.name, signals.generator_status(g.name), signals.generator_power(g.name))
        for bus in site.buses
        for g in bus.generators
    }
    largest = max(site.generators, key=lambda generator: lost[generator.name] or 0)
    if (kw := min(round(lost[largest.name] or 0, 1), largest.limit_kw)) > 0:
        text = f"Generator {largest.name} tripped while giving {kw:g} kW, as its own meter read."
        return {"scenario.event": "generator-trip", "scenario.generator": largest.name, "scenario.deficit_kw": kw}, text

    # An estimate rises while evidence comes in, and falls as the generators ramp. Soon after a trip it also
    # assumes that the breakers opened. So each bus's peak until then counts.
    early = [entry for entry in recorded.records("estimate", "trip") if 0 <= entry.utc_ms - event.start_ms <= _EARLY_MS]
    peaks: dict[str, float] = {}
    until_ms = {trip.bus: trip.utc_ms + _BREAKERS_SEEN_MS for trip in reversed(event.trips)}
    for entry in early or event.trips:
        if entry.utc_ms <= until_ms.get(entry.bus, entry.utc_ms) and (value := number(entry.data.get("deficit_kw"))):
            peaks[entry.bus] = max(value, peaks.get(entry.bus, value))
    if not peaks or (kw := round(median(peaks.values()), 1)) <= 0:
        raise InputError(f"{recorded.run}: event {event.number} has no lost source and no estimated deficit to rerun")
    ties_before = [e for e in recorded.timeline if e.kind == "tie" and e.utc_ms < event.start_ms - _CAUSE_MS]
    islanded = bool(ties_before) and ties_before[-1].data.get("grid") == "islanded"
    unseen = not islanded and any(bus.tie and bus.name not in recorded.excerpt.readings for bus in site.buses)
    what = "the loss of the grid tie, whose journal is not here" if unseen else "a step of load"
    text = f"No breaker was seen to open, so the controllers' estimate, {kw:g} kW, is taken as {what}."
    return {"scenario.event": "island" if unseen else "load-step", "scenario.deficit_kw": kw}, text


def _lost_kw(recorded: Recorded, event: Event, bus: str, status: str, power: str) -> float | None:
    readings = recorded.excerpt.readings.get(bus, {})
    opened = [ms for ms, closed in readings.get(status, []) if closed == 0 and abs(ms - event.start_ms) <= _CAUSE_MS]
    if not opened:
        return None
    before = [kw for ms, kw in readings.get(power, []) if kw is not None and -1000 < ms - opened[0] < 0]
    return median(before) if before else None


def _metered_load(recorded: Recorded, event: Event) -> str:
    total_kw = 0.0
    for bus in recorded.site.buses:
        series = recorded.excerpt.readings.get(bus.name, {}).get(signals.BUS_LOAD, [])
        before = [kw for ms, kw in series if kw is not None and ms < event.start_ms]
        if not before:
            return ""
        total_kw += median(before)
    return f"; the meters read {total_kw:.0f} kW"
