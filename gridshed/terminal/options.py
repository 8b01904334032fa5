"""Arguments and output conventions that several commands share."""

import json
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from grid_models.errors import InputError

SiteArgument = Annotated[str, typer.Argument(metavar="SITE", help="A site file, or a bundled case such as campus.")]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder, or a daemon's state folder.")]
BusOption = Annotated[str, typer.Option("--bus", metavar="NAME", help="The bus.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Deficit = Annotated[float | None, typer.Option("--deficit", metavar="KW", help="Power lost at t = 2 s.")]
Strategy = Annotated[
    str | None, typer.Option("--strategy", help="predictive, dlss, staged, single-step, none, or a plug-in.")
]
Discovery = Annotated[str | None, typer.Option("--discovery", help="exact or consensus.")]
Protocol = Annotated[str | None, typer.Option("--protocol", help="mmst, deterministic or round-robin.")]
Loss = Annotated[float, typer.Option("--loss", metavar="R", help="Share of frames lost, per link.")]
DelayMs = Annotated[float | None, typer.Option("--delay-ms", metavar="MS", help="The paper's added delay.")]
Seed = Annotated[int, typer.Option("--seed", help="Seed of noise and loss.")]
Duration = Annotated[float, typer.Option("--duration", metavar="S", help="Length of the scenario.")]
Faults = Annotated[
    list[str] | None, typer.Option("--fault", metavar="F", help="A fault, such as kill=3@1. Repeatable.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A site setting, such as protection.margin_hz=0.2. Repeatable."),
]
Out = Annotated[Path | None, typer.Option("--out", metavar="RUN", help="Keep journals, summary and trace here.")]


def parse_settings(pairs: list[str] | None) -> dict[str, Any]:
    """``--set`` values by dotted key. A value is TOML or, failing that, a bare word."""
    settings = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--set {pair}: the form is KEY=VALUE")
        try:
            settings[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            settings[key.strip()] = text.strip()
    return settings


def print_json(result: object) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))
