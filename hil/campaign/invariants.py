"""What must hold in every run, judged from the plant's truth and from what the daemons told their operators."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

from controller.agent import Agent
from controller.bus_status import LoadStatus, Status
from controller.core.operate.alarms import LATCHED
from controller.core.plan import plan_of
from grid_models.site import signals
from grid_models.site.schema import Site
from hil.bench.bench import Bench
from hil.bench.faults import Fault
from hil.bench.scenario import EVENT_S, Scenario
from hil.bench.switchgear import Operation
from hil.campaign.random_faults import DISTURBING
from hil.virtual.simulation import Simulation

# A bus on its own must see frequency fall for the pickup time, or over this many readings, and then needs this long
# for a poll and for frequency to get to the trigger.
_READINGS = 3
_PICKUP_S = 0.1
_SLACK_S = 0.12
# An alarm for load that cannot return comes this long after the hold would have ended.
_ALARM_LATE_S = 0.5
_BLIND = ("kill", "modbus-down", "lost-reply")
_MUTE = ("garble", "cut", "radio-off")
_OUT_OF_ACTION = (*_BLIND, "restart", "io-reboot")


def broken_invariants(run: Simulation, scenario: Scenario) -> list[str]:
    checks = (_no_vital_load, _no_needless_trip, _only_our_own_closed, _nothing_stranded, _no_silent_collapse, _held_up)
    return [text for check in checks for text in check(run, scenario)]


def _no_vital_load(run: Simulation, scenario: Scenario) -> Iterator[str]:
    if kw := run.summary()["vital_shed_kw"]:
        yield f"{kw:g} kW of vital load was shed"


def _no_needless_trip(run: Simulation, scenario: Scenario) -> Iterator[str]:
    for t, _, record in run.records:
        if record.kind == "trip" and record.data["rule"] != "operator" and (t < EVENT_S or not run.site.deficit_kw):
            yield f"load was shed without cause at {t:.2f} s"
            return


def _only_our_own_closed(run: Simulation, scenario: Scenario) -> Iterator[str]:
    """No close unless a daemon's own trip opened that breaker, and none while frequency is too low to last."""
    trace, lasting_hz = run.bench.trace, plan_of(run.site).continuous_hz
    last: dict[tuple[str, str], Operation] = {}
    for operation in sorted((each for each in run.bench.operations if each.moved), key=lambda each: each.moved_s or 0):
        if operation.close and operation.who == "daemon":
            if last[operation.bus, operation.load].who != "daemon":
                yield f"{operation.load} at bus {operation.bus} was opened by hand, and closed at {operation.t_s:.2f} s"
            row = min(int(operation.t_s / trace["t_s"][1]), len(trace["t_s"]) - 1)
            if trace["frequency_hz"][row] < lasting_hz:
                yield f"{operation.load} at bus {operation.bus} was closed at {trace['frequency_hz'][row]:.2f} Hz"
        last[operation.bus, operation.load] = operation


def _nothing_stranded(run: Simulation, scenario: Scenario) -> Iterator[str]:
    """No load that a daemon opened is left off without a stated reason or an alarm."""
    last = {(each.bus, each.load): each for each in run.bench.operations if each.moved}
    t = run.network.t
    for (bus, name), operation in last.items():
        agent = run.network.nodes[run.site.index[bus]].agent
        if operation.close or operation.who != "daemon" or agent is None or t - operation.t_s < 2:
            continue
        status = cast(Agent, agent).status(t)
        load = next(load for load in status["loads"] if load["name"] == name)
        if not _accounted_for(run, status, load):
            yield f"{name} at bus {bus} is off with no reason given"
            return


def _accounted_for(run: Simulation, status: Status, load: LoadStatus) -> bool:
    alarms = {alarm["alarm"].partition(":")[0] for alarm in status["alarms"]} - LATCHED
    if "breaker" in alarms or (load["closed"] is None and alarms & {"device-down", "meter"}):
        return True
    records = [(t, record) for t, bus, record in run.records if bus == status["bus"]]
    if not load["shed"]:
        return any(r.kind == "command" and r.data["action"] == "acknowledge" for _, r in records)
    rule = [r.data["rule"] for _, r in records if r.kind == "trip" and load["name"] in r.data["loads"]][-1]
    by_operator = rule == "operator" or load["inhibited"] or status["mode"] != "armed"
    stirred_t = max(t for t, _, r in run.records if r.kind in ("trip", "restore", "breaker", "event-end", "start"))
    holding = run.network.t - stirred_t < run.site.restoration.hold_s + _ALARM_LATE_S
    waiting = status["state"] == "event" or status["restore_in_s"] is not None or holding
    return by_operator or waiting or "restore-blocked" in alarms


def _no_silent_collapse(run: Simulation, scenario: Scenario) -> Iterator[str]:
    if run.summary()["blackout"]:
        raised = {record.data["alarm"] for _, _, record in run.records if record.kind == "alarm"}
        if not raised - {"islanded", "shed"}:
            yield "the site collapsed without an alarm"


