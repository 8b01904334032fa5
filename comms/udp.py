"""Datagrams to and from a bus's radio neighbours.

A flood must starve neither the event loop nor the real neighbours. So each neighbour has a socket of its own,
connected to its address, and the kernel queues its frames apart from everything else; one more socket takes the
rest. Each is read at a bounded rate, and what the kernel then has to discard is counted.
"""

import asyncio
import ipaddress
import socket
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

Endpoint = tuple[str, int]

_WINDOW_S = 0.02
_PER_WINDOW = 128
_PER_WAKE = 16
_BUSY_AFTER = 4
_RECEIVE_BYTES = 2048
_EXPEDITED_FORWARDING = 0xB8
# Linux's SO_MEMINFO, whose ninth word counts the datagrams that a socket's queue had no room for.
_MEMINFO = 55
_MEMINFO_DROPS = struct.Struct("32xI")


@dataclass(slots=True)
class _Inlet:
    socket: socket.socket
    window_t: float = 0.0
    allowance: int = 0
    resume: asyncio.TimerHandle | None = None


class UdpRadio:
    """Unicast to each neighbour or, with a ``group``, one multicast send. ``receive`` is called on the event loop."""

    def __init__(
        self,
        own: Endpoint | None,
        peers: Mapping[int, Endpoint],
        group: Endpoint | None,
        receive: Callable[[bytes], None],
    ) -> None:
        self.send_errors = 0
        self._own, self._peers, self._group, self._receive = own, peers, group, receive
        self._loop = asyncio.get_running_loop()
        self._sender: socket.socket | None = None
        self._common: _Inlet | None = None
        self._lanes: dict[int, _Inlet] = {}
        self._addresses: dict[int, Any] = {}
        self._copied: set[Any] = set()
        self._closed = False

    async def connect(self) -> str | None:
        """Open whatever is not yet open, and say what still is not. Call it again until it returns None."""
        if self._sender is None:
            try:
                family, address = await _resolve(self._own or ("0.0.0.0", 0), socket.AF_INET if self._group else 0)
                self._open(family, address)
            except (OSError, UnicodeError) as error:
                return f"cannot use {' with '.join(_show(e) for e in (self._own, self._group) if e)}: {_cause(error)}"
        problem = None
        for number, endpoint in self._peers.items():
            if number not in self._lanes and self._sender:
                try:
                    self._addresses[number] = (await _resolve(endpoint, self._sender.family))[1]
                    self._open_lane(number)
                except (OSError, UnicodeError) as error:
                    problem = f"cannot reach {_show(endpoint)}: {_cause(error)}"
        return problem

    def send(self, datagram: bytes, to: int | None = None) -> None:
        """Never waits: a frame that cannot leave in its slot is of no use later."""
        if self._sender is None:
            return
        if self._group:
            targets = [self._group]
        else:
            targets = [address for number, address in self._addresses.items() if to is None or to == number]
        for target in targets:
            try:
                self._sender.sendto(datagram, target)
            except OSError:
                self.send_errors += 1

    def overflowed(self) -> int:
        """How many datagrams came faster than they were read."""
        total = 0
        for inlet in self._inlets():
            with suppress(OSError, struct.error):
                total += _MEMINFO_DROPS.unpack(inlet.socket.getsockopt(socket.SOL_SOCKET, _MEMINFO, 36))[0]
        return total

    def close(self) -> None:
        self._closed = True
        for inlet in self._inlets():
            if inlet.resume:
                inlet.resume.cancel()
            self._loop.remove_reader(inlet.socket)
            inlet.socket.close()
        if self._sender:
            self._sender.close()
        self._sender, self._common, self._lanes = None, None, {}

    def _inlets(self) -> list[_Inlet]:
        return [self._common, *self._lanes.values()] if self._common else []

    def _open(self, family: int, address: Any) -> None:
        if self._closed:
            return
        sender = common = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            sender.bind(address)
            with suppress(OSError):
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _EXPEDITED_FORWARDING)
            if self._group:
                interface = socket.inet_aton(address[0])
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)
                common = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
                _share([common], True)
                common.bind(self._group)
                membership = socket.inet_aton(self._group[0]) + interface
                common.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        except OSError:
            sender.close()
            common.close()
            raise
        self._sender, self._common = sender, _Inlet(common)
        self._listen(self._common)

    def _open_lane(self, number: int) -> None:
        if self._common is None:
            return
        common = self._common.socket
        lane = socket.socket(common.family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        sharing = [lane, *(inlet.socket for inlet in self._inlets())]
        try:
            _share(sharing, True)
            lane.bind(common.getsockname())
            lane.connect(self._addresses[number])
        except OSError:
            sharing.pop(0).close()
            raise
        finally:
            # A unicast port is shared only for this moment, so that a second daemon cannot bind it unnoticed.
            _share(sharing, bool(self._group))
        if self._group:
            self._copied.add(self._addresses[number])
        self._lanes[number] = _Inlet(lane)
        self._listen(self._lanes[number])

    def _listen(self, inlet: _Inlet) -> None:
        self._loop.add_reader(inlet.socket, self._read, inlet)

    def _read(self, inlet: _Inlet) -> None:
        now = self._loop.time()
        if now >= inlet.window_t:
            inlet.window_t, inlet.allowance = now + _WINDOW_S, _PER_WINDOW
        # At a radio's own pace a wake brings one frame, and asking for a second would only cost a failed call.
        busy = _PER_WINDOW - inlet.allowance >= _BUSY_AFTER
        for _ in range(min(_PER_WAKE, inlet.allowance) if busy else 1):
            try:
                datagram, source = inlet.socket.recvfrom(_RECEIVE_BYTES)
            except OSError:  # Nothing is left, or a neighbour's port is closed, which its silence will show.
                return
            inlet.allowance -= 1
            # Multicast reaches a neighbour's socket and the common one alike.
            if inlet is not self._common or source not in self._copied:
                self._receive(datagram)
        if not inlet.allowance:
            self._loop.remove_reader(inlet.socket)
            inlet.resume = self._loop.call_at(inlet.window_t, self._listen, inlet)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_group(host: str) -> bool:
    """Whether this is an IPv4 multicast address."""
    try:
        return ipaddress.IPv4Address(host).is_multicast
    except ValueError:
        return False


async def _resolve(endpoint: Endpoint, family: int) -> tuple[int, Any]:
    try:
        found = socket.getaddrinfo(*endpoint, family, socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await asyncio.get_running_loop().getaddrinfo(*endpoint, family=family, type=socket.SOCK_DGRAM)
    # Both ends must pick the same family for a name that has both.
    best = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return best[0], best[4]


def _share(ports: list[socket.socket], shared: bool) -> None:
    for port in ports:
        port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)


def _show(endpoint: Endpoint) -> str:
    host, port = endpoint
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
