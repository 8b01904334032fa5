"""One bus's controller: a state machine that the daemon, the simulator and replay all drive."""

import math
from functools import partial
from typing import Any, cast

from controller.bus_status import Status
from controller.core import snapshot
from controller.core.cycle import Cycle
from controller.core.operate import records
from controller.core.operate.commands import Desk
from controller.core.operate.contingencies import contingencies
from controller.core.plan import plan_of
from controller.core.tolerances import INSTANT_S
from controller.messages import (
    Advice,
    Clock,
    Command,
    Condition,
    Input,
    Output,
    Reading,
    Received,
    Send,
    Start,
    Tick,
    WriteFailed,
)
from grid_models.site.schema import Site

CORE_VERSION = 3
"""Raise it whenever the same inputs could give other outputs, or a snapshot changes shape."""

# Often enough for timers of a second or more, and seldom enough to cost little.
_CHORES_S = 0.1
# About what an answer takes to work out.
_SPARE_S = 0.003


class Agent:
    """Inputs and the time go in; commands, frames and records come out. See ``controller.messages``."""

    _cycle: Cycle
    _chores_t: float
    _iterated: int
    """The TDMA frame of the last consensus or DLSS iteration."""

    def __init__(self, site: Site, bus: str, saved: bytes | None = None) -> None:
        self.site = site
        self.bus = bus
        self._cycle = cycle = Cycle(plan_of(site), site.index[bus])
        self._chores_t = -math.inf
        self._iterated = 0
        self._instruments, self._exchange, self._relay = cycle.instruments, cycle.exchange, cycle.relay
        self._switchboard, self._breakers = cycle.switchboard, cycle.instruments.breakers
        self._clock, self._alarms = cycle.exchange.clock, cycle.switchboard.alarms
        self._lookout = cycle.lookout
        self._spare_s = min(_SPARE_S, cycle.exchange.clock.slot_s / 2)
        self._desk = Desk(cycle.switchboard, cycle.instruments.books)
        self._iterates = cycle.exchange.averaging or cycle.relay.iterates
        if saved is not None:
            snapshot.restore(self, saved)

    @property
    def deadline(self) -> float:
        """When the next ``Tick`` is due."""
        return self._clock.deadline

    @property
    def frame_s(self) -> float:
        """Length of a TDMA frame, in which every agent sends once."""
        return self._clock.frame_s

    @property
    def in_event(self) -> bool:
        return self._relay.event is not None

    def snapshot(self) -> bytes:
        return snapshot.dump(self)

    def labelled(self, saved: bytes) -> Any:
        """A snapshot with names on its parts. Raises ``ValueError`` if it does not fit this agent."""
        return snapshot.labelled(self, saved)

    def step(self, message: Input) -> list[Output]:
        out: list[Output] = []
        t = message.t
        match message:
            case Received():
                self._receive(message, out)
            case Tick():
                self._tick(t, out)
            case Reading():
                self._read(message, out)
            case Start():
                self._exchange.start(t, message.utc_offset_s)
                out.append(self._switchboard.recall(t, message.memory, message.utc_offset_s))
                self._cycle.publish(t)
            case Clock():
                self._step_clock(message, out)
            case Command():
                self._command(message, out)
            case Advice():
                self._advise(message, out)
            case Condition(active=True):
                self._alarms.raise_(t, message.alarm, message.detail or message.alarm, out)
            case Condition():
                self._alarms.lower(t, message.alarm)
            case WriteFailed():
                self._breakers.write_failed(t, message.load, message.maybe_done)
                self._cycle.publish(t)
        if (index := self._exchange.interruption(t)) is not None:
            out.insert(0, self._frame(t, index, None))
        self._switchboard.remember(self._clock.utc_offset_s, out)
        return out

    def _read(self, reading: Reading, out: list[Output]) -> None:
        t, breakers, in_event = reading.t, self._breakers, self.in_event
        news = self._instruments.read(reading, in_event)
        if breakers.has_news(reading.values):
            news = True
            out += records.movements(breakers.read(t, reading.values))
        if breakers.due_t:
            news |= breakers.expire(t)
        if news:
            self._cycle.take_news(t, out)
        # In quiet times the chores' own cycle is enough: nothing can start until a meter reads low.
        if news or in_event or not self._instruments.quiet:
            self._cycle.run(t, out)
        # The model takes milliseconds, so it runs only when nothing waits for it.
        if not (out or news) and self._lookout.rehearsal_due(t, self.deadline - t > self._spare_s):
            self._cycle.rehearse(t)

    def _receive(self, frame: Received, out: list[Output]) -> None:
        t, instruments = frame.t, self._instruments
        taken = self._exchange.receive(t, frame.sender, frame.payload)
        if taken is None:
            return
        news, report = taken
        lent = report is not None and instruments.borrow(t, report)
        urgent = self._relay.hangs_on_frames(t) if self.in_event else instruments.reads_low
        if news or urgent or (lent and instruments.leans_on_neighbour):
            self._cycle.run(t, out)

    def _tick(self, t: float, out: list[Output]) -> None:
        exchange = self._exchange
        if turn := exchange.take_turn(t):
            index, to = turn
            if self._iterates and index != self._iterated:
                self._iterated = index
                self._cycle.iterate(t, out)
            frame = self._frame(t, index, to)
            if exchange.neighbours:
                out.insert(0, frame)
        if t - self._chores_t >= _CHORES_S - INSTANT_S:
            self._chores_t = t
            self._cycle.chores(t, out)

    def _frame(self, t: float, index: int, to: int | None) -> Send:
        return self._exchange.send(t, index, to, self._instruments.report(t), self._switchboard.bid, self.in_event)

    def _command(self, command: Command, out: list[Output]) -> None:
        picture = self._exchange.picture(self._cycle.measure(command.t))
        trip = self._desk.answer(command, picture, self.in_event, out)
        local = self._cycle.publish(command.t)
        if trip:
            self._cycle.act(trip, self._exchange.picture(local), out)

    def _advise(self, advice: Advice, out: list[Output]) -> None:
        if advice.shed_kw is None or not math.isfinite(advice.shed_kw):
            cause = advice.error or "its answer is not a number"
            strategy = self.site.protection.strategy
            text = f"strategy {strategy} failed ({cause}); the safety threshold and backup stages hold."
            self._alarms.raise_(advice.t, "plugin", text, out)
        elif self.in_event:
            self._relay.advise(advice)
            self._cycle.run(advice.t, out)

    def _step_clock(self, clock: Clock, out: list[Output]) -> None:
        step_s = clock.utc_offset_s - self._clock.utc_offset_s
        self._clock.utc_offset_s = clock.utc_offset_s
        if abs(step_s) > self._clock.slot_s / 2:
            text = f"the system clock stepped by {step_s * 1000:+.0f} ms; the slots carry on undisturbed."
            self._alarms.raise_(clock.t, "clock-step", text, out)

    def status(self, t: float) -> Status:
        local, switchboard = self._cycle.measure(t), self._switchboard
        picture = self._exchange.picture(local)
        estimate = self._relay.estimate(picture)
        quiet = "normal" if not any(local.loads.shed_kw) else "restoring" if switchboard.restoring else "shed"
        status = {
            "bus": self.bus,
            "utc_s": t + self._clock.utc_offset_s,
            "mode": local.mode,
            "strategy": self.site.protection.strategy,
            "state": "event" if self.in_event else quiet,
            "grid": picture.grid,
            "deficit_kw": max(estimate.deficit_kw or 0.0, 0.0),
            "required_kw": estimate.required_kw,
            "island_shed_kw": sum(picture.shed_kw),
            **self._instruments.status(local),
            **self._exchange.status(t),
            "reserve_kw": max(picture.totals.headroom_kw + picture.totals.fast_kw, 0.0),
            "restore_in_s": None if self.in_event else switchboard.restore_in_s(picture),
            "contingencies": contingencies(picture, self.site.index[self.bus], partial(self._relay.part_of, picture)),
            "alarms": self._alarms.statuses(self._clock.utc_offset_s),
            "counters": self._exchange.counters() | {"trips": switchboard.trips, "events": self._relay.events},
        }
        return cast(Status, status)
