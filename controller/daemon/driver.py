"""The control cycle: one input goes through the journal into the agent, and its outputs go to their places."""

import asyncio
import math
import time
from collections import deque
from dataclasses import replace
from typing import Protocol

from structlog.typing import FilteringBoundLogger

from controller.agent import Agent
from controller.daemon.state_folder import MemoryStore
from controller.daemon.statistics import Durations
from controller.journal import Journal
from controller.messages import (
    Clock,
    Condition,
    Consult,
    Input,
    Output,
    Reading,
    Record,
    Remember,
    Send,
    Setpoint,
    Start,
    Switch,
    Tick,
    Value,
)
from grid_models.site import signals

_CLOCK_TOLERANCE_S = 0.0005
_CLOCK_READ_S = 0.0001
_RECORDS_KEPT = 500
# Under a very slow schedule with the devices down, an extra tick keeps cycles, and so the watchdog, going.
_LONGEST_SLEEP_S = 0.25
# An agent that fails this soon after the last failure is failing for a reason that a fresh start did not cure.
_PROBATION_S = 2.0
_BACK_OFF_S = 0.2
# The inputs whose cycles feed the watchdog. Frames alone would not show that the daemon keeps time or polls.
_VOUCHING = (Tick, Reading)
_LEVELS = {"alarm": "error", "trip": "warning", "event-start": "warning"}


class Outside(Protocol):
    """Where a driver's results go. None of these may wait."""

    def write(self, command: Switch | Setpoint) -> None: ...
    def send(self, frame: Send, t: float) -> None: ...
    def consult(self, question: Consult) -> None: ...
    def cycle_completed(self, t: float) -> None: ...
    def mode_may_have_changed(self) -> None: ...
    def clock_moved(self, step_s: float) -> None: ...


