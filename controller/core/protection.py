"""One protection cycle: judge the readings, follow the event, and open what must be opened."""

from copy import deepcopy

from controller.core import view, wording
from controller.core.dlss import Discovered
from controller.core.picture import Picture
from controller.core.shedding import Trip
from controller.core.state import State
from controller.messages import Consult, Output, Record, Remember, Switch

_CONSULT_S = 0.04
_DISAGREE_HZ = 0.1


def cycle(state: State, t: float, out: list[Output]) -> Picture:
    picture = state.picture(t)
    _outvote(state, picture)
    state.shedding.allocation.account(picture, state.loads, state.in_event)
    if state.mode == "off":
        if state.in_event:
            _end(state, t, "the bus was switched off", out)
        return picture
    reads_low = picture.series is not None and state.frequency.reads_low(picture.series)
    cause = state.detector.cause(picture, reads_low)
    if cause:
        _begin(state, t, cause, out)
        compensate(state, picture, out)
    for stage_trip in state.shedding.stage_trips(picture, state.loads):
        if not state.in_event:
            _begin(state, t, stage_trip.why, out)
        picture = trip(state, picture, stage_trip, out)
    if state.in_event:
        ended = state.detector.follow(picture, state.shedding.highest_stage_hz)
        if ended:
            _end(state, t, ended, out)
        elif picture.series:
            picture = _shed(state, picture, out)
    return picture


def compensate(state: State, picture: Picture, out: list[Output]) -> None:
    if state.mode == "armed" and state.sources.takes_setpoints:
        out += state.compensation.setpoints(picture, state.sources, state.in_event)


def _outvote(state: State, picture: Picture) -> None:
    """A meter that alone reads low, against two others, gives way to a neighbour's."""
    frequency, totals = state.frequency, picture.totals
    outvoted = False
    if state.vote and totals.low_meters == 1 and totals.meters >= 3:
        elsewhere_hz = frequency.elsewhere_hz(picture.t)
        own_hz = frequency.meter.series.samples[-1][1]
        outvoted = elsewhere_hz is not None and own_hz < min(frequency.low_hz, elsewhere_hz) - _DISAGREE_HZ
    if outvoted != frequency.outvoted:
        frequency.outvoted = outvoted
        picture.series = frequency.in_use(picture.t)


def _begin(state: State, t: float, cause: str, out: list[Output]) -> None:
    state.detector.begin(t)
    state.restoration.interrupt()
    state.exchange.bid = 0
    state.loads.forgive()
    state.consulted_t = state.advised_t = t - _CONSULT_S
    state.contribute(t)
    out.append(Record("event-start", f"Event: {cause}."))


def _end(state: State, t: float, why: str, out: list[Output]) -> None:
    state.detector.started_t = state.detector.triggered_t = None
    state.shedding.reset()
    state.loads.would_open.clear()
    state.loads.changed()
    state.contribute(t)
    out.append(Record("event-end", f"Event over: {why}."))


def strategy_started(state: State, t: float) -> bool:
    """Whether discovery has finished and the added delay has passed."""
    since_t = state.shedding.discovered_t
    return since_t is not None and t - since_t >= state.site.protection.delay_ms / 1000


def _shed(state: State, picture: Picture, out: list[Output]) -> Picture:
    t, shedding, detector, consensus = picture.t, state.shedding, state.detector, state.exchange.consensus
    assert detector.started_t is not None
    triggered = detector.triggered_t is not None
    if state.exchange.averaging:
        if triggered:
            consensus.trigger()
        discovered = triggered and consensus.converged
    else:
        discovered = triggered or shedding.strategy != "dlss"
    if discovered and shedding.discovered_t is None:
        shedding.discovered_t = t
    started = strategy_started(state, t)
    picture = trip(state, picture, shedding.event_trips(picture, state.loads, detector, started), out)
    if started and shedding.plugged_in and t - state.consulted_t >= _CONSULT_S - 1e-6:
        situation = shedding.situation(picture, t - detector.started_t)
        if situation:
            state.consulted_t = t
            out.append(Consult(situation))
    return picture


def published_iteration(state: State, t: float, out: list[Output]) -> None:
    """What the paper's method does once in every TDMA frame: track the local terms, and take a DLSS step."""
    dlss, consensus = state.shedding.dlss, state.exchange.consensus
    active = state.shedding.strategy == "dlss" and strategy_started(state, t)
    if active:
        picture = state.picture(t)
        if picture.series and picture.grid != "connected":
            found = _discovered(state, picture)
            dlss.iterate(found)
            state.shedding.required_kw = max(found.deficit_kw + found.shed_kw, 0.0)
            why = f"the utilisation level is {dlss.level:.3f}; loads go by grade, then in ascending power"
            trip(state, picture, Trip(dlss.choose(t, state.loads), "dlss", why), out)
    elif not state.in_event:
        dlss.dual_steps = 0.0
    running = [not state.sources.is_open(n) for n in range(len(state.sources.generators))]
    terms = dlss.local(t, state.frequency.in_use(t), state.loads, running, active)
    if state.exchange.averaging:
        consensus.track([*dlss.grade_kw, *terms, dlss.dual_steps])
    else:
        state.dlss_terms = terms
        state.contribute(t)


def _discovered(state: State, picture: Picture) -> Discovered:
    if state.exchange.averaging:
        *totals, dual = state.exchange.consensus.x
        *grade_kw, deficit_kw, weighted_kw, shed_kw = (x * len(picture.island.buses) for x in totals)
        return Discovered(grade_kw, deficit_kw, weighted_kw, shed_kw, dual)
    found, heard = picture.totals, picture.totals.load_kw / max(picture.load_kw, 1e-9)
    grade_kw = [kw * heard for kw in picture.island.grade_kw]
    dual = state.shedding.dlss.dual_steps
    return Discovered(grade_kw, found.dlss_deficit_kw, found.dlss_weighted_kw, found.dlss_shed_kw, dual)


def trip(state: State, picture: Picture, order: Trip | None, out: list[Output]) -> Picture:
    """Open the loads, or in monitor mode say so, and give the picture afterwards."""
    if order is None or not order.loads:
        return picture
    t, loads, executed = picture.t, state.loads, state.mode == "armed"
    estimate = view.estimate(state, picture)
    kw = loads.total_kw(order.loads)
    grades = sorted({loads.blocks[name].grade for name in order.loads}, reverse=True)
    loads.open(t, order.loads, order.rule, executed)
    state.trips += 1
    if executed:
        out += [Switch(tuple(order.loads), close=False), Remember(deepcopy(loads.memory))]
    text = (
        f"{wording.trip(order.loads, kw, grades, order.rule, order.why, executed)} Seen: {wording.readings(estimate)}."
    )
    data = {"loads": list(order.loads), "kw": round(kw, 3), "rule": order.rule, "executed": executed}
    out.append(Record("trip", text, data | estimate))
    state.contribute(t)
    picture = state.picture(t)
    state.shedding.allocation.account(picture, loads, state.in_event)
    return picture
