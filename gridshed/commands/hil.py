"""``gridshed hil``."""

from grid_models.site.site_file import load_site
from gridshed.terminal import options
from gridshed.terminal.live_account import print_live_figures
from gridshed.terminal.live_run import WithConsole, fail_on_crashes, run_rig
from gridshed.terminal.outcome import print_outcome
from hil.bench.scenario import Scenario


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
    with_console: WithConsole = False,
    as_json: options.Json = False,
) -> None:
    """Run a scenario in real time: a plant process and one daemon per bus, on free loopback ports.

    The site's own devices, peers and key are never used.
    """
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
    summary = run_rig(load_site(site), scenario, out, with_console)
    if as_json:
        options.print_json(summary)
    else:
        print()
        print_outcome(summary)
        print_live_figures(summary["live"])
        if out:
            print(f"The run is kept in {out}.")
    fail_on_crashes(summary)
