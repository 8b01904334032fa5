"""A load-bank test: one source alone on a resistor that is switched in steps, and what a recorder sees of it."""

from collections.abc import Sequence

import numpy as np

from grid_models.errors import InputError
from grid_models.plant.dynamics import STEP_S
from grid_models.plant.fleet import true_source
from grid_models.plant.island import Island
from grid_models.site.schema import Site

COLUMNS = ("time_s", "frequency_hz", "power_kw")
# Three steps on and two off, as shares of max_kw.
LEVELS = (0.2, 0.35, 0.6, 0.9, 0.6, 0.2)
LEAD_IN_S = 2.0
_STALLED_PU = 0.5


def step_test(
    site: Site,
    generator: str,
    levels: Sequence[float] = LEVELS,
    *,
    hold_s: float = 15.0,
    sample_s: float = 0.02,
    seed: int = 0,
) -> list[tuple[float, float, float]]:
    """Rows of ``COLUMNS``, with the noise that ``site.plant`` gives its meters.

    The source starts steady at the first level, and carries each of the others for ``hold_s``. Its own protection is
    off, and the load depends on neither frequency nor voltage.
    """
    told = next((g for g in site.generators if g.name == generator), None)
    if told is None or not (told.kind == "rotating" or told.grid_forming):
        raise InputError(f"site {site.name!r} has no generator {generator!r} that can carry an island")
    source = true_source(site, 0, told, STEP_S)
    source.scheduled_kw = source.driven_kw = source.output_kw = levels[0] * told.limit_kw
    if not source.low_kw <= source.scheduled_kw <= source.high_kw:
        raise InputError(f"generator {generator!r} cannot start the test at {source.scheduled_kw:g} kW")
    source.release()
    island = Island([0], [source], [], site.nominal_hz, site.nominal_hz)
    lead_in, hold, every = (max(round(s / STEP_S), 1) for s in (LEAD_IN_S, hold_s, sample_s))
    rows = []
    for step in range(lead_in + hold * (len(levels) - 1)):
        island.slack_kw = source.output_kw = (
            levels[0 if step < lead_in else 1 + (step - lead_in) // hold] * told.limit_kw
        )
        island.balance()
        if step % every == 0:
            rows.append((round(step * STEP_S, 6), island.frequency_hz, source.output_kw))
        island.advance(STEP_S, site.nominal_hz)
        if island.frequency_hz < _STALLED_PU * site.nominal_hz:
            raise InputError(f"generator {generator!r} stalls at {source.output_kw:g} kW; take smaller steps")
    noise = np.random.default_rng(seed % 2**64).standard_normal((len(rows), 2)).tolist()
    return [
        (t_s, hz + site.plant.frequency_noise_hz * a, kw * (1 + site.plant.power_noise * b))
        for (t_s, hz, kw), (a, b) in zip(rows, noise, strict=True)
    ]
