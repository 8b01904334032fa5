# ruff: noqa: F811
import io
import json
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.services import tokens
from controller.services.orders import Order
from grid_models.site.site_file import changed, dump_site, load_site
from gridshed.remote import site_orders
from gridshed.remote.site_orders import make_plan
from tests.operator_bench import LOAD_NAME, OPERATOR, SITE_NAME, bench, make_bench  # noqa: F401


@pytest.fixture
def operate(bench, gridshed, monkeypatch):
    monkeypatch.setenv("GRIDSHED_TOKEN", bench.token)

    def run(*arguments, answer=None):
        monkeypatch.setattr("sys.stdin", io.StringIO(answer or ""))
        result = gridshed("operate", bench.site_file, *arguments, *["--yes"] * (answer is None))
        bench.advance(0.3)
        return result

    return run


def test_status_shows_each_bus_and_marks_the_silent(bench, gridshed):
    healthy = gridshed("status", bench.site_file)
    assert (healthy.code, healthy.out.count("armed  normal  connected"), "No alarms." in healthy.out) == (0, 6, True)
    assert SITE_NAME in healthy.out
    assert f"{LOAD_NAME}-1 " in gridshed("status", bench.site_file, "--bus", "3").out
    bench.call(bench.hosts["2"].condition, "journal", True, "the disk is \x1b[2Jfull.")
    bench.silence("5")
    bench.advance(0.1)
    shown = gridshed("status", bench.site_file)
    assert shown.code == 1
    assert "bus 2, journal: the disk is \\x1b[2Jfull." in shown.out
    assert "5    NO DATA" in shown.out
    document = json.loads(gridshed("status", bench.site_file, "--json").out)
    assert (list(document["buses"]), list(document["unreachable"])) == (list("12346"), ["5"])
    assert "connection refused" in document["unreachable"]["5"]


def test_another_bus_or_program_at_the_address_is_not_believed(bench, gridshed, operate):
    swaps = {"bus.0.listen": {"operator": bench.address("operator", "2")[1]}, "bus.3.listen": {}}
    swaps["bus.2.listen"] = {"operator": bench.address("modbus", "3")[1]}
    bench.site_file.write_text(dump_site(changed(bench.site, swaps)), encoding="utf-8")
    silent = json.loads(gridshed("status", bench.site_file, "--json").out)["unreachable"]
    assert ("is bus '2' of site" in silent["1"], "no listen.operator" in silent["4"], "3" in silent) == (True,) * 3
    assert (operate("off", "--bus", "1").code, bench.commands()) == (1, [])


def test_a_site_without_listeners_is_told_how_to_add_them(gridshed, tmp_path):
    bare = changed(load_site("case1"), {f"bus.{n}.listen": {} for n in range(6)})
    (tmp_path / "site.toml").write_text(dump_site(bare))
    for command in ("status", "console"):
        result = gridshed(command, tmp_path / "site.toml")
        assert (result.code, "listen = { operator = " in result.err) == (2, True)


def test_a_command_waits_for_a_yes_given_in_time(bench, operate, monkeypatch):
    for answer in ("", "no\n", "\n"):
        assert operate("disarm", answer=answer).code == 1
    with monkeypatch.context() as patch:
        patch.setattr(site_orders, "VALID_S", -1)
        assert operate("disarm", answer="yes\n").code == 1
    assert bench.commands() == []
    result = operate("disarm", answer="yes\n")
    assert (result.code, "protection stops" in result.err) == (0, True)
    assert {bench.status(bus)["mode"] for bus in "123456"} == {"monitor"}
    assert {data["who"] for _, data in bench.commands()} == {OPERATOR}
    assert "not armed" in operate("shed", "--kw", "10").err
    assert operate("arm", "--bus", "2").code == 0
    assert [bus for bus in "123456" if bench.status(bus)["mode"] == "armed"] == ["2"]


def test_a_site_wide_shed_takes_the_lowest_priority_everywhere_first(bench, operate):
    assert operate("shed", "--kw", "4").code == 0
    assert sum(bench.shed_kw(3).values()) == 4
    assert operate("shed", "--kw", "65").code == 0
    assert bench.shed_kw(3) == pytest.approx({"1": 10, "2": 12, "3": 15, "4": 10, "5": 10, "6": 12}, abs=1)
    assert (sum(bench.shed_kw(3).values()), sum(bench.shed_kw(2).values())) == (70, 0)
    assert operate("shed", "--kw", "80").code == 0
    assert (sum(bench.shed_kw(3).values()), sum(bench.shed_kw(2).values())) == (138, 12)
    short = operate("shed", "--kw", "1000", "--json")
    assert (short.code, json.loads(short.out)["problems"]) == (1, ["Only 222.0 kW of the 1000 kW can be shed."])
    assert sum(bench.shed_kw(1).values()) == 0


def test_inhibit_shed_by_grade_and_restore(make_bench, gridshed, tmp_path):
    bench = make_bench(changes={"bus.2.load.2.name": LOAD_NAME, "restoration.step_s": 1})
    (tmp_path / "token").write_text(f"{bench.token}\r\n", encoding="utf-16")

    def operate(*arguments):
        return gridshed("operate", bench.site_file, *arguments, "--yes", "--token-file", tmp_path / "token")

    assert operate("inhibit", f"{LOAD_NAME}-2").out == f"Bus 3: {LOAD_NAME}-2 will be neither shed nor restored.\n"
    assert operate("shed", "--grade", "3", "--bus", "3").code == 0
    bench.advance(0.3)
    assert bench.shed_kw(3) == dict.fromkeys("12456", 0) | {"3": 28}
    assert operate("release", f"{LOAD_NAME}-2").code == operate("restore").code == 0
    bench.advance(2)
    assert bench.shed_kw(3)["3"] == 0
    assert "no shed load" in operate("restore").err


