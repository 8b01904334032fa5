"""This bus's loads: which can go, which are off, and whether their breakers obeyed."""

import math
from dataclasses import dataclass

from controller.core.choice import least_overshoot
from controller.core.plan import Plan
from controller.messages import Memory, Value
from grid_models.site import signals

_RETRY_S = 0.5
_SMOOTHING = 0.2
# Once this many breakers have failed and none has opened, the fault is common to the bus.
_COMMON_FAILURES = 2


@dataclass(slots=True)
class Failure:
    rule: str
    retry_t: float


@dataclass(slots=True)
class Books:
    """Load by grade, grade 1 first."""

    available: list[list[str]]
    pool_kw: list[float]
    shed_kw: list[float]
    load_kw: float


class Loads:
    memory: Memory
    closed: dict[str, bool]
    """Loads whose status is unknown are absent."""
    measured_kw: dict[str, float]
    bus_kw: float | None
    scale: float
    """What the bus's meter says that unmetered loads draw, as a share of their rating."""
    pending: dict[str, tuple[float, bool]]
    """Commands that are not read back yet: their deadline, and whether they close."""
    failed: dict[str, Failure]
    obeyed: bool
    would_open: dict[str, str]
    """Monitor mode's trips in this event."""

    def __init__(self, plan: Plan, me: int) -> None:
        timing = plan.site.timing
        self.grades = plan.site.grades
        self.blocks = {load.name: load for load in plan.site.buses[me].blocks}
        self.sheddable = [name for name, load in self.blocks.items() if plan.sheddable(load)]
        self.by_status = {signals.load_status(name): name for name in self.blocks}
        self.by_power = {signals.load_power(name): name for name, load in self.blocks.items() if load.metered}
        late_ms = timing.breaker_ms + timing.meter_delay_ms + timing.meter_refresh_ms + 2 * timing.poll_ms
        self.read_back_s = late_ms / 1000 + 0.1
        self.memory = Memory()
        self.closed = {}
        self.measured_kw = {}
        self.bus_kw = None
        self.scale = 1.0
        self.pending = {}
        self.failed = {}
        self.obeyed = False
        self.would_open = {}
        self._books: Books | None = None

    def changed(self) -> None:
        self._books = None

    def kw(self, name: str) -> float:
        """What the load draws or, if it is off, drew."""
        measured = self.measured_kw.get(name)
        return self.blocks[name].kw * self.scale if measured is None else measured

    def total_kw(self, names: list[str]) -> float:
        return sum(map(self.kw, names))

    def is_shed(self, name: str) -> bool:
        return name in self.memory.opened or name in self.would_open

    @property
    def books(self) -> Books:
        if self._books is None:
            books = Books([[] for _ in range(self.grades)], [0.0] * self.grades, [0.0] * self.grades, 0.0)
            stuck = sum(failure.retry_t == math.inf for failure in self.failed.values())
            distrusted = stuck >= _COMMON_FAILURES and not self.obeyed
            barred = {*self.memory.inhibited, *self.failed, *self.pending}
            for name in self.sheddable:
                grade = self.blocks[name].grade - 1
                if self.is_shed(name):
                    books.shed_kw[grade] += self.kw(name)
                elif self.closed.get(name) and name not in barred and not distrusted and self.kw(name) > 0:
                    books.available[grade].append(name)
                else:
                    continue
                books.pool_kw[grade] += self.kw(name)
            books.load_kw = self.total_kw([n for n in self.blocks if self.closed.get(n, True) or self.is_shed(n)])
            self._books = books
        return self._books

    def choose(self, grade: int, need_kw: float) -> list[str]:
        """Loads of one grade (0 is grade 1) that cover the need by the least; those shed least often go first."""
        names = sorted(self.books.available[grade], key=lambda name: self.memory.turns.get(name, 0))
        return [names[n] for n in least_overshoot([self.kw(name) for name in names], need_kw)]

    def choose_by_priority(self, need_kw: float) -> list[str]:
        chosen: list[str] = []
        for grade in reversed(range(self.grades)):
            if need_kw > 1e-6:
                names = self.choose(grade, need_kw)
                chosen += names
                whole = len(names) == len(self.books.available[grade])
                need_kw = need_kw - self.total_kw(names) if whole else 0
        return chosen

    def open(self, t: float, names: list[str], rule: str, executed: bool) -> None:
        for name in names:
            if executed:
                self.memory.opened[name] = rule
                self.pending[name] = (t + self.read_back_s, False)
            else:
                self.would_open[name] = rule
        self.changed()

    def close(self, t: float, names: list[str]) -> None:
        for name in names:
            self.pending[name] = (t + self.read_back_s, True)
        self.changed()

    def measure(self, values: dict[str, Value]) -> None:
        """Follow the power meters. Not called in an event, when a fall in a reading is the event's own doing."""
        for signal, name in self.by_power.items():
            if signal in values and self.closed.get(name) and name not in self.pending:
                kw = values[signal]
                if kw is None or not -0.05 <= kw / self.blocks[name].kw <= 3:
                    self.measured_kw.pop(name, None)
                else:
                    old = self.measured_kw.get(name, kw)
                    self.measured_kw[name] = max(old + _SMOOTHING * (kw - old), 0.0)
                self._books = None
        if signals.BUS_LOAD in values:
            self.bus_kw = values[signals.BUS_LOAD]

    def rescale(self) -> None:
        """Bring unmetered loads into line with the bus's meter, where that shows them well below their rating."""
        if self.pending or self.bus_kw is None or len(self.closed) < len(self.blocks):
            return
        on = [name for name, closed in self.closed.items() if closed]
        rated_kw = sum(self.blocks[name].kw for name in on if name not in self.measured_kw)
        metered_kw = sum(self.measured_kw.get(name, 0) for name in on)
        share = (self.bus_kw - metered_kw) / rated_kw if rated_kw else 1.0
        scale = round(share, 2) if 0.15 < share < 0.9 else 1.0
        if abs(scale - self.scale) > 0.02:
            self.scale = scale
            self.changed()

    def read_statuses(self, values: dict[str, Value]) -> list[tuple[str, bool]]:
        """Take in breaker statuses, and give those that differ from the last one known."""
        moved = []
        for signal in [signal for signal in values if signal in self.by_status]:
            name, status = self.by_status[signal], values[signal]
            was = self.closed.pop(name, None)
            self._books = None
            if status is not None:
                self.closed[name] = bool(status)
                self._reconcile(name, bool(status))
                if was is not None and was != bool(status):
                    moved.append((name, bool(status)))
        return moved

    def _reconcile(self, name: str, closed: bool) -> None:
        if name in self.pending:
            if self.pending[name][1] != closed:
                return
            del self.pending[name]
            self.obeyed = True
        if closed and name in self.memory.opened:
            del self.memory.opened[name]
            self.memory.turns[name] = self.memory.turns.get(name, 0) + 1
            self.failed.pop(name, None)
        elif not closed and name in self.failed and name not in self.memory.opened:
            self.memory.opened[name] = self.failed.pop(name).rule
            self.obeyed = True

    def overdue(self, t: float) -> list[str]:
        """Give up on commands that were not read back in time, and name their loads."""
        for name in [name for name, failure in self.failed.items() if t >= failure.retry_t]:
            del self.failed[name]
            self.changed()
        late = [name for name, (deadline, _) in self.pending.items() if t >= deadline]
        for name in late:
            self.give_up(name, math.inf)
        return late

    def unsent(self, t: float, name: str) -> None:
        if name in self.pending:
            self.give_up(name, t + _RETRY_S)

    def give_up(self, name: str, retry_t: float) -> None:
        _, closing = self.pending.pop(name)
        # With no status to go by, the breaker may well have opened: it stays ours until it is seen closed.
        ours = closing or name not in self.closed
        rule = self.memory.opened[name] if ours else self.memory.opened.pop(name)
        self.failed[name] = Failure(rule, retry_t)
        self.changed()

    def forgive(self) -> None:
        """Every breaker gets a fresh chance."""
        self.failed.clear()
        self.obeyed = False
        self.changed()
