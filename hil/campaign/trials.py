"""One trial of the campaign: a random site with random meters and faults, through its event and the restoration."""

import random

from grid_models.site.schema import Site
from grid_models.site.site_file import changed
from hil.bench.scenario import Scenario
from hil.campaign.invariants import broken_invariants
from hil.campaign.random_faults import random_faults
from hil.campaign.random_sites import random_site
from hil.campaign.real_sites import FAST_CONTACTS, battery_site, meters, real_site
from hil.virtual.simulation import Simulation

DURATION_S = 9.0
QUIET_S = 5.0
# Short enough for load to return within a trial.
_RESTORATION = {"restoration.hold_s": 1, "restoration.step_s": 1}
_METERS: tuple[dict[str, float], ...] = ({}, {}, meters(20), meters(20, 0.05), meters(100), meters(200), meters(500))


def draw(seed: int) -> tuple[Site, Scenario]:
    """Up to three faults and up to 30 % frame loss. About one draw in six has no deficit, and one fault."""
    rng = random.Random(f"campaign {seed}")
    timing = rng.choice(_METERS) | (FAST_CONTACTS if rng.random() < 0.4 else {})
    kind = rng.random()
    if kind < 0.3:
        site = changed(random_site(seed), {f"timing.{key}": value for key, value in timing.items()})
    else:
        site = real_site(seed, timing) if kind < 0.9 else battery_site(seed, rng.choice((0.9, 1.2)), timing)
    settings: dict[str, object] = dict(_RESTORATION)
    loss = rng.choice((0, 0, 0.1, 0.3))
    # The tie or generator opens while it carries nothing, at a site that can do without it.
    enough = sum(g.limit_kw for g in site.generators if g.name != site.scenario.generator) > 1.04 * site.load_kw
    if rng.random() < 1 / 5 and enough:
        faults = random_faults(site, seed, 1, QUIET_S + 1, quiet=True)
        return site, Scenario(0, loss=loss, seed=seed, duration_s=QUIET_S, faults=faults, settings=settings)
    faults = random_faults(site, seed, rng.randint(1, 3), DURATION_S)
    return site, Scenario(loss=loss, seed=seed, duration_s=DURATION_S, faults=faults, settings=settings)


def run_trial(site: Site, scenario: Scenario) -> Simulation:
    with Simulation(site, scenario) as run:
        run.run_until(scenario.duration_s)
    return run


def trial(seed: int) -> list[str]:
    """The invariants that this seed breaks, in words."""
    site, scenario = draw(seed)
    return broken_invariants(run_trial(site, scenario), scenario)
