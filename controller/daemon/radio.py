"""A daemon's radio: the envelope on the sockets, and the alarms for what it drops."""

import asyncio
import secrets
from collections import Counter, deque
from collections.abc import Callable

from comms.guard import REASONS, Guard
from comms.keys import KeyRing
from comms.udp import UdpRadio
from controller.daemon.config import RadioPlan
from controller.messages import Received, Send

Alarm = Callable[[str, bool, str], None]

_RETRY_S = 0.5
_REMEMBERED_CHECKS = 30
# In how many of the last 30 checks a reason must appear to raise its alarm. A stall overflows a queue, a network
# repeats a datagram and a restart shakes hands, so those must persist. Reasons not listed are normal on multicast.
_CHECKS_TO_RAISE = {
    "malformed": 1, "version": 1, "foreign": 1, "forged": 1, "duplicate-bus": 1,
    "flood": 3, "replayed": 5, "handshake": 10,
}  # fmt: skip


class Radio:
    """Keeps trying addresses that are not available yet, while the bus protects itself alone."""

    def __init__(
        self, plan: RadioPlan, keys: KeyRing, fresh_s: float, deliver: Callable[[Received], object], alarm: Alarm
    ) -> None:
        self.plan, self.fresh_s = plan, fresh_s
        self._deliver, self._alarm = deliver, alarm
        self._loop = asyncio.get_running_loop()
        self._guard = Guard(plan.site_name, plan.me, plan.neighbours, keys.keys(), secrets.token_bytes(16), fresh_s)
        self._udp = UdpRadio(plan.own, plan.peers, plan.group, self._receive)
        self._connecting = self._loop.create_task(self._connect())

    def rekey(self, keys: KeyRing) -> None:
        self._guard.rekey(keys.keys())

    def send(self, frame: Send, t: float) -> None:
        self._udp.send(self._guard.seal(frame.payload, t), frame.to)

    def counts(self) -> Counter[str]:
        """Drops by reason, and ``send_errors``."""
        return self._guard.drops + Counter(flood=self._udp.overflowed(), send_errors=self._udp.send_errors)

    def close(self) -> None:
        self._connecting.cancel()
        self._udp.close()

    def _receive(self, datagram: bytes) -> None:
        t = self._loop.time()
        if opened := self._guard.open(datagram, t):
            self._deliver(Received(t, *opened))

    async def _connect(self) -> None:
        while self.plan.neighbours and (problem := await self._udp.connect()):
            self._alarm("radio-socket", True, f"the radio {problem}; it keeps trying.")
            await asyncio.sleep(_RETRY_S)
        self._alarm("radio-socket", False, "")


class DropWatch:
    """Turns counts of dropped frames, checked once a second, into one alarm per reason."""

    def __init__(self, alarm: Alarm) -> None:
        self._alarm = alarm
        self._last: Counter[str] = Counter()
        self._seen: deque[Counter[str]] = deque(maxlen=_REMEMBERED_CHECKS)

    def check(self, counts: Counter[str]) -> None:
        self._seen.append(counts - self._last)
        self._last = counts.copy()
        for reason, needed in _CHECKS_TO_RAISE.items():
            checks = sum(reason in new for new in self._seen)
            if checks >= needed or not checks:
                self._alarm(f"frames-dropped:{reason}", checks > 0, f"frames are being dropped: {REASONS[reason]}.")
