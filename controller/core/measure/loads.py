"""This bus's loads: what each draws, which can go, and which are off."""

from dataclasses import dataclass

from controller.bus_status import LoadStatus
from controller.core.measure.breaker import ALARMS, AVAILABLE, COUNTED_OFF, MOVING, OURS, State
from controller.core.measure.breakers import Breakers
from controller.core.plan import Plan
from controller.messages import Value
from grid_models.site import signals

# Follows a load within a few polls, and halves its meter's noise twice over.
_SMOOTHING = 0.2
# A load's reading outside these shares of its rating is a fault of the meter. Noise can make nothing read negative.
_LEAST_SHARE = -0.05
_MOST_SHARE = 3
# The bus's meter corrects the ratings only between these shares of them. Below, it is more likely a wrong scale or a
# lost phase; above, the ratings are as good as the meter.
_LEAST_SCALE = 0.15
_MOST_SCALE = 0.9
# A smaller change of that share is noise.
_SCALE_STEP = 0.02
# A reading this close to a load's known power is not worth adding the books up again for.
_SAME_SHARE = 0.001
# A power that has not been read for this long, in quiet times, gives way to the rating. It outlasts the slowest meter.
_EXPIRY_S = 10.0


@dataclass(slots=True)
class Books:
    """The loads at one instant. Lists are by grade, grade 1 first."""

    kw: dict[str, float]
    """What each load draws or, if it is off, drew."""
    turns: dict[str, int]
    available: list[list[str]]
    pool_kw: list[float]
    shed_kw: list[float]
    load_kw: float
    restorable: dict[str, str]
    """The loads that this daemon may close, each with the rule that shed it."""
    moving: bool

    def total_kw(self, names: list[str]) -> float:
        return sum(map(self.kw.__getitem__, names))


class Loads:
    measured_kw: dict[str, float]
    bus_kw: float | None
    read_t: dict[str, float]
    """When each power was last read."""
    scale: float
    """What the bus's meter says that unmetered loads draw, as a share of their rating."""

    def __init__(self, plan: Plan, me: int, breakers: Breakers) -> None:
        self.plan = plan
        self.breakers = breakers
        self.blocks = {load.name: load for load in plan.site.buses[me].blocks}
        self.sheddable = [name for name, load in self.blocks.items() if plan.sheddable(load)]
        self.by_power = {signals.load_power(name): name for name, load in self.blocks.items() if load.metered}
        self.measured_kw = {}
        self.bus_kw = None
        self.read_t = {}
        self.scale = 1
        self._books: Books | None = None
        self._revision = -1

    @property
    def books(self) -> Books:
        if self._books is None or self._revision != self.breakers.revision:
            self._books, self._revision = self._count(), self.breakers.revision
        return self._books

    def _count(self) -> Books:
        breakers, grades = self.breakers, self.plan.site.grades
        by_load, inhibited, distrusted = breakers.by_load, set(breakers.inhibited), breakers.distrusted
        kw = {name: load.kw * self.scale for name, load in self.blocks.items()} | self.measured_kw
        books = Books(
            kw, breakers.turns, [[] for _ in range(grades)], [0.0] * grades, [0.0] * grades, 0.0, {}, breakers.moving
        )
        for name in self.sheddable:
            breaker, grade = by_load[name], self.blocks[name].grade - 1
            if breaker.state in COUNTED_OFF and not breaker.held:
                books.shed_kw[grade] += kw[name]
            elif breaker.contact and breaker.state in AVAILABLE and not (name in inhibited or distrusted) and kw[name]:
                books.available[grade].append(name)
            else:
                continue
            books.pool_kw[grade] += kw[name]
        for name, breaker in by_load.items():
            if breaker.contact is not False or (breaker.state in COUNTED_OFF and not breaker.held):
                books.load_kw += kw[name]
            if breaker.state is State.SHED and breaker.contact is False and not (name in inhibited or breaker.held):
                books.restorable[name] = breaker.rule
        return books

    def measure(self, t: float, values: dict[str, Value]) -> None:
        """Follow the power meters. Not called in an event, when a fall in a reading is the event's own doing."""
        for signal, name in self.by_power.items():
            breaker = self.breakers.by_load[name]
            if signal in values and breaker.contact and breaker.state not in MOVING:
                kw, self.read_t[signal] = values[signal], t
                if kw is None or not _LEAST_SHARE <= kw / self.blocks[name].kw <= _MOST_SHARE:
                    self.measured_kw.pop(name, None)
                else:
                    old = self.measured_kw.get(name, kw)
                    if name in self.measured_kw and abs(kw - old) < _SAME_SHARE * old:
                        continue
                    self.measured_kw[name] = max(old + _SMOOTHING * (kw - old), 0.0)
                self._books = None

    def read_bus(self, t: float, values: dict[str, Value]) -> None:
        if signals.BUS_LOAD in values:
            self.bus_kw, self.read_t[signals.BUS_LOAD] = values[signals.BUS_LOAD], t

    def expire(self, t: float) -> None:
        for signal in [signal for signal, read_t in self.read_t.items() if t - read_t > _EXPIRY_S]:
            name = self.by_power.get(signal)
            if name is None:
                self.bus_kw, self.scale = None, 1
            elif self.breakers.by_load[name].contact:
                self.measured_kw.pop(name, None)
            del self.read_t[signal]
            self._books = None

    def metered_kw(self, t: float) -> float | None:
        """What the bus draws now by its meter, unless that is old or implausible."""
        if self.bus_kw is None or t - self.read_t.get(signals.BUS_LOAD, t) > self.plan.news_s:
            return None
        plausible = self.bus_kw >= _LEAST_SCALE * (self.books.load_kw - sum(self.books.shed_kw))
        return min(self.bus_kw, _MOST_SHARE * self.plan.site.load_kw) if plausible else None

    def rescale(self) -> None:
        """Bring unmetered loads into line with the bus's meter, where that shows them well below their rating."""
        by_load = self.breakers.by_load
        if self.bus_kw is None or self.breakers.moving or any(each.contact is None for each in by_load.values()):
            return
        on = [name for name, breaker in by_load.items() if breaker.contact]
        rated_kw = sum(self.blocks[name].kw for name in on if name not in self.measured_kw)
        metered_kw = sum(self.measured_kw.get(name, 0) for name in on)
        share = (self.bus_kw - metered_kw) / rated_kw if rated_kw else 1
        scale = round(share, 2) if _LEAST_SCALE < share < _MOST_SCALE else 1
        if abs(scale - self.scale) > _SCALE_STEP:
            self.scale, self._books = scale, None

    def statuses(self) -> list[LoadStatus]:
        kw, inhibited = self.books.kw, set(self.breakers.inhibited)
        statuses: list[LoadStatus] = [
            {
                "name": name,
                "grade": self.blocks[name].grade,
                "kw": kw[name],
                "closed": breaker.contact,
                "shed": breaker.state in OURS,
                "inhibited": name in inhibited,
                "failed": ALARMS.get(breaker.state) in ("open", "close"),
                "sheddable": self.plan.sheddable(self.blocks[name]),
                "state": breaker.standing,
            }
            for name, breaker in self.breakers.by_load.items()
        ]
        for status, breaker in zip(statuses, self.breakers.by_load.values(), strict=True):
            if breaker.held and status["shed"]:
                status["held"] = True
            if breaker.took_s is not None:
                status["took_ms"] = round(breaker.took_s * 1000, 1)
        return statuses
