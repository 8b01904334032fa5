"""The faults that an agent finds in itself, its meters and its neighbours."""

from controller.core.frequency import GOOD, UNDERVOLTAGE
from controller.core.picture import Picture, bits
from controller.core.state import State
from controller.core.wording import breakers, listed

CODES = frozenset(
    {
        "meter", "undervoltage", "link", "unreachable", "settings-differ", "layout-differs", "clock-offset",
        "clock-step", "slots-missed", "breaker", "restore-blocked", "plugin", "nothing-to-shed",
    }
)  # fmt: skip
_START_S = 1.5
_MISSED_SPAN_S = 5
_MISSED_SHARE = 0.1
_ADVICE_S = 0.5


def faults(state: State, picture: Picture) -> dict[str, str]:
    """The alarms of ``CODES`` whose cause is present, with their texts."""
    found = _breakers(state)
    if picture.t - state.exchange.link.started_t > _START_S:
        found |= _meter(state, picture.t) | _radio(state, picture) | _slots(state, picture.t)
    if state.restoration.blocked:
        found["restore-blocked"] = f"shed load cannot return: {state.restoration.blocked}."
    if state.in_event:
        shedding = state.shedding
        if state.consulted_t - state.advised_t > _ADVICE_S:
            found["plugin"] = (
                f"strategy {shedding.strategy} gives no answer; the safety threshold and backup stages hold."
            )
        if shedding.required_kw > sum(picture.pool_kw) + sum(shedding.allocation.missing_kw) + 0.01:
            found["nothing-to-shed"] = "the event needs more load shed than may be shed."
    return found


def _breakers(state: State) -> dict[str, str]:
    if not state.unconfirmed:
        return {}
    closed = state.loads.closed
    state.unconfirmed = {name: close for name, close in state.unconfirmed.items() if closed.get(name) != close}
    found = {}
    for close, verb in ((False, "open"), (True, "close")):
        names = [name for name, closing in state.unconfirmed.items() if closing == close]
        if names:
            found[f"breaker:{verb}"] = f"the {breakers(names)} did not {verb} when told to."
    return found


def _meter(state: State, t: float) -> dict[str, str]:
    frequency = state.frequency
    verdict = frequency.verdict(t)
    if verdict == UNDERVOLTAGE:
        return {"undervoltage": f"voltage is {frequency.meter.voltage_pu:.2f} pu, so this bus sheds nothing."}
    if verdict == GOOD:
        return {}
    then = "a neighbour's reading is in use" if frequency.in_use(t) else "this bus cannot shed"
    return {"meter": f"the frequency meter is not trusted ({verdict}); {then}."}


def _radio(state: State, picture: Picture) -> dict[str, str]:
    link, names = state.exchange.link, state.plan.names
    found = {}
    for near, peer in link.peers.items():
        name = names[near]
        if peer.layout_differs:
            found[f"layout-differs:{name}"] = (
                f"bus {name} has other buses, links, grades or slots; its frames are dropped."
            )
        elif not link.alive(picture.t, near):
            found[f"link:{name}"] = f"bus {name} is not being heard."
        else:
            if peer.settings_differ:
                found[f"settings-differ:{name}"] = f"bus {name} runs with different site settings."
            if abs(peer.skew_s) > 0.8 * state.plan.slot_s:
                side = "ahead of" if peer.skew_s > 0 else "behind"
                found[f"clock-offset:{name}"] = (
                    f"bus {name}'s clock is {abs(peer.skew_s) * 1000:.0f} ms {side} this one."
                )
    if picture.missing and picture.t - link.started_t > _START_S + 2 * state.plan.diameter * state.plan.frame_s:
        unheard = listed([names[bus] for bus in bits(picture.missing)])
        found["unreachable"] = f"no data from bus {unheard}; the buses within reach cover their share."
    return found


def _slots(state: State, t: float) -> dict[str, str]:
    clock = state.exchange.link.clock
    if not state.missed or t - state.missed[-1][0] >= 1:
        state.missed = [*state.missed[-_MISSED_SPAN_S:], (t, clock.missed)]
    count = state.missed[-1][1] - state.missed[0][1]
    if state.exchange.neighbours and count > _MISSED_SHARE * _MISSED_SPAN_S / clock.frame_s * len(clock.turns):
        return {"slots-missed": f"{count} slots were missed in {_MISSED_SPAN_S} s; the computer is too busy."}
    return {}
