"""Turns an operator's order to a site into orders to its buses, and into words to confirm."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.bus_status import LoadStatus, Status
from controller.core.decide.choice import least_overshoot
from controller.services.orders import Order, available
from grid_models.errors import InputError
from gridshed.remote.client import Daemon, DaemonError, Outcome, each, survey

VALID_S = 60
_NAMED = 8
# Enough to choose well from; the search takes time and memory for each load.
_CANDIDATES = 4000
# A bus is asked for a hair less than its loads add up to, so that rounding cannot make it take one more.
_HAIR = 1 - 1e-9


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
    if order.action in ("inhibit", "release"):
        owner = _owner(str(order.target), statuses, silent if bus is None else {})
        return Plan(f"{order.text}: bus {owner}.", [Step(owner, order, _INHIBITS[order.action])])
    if silent:
        plan.shortfalls.append(f"No answer from bus {_listed(list(silent))}, which this leaves unchanged.")
    if order.action == "shed":
        _shed(plan, order, _armed(plan, {n: s for n, s in statuses.items() if any(map(available, s["loads"]))}))
    elif order.action == "restore":
        _restore(plan, order, _armed(plan, {n: s for n, s in statuses.items() if _returning_kw(s)}))
    elif order.action == "acknowledge":
        for name, status in statuses.items():
            # Each by name, so that one raised after the operator has read this is not swept up.
            for alarm in status["alarms"]:
                if alarm["alarm"] == order.target or not (order.target or alarm["acknowledged"]):
                    plan.steps.append(Step(name, Order("acknowledge", alarm["alarm"]), alarm["text"]))
    else:
        plan.steps = [Step(name, order, f"now in mode {status['mode']}") for name, status in statuses.items()]
        if order.action != "arm":
            plan.cautions.append("Under-frequency protection stops at these buses until they are armed again.")
    if not plan.steps:
        raise NothingToDoError(" ".join([_NOTHING[order.action], *plan.shortfalls]).removesuffix("."))
    return plan


_INHIBITS = {"inhibit": "it will be neither shed nor restored", "release": "it may be shed and restored again"}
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


def _returning_kw(status: Status) -> float:
    return sum(max(load["kw"], 1e-3) for load in status["loads"] if load["shed"] and not load["inhibited"])


def _restore(plan: Plan, order: Order, statuses: Mapping[str, Status]) -> None:
    plan.steps = [Step(name, order, f"{_returning_kw(status):.1f} kW") for name, status in statuses.items()]
    if order.force:
        plan.cautions.append("Load that the generators cannot carry will start a new event.")


def _shed(plan: Plan, order: Order, statuses: Mapping[str, Status]) -> None:
    """No load goes while one of lower priority is still on at any of these buses."""
    pools: dict[int, dict[str, list[LoadStatus]]] = defaultdict(lambda: defaultdict(list))
    for name, status in statuses.items():
        for load in filter(available, status["loads"]):
            pools[load["grade"]][name].append(load)
    taken: dict[str, dict[int, float]] = {name: {} for name in statuses}
    need_kw = float("inf") if order.kw is None else order.kw
    for grade in sorted((grade for grade in pools if grade >= (order.grade or 1)), reverse=True):
        whole = sum(load["kw"] for loads in pools[grade].values() for load in loads) < need_kw
        shares = _share(pools[grade], need_kw)
        for name, kw in shares.items():
            taken[name][grade] = kw
        need_kw = need_kw - sum(shares.values()) if whole else 0
        if need_kw < 1e-6:
            break
    for name, by_grade in taken.items():
        if by_grade:
            asked_kw = None if order.kw is None else sum(by_grade.values()) * _HAIR
            words = ", ".join(f"{kw:.1f} kW of grade {grade}" for grade, kw in by_grade.items())
            # The grade goes along, so that a bus whose loads have changed meanwhile cannot dig any deeper.
            plan.steps.append(Step(name, Order("shed", kw=asked_kw, grade=min(by_grade)), words))
    total_kw = sum(kw for by_grade in taken.values() for kw in by_grade.values())
    plan.text += f" About {total_kw:.1f} kW will go, and stay off until an operator restores it."
    if order.kw is not None and need_kw > 1e-6 and plan.steps:
        plan.shortfalls.append(f"Only {total_kw:.1f} kW of the {order.kw:g} kW can be shed.")
    if any(1 in by_grade for by_grade in taken.values()):
        plan.cautions.append("This includes VITAL load (grade 1).")


def _share(pool: Mapping[str, list[LoadStatus]], need_kw: float) -> dict[str, float]:
    """Whole loads of one grade that cover the need by the least, as near as may be in proportion among buses."""
    queue = []
    for name, loads in pool.items():
        total_kw, before_kw = sum(load["kw"] for load in loads), 0.0
        for load in loads:
            queue.append(((before_kw + load["kw"] / 2) / total_kw, name, load["kw"]))
            before_kw += load["kw"]
    queue.sort(key=lambda entry: entry[0])
    # The bulk is taken in that order, which leaves the search only the last few loads to fit.
    largest_kw, count = max(kw for _, _, kw in queue), 0
    while count < len(queue) and need_kw > 8 * largest_kw:
        need_kw -= queue[count][2]
        count += 1
    rest = queue[count:]
    if sum(kw for _, _, kw in rest[:_CANDIDATES]) >= need_kw:
        rest = rest[:_CANDIDATES]
    shares: dict[str, float] = defaultdict(float)
    for _, name, kw in queue[:count] + [rest[n] for n in least_overshoot([kw for _, _, kw in rest], need_kw)]:
        shares[name] += kw
    return shares
