"""A set of connected buses, with the one frequency that they share."""

import networkx as nx

from grid_models.plant.generation import Governor, Source
from grid_models.site.schema import Site


def connected_buses(site: Site, open_lines: set[int]) -> list[list[int]]:
    """The bus numbers of each island."""
    if not site.lines:
        return [list(range(len(site.buses)))]
    graph: nx.Graph[int] = nx.empty_graph(len(site.buses))
    graph.add_edges_from(
        (site.index[line.from_bus], site.index[line.to_bus])
        for number, line in enumerate(site.lines)
        if number not in open_lines
    )
    return sorted(sorted(buses) for buses in nx.connected_components(graph))


class Island:
    """Its slack is the grid, through ``ties``, or else its ``former``. With neither it is dead."""

    def __init__(self, buses: list[int], sources: list[Source], ties: list[int], frequency_hz: float) -> None:
        self.buses = buses
        self.sources = sources
        self.ties = ties
        self.frequency_hz = frequency_hz
        self.rocof_hz_s = 0.0
        self.inertia_kw_s_hz = sum(source.inertia_kw_s_hz for source in sources)
        self.governor = Governor(sources, self.inertia_kw_s_hz)
        self.followers = [source for source in sources if source.generator.control == "setpoint"]
        machines = [] if ties else [source for source in sources if source.inertia_kw_s_hz]
        self.former = max(machines, key=_claim_to_form, default=None)
        self.injecting = [source for source in sources if source is not self.former]
        self.slacks = slice(0)
        self.slack_kw = 0.0

    @property
    def live(self) -> bool:
        return bool(self.ties) or self.former is not None

    def surplus_kw(self) -> float:
        """Power driven into the island less power drawn from it, losses included."""
        surplus_kw = -self.slack_kw
        for source in self.sources:
            surplus_kw += source.driven_kw - source.injected_kw
        return surplus_kw


def _claim_to_form(source: Source) -> tuple[bool, bool, float]:
    generator = source.generator
    return (generator.element or "").lower().startswith("vsource."), generator.control != "fixed", generator.kva
