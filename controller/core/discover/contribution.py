"""This bus's part of the totals."""

from collections.abc import Sequence

from controller.core.discover.totals import Totals
from controller.core.measure.instruments import Measurement
from controller.core.measure.sources import Sums

# The count of restorations only has to change. A prime keeps a bus of equal loads from coming back to the same value.
_TURNS_WRAP = 251


def contribution(local: Measurement, supply: Sums, dlss_terms: Sequence[float]) -> Totals:
    loads = local.loads
    own = Totals(
        load_kw=loads.load_kw,
        meters=local.vote is not None,
        low_meters=bool(local.vote),
        ties_closed=supply.ties_closed,
        ties_open=supply.ties_open,
        lost_kw=supply.lost_kw,
        jump_kw=supply.jump_kw,
        lost_inertia=supply.lost_inertia,
        ramp_kw_s=supply.ramp_kw_s,
        headroom_kw=supply.headroom_kw,
        fast_kw=supply.fast_kw,
        droop_kw=supply.droop_kw,
        seen_ramp_kw_s=supply.seen_ramp_kw_s,
        turns=sum(loads.turns.values()) % _TURNS_WRAP,
    )
    own.dlss_deficit_kw, own.dlss_weighted_kw, own.dlss_shed_kw, _ = dlss_terms
    # A bus that cannot act offers nothing more, so the others cover for it.
    pool_kw = loads.pool_kw if local.series and local.mode != "off" else loads.shed_kw
    if local.mode == "monitor":
        own.monitor_pool_kw, own.monitor_shed_kw = pool_kw, loads.shed_kw
    else:
        own.pool_kw, own.shed_kw = pool_kw, loads.shed_kw
    return own
