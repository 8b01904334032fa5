# ruff: noqa: F811
import asyncio
import random
import re
from urllib.parse import urlsplit

import pytest
from selenium.webdriver.common.keys import Keys

from grid_models.site.site_file import build_site, changed, load_site
from gridshed.web.layout import places
from gridshed.web.page_server import Disturbance
from gridshed.web.past_events import merge
from gridshed.web.rig_console import RigConsole
from tests.operator_bench import (  # noqa: F401
    AWKWARD,
    LOAD_NAME,
    OPERATOR,
    SITE_NAME,
    bench,
    eventually,
    fetch,
    make_bench,
)


class Page:
    def __init__(self, browser, url):
        self.browser = browser
        browser.get("about:blank")
        browser.get_log("browser")
        browser.get(url)
        self.shows("#figures", "Buses with data")

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def text(self, selector):
        script = "const x = document.querySelector(arguments[0]);"
        script += "return x?.checkVisibility() ? x.innerText ?? x.textContent : ''"
        return " ".join(self.browser.execute_script(script, selector).split())

    def count(self, selector):
        return self.browser.execute_script("return document.querySelectorAll(arguments[0]).length", selector)

    def shows(self, selector, text):
        eventually(lambda: text in self.text(selector), 60)

    def command(self, button, text):
        self.find(button).click()
        self.shows("#dialog", text)
        self.find("#confirm").click()
        self.shows("#dialog-title", "Done")
        self.find("#cancel").click()

    def errors(self):
        return [entry["message"] for entry in self.browser.get_log("browser") if entry["level"] == "SEVERE"]


def address_of(url):
    return urlsplit(url).hostname, urlsplit(url).port


def test_an_operator_commands_from_the_page_and_names_stay_text(bench, browser):
    with bench.console() as console:
        page = Page(browser, console.url)
        page.shows("#figures", "6/6")
        assert (page.text("#site-name"), page.text("#alarms"), page.text("#rig")) == (SITE_NAME, "No alarms.", "")
        assert (page.count("#diagram .tile"), page.count("#diagram .radio"), page.count("#diagram .line")) == (6, 5, 5)
        assert page.count("main :is(.alarm, .stale, .set, .breaker.shed):not(#dialog-error)") == 0

        page.find("#kw").send_keys("12")
        page.find("#shed-kw").click()
        page.shows("#dialog", "About 12.0 kW will go")
        page.find("#token").send_keys("wrong", Keys.ENTER)
        page.shows("#dialog-error", "not valid")
        assert bench.commands() == []
        page.find("#token").send_keys(bench.token, Keys.ENTER)
        page.shows("#dialog-title", "Done")
        page.find("#cancel").click()
        bench.advance(0.3)
        assert sum(bench.shed_kw(3).values()) == 12
        eventually(lambda: page.count("#diagram .breaker.shed") == 6)
        page.shows("#log", f"{OPERATOR} commanded shed")

        page.find("#off").click()
        page.shows("#dialog", "protection stops")
        page.find("#cancel").click()
        page.find('[data-bus="3"]').click()
        page.find("#filter").send_keys("[red]-15")
        page.shows("#loads", f"{LOAD_NAME}-15")
        page.command("#loads button", f"Inhibit load {LOAD_NAME}-15")
        page.shows("#loads", "inhibited")
        page.command("#restore", "Restore shed load, as reserve allows: bus 3")
        page.command("#disarm", "bus 3")
        page.shows("#figures", "5/6 armed")

        for bus in "24":
            bench.call(bench.hosts[bus].condition, "journal", True, "<img src=x onerror=window.hacked=1> is full.")
        page.shows("#alarms", "At bus 2, 4 <img src=x")
        page.command("#alarms .new > button", "Acknowledge alarm journal")
        page.shows("#alarm-title", "1, 0 new")
        actions = [data["action"] for _, data in bench.commands()]
        assert actions == ["shed"] * 6 + ["inhibit", "restore", "monitor"] + ["acknowledge"] * 2
        assert browser.execute_script("return window.hacked") is None
        assert page.count("img, b > b, #log i, body script") == 0
        assert [error for error in page.errors() if "401" not in error] == []


