"""A radio in virtual time. It loses frames, and a receiver that hears two at once, or is sending, gets neither."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

AIRTIME_SLOTS = 0.3


@dataclass(slots=True)
class Transmission:
    sender: int
    to: int | None
    data: bytes
    end_t: float
    spoilt_at: set[int]


class VirtualRadio:
    def __init__(self, neighbours: Sequence[Sequence[int]], slot_s: float, loss: float, rng: random.Random) -> None:
        self.hears = [list(heard) for heard in neighbours]
        self.airtime_s = AIRTIME_SLOTS * slot_s
        self.loss = loss
        self.collisions = 0
        self.largest_bytes = 0
        self._neighbours = neighbours
        self._rng = rng
        self._busy_until = [-math.inf] * len(neighbours)
        self._busy_with: list[Transmission | None] = [None] * len(neighbours)

    def cut(self, a: int, b: int) -> None:
        self.hears[a] = [near for near in self.hears[a] if near != b]
        self.hears[b] = [near for near in self.hears[b] if near != a]

    def silence(self) -> None:
        self.hears = [[] for _ in self.hears]

    def mend(self) -> None:
        self.hears = [list(heard) for heard in self._neighbours]

    def send(self, t: float, sender: int, data: bytes, to: int | None = None) -> Transmission:
        """Start a transmission. Ask for its ``receivers`` at its ``end_t``."""
        sent = Transmission(sender, to, data, t + self.airtime_s, set())
        self.largest_bytes = max(self.largest_bytes, len(data))
        for bus in (sender, *self.hears[sender]):
            other = self._busy_with[bus]
            if other is not None and t < self._busy_until[bus]:
                other.spoilt_at.add(bus)
                sent.spoilt_at.add(bus)
                self.collisions += 1
            self._busy_until[bus], self._busy_with[bus] = sent.end_t, sent
        return sent

    def receivers(self, sent: Transmission) -> list[int]:
        heard = self.hears[sent.sender]
        if sent.to is None and not sent.spoilt_at and not self.loss:
            return heard
        meant = [bus for bus in heard if sent.to in (None, bus) and bus not in sent.spoilt_at]
        return [bus for bus in meant if self._rng.random() >= self.loss]
