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
# A battery reports its charge without noise, in tenths of a per cent.
_SOC_DECIMALS = 1
FREQUENCY_WINDOW_S = 0.06


class History:
    """The plant's latest states, as far back as a meter can lag."""

    def __init__(self, plant: Plant) -> None:
        timing = plant.site.timing
        self._step_s = plant.step_s
        lag_s = (timing.meter_delay_ms + timing.meter_refresh_ms) / 1000
        lag_s = max(lag_s, timing.power_delay_s + timing.power_refresh_s)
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


class _Sampler:
    """When one device refreshes its registers, the moment that they then describe, and their noise."""

    def __init__(self, refresh_s: float, delay_s: float, seed: tuple[int, ...], sigmas: list[float]) -> None:
        self._refresh_s, self._delay_s, self._seed, self._sigmas = refresh_s, delay_s, seed, np.array(sigmas)
        self._phase_s = np.random.default_rng(seed).random() * refresh_s
        self._noise = np.empty(0)
        self._noise_block = -1
        self._refresh = -1
        self.sampled_s = 0.0
        self.gains: list[float] = []

    def align(self, t_s: float, share: float) -> None:
        """Make one sample describe the moment that is ``share`` of a refresh before ``t_s``."""
        self._phase_s = (t_s + self._delay_s - share * self._refresh_s) % self._refresh_s

    def refreshed(self, t_s: float) -> bool:
        """Whether the registers have changed since the last call."""
        refresh = int((t_s - self._phase_s) / self._refresh_s + 1)
        if refresh == self._refresh:
            return False
        self._refresh = refresh
        self.sampled_s = self._phase_s + (refresh - 1) * self._refresh_s - self._delay_s
        block, row = divmod(refresh, _NOISE_BLOCK)
        if block != self._noise_block:
            self._noise_block = block
            normal = np.random.default_rng((*self._seed, block + 1)).standard_normal((_NOISE_BLOCK, len(self._sigmas)))
            self._noise = normal * self._sigmas + 1
        self.gains = self._noise[row].tolist()
        return True


class Meters:
    """Frequency and voltage come from one device, and power from the same or another. Times are the plant's own."""

    def __init__(self, plant: Plant, history: History, number: int, seed: int) -> None:
        site, timing = plant.site, plant.site.timing
        self._plant, self._history, self._number = plant, history, number
        self._bus = bus = site.buses[number]
        self._step_hz = timing.frequency_step_hz
        self._generators = [
            (signals.generator_power(source.generator.name), place)
            for place, source in enumerate(plant.sources)
            if source.bus == number and source.generator.metered
        ]
        wired = signals.wired_charges(bus)
        self._charges = [
            (signal, place)
            for place, source in (enumerate(plant.sources) if wired else ())
            if (signal := signals.generator_charge(source.generator.name)) in wired
        ]
        self._blocks = plant.circuit.blocks[number]
        self._metered = [(signals.load_power(load.name), load.name) for load in bus.blocks if load.metered]
        self._demands: list[int] = []
        self._known_demands = 0
        self._moves: deque[tuple[float, str, bool]] = deque()
        self._closed = dict.fromkeys(self._blocks, True)
        self._shares: dict[str, float] | None = None
        self.measurements: dict[str, Value] = dict.fromkeys(signals.measurements(bus) + wired)
        self.seen_s = 0.0
        """The moment that the frequency and voltage registers describe."""

        powers = len(signals.measurements(bus)) - 2
        sigmas = [site.plant.frequency_noise_hz, _VOLTAGE_NOISE] + [site.plant.power_noise] * powers
        speed = (timing.meter_refresh_ms / 1000, timing.meter_delay_ms / 1000)
        self._meter = self._power_meter = _Sampler(*speed, (seed % 2**64, number), sigmas)
        if (power_speed := (timing.power_refresh_s, timing.power_delay_s)) != speed:
            self._power_meter = _Sampler(*power_speed, (seed % 2**64, len(site.buses) + number), sigmas)

    def align(self, t_s: float, share: float) -> None:
        """In place of the seed's phases."""
        self._meter.align(t_s, share)
        self._power_meter.align(t_s, share)

    def note_load(self, load: str, closed: bool, t_s: float) -> None:
        """A load's breaker has truly moved, whatever its status will say."""
        if self._metered:
            self._moves.append((t_s, load, closed))

    def refresh(self, t_s: float) -> None:
        """Bring ``measurements`` up to this time."""
        meter, power_meter = self._meter, self._power_meter
        if refreshed := meter.refreshed(t_s):
            state = self._history.at(meter.sampled_s)
            self.seen_s = state.t_s
            self._measure_wave(state, meter.sampled_s, meter.gains)
        if power_meter is meter:
            if refreshed:
                self._measure_power(state, meter.gains)
        elif power_meter.refreshed(t_s):
            self._measure_power(self._history.at(power_meter.sampled_s), power_meter.gains)

    def _measure_wave(self, state: State, sampled_s: float, gains: list[float]) -> None:
        hz = state.frequency_hz[self._number] + gains[0] - 1
        if self._history.phase_jumps:
            hz += self._history.spike_hz(sampled_s)
        self.measurements[signals.FREQUENCY] = round(hz / self._step_hz) * self._step_hz
        self.measurements[signals.VOLTAGE] = state.volts[self._number] * gains[1]

    def _measure_power(self, state: State, gains: list[float]) -> None:
        number, demand_kw, values = self._number, state.demand_kw, self.measurements
        if len(demand_kw) != self._known_demands:
            self._known_demands = len(demand_kw)
            demands = self._plant.circuit.demands[: len(demand_kw)]
            self._demands = [place for place, demand in enumerate(demands) if demand.bus == number]
        load_kw = 0.0
        for place in self._demands:
            load_kw += demand_kw[place]
        gain = iter(gains[2:])
        values[signals.BUS_LOAD] = load_kw * next(gain)
        if self._bus.tie:
            values[signals.TIE_POWER] = state.tie_kw.get(number, 0.0) * next(gain)
        for signal, place in self._generators:
            values[signal] = state.source_kw[place] * next(gain)
        for signal, place in self._charges:
            values[signal] = round(state.soc_percent[place], _SOC_DECIMALS)
        if self._metered:
            shares = self._shares_at(state.t_s)
            for signal, load in self._metered:
                values[signal] = demand_kw[self._blocks[load].demand] * shares[load] * next(gain)

    def _shares_at(self, t_s: float) -> dict[str, float]:
        """Each load's part in the power of the circuit element that it belongs to."""
        while self._moves and self._moves[0][0] <= t_s + 1e-9:
            _, load, self._closed[load] = self._moves.popleft()
            self._shares = None
        if self._shares is None:
            on_kw = {name: block.kw if self._closed[name] else 0.0 for name, block in self._blocks.items()}
            totals = dict.fromkeys((block.demand for block in self._blocks.values()), 0.0)
            for name, kw in on_kw.items():
                totals[self._blocks[name].demand] += kw
            self._shares = {name: kw / (totals[self._blocks[name].demand] or 1) for name, kw in on_kw.items()}
        return self._shares