def test_faults_stale_data_and_a_past_event_are_plain_to_see(make_bench, browser):
    bench = make_bench(changes=AWKWARD, deficit_kw=200, faults=("cut=5-6@3", "meter=4:nan@3"))
    pressed = []
    with bench.console(disturbance=Disturbance(bench.token, lambda: pressed.append(True))) as console:
        page = Page(browser, f"{console.url}#token={bench.token}")
        assert bench.token not in browser.current_url
        page.find("#disturb").click()
        page.find("#confirm").click()
        page.shows("#rig", "running")
        assert pressed == [True]
        bench.advance(4.2)
        page.shows("#figures", "State event")
        page.shows("#alarms", "Bus 6 is not being heard")
        assert page.count("#diagram .radio.alarm") == 1
        page.find("#tab-quality").click()
        page.shows("#quality", "using bus 3")

        for bus in "2456":
            bench.silence(bus)
        page.shows("#figures", "2/6")
        assert (page.count("#diagram .tile.stale"), "≥" in page.text("#figures")) == (4, True)
        assert "NO DATA FOR" in page.text("g:has(> [data-bus='2'])")
        assert page.count("g:has(> [data-bus='2']) .breaker:not(.unknown)") == 0

        page.find("#tab-events").click()
        page.shows("#events", "Bus 2 is missing")
        assert page.count("#events tbody tr") == 1
        page.find("#events button").click()
        page.shows("#past", "PAST EVENT")
        assert "IN PROGRESS NOW" in page.text("#past")
        assert not page.find("#arm").is_enabled()
        move = "const s = document.getElementById('slider'); s.value = +s.min + arguments[0]; s.oninput()"
        browser.execute_script(move, 1000)
        assert "State normal Mode armed Grid connected" in page.text("#figures")
        assert (page.count("#diagram .breaker.shed"), "Tripped" in page.text("#log")) == (0, False)
        browser.execute_script(move, 2900)
        assert re.search(r"Frequency 48\.\d\d Hz State event Mode armed Grid islanded", page.text("#figures"))
        assert (page.count("#diagram .breaker.shed") >= 2, "Tripped" in page.text("#log")) == (True, True)
        page.find("#go-live").click()
        assert page.errors() == []
    page.shows("#lost", "Nothing here is live")
    assert (page.count("#diagram .tile.stale"), page.find("#arm").is_enabled()) == (6, False)
    assert "Hz" not in page.text("#figures")
    browser.get("about:blank")


def test_other_web_sites_can_neither_read_nor_command(bench):
    with bench.console(names=["hmi.example"]) as console:
        address, off = address_of(console.url), {"order": {"action": "off"}}
        plan = fetch(address, "/api/plan", off)[1]["plan"]
        confirm = {"plan": plan, "token": bench.token}
        for headers, status in [
            ({"Origin": "http://elsewhere.example"}, 403),
            ({"Origin": "null"}, 403),
            ({"Origin": "http://127.0.0.1:1"}, 403),
            ({"Sec-Fetch-Site": "cross-site"}, 403),
            ({"Host": "elsewhere.example", "Origin": "http://elsewhere.example"}, 421),
        ]:
            assert fetch(address, "/api/confirm", confirm, headers)[0] == status
            assert fetch(address, "/api/state", None, headers)[0] == status
        assert fetch(address, "/api/confirm", confirm, {"Content-Type": "text/plain"})[0] == 415
        assert fetch(address, "/api/disturb", {"token": bench.token})[0] == 404
        assert [fetch(address, path)[0] for path in ("/../server.py", "/__init__.py")] == [404, 404]
        assert bench.commands() == []
        own = {"Host": "hmi.example", "Origin": "https://hmi.example"}
        assert [fetch(address, "/api/confirm", confirm, own)[0] for _ in range(2)] == [200, 410]
        assert len(bench.commands()) == 6


def test_the_rig_s_button_needs_its_token_and_works_once():
    async def run():
        async with RigConsole() as panel:
            site = changed(load_site("case1"), {f"bus.{n}.listen": panel.listeners(str(n + 1)) for n in range(6)})
            url, token = re.search(r"(http://\S+)#token=(\w+)", await panel.open(site)).groups()
            answers = [
                (await asyncio.to_thread(fetch, address_of(url), "/api/disturb", {"token": given}))[0]
                for given in ("wrong", token, token)
            ]
            await asyncio.wait_for(panel.started(), 30)
            return answers

    assert asyncio.run(run()) == [401, 200, 409]


def test_the_buses_accounts_of_one_event_are_merged():
    def account(start_ms, end_ms):
        return {"start_utc_ms": start_ms, "end_utc_ms": end_ms, "text": f"at {start_ms}", "trips": 1, "tripped_kw": 2}

    merged = merge([account(10_040, 15_000), account(60_000, 60_000), account(10_000, 14_000)])
    assert [(e["text"], e["end_utc_ms"], e["tripped_kw"]) for e in merged] == [
        ("at 60000", 60_000, 2),
        ("at 10000", 15_000, 4),
    ]


@pytest.mark.parametrize("shape", ["chain", "tree", "mesh", "apart", "no lines"])
def test_six_hundred_buses_each_get_a_place_in_a_drawing_that_fits_a_screen(shape):
    rng, count = random.Random(1), 600
    pairs = [(n, n - 1 if shape == "chain" else rng.randrange(max(n - 12, 0), n)) for n in range(1, count)]
    pairs += [(n, n - 20) for n in range(20, count, 7)] * (shape == "mesh")
    pairs = {"apart": pairs[::2], "no lines": []}.get(shape, pairs)
    buses = [{"name": str(n), "load": [{"name": "a", "grade": 2, "kw": 1}]} for n in range(count)]
    buses[0]["generator"] = [{"name": "g", "kind": "rotating", "kva": 900, "inertia_s": 3}]
    lines = [{"from": str(a), "to": str(b)} for a, b in pairs]
    cells = places(build_site({"format": 1, "name": "large", "bus": buses, "line": lines}))
    assert len(set(cells)) == count
    assert max(max(cell) for cell in cells) < 100
