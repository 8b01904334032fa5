"""The paper's timing budget, t_tr + t_gi + t_ad < t_fa, for a site and its scenario."""

from typing import Any

from controller.core.plan import plan_of
from grid_models.site.schema import Site
from hil.virtual.discovery_timing import discover

LONGEST_DISCOVERY_S = 10.0
_AGENT_RUNS = 200


def timing_budget(site: Site) -> dict[str, Any]:
    """Times in ms, at the initial rate of fall: no help from generators or from the loads' damping is counted.

    ``t_gi`` is measured on the virtual radio without loss. A time is None where it never comes.
    """
    protection, timing = site.protection, site.timing
    tripped = site.scenario.generator if site.event == "generator-trip" else None
    inertia = sum(g.inertia_kw_s_hz(site.nominal_hz) for g in site.generators if g.name != tripped)
    # With no machine to slow down, frequency stays on the inverters' droop line. What runs out is their overload time.
    held = not inertia and any(g.grid_forming and g.name != tripped for g in site.generators)
    runs = min(max(_AGENT_RUNS // len(site.buses), 1), 20)
    t_gi = discover(site, runs=runs, longest_s=LONGEST_DISCOVERY_S)["p95_ms"]
    devices_ms = timing.meter_delay_ms + timing.meter_refresh_ms + timing.poll_ms + timing.breaker_ms

    def fall_ms(to_hz: float) -> float | None:
        if held or not site.deficit_kw:
            return None
        return round(1000 * inertia * (site.nominal_hz - to_hz) / site.deficit_kw, 1)

    def largest_kw(more_ms: float) -> float | None:
        if t_gi is None:
            return 0.0
        wait_s = (t_gi + protection.delay_ms + more_ms) / 1000
        return (
            round(inertia * (protection.trigger_hz - protection.unsafe_hz) / wait_s, 1) if wait_s and not held else None
        )

    largest = largest_kw(0)
    return {
        "deficit_kw": site.deficit_kw,
        "inertia_kw_s_hz": round(inertia, 3),
        "t_tr_ms": fall_ms(protection.trigger_hz),
        "t_gi_ms": t_gi,
        "t_ad_ms": protection.delay_ms,
        "t_fa_ms": fall_ms(protection.unsafe_hz),
        "met": largest is None or site.deficit_kw < largest or not site.deficit_kw,
        "largest_deficit_kw": largest,
        "devices_ms": devices_ms,
        "largest_deficit_with_devices_kw": largest_kw(devices_ms),
        "sheddable_kw": round(sum(map(sum, plan_of(site).sheddable_kw)), 3),
    }
