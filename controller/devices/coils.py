"""Writing one device's coils: in runs, promptly or not at all."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from comms.modbus.channel import Priority
from comms.modbus.protocol import ILLEGAL_FUNCTION, MAX_COUNT, BadReply, NoAnswer, Refused, Request
from controller.devices.connections import Unit

# A device with one connection may need a moment to notice that the last one has gone.
RETRY_PAUSE_S = 0.01


@dataclass(eq=False, slots=True)
class CoilWrite:
    load: str
    address: int
    level: bool
    sent: bool = False
    """Whether it may have reached the device."""


class CoilWriter:
    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._function = unit.device.coil_function
        self._loop = asyncio.get_running_loop()

    async def write(
        self,
        writes: list[CoilWrite],
        priority: Priority,
        wanted: Callable[[CoilWrite], bool],
        done: Callable[[list[CoilWrite], str | None], None],
        sending: Callable[[CoilWrite], None] = lambda _: None,
    ) -> None:
        """Write those that are still ``wanted`` when their turn comes; tell ``done`` of each run, and of its error.

        Trips and the ends of pulses are tried again for one timeout. Anything else is sent once, because a close
        whose reply was lost may have been carried out.
        """
        unit = self._unit
        left = sorted(writes, key=lambda write: write.address)
        run: list[CoilWrite] = []
        function = 0

        def build() -> Request | None:
            nonlocal left, run, function
            left = [write for write in left if wanted(write)]
            run = _first_run(left, 1 if self._function == 5 else MAX_COUNT[15])
            if not run:
                return None
            for write in run:
                write.sent = True
                sending(write)
            function = self._function or (5 if len(run) == 1 else 15)
            return Request(unit.device.unit, function, run[0].address, len(run), tuple(w.level for w in run))

        failing_since: float | None = None
        may_change_function = unit.device.coil_function is None
        while left:
            run = []
            began = self._loop.time()
            # A trip that is likely to go unanswered must not hold up one for another unit of the gateway.
            doubtful = unit.down or failing_since is not None
            try:
                await unit.writes.request(
                    build, unit.timeout_s, max(priority, Priority.URGENT) if doubtful else priority
                )
            except (Refused, BadReply) as error:
                if may_change_function and isinstance(error, Refused) and error.code == ILLEGAL_FUNCTION:
                    self._function, may_change_function = 15 if function == 5 else 5, False
                    continue
                done(run, str(error))
            except NoAnswer as error:
                unit.failures += 1
                if priority > Priority.URGENT or (failing_since and began > failing_since + unit.timeout_s):
                    done([write for write in left if write.sent or wanted(write)], str(error))
                    return
                failing_since = failing_since or began
                await asyncio.sleep(RETRY_PAUSE_S)
                continue
            else:
                done(run, None)
            failing_since = None
            left = left[len(run) :]


def _first_run(writes: list[CoilWrite], limit: int) -> list[CoilWrite]:
    """The leading writes with consecutive addresses. Filling a gap would write a coil that nobody asked for."""
    count = min(len(writes), 1)
    while count < min(len(writes), limit) and writes[count].address == writes[0].address + count:
        count += 1
    return writes[:count]
