# ruff: noqa: F811
import asyncio
import hashlib
import hmac
import json
import socket
import time
from types import SimpleNamespace

import pytest

from controller.journal.reader import read_timeline
from controller.services import cached, operator_api, start_services, tokens
from controller.services.http import HttpError, Request
from controller.services.listener import Pace
from grid_models.errors import InputError
from grid_models.site.site_file import changed, load_site
from tests.operator_bench import OPERATOR, SITE_NAME, bench, eventually, fetch, make_bench  # noqa: F401


def select(bench, order, bus="1"):
    return fetch(bench.address("operator", bus), "/v1/commands", order)[1]["confirmation"]


def confirm(bench, confirmation, token=None, bus="1", **more):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return fetch(bench.address("operator", bus), "/v1/commands/confirm", {"confirmation": confirmation} | more, headers)


def documented_proof(token, bus, confirmation, body):
    key = hashlib.sha256(token.encode()).digest()
    mask = hmac.digest(hashlib.sha256(key).digest(), f"{SITE_NAME}\n{bus}\n{confirmation}\n".encode() + body, "sha256")
    return bytes(a ^ b for a, b in zip(key, mask, strict=True)).hex()


def test_a_command_acts_only_once_confirmed_and_is_journalled_with_its_giver(bench):
    confirmation = select(bench, {"action": "shed", "kw": 5})
    assert bench.commands() == []
    status, answer = confirm(bench, confirmation, bench.token)
    assert (status, answer["who"], answer["result"]) == (200, OPERATOR, "6.0 kW is being shed")
    assert confirm(bench, confirmation, bench.token)[0] == 410
    bench.advance(1.6)
    assert bench.shed_kw(3)["1"] == 6
    state = fetch(bench.address("operator"), "/v1/status")[1]
    assert (state["site"], state["bus"], state["shed_kw"]) == (SITE_NAME, "1", 6)
    assert [r["kind"] for r in fetch(bench.address("operator"), "/v1/records?last=2")[1]["records"]] == [
        "trip",
        "breaker",
    ]
    (journalled,) = [entry for entry in read_timeline(bench.folder / "run", []) if entry.kind == "command"]
    assert (journalled.bus, journalled.data["who"], journalled.data["action"]) == ("1", OPERATOR, "shed")
    status, answer = confirm(bench, select(bench, {"action": "inhibit", "target": "none"}), bench.token)
    assert (status, answer["accepted"]) == (409, False)


def test_nothing_happens_without_a_valid_token_and_a_fresh_confirmation(bench, monkeypatch):
    off = {"action": "off"}
    stored = tokens.read_operators(bench.token_file)[OPERATOR].hex()
    assert [confirm(bench, select(bench, off), token)[0] for token in (None, "wrong", stored)] == [401] * 3
    assert confirm(bench, "made up", bench.token)[0] == 410
    assert confirm(bench, select(bench, off, bus="2"), bench.token)[0] == 410
    with monkeypatch.context() as patch:
        patch.setattr(operator_api, "CONFIRM_S", -1)
        assert confirm(bench, select(bench, off), bench.token)[0] == 410
    tokens.remove_operator(bench.token_file, OPERATOR)
    assert confirm(bench, select(bench, off), bench.token)[0] == 401
    bench.token_file.unlink()
    status, answer = confirm(bench, select(bench, off), bench.token)
    assert (status, "operators.toml: cannot be read" in answer["error"]) == (503, True)
    assert bench.commands() == []


def test_a_proof_serves_for_one_command_only(bench):
    body = b'{"action": "disarm"}'
    first = select(bench, body)
    proof = documented_proof(bench.token, "1", first, body)
    assert confirm(bench, select(bench, body), proof=proof)[0] == 401
    other = select(bench, b'{"action": "off"}')
    assert confirm(bench, other, proof=documented_proof(bench.token, "1", other, body))[0] == 401
    assert confirm(bench, select(bench, body), proof="zz")[0] == 401
    assert confirm(bench, first, proof=proof)[0] == 200
    assert bench.status("1")["mode"] == "monitor"


def test_a_bare_token_is_refused_from_another_machine(bench):
    async def remote():
        api = operator_api.OperatorApi(bench.hosts["1"])
        headers = {"content-type": "application/json", "authorization": f"Bearer {bench.token}"}
        selected = json.loads((await api._select(Request("POST", "", {}, headers, b'{"action":"off"}', False))).body)
        body = json.dumps({"confirmation": selected["confirmation"]}).encode()
        try:
            await api._confirm(Request("POST", "", {}, headers, body, False))
        finally:
            api.close()

    with pytest.raises(HttpError, match="only on loopback"):
        bench.wait(remote())


def test_a_bus_without_a_token_file_is_only_watched(make_bench):
    bench = make_bench(listen={"token_file": None})
    status, answer = fetch(bench.address("operator"), "/v1/commands", {"action": "arm"})
    assert (status, "listen.token_file" in answer["error"]) == (403, True)


def test_a_shed_with_a_grade_never_reaches_higher_priority(bench):
    confirm(bench, select(bench, {"action": "shed", "kw": 30, "grade": 3}), bench.token)
    bench.advance(0.3)
    assert (bench.shed_kw(3)["1"], bench.shed_kw(2)["1"]) == (20, 0)


