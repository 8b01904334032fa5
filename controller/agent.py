"""One bus's controller: a state machine that the daemon, the simulator and replay all drive."""

import math
from copy import deepcopy

from controller.bus_status import Status
from controller.core import commands, protection, snapshot, supervision, view
from controller.core.picture import Picture
from controller.core.plan import plan_of
from controller.core.state import State
from controller.core.wording import breakers, listed, readings
from controller.messages import (
    Advice,
    Clock,
    Command,
    Condition,
    Input,
    Memory,
    Output,
    Reading,
    Received,
    Record,
    Remember,
    Start,
    Switch,
    Tick,
    WriteFailed,
)
from grid_models.site.schema import Site

CORE_VERSION = 1
"""Raise it whenever the same inputs could give other outputs, or a snapshot changes shape."""

_CHORES_S = 0.1
_GRID_TEXTS = {
    "connected": "The grid tie is closed.",
    "islanded": "The grid tie is open.",
    "unknown": "The state of the grid tie is not known.",
}


class Agent:
    """Inputs and the time go in; commands, frames and records come out. See ``controller.messages``."""

    def __init__(self, site: Site, bus: str, saved: bytes | None = None) -> None:
        self.site = site
        self.bus = bus
        self._state = State(plan_of(site), site.index[bus])
        self._clock = self._state.exchange.link.clock
        self._iterates = self._state.exchange.averaging or site.protection.strategy == "dlss"
        if saved is not None:
            snapshot.restore(self._state, saved)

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
        return self._state.in_event

    def snapshot(self) -> bytes:
        return snapshot.dump(self._state)

    def status(self, t: float) -> Status:
        return view.status(self._state, t)

    def step(self, message: Input) -> list[Output]:
        out: list[Output] = []
        state, t = self._state, message.t
        match message:
            case Received():
                self._receive(message, out)
            case Tick():
                self._tick(t, out)
            case Reading():
                self._read(message, out)
            case Start():
                self._start(message, out)
            case Clock():
                self._step_clock(message, out)
            case Command():
                self._command(message, out)
            case Advice():
                self._advise(message, out)
            case Condition(active=True):
                state.alarms.raise_(t, message.alarm, message.detail or message.alarm, out)
            case Condition():
                state.alarms.lower(t, message.alarm)
            case WriteFailed():
                self._write_failed(message, out)
        return out

    def _start(self, start: Start, out: list[Output]) -> None:
        state, old = self._state, start.memory
        known = state.loads.blocks
        state.loads.memory = Memory(
            opened={name: rule for name, rule in old.opened.items() if name in known},
            turns={name: count for name, count in old.turns.items() if name in known},
            inhibited=[name for name in old.inhibited if name in known],
            mode=old.mode if old.site_mode == self.site.mode else None,
            site_mode=self.site.mode,
        )
        state.loads.changed()
        state.exchange.start(start.t, start.utc_offset_s)
        state.contribute(start.t)
        strategy, shed = self.site.protection.strategy, len(state.loads.memory.opened)
        text = f"Started in mode {state.mode}, strategy {strategy}, remembering {shed} shed loads."
        out.append(Record("start", text, {"mode": state.mode, "strategy": strategy}))
        if old.mode and not state.loads.memory.mode:
            out.append(Remember(deepcopy(state.loads.memory)))

    def _read(self, reading: Reading, out: list[Output]) -> None:
        state, t, values = self._state, reading.t, reading.values
        loads, frequency = state.loads, state.frequency
        frequency.meter.read(t - reading.age_s, values, frequency.elsewhere_hz(t))
        news = state.sources.read(t - reading.age_s, values) | state.count_vote(t)
        state.exchange.switches.read(values)
        if not (state.in_event or state.vote):
            loads.measure(values)
        if not loads.by_status.keys().isdisjoint(values):
            news = True
            self._breakers_moved(reading, out)
        if loads.pending:
            news |= self._read_back(t)
        if news:
            state.contribute(t)
        # In quiet times the chores' own cycle is enough: nothing can start until a meter reads low.
        if news or state.vote is not False or state.in_event:
            protection.cycle(state, t, out)

    def _breakers_moved(self, reading: Reading, out: list[Output]) -> None:
        loads = self._state.loads
        opened = list(loads.memory.opened)
        moved = loads.read_statuses(reading.values)
        for closed in (False, True):
            names = [name for name, now_closed in moved if now_closed == closed]
            if names:
                text = f"The {breakers(names)} {'closed' if closed else 'opened'}."
                out.append(Record("breaker", text, {"loads": names, "closed": closed}))
        if opened != list(loads.memory.opened):
            out.append(Remember(deepcopy(loads.memory)))

    def _read_back(self, t: float) -> bool:
        state = self._state
        closing = {name: close for name, (deadline, close) in state.loads.pending.items() if t >= deadline}
        state.unconfirmed |= closing
        return bool(state.loads.overdue(t))

    def _receive(self, frame: Received, out: list[Output]) -> None:
        state, t = self._state, frame.t
        exchange = state.exchange
        if not exchange.receive(t, frame.sender, frame.payload):
            return
        report = exchange.reports.get(frame.sender)
        lent = (
            report is not None
            and exchange.switches.island.mask >> frame.sender & 1
            and state.frequency.offer(t, report)
        )
        if state.in_event:
            anchor = state.shedding.predictor.anchor
            urgent = anchor is not None and t < anchor.until_t
        else:
            urgent = bool(state.vote)
        if urgent or (lent and (state.vote is None or state.frequency.outvoted)):
            protection.cycle(state, t, out)

    def _tick(self, t: float, out: list[Output]) -> None:
        state = self._state
        exchange = state.exchange
        turn = exchange.link.take_turn(t)
        if turn:
            index, to = turn
            if self._iterates and index != state.iterated:
                state.iterated = index
                protection.published_iteration(state, t, out)
            frame = exchange.send(t, index, to, state.frequency.report(t), state.in_event)
            if exchange.neighbours:
                out.insert(0, frame)
        if t - state.chores_t >= _CHORES_S - 1e-6:
            state.chores_t = t
            self._chores(t, out)

    def _chores(self, t: float, out: list[Output]) -> None:
        state = self._state
        state.count_vote(t)
        if state.loads.pending or state.loads.failed:
            self._read_back(t)
        state.sources.estimate(state.frequency.in_use(t))
        if not (state.in_event or state.vote):
            state.loads.rescale()
        state.contribute(t)
        picture = protection.cycle(state, t, out)
        if picture.grid != state.grid and picture.island.ties:
            state.grid = picture.grid
            out.append(Record("tie", _GRID_TEXTS[picture.grid], {"grid": picture.grid}))
        if state.in_event:
            estimate = view.estimate(state, picture)
            out.append(Record("estimate", f"{readings(estimate)}.", estimate))
        protection.compensate(state, picture, out)
        if state.mode != "armed":
            state.exchange.bid, state.restoration.blocked = 0, None
        elif not state.in_event:
            self._restore(picture, out)
        state.alarms.review(t, supervision.CODES, supervision.faults(state, picture), out)

    def _restore(self, picture: Picture, out: list[Output]) -> None:
        state, t = self._state, picture.t
        exchange, loads = state.exchange, state.loads
        rival = max((branch.bid for branch in exchange.gather(t)[1].values()), default=0) if loads.memory.opened else 0
        changed_t = state.shedding.allocation.ledger.changed_t
        exchange.bid, names = state.restoration.step(picture, loads, rival, changed_t, t + self._clock.offset_s)
        if names:
            kw = loads.total_kw(names)
            loads.close(t, names)
            why = "an operator asked for it" if state.restoration.asked else "frequency has held and reserve allows"
            text = f"Restored {kw:.1f} kW of grade {loads.blocks[names[0]].grade} ({listed(names)}): {why}."
            out += [Switch(tuple(names), close=True), Record("restore", text, {"loads": names, "kw": round(kw, 3)})]

    def _command(self, command: Command, out: list[Output]) -> None:
        state = self._state
        order = None
        try:
            (result, order), accepted = commands.obey(state, command), True
        except commands.Refused as refusal:
            result, accepted = str(refusal), False
        text = f"{command.who} commanded {command.action}" + (f": {result}." if accepted else f", refused: {result}.")
        data = {"who": command.who, "action": command.action, "accepted": accepted, "result": result}
        out.append(Record("command", text, data))
        if accepted:
            state.loads.changed()
            state.contribute(command.t)
            out.append(Remember(deepcopy(state.loads.memory)))
            protection.trip(state, state.picture(command.t), order, out)

    def _advise(self, advice: Advice, out: list[Output]) -> None:
        state = self._state
        if advice.shed_kw is None or not math.isfinite(advice.shed_kw):
            cause = advice.error or "its answer is not a number"
            text = f"strategy {state.shedding.strategy} failed ({cause}); the safety threshold and backup stages hold."
            state.alarms.raise_(advice.t, "plugin", text, out)
        elif state.in_event:
            state.advised_t, state.shedding.advised_kw = advice.t, advice.shed_kw
            protection.cycle(state, advice.t, out)

    def _write_failed(self, failure: WriteFailed, out: list[Output]) -> None:
        state = self._state
        if failure.load in state.loads.pending:
            state.unconfirmed[failure.load] = state.loads.pending[failure.load][1]
            state.loads.unsent(failure.t, failure.load)
            state.contribute(failure.t)

    def _step_clock(self, clock: Clock, out: list[Output]) -> None:
        step_s = clock.utc_offset_s - self._clock.utc_offset_s
        self._clock.utc_offset_s = clock.utc_offset_s
        if abs(step_s) > self._clock.slot_s / 2:
            text = f"the system clock stepped by {step_s * 1000:+.0f} ms; the slots carry on undisturbed."
            self._state.alarms.raise_(clock.t, "clock-step", text, out)
