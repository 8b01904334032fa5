"""Grid-forming inverters.

Droop on filtered power, f = f0 - m·(P - Pset) / (1 + T·s), is the swing equation of a machine with inertia T / m that
is driven by Pset + (f0 - f) / m. So inverters and machines share one equation.
"""

import math

from grid_models.plant.generation import Source

POWER_FILTER_S = 0.01
# Isochronous is a droop too small to see: 0.05 mHz at full load.
_ISOCHRONOUS_DROOP = 1e-6
# Past its limit, an integrator moves frequency by this much a second for each per unit too many (REGFM_A1's kipmax).
_LIMIT_INTEGRAL_PER_S = 0.1


def form_frequency(inverters: list[Source], error_hz: float, nominal_hz: float, alone: bool) -> float:
    """Set their ``driven_kw`` and inertia, and return the kW/Hz of those that are on their droop lines.

    ``alone`` says that the island has no rotating machine.
    """
    stiffness_kw_hz = 0.0
    for source in inverters:
        kw_hz = source.generator.limit_kw / ((source.droop or _ISOCHRONOUS_DROOP) * nominal_hz)
        kw = source.scheduled_kw + kw_hz * error_hz
        # An isochronous one gives whatever is drawn, until its protection switches it off.
        source.driven_kw = min(max(kw, source.low_kw), source.high_kw if source.droop else math.inf)
        on_line = source.driven_kw == kw
        source.inertia_kw_s_hz = POWER_FILTER_S * kw_hz * on_line
        stiffness_kw_hz += kw_hz * on_line
    if alone and not stiffness_kw_hz:
        # Nothing else can take the excess, so they carry it while their integrators move frequency.
        for source in inverters:
            source.inertia_kw_s_hz = source.generator.limit_kw / (_LIMIT_INTEGRAL_PER_S * nominal_hz)
    return stiffness_kw_hz