def test_bad_requests_are_refused_with_their_cause(bench):
    address = bench.address("operator")
    for body, headers, status, cause in [
        ({"action": "explode"}, {}, 400, "action"),
        ({"action": "shed"}, {}, 400, "needs kW or a grade"),
        ({"action": "shed", "kw": -1}, {}, 400, "above 0"),
        ({"action": "shed", "kw": "5"}, {}, 400, "kw"),
        ({"action": "shed", "grade": 10**30}, {}, 400, "grade"),
        ({"action": "arm", "who": "someone else"}, {}, 400, "unknown field"),
        ({"action": "inhibit", "target": "a\nb"}, {}, 400, "printable"),
        (b'{"action": "shed", "kw": NaN}', {}, 400, "malformed"),
        (b'{"action": "inhibit", "target": "\xff"}', {}, 400, ""),
        (b"[" * 2000, {}, 400, "Expected `object`"),
        (b" " * 100_000, {}, 413, "at most 2048 bytes"),
        (b"", {"Transfer-Encoding": "chunked"}, 411, "Content-Length"),
        (b"{}", {f"X-{n}": "y" for n in range(150)}, 431, "100 lines"),
        (b"{}", {"Cookie": "x" * 20_000}, 431, "too large"),
        ({"action": "off"}, {"Content-Type": "text/plain"}, 415, "application/json"),
        ({"action": "off"}, {"Origin": "http://elsewhere.example"}, 403, "other web sites"),
        ({"action": "off"}, {"Host": "elsewhere.example"}, 421, "host name"),
    ]:
        found, answer = fetch(address, "/v1/commands", body, headers)
        assert (found, cause in answer["error"]) == (status, True), (body, answer)
    paths = ("/v1/commands", "/v2/status", "/v1/records?last=0", "/internal/frames?since_ms=0&until_ms=9999999")
    assert [fetch(address, path)[0] for path in paths] == [405, 404, 400, 400]
    with socket.create_connection(address, timeout=30) as client:
        client.sendall(b"\x00\x01 not HTTP\r\n\r\n")
        assert client.recv(100).startswith(b"HTTP/1.1 400")


def test_requests_sent_all_at_once_are_answered_no_faster_than_the_limit(bench):
    with socket.create_connection(bench.address("operator"), timeout=30) as client:
        began_t, received = time.monotonic(), b""
        client.sendall(b"GET /v1/records HTTP/1.1\r\nHost: localhost\r\n\r\n" * 11)
        while received.count(b"HTTP/1.1 200") < 11:
            received += client.recv(65536)
    assert time.monotonic() - began_t >= 10 / 25


def test_turns_are_not_saved_up_while_nobody_asks():
    async def burst():
        pace, loop = Pace(200), asyncio.get_running_loop()
        await pace.turn()
        await asyncio.sleep(0.1)
        began_t = loop.time()
        await asyncio.gather(*(pace.turn() for _ in range(11)))
        return loop.time() - began_t

    assert asyncio.run(burst()) > 0.049


def test_a_value_is_rebuilt_only_when_old_or_expired(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(cached, "time", SimpleNamespace(monotonic=lambda: now[0], thread_time=lambda: 0.0))
    value = cached.Cached(lambda: now[0])
    seen = []
    for now[0] in (0.0, 0.05, 0.11, 0.12):
        seen.append(value())
    value.expire()
    assert [*seen, value()] == [0.0, 0.0, 0.11, 0.11, 0.12]


def test_abandoned_connections_give_way_to_a_newcomer(bench):
    idle = [bench.enter_context(socket.create_connection(bench.address("operator"), timeout=30)) for _ in range(16)]
    assert fetch(bench.address("operator"), "/v1/status")[0] == 200
    assert idle[0].recv(1) == b""


def test_a_port_in_use_is_an_alarm_until_it_is_free(bench, monkeypatch):
    monkeypatch.setattr("controller.services.RETRY_S", 0.05)
    bench.silence("1")
    with socket.create_server(bench.address("modbus")):
        bench.services["1"] = bench.wait(start_services(bench.hosts["1"]))
        (alarm,) = fetch(bench.address("operator"), "/v1/status")[1]["alarms"]
        assert (alarm["alarm"], "address already in use" in alarm["text"]) == ("listener:modbus", True)
    eventually(lambda: not bench.hosts["1"].raised)
    socket.create_connection(bench.address("modbus")).close()


@pytest.mark.parametrize(
    ("given", "address"),
    [(8121, "127.0.0.1:8121"), ("localhost:1", "127.0.0.1:1"), ("[::1]:80", "[::1]:80"), ("0.0.0.0:9", "0.0.0.0:9")],
)
def test_a_listener_is_on_loopback_unless_the_site_says_otherwise(given, address):
    assert changed(load_site("case1"), {"bus.0.listen": {"modbus": given}}).buses[0].listen.modbus == address


@pytest.mark.parametrize(
    ("listen", "cause"),
    [
        ({"operator": 70000}, "port from 1 to 65535"),
        ({"operator": True}, "port from 1 to 65535"),
        ({"operator": ":8121"}, "host:port"),
        ({"operator": "pc3:8121"}, "not a host name"),
        ({"operator": 1, "metrics": "127.0.0.1:1"}, "port of their own"),
        ({"modbus_commanders": ["10.0.0.5"]}, "needs modbus"),
        ({"modbus": 1, "modbus_commanders": ["10.0.0.0/8"]}, "or a range"),
    ],
)
def test_bad_listener_settings_name_their_cause(listen, cause):
    with pytest.raises(InputError, match=f"bus '1', listen.*{cause}"):
        changed(load_site("case1"), {"bus.0.listen": listen})
