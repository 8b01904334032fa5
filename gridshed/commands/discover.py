"""``gridshed discover``."""

from typing import Annotated

import typer

from grid_models.site.site_file import load_site
from gridshed.terminal import options
from hil.bench.scenario import Scenario
from hil.virtual.discovery_timing import discover


def main(
    site: options.SiteArgument,
    discovery: options.Discovery = None,
    protocol: options.Protocol = None,
    loss: options.Loss = 0.0,
    seed: options.Seed = 0,
    runs: Annotated[int, typer.Option("--runs", metavar="N", min=1, max=100_000, help="How many trials.")] = 20,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Time discovery alone, in virtual time: until every agent is within 1 % of the total load."""
    scenario = Scenario(discovery=discovery, protocol=protocol, loss=loss, settings=options.parse_settings(settings))
    configured = scenario.configure(load_site(site))
    found = discover(configured, loss, seed, runs)
    if as_json:
        options.print_json(found)
        return
    method = f"{configured.protection.discovery_method} over {configured.radio.protocol}"
    print(f"Discovery      {method}: {found['agents']} agents in {found['slots']} slots, {loss:.0%} loss, {runs} runs")
    for label, key in (("Median", "median_ms"), ("95th centile", "p95_ms")):
        print(f"{label:<15}" + ("never within 1 %" if found[key] is None else f"{found[key]:g} ms"))
    print(f"Settled error  {100 * found['error']:.4f} %")
    print(f"Largest frame  {found['frame_bytes']} bytes")
