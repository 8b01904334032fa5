"""What each load draws of its rating: its breaker, the wandering of demand, and motor starts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from grid_models.plant.circuit import Block, Circuit
from grid_models.site.equipment import Load
from grid_models.site.schema import Site

# Demand forgets where it was in about a minute, and moves often enough that no move looks like a switched load.
WANDER_MEMORY_S = 60.0
WANDER_STEP_S = 0.1
# Sets the wandering apart from the meters' noise, which is drawn from the same seed.
_WANDER_STREAM = 2**32

LoadKey = tuple[str, str]
"""Bus and load."""


@dataclass(slots=True)
class _Consumer:
    load: Load
    block: Block
    busy: float
    """Its demand, as a share of its rating."""
    drawn: float = 1.0
    """The multiple of ``block`` that the circuit has now."""
    closed: bool = True
    motor_size: float = 1.0
    """Zero while the motor is idle."""
    starting: bool = False

    @property
    def wanted(self) -> float:
        load = self.load
        if not self.closed or load.motor is None:
            return self.busy * self.closed
        part = load.motor_kw / load.kw
        return (1 - part) * self.busy + part * self.motor_size * (
            load.motor.start_factor if self.starting else self.busy
        )


class Consumption:
    """Keeps the circuit's demands up to date."""

    def __init__(self, site: Site, circuit: Circuit, seed: int, idle_motors: Iterable[LoadKey]) -> None:
        self._circuit = circuit
        self._mean, self._wander = site.plant.demand, site.plant.wander
        self._consumers = {
            (bus.name, load.name): _Consumer(load, blocks[load.name], self._mean)
            for bus, blocks in zip(site.buses, circuit.blocks, strict=True)
            for load in bus.blocks
        }
        self._starts_end_s: dict[LoadKey, float] = {}
        self._rng = np.random.default_rng((seed % 2**64, _WANDER_STREAM))
        self._drift = np.zeros(len(self._consumers))
        self._moves = 0
        for key in idle_motors:
            self._consumers[key].motor_size = 0.0
        for consumer in self._consumers.values():
            self._apply(consumer)

    def switch(self, key: LoadKey, close: bool, t_s: float) -> None:
        consumer = self._consumers[key]
        consumer.closed = close
        if close and consumer.motor_size:
            self.start_motor(key, t_s, consumer.motor_size)
        self._apply(consumer)

    def start_motor(self, key: LoadKey, t_s: float, size: float = 1.0) -> None:
        """``size`` is the motor's, as a multiple of the site file's."""
        consumer = self._consumers[key]
        if motor := consumer.load.motor:
            consumer.motor_size, consumer.starting = size, True
            self._starts_end_s[key] = t_s + motor.start_s
            self._apply(consumer)

    def step(self, t_s: float) -> bool:
        """Whether any demand has changed."""
        changed = False
        if self._starts_end_s:
            for key in [key for key, end_s in self._starts_end_s.items() if t_s > end_s + 1e-9]:
                del self._starts_end_s[key]
                self._consumers[key].starting = False
                self._apply(self._consumers[key])
                changed = True
        if self._wander and t_s >= (self._moves + 1) * WANDER_STEP_S - 1e-9:
            self._moves += 1
            kept = math.exp(-WANDER_STEP_S / WANDER_MEMORY_S)
            self._drift = kept * self._drift + self._rng.normal(0, math.sqrt(1 - kept**2), len(self._drift))
            shares = np.clip(self._mean + self._wander * self._drift, 0, 1).tolist()
            for consumer, share in zip(self._consumers.values(), shares, strict=True):
                consumer.busy = share
                self._apply(consumer)
            changed = True
        return changed

    def _apply(self, consumer: _Consumer) -> None:
        wanted = consumer.wanted
        if wanted != consumer.drawn:
            self._circuit.change_demand(consumer.block, wanted - consumer.drawn)
            consumer.drawn = wanted
