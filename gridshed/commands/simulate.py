"""``gridshed simulate``."""

from grid_models.site.site_file import load_site
from gridshed.terminal import options
from gridshed.terminal.outcome import print_outcome
from hil.bench.scenario import Scenario
from hil.virtual.simulation import simulate


def main(
    site: options.SiteArgument,
    deficit: options.Deficit = None,
    strategy: options.Strategy = None,
    discovery: options.Discovery = None,
    protocol: options.Protocol = None,
    loss: options.Loss = 0.0,
    delay_ms: options.DelayMs = None,
    seed: options.Seed = 0,
    duration: options.Duration = 20.0,
    faults: options.Faults = None,
    settings: options.Settings = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run a scenario in virtual time, on the daemons' own controller code. The same seed gives the same run."""
    scenario = Scenario(
        deficit_kw=deficit,
        strategy=strategy,
        discovery=discovery,
        protocol=protocol,
        loss=loss,
        delay_ms=delay_ms,
        seed=seed,
        duration_s=duration,
        faults=tuple(faults or ()),
        settings=options.parse_settings(settings),
    )
    summary = simulate(load_site(site), scenario, out).summary
    if as_json:
        options.print_json(summary)
        return
    print_outcome(summary)
    if out:
        print(f"The run is kept in {out}.")
