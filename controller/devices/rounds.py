"""A healthy device's rounds of reads, as cheaply as Python can: they may come every millisecond."""

import asyncio
from collections.abc import Callable

from comms.modbus.channel import CutOff, Outcome, Reply
from comms.modbus.protocol import Busy, ModbusError, NoAnswer, Request
from comms.modbus.registers import Block
from controller.devices.connections import Unit


class Rounds:
    """While the channel is idle, a round is one timer and a callback for each reply, and no task wakes.

    ``plan`` says when the next round is due and what it reads; no reads means to stop then. ``take`` gets a round's
    replies, and says whether to go on.
    """

    def __init__(
        self,
        unit: Unit,
        plan: Callable[[], tuple[float, list[Block]]],
        take: Callable[[list[Block], list[Reply]], bool],
    ) -> None:
        self._unit, self._plan, self._take = unit, plan, take
        self._loop = asyncio.get_running_loop()
        self._blocks: list[Block] = []
        self._replies: list[Reply] = []
        self._timer: asyncio.TimerHandle | None = None
        self._paused: asyncio.Future[Exception | bool] = self._loop.create_future()
        """True when a read has to queue, False to stop, or what went wrong."""

    async def run(self) -> None:
        """Return when there is something to look into. Silence is raised, since it counts towards an outage."""
        try:
            self._paused = self._loop.create_future()
            self._schedule()
            while outcome := await self._paused:
                if isinstance(outcome, Exception):
                    raise outcome
                self._paused = self._loop.create_future()
                self._receive(await self._unit.reads.read(self._request(), self._unit.timeout_s))
        except ModbusError as error:
            if isinstance(error, NoAnswer) and not isinstance(error, Busy | CutOff):
                raise
        finally:
            self._paused.cancel()
            if self._timer:
                self._timer.cancel()

    def _schedule(self) -> None:
        due, self._blocks = self._plan()
        self._replies = []
        self._timer = self._loop.call_at(due, self._send)

    def _request(self) -> Request:
        return self._blocks[len(self._replies)].request

    def _send(self) -> None:
        if self._paused.done():
            return
        if not self._blocks:
            self._paused.set_result(False)
        elif not self._unit.reads.read_if_idle(self._request(), self._unit.timeout_s, self._receive):
            self._paused.set_result(True)

    def _receive(self, outcome: Outcome) -> None:
        if self._paused.done():
            return
        if isinstance(outcome, ModbusError):
            self._paused.set_result(outcome)
            return
        self._replies.append(outcome)
        try:
            if len(self._replies) < len(self._blocks):
                self._send()
            elif self._take(self._blocks, self._replies):
                self._schedule()
            else:
                self._paused.set_result(False)
        except Exception as error:  # In a socket's callback, it would end the polling in silence.
            self._paused.set_result(error)
