"""Turns an operator's order to a site into orders to its buses, and into words to confirm."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import msgspec

from controller.bus_status import LoadStatus, Status
from controller.core.decide.choice import least_overshoot
from controller.services.effects import CLOSABLE, effect, find_load, named, returning
from controller.services.orders import FOR_ONE_LOAD, Order, available
from grid_models.errors import InputError
from gridshed.remote.client import Daemon, DaemonError, Outcome, each, survey

VALID_S = 60
_NAMED = 8
# Enough to choose well from; the search takes time and memory for each load.
_CANDIDATES = 4000
# A bus is asked for a hair less than its loads add up to, so that rounding cannot make it take one more.
_HAIR = 1 - 1e-9
# What fits in the body of one request to a daemon, beside the rest of the order.
_NAMES_BYTES = 1900


class NothingToDoError(Exception):
    """No bus that answers could obey the order; the message says why."""


@dataclass(frozen=True, slots=True)
class Step:
    bus: str
    order: Order
    text: str


@dataclass(slots=True)
class Plan:
    text: str
    steps: list[Step] = field(default_factory=list)
    shortfalls: list[str] = field(default_factory=list)
    """Why the plan does less than was asked."""
    cautions: list[str] = field(default_factory=list)
    made_t: float = field(default_factory=time.monotonic)

    @property
    def expired(self) -> bool:
        return time.monotonic() - self.made_t > VALID_S


async def prepare(daemons: Mapping[str, Daemon], order: Order, bus: str | None) -> Plan:
    """Plan on fresh readings, for one bus or for all."""
    return make_plan(order, bus, *await survey(daemons.values() if bus is None else [daemons[bus]]))


async def carry_out(daemons: Mapping[str, Daemon], plan: Plan, token: str) -> list[Outcome]:
    by_bus = defaultdict(list)
    for step in plan.steps:
        by_bus[step.bus].append(step.order)

    async def at(bus: str) -> list[Outcome]:
        return [await daemons[bus].command(order, token) for order in by_bus[bus]]

    return [outcome for found in await each(by_bus, at) if not isinstance(found, DaemonError) for outcome in found]


def make_plan(order: Order, bus: str | None, statuses: Mapping[str, Status], silent: Mapping[str, str]) -> Plan:
    if not statuses:
        name, cause = next(iter(silent.items()))
        raise NothingToDoError(f"{'no daemon answers; ' * (len(silent) > 1)}bus {name}: {cause}")
    plan = Plan(f"{order.text}: {'the whole site' if bus is None else f'bus {bus}'}.")
    if order.action in FOR_ONE_LOAD:
        owner = _owner(str(order.target), statuses, silent if bus is None else {})
        return _one_load(order, owner, statuses[owner])
    if silent:
        plan.shortfalls.append(f"No answer from bus {_listed(list(silent))}, which this leaves unchanged.")
    if order.action == "shed":
        _shed(plan, order, _armed(plan, {n: s for n, s in statuses.items() if any(map(available, s["loads"]))}))
    elif order.action == "restore":
        _restore(plan, order, _armed(plan, {n: s for n, s in statuses.items() if returning(s)}))
    elif order.action == "acknowledge":
        for name, status in statuses.items():
            # Each by name, so that one raised after the operator has read this is not swept up.
            for alarm in status["alarms"]:
                if alarm["alarm"] == order.target or not (order.target or alarm["acknowledged"]):
                    plan.steps.append(Step(name, Order("acknowledge", alarm["alarm"]), alarm["text"]))
        if any(step.order.target == "breaker:left-open" for step in plan.steps):
            plan.cautions.append("Once acknowledged, a stranded breaker can be closed only at the switchboard.")
    else:
        plan.steps = [Step(name, order, effect(order, status)) for name, status in statuses.items()]
        if order.action != "arm":
            plan.cautions.append("Under-frequency protection stops at these buses until they are armed again.")
            if shed := [load for status in statuses.values() for load in status["loads"] if load["shed"]]:
                plan.cautions.append(f"Until then gridshed closes nothing, so this leaves open {named(shed)}.")
    if not plan.steps:
        raise NothingToDoError(" ".join([_NOTHING[order.action], *plan.shortfalls]).removesuffix("."))
    return plan


def obstacle(order: Order, status: Status, load: LoadStatus) -> str | None:
    """Why an open or close would be refused, to save confirming it. The daemon has the last word, as on reserve."""
    name, state, closing = load["name"], load.get("state"), order.action == "close"
    for applies, cause in (
        (state is None, f"bus {status['bus']} runs an older gridshed, which cannot open or close one load"),
        (status["mode"] != "armed", f"bus {status['bus']} is not armed, so it moves no breaker"),
        (load["inhibited"], f"{name} is inhibited; release it first"),
        (state == "unknown", f"the state of {name}'s breaker cannot be read"),
        (closing and state == "open", f"{name} was opened by someone else; close it at the switchboard"),
        (closing and load["closed"], f"{name} is closed already"),
        (closing and status["state"] == "event", "an event is in progress"),
        (closing and state not in CLOSABLE, f"the last command to {name} is still under way"),
        (not closing and not load["closed"] and state != "shed", f"{name} is open already"),
    ):
        if applies:
            return cause
    return None


def _one_load(order: Order, bus: str, status: Status) -> Plan:
    load = find_load(status, order.target)
    assert load
    plan = Plan(f"{order.text}: bus {bus}.")
    if order.action in ("open", "close") and (cause := obstacle(order, status, load)):
        raise NothingToDoError(cause)
    if order.action == "open" and load["grade"] == 1:
        plan.cautions.append("This is VITAL load (grade 1).")
    if order.action == "close":
        order = msgspec.structs.replace(order, shown=load["state"])
        if order.shown in ("stranded", "failed-to-close"):
            plan.cautions.append("Make sure that nobody is working on this feeder, and that it has no fault.")
        if order.force:
            plan.cautions.append(_FORCED)
    plan.steps.append(Step(bus, order, effect(order, status)))
    return plan


_FORCED = "Load that the generators cannot carry will start a new event."
_NOTHING = {
    "shed": "no such load is on and may be shed.",
    "restore": "no shed load can be restored.",
    "acknowledge": "no such alarm waits to be acknowledged.",
}


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


def _owner(load: str, statuses: Mapping[str, Status], silent: Mapping[str, str]) -> str:
    owners = [name for name, status in statuses.items() if any(each["name"] == load for each in status["loads"])]
    if len(owners) > 1:
        raise InputError(f"buses {_listed(owners)} each have a load {load!r}; say which with --bus")
    if silent:
        raise InputError(f"bus {_listed(list(silent))} does not answer and may have a load {load!r}; give --bus")
    if not owners:
        raise InputError(f"there is no load {load!r} at bus {_listed(list(statuses))}; `status --bus` lists them")
    return owners[0]


def _armed(plan: Plan, statuses: Mapping[str, Status]) -> dict[str, Status]:
    if idle := [name for name, status in statuses.items() if status["mode"] != "armed"]:
        plan.shortfalls.append(f"Bus {_listed(idle)} is not armed, so it moves no breaker.")
    return {name: status for name, status in statuses.items() if status["mode"] == "armed"}


def _restore(plan: Plan, order: Order, statuses: Mapping[str, Status]) -> None:
    plan.steps = [Step(name, order, effect(order, status)) for name, status in statuses.items()]
    if order.force:
        plan.cautions.append(_FORCED)


def _shed(plan: Plan, order: Order, statuses: Mapping[str, Status]) -> None:
    """No load goes while one of lower priority is still on at any of these buses."""
    pools: dict[int, dict[str, list[LoadStatus]]] = defaultdict(lambda: defaultdict(list))
    for name, status in statuses.items():
        for load in filter(available, status["loads"]):
            pools[load["grade"]][name].append(load)
    taken: dict[str, list[LoadStatus]] = {name: [] for name in statuses}
    need_kw = float("inf") if order.kw is None else order.kw
    for grade in sorted((grade for grade in pools if grade >= (order.grade or 1)), reverse=True):
        whole = sum(load["kw"] for loads in pools[grade].values() for load in loads) < need_kw
        shares = _share(pools[grade], need_kw)
        for name, load in shares:
            taken[name].append(load)
        need_kw = need_kw - sum(load["kw"] for _, load in shares) if whole else 0
        if need_kw < 1e-6:
            break
    for name, loads in taken.items():
        plan.steps += [Step(name, part, effect(part, statuses[name])) for part in _shed_orders(order, loads)]
    total_kw = sum(load["kw"] for loads in taken.values() for load in loads)
    plan.text += f" About {total_kw:.1f} kW will go, and stay off until an operator restores it."
    if order.kw is not None and need_kw > 1e-6 and plan.steps:
        plan.shortfalls.append(f"Only {total_kw:.1f} kW of the {order.kw:g} kW can be shed.")
    if any(load["grade"] == 1 for loads in taken.values() for load in loads):
        plan.cautions.append("This includes VITAL load (grade 1).")


def _shed_orders(order: Order, loads: list[LoadStatus]) -> list[Order]:
    """For one bus: the loads by name, so that those that were confirmed are those that go."""
    if not loads:
        return []
    if "state" not in loads[0]:
        # An older daemon takes no names. The grade goes along, so that it cannot dig any deeper than was planned.
        asked_kw = None if order.kw is None else sum(load["kw"] for load in loads) * _HAIR
        return [Order("shed", kw=asked_kw, grade=min(load["grade"] for load in loads))]
    parts: list[list[str]] = [[]]
    for load in loads:
        if len(msgspec.json.encode([*parts[-1], load["name"]])) > _NAMES_BYTES:
            parts.append([])
        parts[-1].append(load["name"])
    return [Order("shed", loads=tuple(names)) for names in parts]


def _share(pool: Mapping[str, list[LoadStatus]], need_kw: float) -> list[tuple[str, LoadStatus]]:
    """Whole loads of one grade that cover the need by the least, as near as may be in proportion among buses."""
    queue = []
    for name, loads in pool.items():
        total_kw, before_kw = sum(load["kw"] for load in loads), 0.0
        for load in loads:
            queue.append(((before_kw + load["kw"] / 2) / total_kw, name, load))
            before_kw += load["kw"]
    queue.sort(key=lambda entry: entry[0])
    # The bulk is taken in that order, which leaves the search only the last few loads to fit.
    sizes_kw, count = [load["kw"] for _, _, load in queue], 0
    largest_kw = max(sizes_kw)
    while count < len(queue) and need_kw > 8 * largest_kw:
        need_kw -= sizes_kw[count]
        count += 1
    rest_kw = sizes_kw[count:]
    if sum(rest_kw[:_CANDIDATES]) >= need_kw:
        rest_kw = rest_kw[:_CANDIDATES]
    chosen = [*range(count), *(count + n for n in least_overshoot(rest_kw, need_kw))]
    return [queue[n][1:] for n in chosen]
