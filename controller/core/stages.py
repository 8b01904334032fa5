"""Conventional under-frequency stages, which need nothing but this bus's frequency."""

from collections.abc import Sequence

from controller.core.series import Series
from grid_models.site.schema import Site
from grid_models.site.settings import Stage

# A meter with steps this large sits on one value for minutes while it is perfectly healthy.
COARSE_HZ = 0.01


class LowTimer:
    """How long frequency has been below a threshold. A reading that went low and never moved again is not timed."""

    first: tuple[float, float] | None
    moved: bool

    def __init__(self, site: Site) -> None:
        self.may_rest = site.timing.frequency_step_hz >= COARSE_HZ or not site.timing.frozen_ms
        self.first = None
        self.moved = False

    def low_for_s(self, series: Series | None, threshold_hz: float) -> float:
        """Negative while it is not low."""
        if series is None or series.samples[-1][1] >= threshold_hz:
            self.first = None
            return -1.0
        t, hz = series.samples[-1]
        if self.first is None:
            self.first, self.moved = (t, hz), self.may_rest
        self.moved |= hz != self.first[1]
        return t - self.first[0] + 1e-6 if self.moved else -1.0


class Relay:
    """One stage, which operates once in an event."""

    timer: LowTimer
    operated: bool

    def __init__(self, site: Site, stage: Stage) -> None:
        self.stage = stage
        self.timer = LowTimer(site)
        self.operated = False


class Stages:
    relays: list[Relay]
    shed_kw: float
    """What these stages have shed in this event, so that one stage's rounding is made up by the next."""

    def __init__(self, site: Site, stages: Sequence[Stage], load_kw: float) -> None:
        self.load_kw = load_kw
        self.relays = [Relay(site, stage) for stage in stages]
        self.shed_kw = 0.0

    def due(self, series: Series | None, allowed: bool) -> tuple[Stage, float] | None:
        """The stage that operates now, if any, and the kW to shed for it."""
        latest = None
        for relay in self.relays:
            timed_out = relay.timer.low_for_s(series, relay.stage.hz) >= relay.stage.delay_ms / 1000
            if timed_out and allowed and not relay.operated:
                relay.operated, latest = True, relay.stage
        if latest is None:
            return None
        return latest, self.load_kw * sum(relay.stage.share for relay in self.relays if relay.operated) - self.shed_kw

    def reset(self) -> None:
        self.shed_kw = 0.0
        for relay in self.relays:
            relay.operated = False
