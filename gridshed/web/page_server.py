"""The console's HTTP server. Its paths are internal: only its own page uses them."""

import hmac
import secrets
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, replace
from importlib import resources
from typing import Literal

import msgspec

from controller.services.http import Application, HttpError, Request, Response, Route, json_response
from controller.services.listener import Listener
from controller.services.orders import Order
from controller.services.past import MAX_SPAN_MS
from grid_models.errors import InputError
from grid_models.site.schema import Site
from gridshed.remote.client import daemons_of
from gridshed.remote.site_orders import VALID_S, NothingToDoError, Plan, carry_out, prepare
from gridshed.web.layout import drawing
from gridshed.web.past_events import SitePast
from gridshed.web.watch import Watch

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
# Nothing but the page's own files may run, no string may become markup, and no other page may frame this one.
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Referrer-Policy": "same-origin",
}
_PER_SECOND = 400
_MAX_CLIENTS = 64
# Browsers send along the cookies of every other program on the same host.
_MAX_HEAD_BYTES = 32768
_MAX_PLANS = 32


@dataclass(slots=True)
class Disturbance:
    """The test rig's button. A console for a real site has none."""

    token: str
    start: Callable[[], None]
    stage: Literal["ready", "running", "over"] = "ready"


class _Asked(msgspec.Struct, forbid_unknown_fields=True):
    order: Order
    bus: str | None = None


class _Confirmed(msgspec.Struct, forbid_unknown_fields=True):
    token: str
    plan: str = ""


class Console:
    """Serves from the moment it is made, or raises OSError. It keeps no token: the daemons check each command's."""

    def __init__(
        self, site: Site, host: str, port: int, names: Collection[str] = (), disturbance: Disturbance | None = None
    ) -> None:
        self._daemons = daemons_of(site)
        self._disturbance = disturbance
        self._plans: dict[str, Plan] = {}
        self._past = SitePast(self._daemons)
        self._run = secrets.token_hex(8)
        routes = _files() | {
            "GET /api/site": _fixed(json_response(drawing(site) | {"run": self._run})),
            "GET /api/state": self._state,
            "GET /api/events": self._events,
            "GET /api/frames": self._frames,
            "POST /api/plan": self._plan,
            "POST /api/confirm": self._confirm,
            "POST /api/disturb": self._disturb,
        }
        self._listener = Listener(host, port, Application(routes, names, _MAX_HEAD_BYTES), _PER_SECOND, _MAX_CLIENTS)
        self._watch = Watch(self._daemons)
        shown = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
        self.url = f"http://{shown}:{self._listener.port}/"

    async def stop(self) -> None:
        await self._listener.stop()
        await self._watch.stop()

    async def _state(self, request: Request) -> Response:
        state = self._watch.state(request.query.get("bus"), request.number("after_ms", 0, 2**53, default=0))
        return json_response(state | {"run": self._run, "rig": self._disturbance and self._disturbance.stage})

    async def _events(self, _: Request) -> Response:
        return json_response(await self._past.events())

    async def _frames(self, request: Request) -> Response:
        since_ms = request.number("since_ms", 0, 2**53)
        until_ms = request.number("until_ms", since_ms, since_ms + MAX_SPAN_MS)
        return json_response(await self._past.frames(since_ms, until_ms))

    async def _plan(self, request: Request) -> Response:
        asked = request.json(_Asked)
        if asked.bus is not None and asked.bus not in self._daemons:
            raise HttpError(400, f"there is no bus {asked.bus!r}")
        try:
            plan = await prepare(self._daemons, asked.order, asked.bus)
        except (NothingToDoError, InputError) as error:
            raise HttpError(409, str(error)) from None
        if len(self._plans) >= _MAX_PLANS:
            del self._plans[next(iter(self._plans))]
        self._plans[key := secrets.token_hex(16)] = plan
        steps = [{"bus": step.bus, "text": step.text} for step in plan.steps]
        warnings = plan.shortfalls + plan.cautions
        return json_response({"plan": key, "text": plan.text, "steps": steps, "warnings": warnings})

    async def _confirm(self, request: Request) -> Response:
        given = request.json(_Confirmed)
        plan = self._plans.pop(given.plan, None)
        if plan is None or plan.expired:
            raise HttpError(410, f"it was not confirmed within {VALID_S} s, or was carried out already")
        outcomes = await carry_out(self._daemons, plan, given.token)
        if all(outcome.token_refused for outcome in outcomes):
            self._plans[given.plan] = plan  # Nothing happened, so a mistyped token may be corrected.
            raise HttpError(401, "the token is not valid")
        for outcome in outcomes:
            self._watch.expect_records(outcome.bus)
        return json_response({"results": [asdict(outcome) for outcome in outcomes], "shortfalls": plan.shortfalls})

    async def _disturb(self, request: Request) -> Response:
        token, rig = request.json(_Confirmed).token, self._disturbance
        if rig is None:
            raise HttpError(404, "this is not a test rig")
        if not hmac.compare_digest(token.strip().encode(), rig.token.encode()):
            raise HttpError(401, "the token is not valid")
        if rig.stage != "ready":
            raise HttpError(409, "the disturbance has been started already")
        rig.stage = "running"
        rig.start()
        return json_response({"results": [], "shortfalls": []})


def _fixed(response: Response) -> Route:
    async def route(_: Request) -> Response:
        return replace(response, headers=_PAGE_HEADERS)

    return route


def _files() -> dict[str, Route]:
    routes = {}
    for file in (resources.files("gridshed.web") / "static").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            path = file.name.removesuffix("index.html")
            routes[f"GET /{path}"] = _fixed(Response(file.read_bytes(), f"{kind}; charset=utf-8"))
    return routes