def test_alarms_are_acknowledged_by_name_or_all_at_once(bench, operate):
    for bus, alarm in (("1", "journal"), ("1", "memory"), ("4", "memory")):
        bench.call(bench.hosts[bus].condition, alarm, True, "it cannot be written.")

    def waiting():
        return [(bus, a["alarm"]) for bus in "14" for a in bench.status(bus)["alarms"] if not a["acknowledged"]]

    assert (operate("acknowledge", "memory").code, waiting()) == (0, [("1", "journal")])
    assert (operate("acknowledge").code, waiting()) == (0, [])


def test_what_was_not_done_is_said_and_fails(bench, operate, monkeypatch):
    bench.silence("6")
    result = operate("off", "--json")
    answer = json.loads(result.out)
    assert (result.code, answer["done"], len(answer["results"])) == (1, False, 5)
    assert "No answer from bus 6" in answer["problems"][0]
    monkeypatch.setenv("GRIDSHED_TOKEN", "wrong")
    result = operate("arm", "--bus", "1")
    assert (result.code, result.out) == (1, "Bus 1: FAILED: the token is not valid at this bus.\n")


def test_bad_commands_exit_2_with_their_cause(bench, operate, monkeypatch):
    for arguments, cause in [
        (["trip"], "the actions are arm, disarm"),
        (["shed"], "needs kW or a grade"),
        (["shed", "--kw", "nan"], "above 0"),
        (["arm", "--kw", "5"], "only shed"),
        (["arm", "3"], "takes no load"),
        (["inhibit"], "name of a load"),
        (["inhibit", "vital-1"], "say which with --bus"),
        (["inhibit", "pump"], "no load 'pump'"),
        (["open"], "name of a load"),
        (["open", "x", "--force"], "only restore and close"),
        (["test", "pump"], "no load 'pump'"),
        (["test", "vital-1"], "say which with --bus"),
        (["test", "--kw", "3"], "no --kw"),
        (["arm", "--out", "x.csv"], "only test"),
        (["test", "--out", bench.token_file], "exists"),
        (["arm", "--bus", "9"], "no bus '9'"),
        (["arm", "--token-file", bench.token_file], "must hold just the token"),
    ]:
        result = operate(*arguments)
        assert (result.code, cause in result.err) == (2, True), result.err
    monkeypatch.delenv("GRIDSHED_TOKEN")
    assert "needs a token" in operate("arm").err
    assert bench.commands() == []


def test_the_console_says_when_it_cannot_listen(bench, gridshed):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = gridshed("console", bench.site_file, "--listen", taken.getsockname()[1])
    assert (result.code, "address already in use" in result.err) == (1, True)
    assert gridshed("console", bench.site_file, "--listen", "soon").code == 2


LOADS = st.lists(st.tuples(st.integers(2, 4), st.floats(0.5, 80), st.booleans()), min_size=1, max_size=12)


@given(st.lists(LOADS, min_size=1, max_size=8), st.floats(0.01, 1))
def test_any_plan_for_older_daemons_covers_the_need_in_strict_priority_and_within_one_load(buses, share):
    flags = {"name": "x", "closed": True, "sheddable": True, "shed": False, "failed": False}
    statuses = {
        str(n): {"mode": "armed", "loads": [flags | {"grade": g, "kw": kw, "inhibited": out} for g, kw, out in loads]}
        for n, loads in enumerate([*buses, [(2, 1.0, False)]])
    }
    free = [(bus, x["grade"], x["kw"]) for bus, s in statuses.items() for x in s["loads"] if not x["inhibited"]]
    need_kw = share * sum(kw for _, _, kw in free)
    orders = {step.bus: step.order for step in make_plan(Order("shed", kw=need_kw), None, statuses, {}).steps}
    assert 0.98 * need_kw <= sum(order.kw for order in orders.values()) <= need_kw + max(kw for _, _, kw in free)
    deepest = min(order.grade for order in orders.values())
    for name in statuses:
        lower_kw = sum(kw for bus, grade, kw in free if bus == name and grade > deepest)
        assert (orders[name].kw if name in orders else 0) >= lower_kw - 1e-5


def test_tokens_are_made_listed_and_removed_and_never_stored(gridshed, tmp_path):
    (file := tmp_path / "operators.toml").touch()
    token = gridshed("token", "add", file, 'Zoë "Z" O.').out.strip()
    file.chmod(0o640)
    second = json.loads(gridshed("token", "add", file, "night shift", "--json").out)["token"]
    assert (token not in file.read_text(), file.stat().st_mode & 0o777) == (True, 0o640)
    file.write_text(file.read_text().replace("\n", "\r\n"), encoding="utf-16")
    assert [tokens.holder(tokens.read_operators(file), each) for each in (token, second)] == [
        'Zoë "Z" O.',
        "night shift",
    ]
    assert gridshed("token", "remove", file, "night shift").code == 0
    assert gridshed("token", "list", file).out == 'Zoë "Z" O.\n'
    for arguments in (["add", 'Zoë "Z" O.'], ["remove", "nobody"], ["add", "a\nb"], ["add"]):
        assert gridshed("token", arguments[0], file, *arguments[1:]).code == 2
    file.write_text("format = 1\nname = 'a site file'\n")
    assert "not a token file" in gridshed("token", "add", file, "x").err
    assert "a site file" in file.read_text()