class Driver:
    """Keeps an agent going. One that raises is replaced by a fresh one, and no breaker moves because of it."""

    def __init__(
        self, agent: Agent, bus: str, journal: Journal, memory: MemoryStore, log: FilteringBoundLogger, outside: Outside
    ) -> None:
        self.agent = agent
        self.running = False
        self.cycles = self.failures = self.late_frames = 0
        self.lateness, self.cycle_time = Durations(), Durations()
        self.records: deque[tuple[float, Record]] = deque(maxlen=_RECORDS_KEPT)
        self._bus, self._journal, self._memory, self._log, self._outside = bus, journal, memory, log, outside
        self._loop = asyncio.get_running_loop()
        self._conditions: dict[str, str] = {}
        self._device_values: dict[str, Value] = {}
        self._backlog: deque[Input] = deque()
        self._busy = False
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = math.inf
        self._t = self._failed_t = self._distrusted_t = -math.inf
        self._utc_offset_s = 0.0

    def start(self, agent: Agent) -> None:
        """Begin with a new agent, and tell it what it would otherwise learn only from a change."""
        self._halt()
        self.agent, self.running = agent, True
        site, t = agent.site, self._loop.time()
        self._utc_offset_s = time.time() - t
        self._backlog.extend(Condition(t, alarm, True, detail) for alarm, detail in self._conditions.items())
        known = self._device_values
        if statuses := {name: known[name] for name in signals.statuses(site, site.bus(self._bus)) if name in known}:
            self._backlog.append(Reading(t, statuses))
        self.deliver(Start(t, self._utc_offset_s, self._memory.recall()))
        if self.running:
            self._outside.mode_may_have_changed()

    def stop(self) -> None:
        """Drop all inputs until the next ``start``, which may come with other devices."""
        self._halt()
        self._device_values.clear()

    def condition(self, alarm: str, active: bool, detail: str = "") -> None:
        """Raise or clear one of the driver's alarms. Repeats are ignored."""
        if active == (alarm in self._conditions):
            return
        if active:
            self._conditions[alarm] = detail
        else:
            del self._conditions[alarm]
        self.deliver(Condition(self._loop.time(), alarm, active, detail if active else ""))

    def deliver(self, message: Input) -> list[Output]:
        """Run a cycle now; or, if called from inside one, straight after it."""
        if isinstance(message, Reading):
            self._device_values.update(message.values)
        if not self.running:
            return []
        if self._busy:
            self._backlog.append(message)
            return []
        self._busy = True
        try:
            outputs = self._cycle(message)
            while self._backlog:
                self._cycle(self._backlog.popleft())
            self._set_timer(self.agent.deadline)
        except Exception as error:
            self._recover(error)
            return []
        finally:
            self._busy = False
        return outputs

    def _cycle(self, message: Input) -> list[Output]:
        if message.t < self._t:
            message = replace(message, t=self._t)
        t = self._t = message.t
        outputs = self._journal.step(self.agent, message)
        if outputs:
            self._act(outputs, t)
        self.cycles += 1
        self.cycle_time.add(self._loop.time() - t)
        if isinstance(message, _VOUCHING) and t > self._distrusted_t:
            self._outside.cycle_completed(t)
        return outputs

    def _act(self, outputs: list[Output], t: float) -> None:
        """Breakers and frames first; what is only told or stored can wait for them."""
        outside, rest = self._outside, []
        for output in outputs:
            if isinstance(output, Send):
                # A process that was held up since it read the clock would talk over the next slot's owner.
                if self._loop.time() - t < self.agent.site.radio.slot_ms / 1000:
                    outside.send(output, t)
                else:
                    self.late_frames += 1
            elif isinstance(output, Switch | Setpoint):
                outside.write(output)
            else:
                rest.append(output)
        for output in rest:
            if isinstance(output, Record):
                self._report(output, t)
            elif isinstance(output, Remember):
                self._memory.remember(output.memory)
            else:
                outside.consult(output)

    def _report(self, record: Record, t: float) -> None:
        if record.kind != "estimate":
            self.records.append((t + self._utc_offset_s, record))
            getattr(self._log, _LEVELS.get(record.kind, "info"))(record.kind, text=record.text, data=record.data)

    def _set_timer(self, deadline: float) -> None:
        if deadline != self._deadline:
            if self._timer:
                self._timer.cancel()
            self._deadline = deadline
            self._timer = self._loop.call_at(min(deadline, self._t + _LONGEST_SLEEP_S), self._wake)

    def _wake(self) -> None:
        deadline, self._deadline, self._timer = self._deadline, math.inf, None
        before, utc_s, t = self._loop.time(), time.time(), self._loop.time()
        step_s = utc_s - t - self._utc_offset_s
        # Two readings far apart mean that the process was held up, not that the clock moved.
        if abs(step_s) >= _CLOCK_TOLERANCE_S and t - before < _CLOCK_READ_S:
            self._utc_offset_s += step_s
            self.deliver(Clock(t, self._utc_offset_s))
            self._outside.clock_moved(step_s)
            return
        if t >= deadline:
            self.lateness.add(t - deadline)
        self.deliver(Tick(t))

    def _halt(self) -> None:
        self.running = False
        self._backlog.clear()
        if self._timer:
            self._timer.cancel()
        self._timer, self._deadline = None, math.inf

    def _recover(self, error: Exception) -> None:
        """The failed agent's state may be half changed, so nothing of it is kept but its last ``Memory``."""
        self._halt()
        t = self._loop.time()
        again = t - self._failed_t < _PROBATION_S
        self._failed_t = t
        self.failures += 1
        if again:
            self._distrusted_t = t + _PROBATION_S  # The watchdog goes unfed until an agent has lasted.
        self._log.critical("controller-failed", text=f"{error!r}; starting a fresh controller", exc_info=error)
        self._conditions["controller"] = f"the controller failed with {error!r:.200} and was started afresh."
        self._timer = self._loop.call_later(_BACK_OFF_S if again else 0, self._restart)

    def _restart(self) -> None:
        try:
            self.start(Agent(self.agent.site, self._bus))
        except Exception as error:
            self._recover(error)
