"""Version 1 of a daemon's HTTP API, which docs/scada.md describes. Paths under ``/internal`` serve the console."""

import asyncio
import logging
import math
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import msgspec

from controller.child import leave_real_time
from controller.services import tokens
from controller.services.cached import Cached
from controller.services.effects import effect, find_load
from controller.services.host import Host
from controller.services.http import Application, HttpError, Request, Response, json_response
from controller.services.orders import Order, submit
from controller.services.past import MAX_SPAN_MS, Past
from grid_models.errors import InputError
from grid_models.site.table import split_address

CONFIRM_S = 30
_MAX_SELECTED = 256
_LOG_EVERY_S = 10


class Confirmation(msgspec.Struct, forbid_unknown_fields=True):
    confirmation: str
    proof: str | None = None


@dataclass(slots=True)
class _Selected:
    order: Order
    challenge: bytes
    until_t: float


class OperatorApi:
    """A command takes two requests: one selects it and is told what it means, and the next confirms it, once."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._names = {"site": host.site.name, "bus": host.bus.name}
        self._status = Cached(lambda: json_response({**self._names, **host.status()}))
        self._state = Cached(host.status)
        self._selected: dict[str, _Selected] = {}
        self._past = Past(host.state_folder)
        self._disk = ThreadPoolExecutor(1, "tokens", leave_real_time)
        self._logged_t = -math.inf
        routes = {
            "GET /v1/status": self._get_status,
            "GET /v1/records": self._get_records,
            "POST /v1/commands": self._select,
            "POST /v1/commands/confirm": self._confirm,
            "GET /internal/events": self._get_events,
            "GET /internal/frames": self._get_frames,
        }
        self.serve = Application(routes, [split_address(host.bus.peer)[0]] if host.bus.peer else [])

    def close(self) -> None:
        self._past.close()
        self._disk.shutdown(wait=False, cancel_futures=True)

    async def _get_status(self, _: Request) -> Response:
        return self._status()

    async def _get_records(self, request: Request) -> Response:
        latest = self._host.recent_records()[-request.number("last", 1, 500, default=50) :]
        records = [{"utc_s": utc_s, "kind": record.kind, "text": record.text} for utc_s, record in latest]
        return json_response({**self._names, "records": records})

    async def _get_events(self, _: Request) -> Response:
        return await self._past.read()

    async def _get_frames(self, request: Request) -> Response:
        since_ms = request.number("since_ms", 0, 2**53)
        return await self._past.read(since_ms, request.number("until_ms", since_ms, since_ms + MAX_SPAN_MS))

    async def _select(self, request: Request) -> Response:
        order = request.json(Order)
        self._token_file()
        status = self._state()
        if order.action == "close" and order.shown is None and (load := find_load(status, order.target)):
            order = msgspec.structs.replace(order, shown=load.get("state"))
        if len(self._selected) >= _MAX_SELECTED:
            del self._selected[next(iter(self._selected))]
        confirmation = secrets.token_hex(16)
        challenge = tokens.challenge(self._host.site.name, self._host.bus.name, confirmation, request.body)
        self._selected[confirmation] = _Selected(order, challenge, time.monotonic() + CONFIRM_S)
        words = {"text": order.text, "effect": effect(order, status)}
        return json_response({**self._names, **words, "confirmation": confirmation, "expires_s": CONFIRM_S})

    async def _confirm(self, request: Request) -> Response:
        given = request.json(Confirmation)
        try:
            # Read each time, so that a token stops working the moment it is removed.
            operators = await asyncio.wrap_future(self._disk.submit(tokens.read_operators, self._token_file()))
        except InputError as error:
            raise HttpError(503, f"no token can be checked: {error}") from None
        selected = self._selected.pop(given.confirmation, None)
        if selected is None or time.monotonic() > selected.until_t:
            raise HttpError(410, "the confirmation is unknown, used or too old; select the command again")
        record = submit(self._host, selected.order, self._identify(request, given.proof, selected, operators))
        self._status.expire()
        self._state.expire()
        answer = {key: record.data[key] for key in ("who", "accepted", "result")}
        return json_response(self._names | answer, 200 if answer["accepted"] else 409)

    def _identify(self, request: Request, proof: str | None, selected: _Selected, operators: tokens.Operators) -> str:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if proof is not None:
            who = tokens.prover(operators, proof, selected.challenge)
        elif scheme.lower() != "bearer":
            raise HttpError(401, "a command needs a token")
        elif not request.from_loopback:
            raise HttpError(403, "a bare token is taken only on loopback; across a network, send a proof")
        else:
            who = tokens.holder(operators, token)
        if who is None:
            if time.monotonic() - self._logged_t > _LOG_EVERY_S:
                self._logged_t = time.monotonic()
                logging.getLogger(__name__).warning("a command was refused for its token: %s", selected.order.text)
            raise HttpError(401, "the token is not valid at this bus")
        return who

    def _token_file(self) -> Path:
        if not (name := self._host.bus.listen.token_file):
            raise HttpError(403, "this bus takes no commands, since the site file gives it no listen.token_file")
        return Path(name)
