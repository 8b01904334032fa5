"""``gridshed check``."""

import shlex
import textwrap
from typing import Annotated, Any

import typer

from controller.core.plan import Plan, plan_of
from controller.devices.bus_devices import check_devices
from controller.plugins.runner import require_strategy
from grid_models.site.contradictions import contradictions
from grid_models.site.schema import Site
from grid_models.site.site_file import changed, load_site
from gridshed.terminal import options
from gridshed.terminal.plain_text import printable
from gridshed.terminal.progress import progress_bar
from gridshed.terminal.verdict_text import simulate_flags
from hil.study.budget import LONGEST_DISCOVERY_S, timing_budget
from hil.study.examination import Examination, assessed_digest
from hil.study.losses import event_name
from hil.study.outcomes import UNJUDGED
from hil.study.pools import cores
from hil.study.wiring import fast_trips, slow_polls
from hil.virtual.discovery_timing import radio_covers_islands

# A smaller site's runs are over before worker processes have started.
_BUSES_WORTH_WORKERS = 12
_WORST_WHEN_HIGH = ("peak_hz", "shed_kw", "vital_shed_kw", "first_trip_ms", "trip_time_used")


def main(
    site: options.SiteArgument,
    settings: options.Settings = None,
    validate_only: Annotated[bool, typer.Option("--validate-only", help="Simulate nothing; go by the budget.")] = False,
    as_json: options.Json = False,
) -> None:
    """Validate a site, and simulate its event at the worst timing.

    Exits 1 unless that is safe, or if settings gravely contradict each other.
    """
    loaded = changed(load_site(site), options.parse_settings(settings))
    require_strategy(loaded.protection.strategy)
    check_devices(loaded)
    plan, budget, contradicting = plan_of(loaded), timing_budget(loaded), contradictions(loaded)
    repeat = shlex.join(["gridshed", "simulate", site, *(word for pair in settings or () for word in ("--set", pair))])
    verdict = None if validate_only else _verdict(loaded, repeat)
    passed = (verdict["safe"] if verdict else budget["met"]) and not any(each.grave for each in contradicting)
    result: dict[str, Any] = {
        "name": loaded.name,
        "mode": loaded.mode,
        "agents": len(loaded.buses),
        "load_kw": round(loaded.load_kw, 3),
        "slots": plan.schedule.slots,
        "frame_ms": round(plan.frame_s * 1000, 3),
        "buses_by_slot": _buses_by_slot(plan),
        "budget": budget,
        "notes": _notes(loaded, plan, budget),
        "contradictions": [each._asdict() for each in contradicting],
        "verdict": verdict,
        "passed": passed,
    }
    if as_json:
        options.print_json(result)
    else:
        _print(loaded, result)
        _print_verdict(loaded, result)
    if not passed:
        raise typer.Exit(1)


def _verdict(site: Site, repeat: str) -> dict[str, Any]:
    with progress_bar("runs") as advance:
        verdict = Examination(site, cores() if len(site.buses) > _BUSES_WORTH_WORKERS else 1, advance).own_event()
    return {
        "safe": verdict.safe,
        "outcome": verdict.outcome,
        "why": verdict.why,
        "runs": len(verdict.results),
        "nadir_hz": verdict.extreme(min, "nadir_hz"),
        **{name: verdict.extreme(max, name) for name in _WORST_WHEN_HIGH},
        "fast_trip": fast_trips(site),
        "digest": assessed_digest(site),
        "worst_run": f"{repeat} {simulate_flags(verdict.scenario)}",
    }


def _buses_by_slot(plan: Plan) -> list[list[str]]:
    slots: list[list[str]] = [[] for _ in range(plan.schedule.slots)]
    for name, turns in zip(plan.names, plan.schedule.turns, strict=True):
        for slot, _ in turns:
            slots[slot].append(name)
    return slots


def _notes(site: Site, plan: Plan, budget: dict[str, Any]) -> list[str]:
    notes = []
    if site.mode != "armed":
        notes.append(f'The site is in mode "{site.mode}": its daemons open no breaker until they are armed.')
    if not radio_covers_islands(plan):
        notes.append("The radio links do not join all the buses of an island, so each group of buses acts alone.")
    if site.deficit_kw > budget["sheddable_kw"]:
        notes.append("The scenario's deficit is more than the load that may be shed; generators must cover the rest.")
    if without := [bus.name for bus in site.buses if not bus.devices]:
        notes.append(f"{len(without)} buses, such as {without[0]}, have no device: `run` needs one, tests do not.")
    return notes + slow_polls(site)


