"""Proves one breaker at a time: open it, have someone see that the right feeder went dead, and close it again."""

import asyncio
import csv
import io
import time
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, fields
from datetime import datetime
from typing import Literal

from controller.bus_status import LoadStatus, Status
from controller.devices.point_map import bus_maps
from controller.services.effects import find_load
from controller.services.orders import Order
from grid_models.site.schema import Site
from gridshed.remote.client import Daemon, DaemonError
from gridshed.remote.site_orders import obstacle
from gridshed.terminal.plain_text import spreadsheet_text

Answer = Literal["yes", "no", "stop"]
_POLL_S = 0.1
# A daemon gives its own verdict on a breaker within a few seconds; this only guards against one that hangs.
_WAIT_S = 15.0
# A breaker that the daemon has given up on may only be slow, so it is watched for this many polls more.
_LATE_POLLS = 20
# For the write and the read themselves, beyond what the site file allows.
_NETWORK_MS = 20


@dataclass(slots=True)
class Proof:
    bus: str
    load: str
    grade: int
    time: str = ""
    result: Literal["passed", "slow", "failed", "skipped"] = "skipped"
    open_ms: float | None = None
    close_ms: float | None = None
    witnessed: bool = False
    """Someone said that this very feeder went dead."""
    left_open: bool = False
    note: str = ""


class _Failure(Exception):
    pass


@dataclass(frozen=True, slots=True)
class _Wiring:
    opens: bool = True
    closes: bool = True
    has_contact: bool = True
    """Otherwise its status is the output read back, which says nothing of the breaker."""


