"""Runs a site's own strategy away from the control path.

It gets a process, not a thread: a thread that spins shares the interpreter with protection, and cannot be stopped.
"""

import asyncio
import json
import math
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata

from controller import child
from controller.messages import Advice
from controller.plugin_api import ENTRY_POINT_GROUP, Situation
from grid_models.errors import InputError
from grid_models.site.settings import BUILT_IN_STRATEGIES

ANSWER_S = 0.5
LOAD_S = 20.0
_FIRST_PAUSE_S = 1.0
_LONGEST_PAUSE_S = 60.0
_LINE_BYTES = 8192
# Shorter than an alarm takes to clear, so that the alarm of a plug-in that is down stays raised.
_CHECK_S = 0.5


def require_strategy(name: str) -> None:
    """Raise InputError unless the strategy is built in or installed."""
    if name not in BUILT_IN_STRATEGIES:
        installed = sorted(metadata.entry_points(group=ENTRY_POINT_GROUP).names - set(BUILT_IN_STRATEGIES))
        if name not in installed:
            known = ", ".join([*BUILT_IN_STRATEGIES, *installed])
            raise InputError(f"there is no strategy {name!r}, built in or installed; the strategies are {known}")


class _DownError(Exception):
    """The plug-in's process is of no more use."""


class BlockingPlugin:
    """A plug-in for a caller that can wait. One that overruns or dies is started again after a growing pause in ``t``.

    Use it from one thread; only ``interrupt`` may come from another.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._process: subprocess.Popen[bytes] | None = None
        self._channel: socket.socket | None = None
        self._fault = ""
        self._retry_t = -math.inf
        self._pause_s = _FIRST_PAUSE_S

    def prepare(self, t: float) -> str | None:
        """Load the plug-in if that is due, waiting up to ``LOAD_S``. Gives the reason if it is not ready."""
        try:
            if self._process and self._process.poll() is not None:
                raise _DownError(f"its process ended with status {self._process.returncode}")
            if not self._process and t >= self._retry_t:
                self._start()
        except _DownError as down:
            self._give_up(t, str(down))
        return None if self._process else self._fault

    def ask(self, t: float, situation: Situation) -> Advice:
        """Waits at most ``ANSWER_S`` for a plug-in that is loaded."""
        if fault := self.prepare(t):
            return Advice(t, None, fault)
        try:
            answer = self._exchange(json.dumps(asdict(situation)).encode() + b"\n", ANSWER_S, "answer")
        except _DownError as down:
            self._give_up(t, str(down))
            return Advice(t, None, self._fault)
        if isinstance(kw := answer.get("shed_kw"), float):
            return Advice(t, kw)
        return Advice(t, None, str(answer.get("error")))

    def interrupt(self) -> None:
        """End any wait."""
        if channel := self._channel:
            with suppress(OSError):
                channel.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self._process:
            child.end(self._process)
        if self._channel:
            self._channel.close()
        self._process = self._channel = None

    def _start(self) -> None:
        try:
            self._channel, theirs = socket.socketpair()
            with theirs:
                number = theirs.fileno()
                self._process = child.spawn(
                    "controller.plugins.worker", self._name, number, niceness=5, pass_fds=[number]
                )
        except OSError as error:
            raise _DownError(f"its process cannot be started: {error.strerror}") from None
        if cause := self._exchange(b"", LOAD_S, "load").get("error"):
            raise _DownError(cause)

    def _exchange(self, question: bytes, wait_s: float, verb: str) -> dict[str, object]:
        assert self._channel
        give_up_t, line = time.monotonic() + wait_s, b""
        try:
            self._channel.settimeout(wait_s)
            if question:
                self._channel.sendall(question)
            while not line.endswith(b"\n"):
                self._channel.settimeout(max(give_up_t - time.monotonic(), 1e-6))
                line += (part := self._channel.recv(_LINE_BYTES))
                if not part or len(line) > _LINE_BYTES:
                    raise ConnectionError
            return dict(json.loads(line))
        except TimeoutError:
            raise _DownError(f"it did not {verb} within {wait_s:g} s") from None
        except (OSError, ValueError, TypeError):
            raise _DownError("its process ended") from None

    def _give_up(self, t: float, fault: str) -> None:
        self.close()
        if t - self._retry_t > _LONGEST_PAUSE_S:  # It has worked for a good while.
            self._pause_s = _FIRST_PAUSE_S
        self._fault, self._retry_t = fault, t + self._pause_s
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)


class PluginRunner:
    """Answers the latest ``consult`` with an ``Advice``, delivered on the event loop. No method waits for the plug-in.

    The plug-in is loaded at once, and one that is down is reported unasked, so that it is known before an event.
    """

    def __init__(self, name: str, deliver: Callable[[Advice], None]) -> None:
        self._plugin = BlockingPlugin(name)
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._changed = threading.Condition()
        self._waiting: tuple[float, Situation] | None = None
        self._closed = False
        threading.Thread(target=self._serve, name="plug-in", daemon=True).start()

    def consult(self, situation: Situation) -> None:
        with self._changed:
            self._waiting = (time.monotonic(), situation)
            self._changed.notify()

    def close(self) -> None:
        """Release the plug-in. Nothing is delivered afterwards."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._plugin.interrupt()

    def _serve(self) -> None:
        child.leave_real_time()
        try:
            while not self._closed:
                fault = self._plugin.prepare(time.monotonic())
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting or self._closed, _CHECK_S)
                    question, self._waiting = self._waiting, None
                t = time.monotonic()
                if fault:
                    self._hand_over(Advice(t, None, fault))
                elif question and t - question[0] < ANSWER_S:  # An older one waited while the plug-in was loading.
                    self._hand_over(self._plugin.ask(t, question[1]))
        finally:
            self._plugin.close()

    def _hand_over(self, advice: Advice) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(lambda: None if self._closed else self._deliver(advice))
