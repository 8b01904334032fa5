"""What the field side tells the agent."""

import asyncio
from collections.abc import Callable, Iterable

from controller.messages import Condition, Reading, Value, WriteFailed

Deliver = Callable[[Reading | Condition | WriteFailed], object]


class Reporter:
    """Stamps each message with the loop's time, and raises and clears each alarm once."""

    def __init__(self, deliver: Deliver) -> None:
        self.muted = False
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._active: dict[str, bool] = {}

    def reading(self, values: dict[str, Value], acquired: float | None = None) -> None:
        now = self._loop.time()
        self._send(Reading(now, values, 0.0 if acquired is None else now - acquired))

    def alarm(self, alarm: str, detail: str | None) -> None:
        """Raise an alarm or, with no detail, clear it."""
        active = detail is not None
        if self._active.get(alarm, False) != active:
            self._active[alarm] = active
            self._send(Condition(self._loop.time(), alarm, active, detail or ""))

    def write_failed(self, loads: Iterable[str], error: str, maybe_done: bool) -> None:
        for load in loads:
            # Later, since the agent answers with new writes, and the caller may be in the middle of one.
            self._loop.call_soon(self._send_failure, load, error, maybe_done)

    def _send_failure(self, load: str, error: str, maybe_done: bool) -> None:
        self._send(WriteFailed(self._loop.time(), load, error, maybe_done))

    def _send(self, message: Reading | Condition | WriteFailed) -> None:
        if self.muted:
            return
        try:
            self._deliver(message)
        except Exception as error:
            # As for any other callback on the loop: the error is reported, and polling goes on.
            self._loop.call_exception_handler({"message": "a field message was not handled", "exception": error})
