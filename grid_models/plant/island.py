"""A set of connected buses, with the one frequency that they share."""

import math

import networkx as nx

from grid_models.plant.generation import Governor, Source, drive
from grid_models.plant.inverters import form_frequency
from grid_models.site.schema import Site

GRID_SLEW_HZ_S = 1.0
# Isochronous sets would leave load wherever a transient put it. A load-sharing line raises the speed reference of
# one that has taken up less than the others: gently, so that it does not hold the quickest back in the transient.
_SHARING_DROOP = 0.01
_SHARING_LAG_S = 2.0
# A set this close to a limit is left out of the sharing, or it would drag the others off nominal frequency.
_SHARING_MARGIN = 0.01


def normally_open_lines(site: Site) -> set[int]:
    return {number for number, line in enumerate(site.lines) if line.normally_open}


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

    def __init__(
        self, buses: list[int], sources: list[Source], ties: list[int], frequency_hz: float, nominal_hz: float
    ) -> None:
        self.buses = buses
        self.sources = sources
        self.ties = ties
        self.frequency_hz = frequency_hz
        self.rocof_hz_s = 0.0
        self._nominal_hz = nominal_hz
        self._movers = [(source, source.mover) for source in sources if source.mover]
        sharing = [mover for _, mover in self._movers if not mover.tuning.droop and mover.tuning.gain]
        self._biases = dict.fromkeys(sharing if len(sharing) > 1 else (), 0.0)
        # Beside the grid, an inverter that could form it just follows its schedule.
        self._inverters = [] if ties else [source for source in sources if source.generator.grid_forming]
        self._simple = [source for source in sources if not source.mover and source not in self._inverters]
        self._followers = [s for s in sources if s.generator.control == "setpoint" and not s.mover]
        self._rotating_kw_s_hz = sum(s.inertia_kw_s_hz for s in sources if not s.generator.grid_forming)
        self._inertia_kw_s_hz = self._rotating_kw_s_hz
        self._stiffness_kw_hz = 0.0
        self._governor = Governor(self._simple, self._rotating_kw_s_hz)
        machines = [] if ties else [source for source in sources if source.sets_frequency]
        self.former = max(machines, key=_claim_to_form, default=None)
        self.injecting = [source for source in sources if source is not self.former]
        self.slacks = slice(0)
        self.slack_kw = 0.0

    @property
    def live(self) -> bool:
        return bool(self.ties) or self.former is not None

    def advance(self, step_s: float, grid_hz: float) -> None:
        """Move frequency on by a step, and let the sources answer it. Beside the grid, governors hold their output."""
        if self.ties:
            gap_hz = grid_hz - self.frequency_hz
            self.rocof_hz_s = min(max(gap_hz / step_s, -GRID_SLEW_HZ_S), GRID_SLEW_HZ_S)
        span_s = step_s
        if self._stiffness_kw_hz:
            # Inverters settle within a few steps, so the slope is not held but decays, as it does in truth.
            settling_s = self._inertia_kw_s_hz / self._stiffness_kw_hz
            span_s = -settling_s * math.expm1(-step_s / settling_s)
        self.frequency_hz += self.rocof_hz_s * span_s
        error_hz = self._nominal_hz - self.frequency_hz
        if not self.ties:
            self._governor.step(error_hz, self.rocof_hz_s, step_s)
            if self._movers:
                # The power that they give holds over the coming step, so they are run to the middle of it.
                self._govern((error_hz - self.rocof_hz_s * span_s / 2) / self._nominal_hz, step_s)
        for source in self._followers:
            source.follow_setpoint(step_s)
        drive(self._simple, error_hz, self._nominal_hz)

    def balance(self) -> None:
        """Find the slope of frequency and each source's output, once ``slack_kw`` is known."""
        if self._inverters:
            error_hz, alone = self._nominal_hz - self.frequency_hz, not self._rotating_kw_s_hz
            self._stiffness_kw_hz = form_frequency(self._inverters, error_hz, self._nominal_hz, alone)
            self._inertia_kw_s_hz = sum(source.inertia_kw_s_hz for source in self.sources)
        if not self.ties:
            surplus_kw = -self.slack_kw
            for source in self.sources:
                surplus_kw += source.driven_kw - source.injected_kw
            self.rocof_hz_s = surplus_kw / self._inertia_kw_s_hz
        for source in self.sources:
            source.output_kw = source.driven_kw - source.inertia_kw_s_hz * self.rocof_hz_s

    def expected_kw(self, source: Source) -> float:
        """What a source is about to give, before the power flow has been solved."""
        if source.generator.grid_forming and not self.ties:
            return source.output_kw
        return source.driven_kw - source.inertia_kw_s_hz * self.rocof_hz_s

    def _govern(self, slow: float, step_s: float) -> None:
        biases = self._biases
        if biases:
            taken = {
                mover: mover.power - mover.start
                for mover in biases
                if max(mover.lasting[0], 0) + _SHARING_MARGIN < mover.power < mover.lasting[1] - _SHARING_MARGIN
            }
            mean = sum(taken.values()) / (len(taken) or 1)
            for mover, bias in biases.items():
                biases[mover] += (_SHARING_DROOP * (mean - taken.get(mover, mean)) - bias) * step_s / _SHARING_LAG_S
        for source, mover in self._movers:
            base_kw = source.generator.limit_kw
            source.driven_kw = base_kw * mover.step(slow, biases.get(mover, 0.0), source.output_kw / base_kw)


def _claim_to_form(source: Source) -> tuple[bool, bool, float]:
    generator = source.generator
    return (generator.element or "").lower().startswith("vsource."), source.dispatchable, generator.kva
