"""One bus's measuring devices: what their registers show of the plant, late and noisy."""

import math
from collections import deque

import numpy as np

from controller.messages import Value
from grid_models.plant import Plant, State
from grid_models.site import signals

# Noise is drawn for this many refreshes at once, from a generator of their own, so that what a register shows
# does not depend on who has read it, or when.
_NOISE_BLOCK = 256
_VOLTAGE_NOISE = 0.001
FREQUENCY_WINDOW_S = 0.06


class History:
    """The plant's latest states, as far back as a meter can lag."""

    def __init__(self, plant: Plant) -> None:
        timing = plant.site.timing
        self._step_s = plant.step_s
        lag_s = (timing.meter_delay_ms + timing.meter_refresh_ms) / 1000
        self.states: deque[State] = deque([plant.state], math.ceil(lag_s / plant.step_s) + 3)
        self.phase_jumps: list[tuple[float, float]] = []
        """When each happened, and its size in degrees."""

    def at(self, t_s: float) -> State:
        states = self.states
        back = math.ceil((states[-1].t_s - t_s) / self._step_s - 1e-6)
        return states[-1] if back <= 0 else states[-1 - back] if back < len(states) else states[0]

    def spike_hz(self, t_s: float) -> float:
        """A meter counts cycles over a window, so a jump of phase reads as frequency until it has left the window."""
        degrees = sum(size for at_s, size in self.phase_jumps if at_s <= t_s < at_s + FREQUENCY_WINDOW_S)
        return degrees / 360 / FREQUENCY_WINDOW_S


class Meters:
    """Times are the plant's own."""

    def __init__(self, plant: Plant, history: History, number: int, seed: int) -> None:
        site = plant.site
        self._plant, self._history, self._number = plant, history, number
        self._bus = bus = site.buses[number]
        self._seed = (seed % 2**64, number)
        self._refresh_s = site.timing.meter_refresh_ms / 1000
        self._delay_s = site.timing.meter_delay_ms / 1000
        self._step_hz = site.timing.frequency_step_hz
        self._phase_s = np.random.default_rng(self._seed).random() * self._refresh_s
        self._generators = [
            (signals.generator_power(source.generator.name), place)
            for place, source in enumerate(plant.sources)
            if source.bus == number and source.generator.metered
        ]
        self._blocks = plant.circuit.blocks[number]
        self._metered = [load.name for load in bus.blocks if load.metered]
        self._demands: list[int] = []
        self._known_demands = 0
        powers = len(signals.measurements(bus)) - 2
        self._sigmas = np.array([site.plant.frequency_noise_hz, _VOLTAGE_NOISE] + [site.plant.power_noise] * powers)
        self._noise = np.empty(0)
        self._noise_block = -1
        self._refresh = -1
        self._pending: deque[tuple[float, str, bool]] = deque()
        self._shares: dict[str, float] | None = None
        self._wrong_hz: float | None = None
        self.measurements: dict[str, Value] = {}
        self.statuses: dict[str, Value] = dict.fromkeys(signals.statuses(site, bus), True)
        self.status_changes = 0

    def note(self, status: str, closed: bool, t_s: float) -> None:
        """A breaker has moved; its status follows as late as the meters do."""
        if status in self.statuses:
            self._pending.append((t_s, status, closed))

    def misread(self, hz: float | None, t_s: float) -> None:
        """From now on frequency reads ``hz`` or, with None, what it reads now."""
        self.refresh(t_s)
        self._wrong_hz = self.measurements[signals.FREQUENCY] if hz is None else hz
        self.measurements[signals.FREQUENCY] = self._wrong_hz

    def refresh(self, t_s: float) -> None:
        """Bring ``measurements`` and ``statuses`` up to this time."""
        refresh = int((t_s - self._phase_s) / self._refresh_s + 1)
        if refresh == self._refresh:
            return
        self._refresh = refresh
        sampled_s = self._phase_s + (refresh - 1) * self._refresh_s - self._delay_s
        state = self._history.at(sampled_s)
        pending = self._pending
        while pending and pending[0][0] <= state.t_s + 1e-9:
            _, status, self.statuses[status] = pending.popleft()
            self.status_changes += 1
            self._shares = None
        block, row = divmod(refresh, _NOISE_BLOCK)
        if block != self._noise_block:
            self._noise_block = block
            normal = np.random.default_rng((*self._seed, block + 1)).standard_normal((_NOISE_BLOCK, len(self._sigmas)))
            self._noise = normal * self._sigmas + 1
        self._measure(state, sampled_s, self._noise[row].tolist())

    def _measure(self, state: State, sampled_s: float, gains: list[float]) -> None:
        number, demand_kw = self._number, state.demand_kw
        if len(demand_kw) != self._known_demands:
            self._known_demands = len(demand_kw)
            demands = self._plant.circuit.demands[: len(demand_kw)]
            self._demands = [place for place, demand in enumerate(demands) if demand.bus == number]
        hz = self._wrong_hz
        if hz is None:
            hz = state.frequency_hz[number] + gains[0] - 1
            if self._history.phase_jumps:
                hz += self._history.spike_hz(sampled_s)
            hz = round(hz / self._step_hz) * self._step_hz
        load_kw = 0.0
        for place in self._demands:
            load_kw += demand_kw[place]
        values: dict[str, Value] = {
            signals.FREQUENCY: hz,
            signals.VOLTAGE: state.volts[number] * gains[1],
            signals.BUS_LOAD: load_kw * gains[2],
        }
        self.measurements = values
        if self._bus.tie:
            values[signals.TIE_POWER] = state.tie_kw.get(number, 0.0) * gains[3]
        for name, place in self._generators:
            values[name] = state.source_kw[place] * gains[len(values)]
        if self._metered:
            shares = self._shares = self._shares or self._find_shares()
            for name in self._metered:
                kw = demand_kw[self._blocks[name].demand] * shares[name]
                values[signals.load_power(name)] = kw * gains[len(values)]

    def _find_shares(self) -> dict[str, float]:
        """Each load's part in the power of the circuit element that it belongs to."""
        on_kw = {name: b.kw if self.statuses[signals.load_status(name)] else 0.0 for name, b in self._blocks.items()}
        totals = dict.fromkeys((block.demand for block in self._blocks.values()), 0.0)
        for name, kw in on_kw.items():
            totals[self._blocks[name].demand] += kw
        return {name: kw / (totals[self._blocks[name].demand] or 1) for name, kw in on_kw.items()}
