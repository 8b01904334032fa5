"""The client of the daemons' operator API."""

import asyncio
import json
import os
import zlib
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any, TypeVar

import h11
import msgspec

from controller.services import tokens
from controller.services.host import DaemonStatus
from controller.services.orders import Order
from grid_models.errors import InputError
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.table import split_address

T = TypeVar("T")
U = TypeVar("U")
_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

WAIT_S = 3.0
_MAX_BYTES = 16 * 2**20
_AT_ONCE = 64
# With more buses than this, a connection kept open to each could use up the process's file descriptors.
_KEPT_OPEN = 400


class DaemonError(Exception):
    """A daemon gave no usable answer or, if there is a ``status``, refused with that HTTP status."""

    def __init__(self, text: str, status: int | None = None) -> None:
        super().__init__(text)
        self.status = status


@dataclass(frozen=True, slots=True)
class Outcome:
    bus: str
    accepted: bool
    result: str
    token_refused: bool = False


class Daemon:
    """One bus's daemon, seen from outside."""

    def __init__(self, site: Site, bus: Bus) -> None:
        self.name = bus.name
        self.address = _address(bus)
        self._names = {"site": site.name, "bus": bus.name}
        self._keep = len(site.buses) <= _KEPT_OPEN
        self._idle: _Streams | None = None

    async def status(self) -> DaemonStatus:
        return await self.get("/v1/status", DaemonStatus)

    async def get(self, path: str, kind: type[T], wait_s: float = WAIT_S) -> T:
        answer = await self._ask(path, None, wait_s)
        try:
            return msgspec.convert(answer, kind)
        except msgspec.ValidationError as error:
            raise DaemonError(f"its reply is not understood: {error}") from None

    async def command(self, order: Order, token: str) -> Outcome:
        """Select and confirm. The token itself is never sent."""
        body, confirming = msgspec.json.encode(order), False
        try:
            confirmation = str((await self._ask("/v1/commands", body, WAIT_S)).get("confirmation"))
            proof = tokens.prove(token, tokens.challenge(self._names["site"], self.name, confirmation, body))
            body, confirming = msgspec.json.encode({"confirmation": confirmation, "proof": proof}), True
            answer = await self._ask("/v1/commands/confirm", body, WAIT_S)
        except DaemonError as error:
            doubt = "; it may or may not have been carried out" if confirming and error.status is None else ""
            return Outcome(self.name, False, f"{error}{doubt}", error.status == 401)
        return Outcome(self.name, answer.get("accepted") is True, str(answer.get("result")))

    def close(self) -> None:
        if self._idle:
            self._idle[1].close()
            self._idle = None

    async def _ask(self, path: str, body: bytes | None, wait_s: float) -> dict[str, Any]:
        if self.address is None:
            raise DaemonError("the site file gives it no listen.operator")
        place = "{}:{}".format(*self.address)
        try:
            async with asyncio.timeout(wait_s):
                status, data = await self._send(self.address, path, body)
            answer = dict(json.loads(data))
        except TimeoutError:
            raise DaemonError(f"no answer from {place} within {wait_s:g} s") from None
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or "no reply"
            raise DaemonError(f"no answer from {place}: {cause.lower()}") from None
        except (h11.ProtocolError, zlib.error, ValueError, TypeError, RecursionError):
            raise DaemonError(f"what answers at {place} is not a gridshed operator API") from None
        if "error" in answer:
            raise DaemonError(f"{answer['error']!s:.500}", status)
        # Two PCs may use the same loopback port for different buses, so the address alone proves nothing.
        if path.startswith("/v1/") and {key: answer.get(key) for key in self._names} != self._names:
            raise DaemonError(f"{place} is bus {answer.get('bus')!r:.70} of site {answer.get('site')!r:.130}")
        return answer

    async def _send(self, address: tuple[str, int], path: str, body: bytes | None) -> tuple[int, bytes]:
        if self._idle and body is None:  # Only a reading may be tried twice.
            streams, self._idle = self._idle, None
            try:
                return await self._exchange(streams, path, body)
            except (ConnectionError, h11.ProtocolError):
                pass
        return await self._exchange(await asyncio.open_connection(*address), path, body)

    async def _exchange(self, streams: _Streams, path: str, body: bytes | None) -> tuple[int, bytes]:
        reader, writer = streams
        wire, data, head = h11.Connection(h11.CLIENT), bytearray(), None
        headers = [("Host", "localhost")]
        if body is not None:
            headers += [("Content-Type", "application/json"), ("Content-Length", str(len(body)))]
        try:
            request = h11.Request(method="GET" if body is None else "POST", target=path, headers=headers)
            writer.write(wire.send(request) + wire.send(h11.Data(body or b"")) + wire.send(h11.EndOfMessage()))
            while not isinstance(event := wire.next_event(), h11.EndOfMessage):
                if isinstance(event, h11.Response):
                    head = event
                elif isinstance(event, h11.Data):
                    data += event.data
                    if len(data) > _MAX_BYTES:
                        raise ValueError("too large")
                elif not isinstance(event, h11.InformationalResponse):
                    if not (part := await reader.read(65536)) and head is None:
                        raise ConnectionResetError
                    wire.receive_data(part)
            if self._keep and self._idle is None and wire.their_state is h11.DONE:
                self._idle = streams
        finally:
            if self._idle is not streams:
                writer.close()
        assert head
        if (b"content-encoding", b"gzip") in head.headers:
            return head.status_code, zlib.decompressobj(wbits=31).decompress(data, _MAX_BYTES)
        return head.status_code, bytes(data)


def _address(bus: Bus) -> tuple[str, int] | None:
    if not bus.listen.operator:
        return None
    host, port = split_address(bus.listen.operator)
    if ip_address(host).is_unspecified:  # It listens everywhere, and so where its radio does.
        host = split_address(bus.peer)[0] if bus.peer else "::1" if ":" in host else "127.0.0.1"
    return host, port


def daemons_of(site: Site, origin: object = None) -> dict[str, Daemon]:
    if not any(bus.listen.operator for bus in site.buses):
        raise InputError(
            f"{origin or site.name}: no bus serves the operator API; give each a port, as in "
            'listen = { operator = 8121, token_file = "operators.toml" }, and reload its daemon'
        )
    return {bus.name: Daemon(site, bus) for bus in site.buses}


async def each(items: Iterable[U], work: Callable[[U], Awaitable[T]], at_once: int = _AT_ONCE) -> list[T | DaemonError]:
    """The results in order, each failure standing in its place."""
    room = asyncio.Semaphore(at_once)

    async def one(item: U) -> T | DaemonError:
        async with room:
            try:
                return await work(item)
            except DaemonError as error:
                return error

    return await asyncio.gather(*map(one, items))


async def survey(daemons: Iterable[Daemon]) -> tuple[dict[str, DaemonStatus], dict[str, str]]:
    """The status of each bus that answers, and why each other does not."""
    asked = list(daemons)
    answers = dict(zip((daemon.name for daemon in asked), await each(asked, Daemon.status), strict=True))
    return (
        {name: answer for name, answer in answers.items() if not isinstance(answer, DaemonError)},
        {name: str(answer) for name, answer in answers.items() if isinstance(answer, DaemonError)},
    )