class TripTest:
    """``ask`` puts a question to the person at the switchboard. Without it nobody is there, and nothing is asked."""

    def __init__(
        self,
        site: Site,
        daemons: Mapping[str, Daemon],
        token: str,
        say: Callable[[str], None],
        ask: Callable[[str], Answer] | None,
    ) -> None:
        self._site, self._daemons, self._token, self._say, self._ask = site, daemons, token, say, ask
        timing = site.timing
        late_s = timing.status_delay_s + timing.status_refresh_s + 2 * max(timing.status_poll_s, timing.poll_ms / 1000)
        self.allowed_ms = round(timing.breaker_ms + 1000 * late_s + _NETWORK_MS)
        self.stopped = False

    async def prove(self, proof: Proof) -> None:
        """Fills in ``proof`` as it goes, so that it is true even if this is interrupted."""
        daemon = self._daemons[proof.bus]
        proof.time = datetime.now().astimezone().isoformat(timespec="seconds")
        try:
            status, load = await self._read(daemon, proof.load)
            wiring = self._wiring(proof)
            if cause := self._hindrance(status, load, wiring):
                proof.note = cause
            elif (answer := self._agreed(status, load, wiring)) != "yes":
                proof.note, self.stopped = "not confirmed", answer == "stop"
            else:
                proof.result = "failed"
                await self._cycle(daemon, proof, wiring)
        except (_Failure, DaemonError) as error:
            proof.result, proof.note = "failed", str(error)
        # Never a second feeder off, and never another trip through wiring that is known to be wrong.
        self.stopped |= proof.result == "failed"

    def _hindrance(self, status: Status, load: LoadStatus, wiring: _Wiring) -> str | None:
        if not wiring.opens:
            return "no device has a point for its breaker"
        if status["state"] == "event":
            raise _Failure("an event is in progress")
        return obstacle(Order("open", load["name"]), status, load) or (None if load["closed"] else "it is open")

    def _agreed(self, status: Status, load: LoadStatus, wiring: _Wiring) -> Answer:
        self._say(f"{load['name']} at bus {status['bus']}: grade {load['grade']}, {load['kw']:.1f} kW.")
        for applies, warning in (
            (load["grade"] == 1, "this is VITAL load."),
            (status["grid"] != "connected", "the grid is not connected, so the generators take both steps."),
            (not wiring.closes, "nothing is mapped to close it, so it must be closed by hand."),
        ):
            if applies:
                self._say(f"Warning: {warning}")
        return self._ask(f"Open {load['name']}, and then close it again?") if self._ask else "yes"

    async def _cycle(self, daemon: Daemon, proof: Proof, wiring: _Wiring) -> None:
        before = await daemon.status()
        proof.left_open = True  # Until it is seen otherwise: a reply may be lost.
        after, load = await self._move(daemon, proof, Order("open", proof.load))
        pairs = zip(before["loads"], after["loads"], strict=False)
        others = [now["name"] for was, now in pairs if now["closed"] != was["closed"] and now is not load]
        if others:
            raise _Failure(f"{', '.join(others)} moved when it was told to open, and is left so; check the wiring")
        if load.get("state") == "stranded":
            raise _Failure(f"it opened far later than the {self.allowed_ms} ms allowed; raise breaker_ms or mend it")
        if load.get("state") != "held":
            raise _Failure(f"it was not seen to open, and is {load.get('state')}")
        proof.open_ms = load.get("took_ms")
        answer: Answer = "yes"
        if self._ask:
            then = "Either answer closes it again" if wiring.closes else "Close it by hand before you answer"
            answer = self._ask(f"It reads open. Did {proof.load}, and nothing else, lose supply? {then}.")
            proof.witnessed = answer == "yes"
        if answer == "stop":
            raise _Failure("the test was stopped")
        if wiring.closes:
            _, load = await self._move(daemon, proof, Order("close", proof.load, shown="held"))
            proof.close_ms = load.get("took_ms")
        else:
            _, load = await self._read(daemon, proof.load)
            proof.left_open = not load["closed"]
        if proof.left_open:
            raise _Failure("it was not seen to close")
        if answer == "no":
            raise _Failure("it read open, but the wrong load or none lost supply; check the wiring")
        proof.result = "passed"
        if not wiring.has_contact:
            proof.note = "it has no status contact, so the times are only those of its output"
        elif (proof.open_ms or 0) > self.allowed_ms:
            proof.result, proof.note = "slow", f"[timing] allows {self.allowed_ms} ms; raise breaker_ms or mend it"

    async def _move(self, daemon: Daemon, proof: Proof, order: Order) -> tuple[Status, LoadStatus]:
        outcome, wanted = await daemon.command(order, self._token), order.action == "close"
        give_up_t, late = time.monotonic() + _WAIT_S, 0
        while True:
            status, load = await self._read(daemon, proof.load)
            state = load.get("state")
            late += state in ("failed-to-open", "failed-to-close", "unknown")
            waiting = state in ("opening", "closing") or (0 < late < _LATE_POLLS and load["closed"] is not wanted)
            if not waiting or time.monotonic() > give_up_t:
                break
            await asyncio.sleep(_POLL_S)
        proof.left_open = not load["closed"]
        if not outcome.accepted:
            raise _Failure(f"{order.action} failed: {outcome.result}")
        return status, load

    async def _read(self, daemon: Daemon, name: str) -> tuple[Status, LoadStatus]:
        status = await daemon.status()
        if not (load := find_load(status, name)):
            raise _Failure("its daemon has no such load")
        return status, load

    def _wiring(self, proof: Proof) -> _Wiring:
        bus = self._site.bus(proof.bus)
        if not bus.devices:
            return _Wiring()
        for device in bus_maps(self._site, bus):
            if breaker := device.breakers.get(proof.load):
                output = (breaker.status, breaker.point.table, breaker.point.address)
                echo = any((point.name, point.table, point.address) == output for point in device.inputs)
                return _Wiring(True, breaker.close_point is not None, not echo)
        return _Wiring(opens=False)


def as_csv(proofs: list[Proof]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(each.name for each in fields(Proof))
    for proof in proofs:
        writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in astuple(proof))
    return text.getvalue()
