"""The envelope round every radio frame: who sent it, that nobody changed it, and that it is new.

    mark 1 | version 1 | site 4 | sender 2 | counter 8 | echoes 1 | echo 8 ... | payload | MAC 16

Freshness needs neither storage nor a wall clock. Each start draws a random counter, and each frame echoes the latest
counter heard from every neighbour. A frame is accepted only if

1. it echoes a counter that this guard sent within ``fresh_s``, so it was made after that; and
2. its pair (that echo, its own counter) is above the last pair accepted from its sender, so it passes once.

The echo comes first in the pair because a restarted sender's counter may be lower than before, while its echo is not.
The price is that a link which works one way only carries nothing.
"""

import hashlib
import hmac
import math
import struct
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

VERSION = 1
MAX_DATAGRAM_BYTES = 1472
FRESH_S = 1.0

REASONS = {
    "malformed": "not a gridshed frame",
    "version": "an envelope version that this release does not read",
    "foreign": "from a site of another name",
    "forged": "not signed with a key that this daemon holds",
    "duplicate-bus": "signed as this bus, but not sent by this daemon",
    "replayed": "already received, or older than one that was",
    "handshake": "not shown to be fresh, since the sender has not heard this daemon lately",
    "flood": "more than the daemon reads",
    "own": "this daemon's own, returned by multicast",
    "not-neighbour": "from a bus that is not a radio neighbour",
}

_MARK = 0xA7
_HEADER = struct.Struct(">BB4sHQB")
_ECHOES = [struct.Struct(f">{count}Q") for count in range(256)]
_MAC_BYTES = 16
# Counters that agree above this bit are taken to come from one start of their sender.
_RUN_SHIFT = 32
_MAX_OFFERS = 1024


def overhead_bytes(neighbour_count: int) -> int:
    """What the envelope adds to a payload."""
    return _HEADER.size + 8 * neighbour_count + _MAC_BYTES


def fresh_for(frame_s: float) -> float:
    """The ``fresh_s`` for a schedule in which each bus is heard once in ``frame_s``. It outlasts a run of losses."""
    return max(FRESH_S, 12 * frame_s)


@dataclass(slots=True)
class _Peer:
    accepted: tuple[int, int] = (0, 0)
    accepted_t: float = -math.inf
    echo: int = 0
    offers: dict[int, int] = field(default_factory=dict)
    """The highest counter of each run heard but not shown to be fresh, in the order in which to answer them."""


class Guard:
    """Seals and opens one bus's frames. ``keys[0]`` signs; any of ``keys`` is accepted."""

    def __init__(
        self,
        site_name: str,
        me: int,
        neighbours: Iterable[int],
        keys: Sequence[bytes],
        nonce: bytes,
        fresh_s: float = FRESH_S,
    ) -> None:
        if len(nonce) < 8:
            raise ValueError("the nonce needs at least 8 bytes")
        self.drops: Counter[str] = Counter()
        self._name = site_name.encode()
        self._site = hashlib.blake2s(self._name, digest_size=4).digest()
        self._me = me
        self._peers = {number: _Peer() for number in neighbours}
        self._fresh_s = fresh_s
        # 62 bits leave room to count for ever, and 0 stays free to mean "nothing heard".
        seed = hashlib.blake2s(me.to_bytes(2) + nonce, digest_size=8).digest()
        self._first = (int.from_bytes(seed) >> 2) + 1
        self._counter = self._first - 1
        self._sent_t: deque[float] = deque()
        self.rekey(keys)

    def rekey(self, keys: Sequence[bytes]) -> None:
        """Change keys without disturbing the links."""
        if not keys:
            raise ValueError("a guard needs a key")
        self._macs = [
            hashlib.blake2s(key=hmac.digest(key, b"gridshed frame " + self._name, "sha256"), digest_size=_MAC_BYTES)
            for key in keys
        ]

    def seal(self, payload: bytes, t: float) -> bytes:
        self._counter += 1
        self._sent_t.append(t)
        self._expire(t)
        # A neighbour that is being accepted keeps its echo, so replays cannot disturb a working link. Otherwise the
        # runs on offer are answered in turn: recordings of old runs delay the live one by a frame each, and no more.
        quiet_t = t - self._fresh_s / 4
        echoes = []
        for peer in self._peers.values():
            if peer.offers and peer.accepted_t < quiet_t:
                peer.echo = peer.offers.pop(next(iter(peer.offers)))
            echoes.append(peer.echo)
        header = _HEADER.pack(_MARK, VERSION, self._site, self._me, self._counter, len(echoes))
        body = header + _ECHOES[len(echoes)].pack(*echoes) + payload
        mac = self._macs[0].copy()
        mac.update(body)
        return body + mac.digest()

    def open(self, datagram: bytes, t: float) -> tuple[int, bytes] | None:
        """The sender and payload, or None with the reason counted in ``drops``."""
        result = self._open(datagram, t)
        if isinstance(result, str):
            self.drops[result] += 1
            return None
        return result

    def _open(self, datagram: bytes, t: float) -> tuple[int, bytes] | str:
        end = len(datagram) - _MAC_BYTES
        if end < _HEADER.size or len(datagram) > MAX_DATAGRAM_BYTES or datagram[0] != _MARK:
            return "malformed"
        _, version, site, sender, counter, count = _HEADER.unpack_from(datagram)
        if site != self._site:
            return "foreign"
        if version != VERSION:
            return "version"
        start = _HEADER.size + 8 * count
        if start > end:
            return "malformed"
        body, tag = datagram[:end], datagram[end:]
        for keyed in self._macs:
            mac = keyed.copy()
            mac.update(body)
            if hmac.compare_digest(mac.digest(), tag):
                break
        else:
            return "forged"
        if sender == self._me:
            return "own" if self._first <= counter <= self._counter else "duplicate-bus"
        peer = self._peers.get(sender)
        if peer is None:
            return "not-neighbour"

        self._expire(t)
        expired = self._counter - len(self._sent_t)
        for echo in _ECHOES[count].unpack_from(datagram, _HEADER.size):
            if expired < echo <= self._counter:
                if (echo, counter) > peer.accepted:
                    peer.accepted, peer.accepted_t, peer.echo = (echo, counter), t, counter
                    peer.offers.clear()
                    return sender, body[start:]
                break
        run = counter >> _RUN_SHIFT
        if run == peer.accepted[1] >> _RUN_SHIFT and counter <= peer.accepted[1]:
            return "replayed"
        if run in peer.offers or len(peer.offers) < _MAX_OFFERS:
            peer.offers[run] = max(counter, peer.offers.get(run, 0))
        return "handshake"

    def _expire(self, t: float) -> None:
        sent_t, oldest_t = self._sent_t, t - self._fresh_s
        while sent_t and sent_t[0] < oldest_t:
            sent_t.popleft()
