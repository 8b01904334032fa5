"""An agent's state as others see it."""

from typing import Any

from controller.bus_status import LoadStatus, SourceStatus, Status
from controller.core.picture import Picture, bits
from controller.core.state import State


def estimate(state: State, picture: Picture) -> dict[str, Any]:
    """The data of an ``estimate`` record."""
    series, shedding, exchange = picture.series, state.shedding, state.exchange
    outlook = shedding.outlook if series else None
    load_kw = picture.totals.load_kw
    if exchange.averaging:
        load_kw = sum(exchange.consensus.x[: state.site.grades]) * len(picture.island.buses)
    values = {
        "frequency_hz": picture.hz if series else None,
        "rocof_hz_s": series.slope(0.04 if outlook and outlook.evidence != "frequency slope" else 0.1)
        if series
        else None,
        "voltage_pu": state.frequency.meter.voltage_pu,
        "deficit_kw": shedding.deficit_kw(picture) if outlook else None,
        "predicted_nadir_hz": outlook.nadir_hz if outlook else None,
        "required_kw": shedding.required_kw or None,
        "shed_kw": sum(picture.shed_kw),
        "total_load_kw": load_kw,
        "data_age_ms": picture.age_s * 1000,
    }
    rounded = {key: None if value is None else round(value, 3) for key, value in values.items()}
    return rounded | {"evidence": outlook.evidence if outlook else None, "heard": picture.totals.members.bit_count()}


def status(state: State, t: float) -> Status:
    picture, exchange, loads, names = state.picture(t), state.exchange, state.loads, state.plan.names
    link, report = exchange.link, state.frequency.report(t)
    utc_offset_s = link.clock.utc_offset_s
    heard = {names[state.me]: 0.0}
    for branch in exchange.gather(t)[1].values():
        age_ms = round((t - branch.oldest_t) * 1000, 1)
        heard |= {names[bus]: age_ms for bus in bits(branch.packed & exchange.packing.member_mask)}
    shed_kw = sum(loads.books.shed_kw)
    restoring = state.restoration.asked or bool(exchange.bid >> 11 & 1)
    feeds = _feeds(state, t)
    return {
        "bus": names[state.me],
        "utc_s": t + utc_offset_s,
        "mode": state.mode,
        "strategy": state.shedding.strategy,
        "state": "event" if state.in_event else "normal" if not shed_kw else "restoring" if restoring else "shed",
        "frequency_hz": report.hz if report else None,
        "frequency_source": names[report.bus] if report else None,
        "meter": state.frequency.verdict(t),
        "rocof_hz_s": picture.series.slope(0.2) if picture.series else None,
        "voltage_pu": state.frequency.meter.voltage_pu,
        "grid": picture.grid,
        "deficit_kw": max(state.shedding.deficit_kw(picture) or 0.0, 0.0),
        "required_kw": state.shedding.required_kw,
        "island_shed_kw": sum(picture.shed_kw),
        "shed_kw": shed_kw,
        "sheddable_kw": sum(loads.books.pool_kw) - shed_kw,
        "heard": heard,
        "links": {names[near]: link.alive(t, near) for near in link.peers},
        "lines": {
            line.name: not exchange.switches.open_lines >> n & 1 for n, line in enumerate(state.plan.switched_lines)
        },
        "tie": feeds[-1] if state.sources.has_tie else None,
        "generators": feeds[: len(state.sources.generators)],
        "loads": _loads(state),
        "alarms": [
            {"alarm": name, "text": a.text, "since_utc_s": a.since_t + utc_offset_s, "acknowledged": a.acknowledged}
            for name, a in state.alarms.active.items()
        ],
        "counters": {
            "frames_sent": link.sent,
            "frames_received": link.received,
            "frames_malformed": exchange.malformed,
            "slots_missed": link.clock.missed,
            "trips": state.trips,
            "events": state.detector.events,
        },
    }


def _feeds(state: State, t: float) -> list[SourceStatus]:
    sources = state.sources
    names = [*(generator.name for generator in sources.generators), "tie"]
    return [
        {"name": name, "kw": feed.kw if t - feed.read_t < sources.stale_s else None, "closed": feed.closed}
        for name, feed in zip(names, sources.feeds, strict=False)
    ]


def _loads(state: State) -> list[LoadStatus]:
    loads = state.loads
    return [
        {
            "name": name,
            "grade": load.grade,
            "kw": loads.kw(name),
            "closed": loads.closed.get(name),
            "shed": name in loads.memory.opened,
            "inhibited": name in loads.memory.inhibited,
            "failed": name in state.unconfirmed,
            "sheddable": state.plan.sheddable(load),
        }
        for name, load in loads.blocks.items()
    ]
