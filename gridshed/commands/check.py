"""``gridshed check``."""

import textwrap
from typing import Any

import typer

from controller.core.plan import Plan, plan_of
from controller.devices.bus_devices import check_devices
from controller.plugins.runner import require_strategy
from grid_models.site.schema import Site
from grid_models.site.site_file import changed, load_site
from gridshed.terminal import options
from gridshed.terminal.plain_text import printable
from hil.study.budget import LONGEST_DISCOVERY_S, timing_budget
from hil.virtual.discovery_timing import radio_covers_islands


def main(site: options.SiteArgument, settings: options.Settings = None, as_json: options.Json = False) -> None:
    """Validate a site, and show its slots and the timing budget. Exits 1 if the budget is not met."""
    loaded = changed(load_site(site), options.parse_settings(settings))
    require_strategy(loaded.protection.strategy)
    check_devices(loaded)
    plan, budget = plan_of(loaded), timing_budget(loaded)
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
    }
    if as_json:
        options.print_json(result)
    else:
        _print(loaded, result)
    if not budget["met"]:
        raise typer.Exit(1)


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
    return notes


def _print(site: Site, result: dict[str, Any]) -> None:
    budget, protection = result["budget"], site.protection
    print(
        f"{printable(site.name)} is valid: {result['agents']} buses, {result['load_kw']:g} kW of load, "
        f"{site.nominal_hz} Hz, strategy {protection.strategy}, mode {site.mode}.\n"
    )
    print(f"{result['slots']} slots of {site.radio.slot_ms:g} ms ({site.radio.protocol}):")
    for slot, buses in enumerate(result["buses_by_slot"], 1):
        print(textwrap.shorten(f"slot {slot}: {', '.join(buses)}", 110, placeholder=" ...", initial_indent="  "))
    print(f"\nTiming budget at a deficit of {budget['deficit_kw']:g} kW:")
    for symbol, what, never in (
        ("t_tr", f"fall to the trigger, {protection.trigger_hz:g} Hz", "never"),
        ("t_gi", f"{protection.discovery_method} discovery", f"over {LONGEST_DISCOVERY_S:g} s"),
        ("t_ad", "added delay", ""),
        ("t_fa", f"fall to the unsafe frequency, {protection.unsafe_hz:g} Hz", "never"),
    ):
        ms = budget[f"{symbol}_ms"]
        print(f"  {symbol}  {never if ms is None else f'{ms:.0f} ms':>9}  {what}")
    print(f"  t_tr + t_gi + t_ad < t_fa is {'met' if budget['met'] else 'NOT MET'}.\n\nLargest deficit:")
    for key, what in (
        ("largest_deficit_kw", "meets the budget"),
        ("largest_deficit_with_devices_kw", f"meets it with {budget['devices_ms']:g} ms of meter and breaker time"),
        ("sheddable_kw", "can be shed"),
    ):
        print(f"  {'any' if budget[key] is None else f'{budget[key]:.0f} kW':>9}  {what}")
    for note in result["notes"]:
        print(f"\nNote: {note}")
