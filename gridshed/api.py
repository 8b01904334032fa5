"""What ``import gridshed`` offers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from grid_models.site import site_file
from grid_models.site.schema import Site

__all__ = ["InputError", "Run", "Site", "load_site", "simulate"]


@dataclass(frozen=True)
class Run:
    """A finished simulation, as plain data."""

    summary: dict[str, Any]
    """What ``gridshed simulate --json`` prints."""
    trace: dict[str, list[float]] = field(repr=False)
    """The columns of ``trace.csv``: the plant's true values every 10 ms."""
    records: list[dict[str, Any]] = field(repr=False)
    """The timeline of all buses, each record with ``t_s``, ``bus``, ``kind``, ``text`` and ``data``."""


def load_site(site: str | Path, settings: Mapping[str, Any] | None = None) -> Site:
    """Read a site file or a bundled case. ``settings`` changes values by dotted key, as ``--set`` does."""
    loaded = site_file.load_site(site)
    return site_file.changed(loaded, dict(settings)) if settings else loaded


def simulate(
    site: Site | str | Path,
    *,
    deficit_kw: float | None = None,
    strategy: str | None = None,
    loss: float = 0.0,
    seed: int = 0,
    duration_s: float = 20.0,
    faults: str | Iterable[str] = (),
    settings: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
) -> Run:
    """Run a scenario in virtual time. The keywords are the flags of ``gridshed simulate``, and give the same run."""
    # Here, so that loading a site does not load OpenDSS.
    from hil.bench.scenario import Scenario
    from hil.virtual import simulation

    scenario = Scenario(
        deficit_kw=deficit_kw,
        strategy=strategy,
        loss=loss,
        seed=seed,
        duration_s=duration_s,
        faults=(faults,) if isinstance(faults, str) else tuple(faults),
        settings=dict(settings or {}),
    )
    result = simulation.simulate(
        site if isinstance(site, Site) else load_site(site), scenario, Path(out) if out else None
    )
    records = [
        {"t_s": t, "bus": bus, "kind": record.kind, "text": record.text, "data": record.data}
        for t, bus, record in result.records
        if record.kind != "estimate"
    ]
    return Run(result.summary, result.bench.trace, records)