def _held_up(run: Simulation, scenario: Scenario) -> Iterator[str]:
    summary, unsafe_hz = run.summary(), run.site.protection.unsafe_hz
    if summary["nadir_hz"] >= unsafe_hz and not summary["blackout"]:
        return
    if summary["nadir_hz"] >= unsafe_hz and (_overload_unwatched(run, scenario) or _ungoverned(run, scenario)):
        return
    if (possible_hz := best_nadir_hz(run, scenario)) >= unsafe_hz:
        what = "the site collapsed" if summary["blackout"] else f"the nadir was {summary['nadir_hz']:.2f} Hz"
        yield f"{what}, where {possible_hz:.2f} Hz was possible"


def _overload_unwatched(run: Simulation, scenario: Scenario) -> bool:
    """An inverter's overload does not show in frequency. Its own bus must see it, and be heard if it needs help."""
    site = run.site
    excess_kw = site.load_kw - sum(g.limit_kw for g in site.generators if g.name != site.scenario.generator)
    faults = [fault for fault in scenario.parsed_faults(site) if fault.until_s > EVENT_S + 1]
    for bus in (bus for bus in site.buses if any(generator.grid_forming for generator in bus.generators)):
        own = {fault.kind for fault in faults if bus.name in (fault.bus, fault.other_bus) or fault.kind == "radio-off"}
        needs_help = sum(plan_of(site).sheddable_kw[site.index[bus.name]]) < excess_kw
        if own & set(_BLIND) or (needs_help and own & set(_MUTE)):
            return True
    return False


def _ungoverned(run: Simulation, scenario: Scenario) -> bool:
    """With every governor dead, whole loads cannot match the supply, and any surplus ends in over-frequency."""
    dead = any(fault.kind == "ramp" and not fault.value for fault in scenario.parsed_faults(run.site))
    return dead and run.summary()["peak_hz"] > run.site.unsafe_high_hz


def reaction_s(site: Site) -> float:
    """What a bus needs, with nothing but its own frequency meter, until it commands a breaker."""
    timing = site.timing
    return timing.meter_delay_ms / 1000 + max(_PICKUP_S, _READINGS * timing.meter_refresh_ms / 1000) + _SLACK_S


def _last_blow_s(run: Simulation, faults: Sequence[Fault]) -> float:
    """When the last disturbance came that found frequency still held. Nobody can shed for it beforehand."""
    site, course = run.site, list(zip(run.bench.trace["t_s"], run.bench.trace["frequency_hz"], strict=True))
    held_s = next((t for t, hz in course if hz < site.protection.safety_hz), math.inf)
    blows_s = [fault.at_s for fault in faults if fault.kind in DISTURBING and fault.at_s < held_s]
    return max([EVENT_S, *blows_s])


def best_nadir_hz(run: Simulation, scenario: Scenario) -> float:
    """The nadir if each bus that can act sheds all it may, ``reaction_s`` after the last blow, unless it blacks out."""
    site = run.site
    faults = scenario.parsed_faults(site)
    dead = {fault.bus for fault in faults if fault.kind in _OUT_OF_ACTION}
    mute = dead | {fault.bus for fault in faults if fault.kind == "garble"}
    blind = {fault.bus for fault in faults if _blinds(fault)}
    cuts = [{fault.bus, fault.other_bus} for fault in faults if fault.kind == "cut"]
    radio = not any(fault.kind == "radio-off" for fault in faults)
    unseen = {(fault.bus, fault.name) for fault in faults if fault.kind == "signal"}

    def has_frequency(number: int) -> bool:
        name = site.buses[number].name
        heard = [site.buses[near].name for near in site.neighbours[number]] if radio else []
        return name not in blind or any(near not in mute | blind and {name, near} not in cuts for near in heard)

    bench = Bench(site, scenario)
    acts_s = _last_blow_s(run, faults) + reaction_s(site)
    for done in (each for each in run.bench.operations if each.who == "daemon" and each.t_s < acts_s):
        bench.advance(max(done.t_s, bench.t_s))
        bench.switch(done.bus, done.load, done.close)
    bench.advance(acts_s)
    for number, bus in enumerate(site.buses):
        if bus.name not in dead and has_frequency(number):
            for load in filter(plan_of(site).sheddable, bus.blocks):
                if (bus.name, signals.load_status(load.name)) not in unseen:
                    bench.switch(bus.name, load.name, close=False)
    # Shedding everything may well trip the machines on over-frequency, which is beside the point here.
    while bench.t_s < scenario.duration_s and bench.frequency_hz < site.unsafe_high_hz and not bench.plant.blackout:
        bench.advance(bench.t_s + _PICKUP_S)
    return -math.inf if bench.plant.blackout and bench.frequency_hz < site.unsafe_high_hz else bench.plant.nadir_hz


def _blinds(fault: Fault) -> bool:
    return fault.kind == "meter" or (fault.kind == "signal" and fault.name in (signals.FREQUENCY, signals.VOLTAGE))