def _print(site: Site, result: dict[str, Any]) -> None:
    budget, protection = result["budget"], site.protection
    print(
        f"{printable(site.name)} is valid: {result['agents']} buses, {result['load_kw']:g} kW of load, "
        f"{site.nominal_hz} Hz, strategy {protection.strategy}, mode {site.mode}.\n"
    )
    print(f"{result['slots']} slots of {site.radio.slot_ms:g} ms ({site.radio.protocol}):")
    for slot, buses in enumerate(result["buses_by_slot"], 1):
        print(textwrap.shorten(f"slot {slot}: {', '.join(buses)}", 110, placeholder=" ...", initial_indent="  "))
    print(f"\nThe paper's budget at {budget['deficit_kw']:g} kW, which leaves out meters, breakers and governors:")
    for symbol, what, never in (
        ("t_tr", f"fall to the trigger, {protection.trigger_hz:g} Hz", "never"),
        ("t_gi", f"{protection.discovery_method} discovery", f"over {LONGEST_DISCOVERY_S:g} s"),
        ("t_ad", "added delay", ""),
        ("t_fa", f"fall to the unsafe frequency, {protection.unsafe_hz:g} Hz", "never"),
    ):
        ms = budget[f"{symbol}_ms"]
        print(f"  {symbol}  {never if ms is None else f'{ms:.0f} ms':>9}  {what}")
    print(f"  t_tr + t_gi + t_ad < t_fa is {'met' if budget['met'] else 'NOT MET'}.")
    print("\nLargest deficit by that budget; `gridshed study` finds the one that is survived:")
    for key, what in (
        ("largest_deficit_kw", "meets the budget"),
        ("largest_deficit_with_devices_kw", f"meets it with {budget['devices_ms']:g} ms of meter and breaker time"),
        ("sheddable_kw", "can be shed"),
    ):
        print(f"  {'any' if budget[key] is None else f'{budget[key]:.0f} kW':>9}  {what}")
    for note in result["notes"]:
        print(f"\nNote: {note}")


def _print_verdict(site: Site, result: dict[str, Any]) -> None:
    for each in result["contradictions"]:
        print("\n" + printable(f"{'CONTRADICTION' if each['grave'] else 'Warning'}: {each['text']}"))
    verdict = result["verdict"]
    if verdict is None:
        print("\nNothing was simulated, so this says nothing of whether the site is safe.")
        return
    if verdict["outcome"] in UNJUDGED:
        print("\n" + printable(f"NO VERDICT: the event of [scenario] cannot be simulated: {verdict['why']}"))
        return
    first_ms, runs, used = verdict["first_trip_ms"], verdict["runs"], verdict["trip_time_used"]
    vital = f", {verdict['vital_shed_kw']:g} kW of it vital" if verdict["vital_shed_kw"] else ""
    rows = {
        "Nadir": f"{verdict['nadir_hz']:.2f} Hz (unsafe below {site.protection.unsafe_hz:g})",
        "Peak": f"{verdict['peak_hz']:.2f} Hz (unsafe above {site.unsafe_high_hz:g})",
        "Trip timer": 0 < used < 1 and f"a source came {used:.0%} of the way to tripping itself",
        "Load shed": f"{verdict['shed_kw']:g} kW{vital}",
        "First trip": "none" if first_ms is None else f"{first_ms:.0f} ms after the event",
        "Fast trip": ", ".join(verdict["fast_trip"]) or "none",
        "Worst run": verdict["worst_run"],
        "Digest": verdict["digest"],
    }
    timings = f"the worst of {runs} timings" if runs > 1 else "with meters that just miss it"
    print(
        "\n" + printable(f"{event_name(site)}, {site.deficit_kw:g} kW, on the site's devices and machines; {timings}:")
    )
    for label, text in rows.items():
        if text:
            print(f"  {label:<12}{printable(text)}")
    if not verdict["safe"]:
        print("\n" + printable(f"{'MARGINAL' if verdict['outcome'] == 'marginal' else 'UNSAFE'}: {verdict['why']}."))
    elif result["passed"]:
        print("\nSAFE in this event. `gridshed assess` tries every credible loss, and failures.")
    else:
        print("\nFAILED: this event is survived, but settings contradict each other.")
