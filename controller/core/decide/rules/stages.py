"""Conventional under-frequency stages, which need nothing but this bus's frequency."""

from collections.abc import Sequence

from controller.core.decide import choice
from controller.core.decide.decisions import Trip
from controller.core.decide.low_timer import LowTimer
from controller.core.decide.rules.rule import Context, Rule
from controller.core.discover.picture import Picture
from grid_models.site.settings import Stage


class Stages(Rule):
    """Each stage operates once in an event. A subclass says when they are ``allowed`` to."""

    timers: list[LowTimer]
    operated: list[bool]
    shed_kw: float
    """What these stages have shed in this event, so that one stage's rounding is made up by the next."""

    def __init__(self, context: Context, name: str, stages: Sequence[Stage]) -> None:
        super().__init__(context)
        self.name = name
        self.one_at_a_time = False
        self.stages = stages
        self.load_kw = self.site.buses[context.me].load_kw
        self.pickup_hz = max((stage.hz for stage in stages), default=0.0)
        self.timers = [LowTimer(self.site) for _ in stages]
        self.reset()

    def allowed(self, picture: Picture) -> bool:
        raise NotImplementedError

    def alone(self, picture: Picture) -> Trip | None:
        latest, series = None, picture.series
        for n, stage in enumerate(self.stages):
            timed_out = self.timers[n].low_for_s(series, stage.hz) >= stage.delay_ms / 1000
            if timed_out and not self.operated[n] and picture.corroborated and self.allowed(picture):
                self.operated[n], latest = True, stage
                if self.one_at_a_time:
                    break
        if latest is None:
            return None
        share = sum(stage.share for stage, operated in zip(self.stages, self.operated, strict=True) if operated)
        names = choice.by_priority(picture.loads, self.load_kw * share - self.shed_kw)
        self.shed_kw += picture.loads.total_kw(names)
        return Trip(names, self.name, f"frequency was below {latest.hz:g} Hz for {latest.delay_ms:g} ms")

    def reset(self) -> None:
        self.shed_kw = 0.0
        self.operated = [False] * len(self.stages)
