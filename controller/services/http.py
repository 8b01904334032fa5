"""HTTP/1.1 on a paced connection, for the operator API, the metrics and the console."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from ipaddress import ip_address
from typing import TypeVar
from urllib.parse import parse_qsl, urlsplit

import h11
import msgspec

from controller.services.listener import Connection

T = TypeVar("T")

MAX_BODY_BYTES = 2048
_MAX_LINES = 100
_READ_BYTES = 4096
_IDLE_S = 120.0
_LINGER_READS = 8
_ALWAYS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class HttpError(Exception):
    """Becomes a reply with this status and ``{"error": text}``."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


@dataclass(slots=True)
class Request:
    method: str
    path: str
    query: dict[str, str]
    headers: dict[str, str]
    """By lower-case name."""
    body: bytes
    from_loopback: bool

    def json(self, kind: type[T]) -> T:
        # A form on another site cannot send this type, and a script there must first ask, which is never granted.
        if self.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise HttpError(415, "the content type must be application/json")
        try:
            return msgspec.json.decode(self.body, type=kind)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            raise HttpError(400, str(error)) from None

    def number(self, name: str, lowest: int, highest: int, default: int | None = None) -> int:
        with suppress(ValueError):
            if lowest <= (value := int(self.query.get(name, str(default)))) <= highest:
                return value
        raise HttpError(400, f"{name} must be a whole number from {lowest} to {highest}")


@dataclass(slots=True)
class Response:
    body: bytes
    content_type: str = "application/json"
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


def json_response(value: object, status: int = 200) -> Response:
    """A number that is not finite becomes null."""
    return Response(msgspec.json.encode(value), status=status)


Route = Callable[[Request], Awaitable[Response]]


class Application:
    """``routes`` are keyed like ``GET /v1/status``.

    Unless ``names`` is None, the Host header must be one of them, ``localhost`` or an IP address: any other name may
    be one that a web page has pointed at this machine.
    """

    def __init__(self, routes: Mapping[str, Route], names: Collection[str] | None, max_head_bytes: int = 4096) -> None:
        self._routes, self._max_head_bytes = routes, max_head_bytes
        self._names = None if names is None else {"localhost", *(name.lower() for name in names)}

    async def __call__(self, connection: Connection) -> None:
        wire = h11.Connection(h11.SERVER, max_incomplete_event_size=self._max_head_bytes)
        while True:
            try:
                async with asyncio.timeout(_IDLE_S):
                    request = await _read(wire, connection)
            except HttpError as error:
                await _refuse(wire, connection, error)
                return
            await _write(wire, connection, await self._answer(request), request.method == "HEAD")
            if wire.our_state is not h11.DONE or wire.their_state is not h11.DONE:
                return
            wire.start_next_cycle()
            if wire.trailing_data[0]:  # A request that came with the last one has not had a turn yet.
                await connection.turn()

    async def _answer(self, request: Request) -> Response:
        try:
            self._check_origin(request)
            method = "GET" if request.method == "HEAD" else request.method
            if route := self._routes.get(f"{method} {request.path}"):
                return await route(request)
            for key in self._routes:
                allowed, path = key.split()
                if path == request.path:
                    body = msgspec.json.encode({"error": f"use {allowed}"})
                    return Response(body, status=405, headers={"Allow": allowed})
            raise HttpError(404, "there is nothing at this path")
        except HttpError as error:
            return json_response({"error": str(error)}, error.status)
        except Exception:
            logging.getLogger(__name__).exception("%s could not be served", request.path)
            return json_response({"error": "an internal failure, which is in the log"}, 500)

    def _check_origin(self, request: Request) -> None:
        host = request.headers.get("host", "").lower()
        if self._names is not None:
            try:
                name = urlsplit(f"//{host}").hostname or ""
                if name not in self._names:
                    ip_address(name)
            except ValueError:
                raise HttpError(421, "this server does not go by that host name; use its IP address") from None
        origin = request.headers.get("origin")
        foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
        linked = request.method == "GET" and request.path == "/"
        if foreign or (request.headers.get("sec-fetch-site") in ("cross-site", "same-site") and not linked):
            raise HttpError(403, "requests from other web sites are refused")


async def _read(wire: h11.Connection, connection: Connection) -> Request:
    head: h11.Request | None = None
    body, lines = b"", 0
    try:
        while not isinstance(event := wire.next_event(), h11.EndOfMessage):
            if isinstance(event, h11.Request):
                head = event
                _check_length(dict(head.headers))
            elif isinstance(event, h11.Data):
                body += event.data
            else:
                if wire.they_are_waiting_for_100_continue:
                    await connection.send(wire.send(h11.InformationalResponse(status_code=100, headers=[])))
                data = await connection.receive(_READ_BYTES)
                # Parsing costs by the line, not by the byte.
                if (lines := lines + data.count(b"\n")) > _MAX_LINES:
                    raise HttpError(431, f"a request may have at most {_MAX_LINES} lines")
                wire.receive_data(data)
        assert head
        path, _, query = head.target.decode("latin-1").partition("?")
        fields = dict(parse_qsl(query, max_num_fields=16))
    except h11.RemoteProtocolError as error:
        raise HttpError(error.error_status_hint, "the request is not valid HTTP/1.1, or is too large") from None
    except ValueError:
        raise HttpError(400, "the query has too many fields") from None
    headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
    return Request(head.method.decode(), path, fields, headers, body, connection.ip.is_loopback)


def _check_length(headers: dict[bytes, bytes]) -> None:
    if b"transfer-encoding" in headers:
        raise HttpError(411, "give the body's length in Content-Length")
    if int(headers.get(b"content-length", 0)) > MAX_BODY_BYTES:
        raise HttpError(413, f"a request's body may have at most {MAX_BODY_BYTES} bytes")


async def _write(wire: h11.Connection, connection: Connection, response: Response, head_only: bool = False) -> None:
    headers = {"Content-Type": response.content_type, "Content-Length": str(len(response.body))}
    status = HTTPStatus(response.status)
    head = h11.Response(
        status_code=status.value, reason=status.phrase, headers=[*{**headers, **_ALWAYS, **response.headers}.items()]
    )
    await connection.send(wire.send(head) + (b"" if head_only else wire.send(h11.Data(response.body))))
    wire.send(h11.EndOfMessage())


async def _refuse(wire: h11.Connection, connection: Connection, error: HttpError) -> None:
    response = json_response({"error": str(error)}, error.status)
    response.headers = {"Connection": "close"}
    with suppress(h11.LocalProtocolError):  # No body may follow a HEAD.
        await _write(wire, connection, response)
    # Closing with input unread resets the connection, and the client might lose the reply.
    async with asyncio.timeout(0.5):
        for _ in range(_LINGER_READS):
            await connection.receive(16 * _READ_BYTES)
