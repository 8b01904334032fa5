"""What an order will do at one bus, in words to confirm: which loads, and how they will be left."""

from collections.abc import Sequence

from controller.bus_status import LoadStatus, Status
from controller.services.orders import Order, available

# More names than this are no longer read before confirming.
_NAMED = 20
CLOSABLE = {
    "held": "was opened by an operator",
    "shed": "was shed by gridshed",
    "stranded": "is STRANDED: open, but not proved to be by gridshed's trip, so someone may be working on it",
    "failed-to-close": "FAILED TO CLOSE last time: it may have closed on a fault and tripped again",
}
"""The states from which an operator may close a breaker."""


def named(loads: Sequence[LoadStatus]) -> str:
    """As in ``pumps, chillers (410.0 kW)``."""
    more = f" and {len(loads) - _NAMED} more" if len(loads) > _NAMED else ""
    return f"{', '.join(load['name'] for load in loads[:_NAMED])}{more} ({sum(load['kw'] for load in loads):.1f} kW)"


def find_load(status: Status, name: str | None) -> LoadStatus | None:
    return next((load for load in status["loads"] if load["name"] == name), None)


def returning(status: Status) -> list[LoadStatus]:
    """The loads that ``restore`` would close."""
    return [load for load in status["loads"] if _returns(load)]


def _returns(load: LoadStatus) -> bool:
    return load["shed"] and not load["inhibited"] and not load.get("held")


def effect(order: Order, status: Status) -> str:
    match order.action:
        case "arm" | "disarm" | "off":
            return _of_mode(order, status)
        case "shed":
            return _of_shed(order, status)
        case "restore":
            back = returning(status)
            staying = [load for load in status["loads"] if load["closed"] is False and not _returns(load)]
            text = f"{named(back)} will be closed in steps" if back else "no load will be closed"
            return text + (f"; {named(staying)} will stay open" if staying else "")
        case "acknowledge":
            alarms = [alarm for alarm in status["alarms"] if order.target in (None, alarm["alarm"])]
            return " ".join(alarm["text"] for alarm in alarms) or "there is no such alarm"
    load = find_load(status, order.target)
    return _of_one_load(order, load) if load else "there is no such load"


def _of_mode(order: Order, status: Status) -> str:
    mode = {"arm": "armed", "disarm": "monitor"}.get(order.action, "off")
    text = f"stays in mode {mode}" if mode == status["mode"] else f"goes from mode {status['mode']} to {mode}"
    if order.action == "arm":
        back = returning(status)
        return text + (f"; shed load may return: {named(back)}" if back else "")
    left = [load for load in status["loads"] if load["shed"] or load["closed"] is False]
    return text + (f"; LEAVES OPEN {named(left)}" if left else "; no load is open")


def _of_shed(order: Order, status: Status) -> str:
    loads = [load for load in status["loads"] if available(load) and load["grade"] >= (order.grade or 1)]
    if order.loads is not None:
        loads = [load for load in loads if load["name"] in order.loads]
    if not loads:
        return "no load will be opened"
    loads.sort(key=lambda load: -load["grade"])
    if order.kw is None:
        return f"{named(loads)} will be opened"
    return f"{order.kw:.1f} kW will be opened, which the bus chooses from {named(loads)}"


def _of_one_load(order: Order, load: LoadStatus) -> str:
    what = f"{load['name']} (grade {load['grade']}, {load['kw']:.1f} kW)"
    now = {True: "closed", False: "open", None: "as it is"}[load["closed"]]
    match order.action:
        case "inhibit":
            return f"{what} stays {now}, and will be neither shed nor restored"
        case "release":
            return f"{what} may be shed and restored again"
        case "open":
            return f"{what} will {'stay' if now == 'open' else 'be'} OPEN until an operator closes it by name"
    return f"{what} {CLOSABLE.get(load.get('state', ''), f'is {now}')}. It will be CLOSED, and the feeder live"
