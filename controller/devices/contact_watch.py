"""Reading a device's contacts between its full polls, as cheaply as Python can: this may run every millisecond."""

import asyncio
from collections.abc import Callable

from comms.modbus.channel import CutOff, Outcome, Reply
from comms.modbus.protocol import Busy, ModbusError, NoAnswer
from comms.modbus.registers import Block
from controller.devices.connections import Unit


class ContactWatch:
    """While the channel is idle, a round of reads is a timer and a callback for each, and no task wakes.

    ``take`` gets each reply, and says whether to go on.
    """

    def __init__(self, unit: Unit, period_s: float, take: Callable[[Block, Reply], bool]) -> None:
        self._unit, self._period_s, self._take = unit, period_s, take
        self._loop = asyncio.get_running_loop()
        self._blocks: list[Block] = []
        self._next = 0
        self._due = self._end = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._stopped: asyncio.Future[ModbusError | bool] = self._loop.create_future()
        """True when a read has to queue, False when a full poll is wanted, or the error that a read met."""

    async def run(self, blocks: list[Block], last: float, end: float) -> None:
        """Read every period after ``last``. Return at ``end``, or sooner if there is something to look into."""
        self._blocks, self._due, self._end, self._next = blocks, last, end, len(blocks)
        try:
            while True:
                self._stopped = self._loop.create_future()
                self._advance()
                outcome = await self._stopped
                if isinstance(outcome, ModbusError):
                    raise outcome
                if not outcome:
                    return
                block = blocks[self._next]
                if not self._take(block, await self._unit.reads.read(block.request, self._unit.timeout_s)):
                    return
                self._next += 1
        except ModbusError as error:
            if isinstance(error, NoAnswer) and not isinstance(error, Busy | CutOff):
                raise
        finally:
            if self._timer:
                self._timer.cancel()

    def _advance(self) -> None:
        if self._next < len(self._blocks):
            self._send()
            return
        self._next = 0
        self._due = max(self._due + self._period_s, self._loop.time())
        if self._due < self._end - self._period_s / 2:
            self._timer = self._loop.call_at(self._due, self._send)
        else:  # The full poll takes this round's place.
            self._timer = self._loop.call_at(self._end, self._stop, False)

    def _send(self) -> None:
        unit = self._unit
        if self._stopped.done():
            return
        if not unit.reads.read_if_idle(self._blocks[self._next].request, unit.timeout_s, self._receive):
            self._stop(True)

    def _receive(self, outcome: Outcome) -> None:
        if self._stopped.done():
            return
        if isinstance(outcome, ModbusError):
            self._stop(outcome)
        elif self._take(self._blocks[self._next], outcome):
            self._next += 1
            self._advance()
        else:
            self._stop(False)

    def _stop(self, outcome: ModbusError | bool) -> None:
        if not self._stopped.done():
            self._stopped.set_result(outcome)
