# ruff: noqa: F811
import asyncio
import random
import re
from urllib.parse import urlsplit

import pytest
from selenium.webdriver.common.keys import Keys

from controller.messages import Command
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
    amend_statuses,
    as_released,
    bench,
    eventually,
    fetch,
    give_answers,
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
        assert page.count("main :is(.alarm, .stale, .set, .breaker.shed):not(#dialog-error, #losses *)") == 0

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
        page.command("#loads [data-action=inhibit]", f"Inhibit load {LOAD_NAME}-15")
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


@pytest.fixture
def screen(browser):
    def set_up(width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Kolkata"})
    yield set_up
    browser.get("about:blank")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": ""})


def test_feeders_are_opened_and_closed_from_a_phone(make_bench, browser, screen):
    bench = make_bench("campus", faults=("grid=50@1",))
    give_answers(bench)
    as_released(bench, "science")
    screen(360, 740)
    with bench.console() as console:
        page = Page(browser, f"{console.url}#token={bench.token}")
        page.shows("#losses", "Grid at intake 1200 425 48.90 1300 armed chillers, sports-hall")
        assert re.search(r"chp .* NOT SURVIVABLE.* Grid at intake .* older gridshed \(1\)", page.text("#losses"))
        assert "Reserve 1300 kW" in page.text("#figures")
        page.find('[data-bus="halls"]').click()
        page.shows("#loads", "kitchens")
        page.command('[aria-label="Open kitchens"]', "kitchens (grade 2, 155.0 kW) will be OPEN")
        bench.advance(0.3)
        page.shows("#loads", "held open")
        assert re.search(r"kitchens took \d\d ms", page.text("#loads"))
        assert page.count('[data-row="kitchens"] .breaker.held') == 1
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        assert page.find('[aria-label="Close kitchens"]').size["height"] >= 36
        page.find("#disarm").click()
        page.shows("#dialog", "LEAVES OPEN kitchens")
        page.find("#cancel").click()
        page.find("#force").click()
        page.command('[aria-label="Close kitchens"]', "Close load kitchens, even without reserve")
        bench.advance(0.3)
        assert (bench.simulation.bench.plant.open_loads, page.find("#force").is_selected()) == (set(), False)
        page.command("#shed-grade", "sports-hall, laundry (165.0 kW) will be opened")
        bench.advance(0.3)
        page.shows("#figures", "Next load returns in 42 s")

        page.find('[data-bus="energy"]').click()
        page.shows("#loads", "auxiliaries 1 60 closed never shed")
        page.find('[data-bus="science"]').click()
        page.shows("#loads", "older gridshed")
        assert (page.count("[data-action=open]"), page.count('[data-row="clinic"] .breaker.closed')) == (0, 1)
        assert page.errors() == []


def test_the_diagram_names_everything_and_only_urgent_alarms_are_red(make_bench, browser, screen):
    bench = make_bench("campus", deficit_kw=1200)
    bench.advance(1.2)
    screen(1440, 900)
    for n, host in enumerate(bench.hosts.values()):
        bench.call(host.condition, "slots-missed", True, f"{n + 1} slots were missed.")
    with bench.console() as console:
        page = Page(browser, f"{console.url}#token={bench.token}")
        page.shows("#alarms", "At every bus 1 slots were missed. LOW 01-01 05:30:0")
        assert (page.count(".alarm-row"), page.count("body .alarm:not(#dialog-error), .tile.warn")) == (1, 0)
        names = [each.name for bus in bench.site.buses for each in (*bus.loads, *bus.generators)]
        assert [name for name in names if name not in page.text(f'[data-row="{name}"]')] == []
        drawn, panel = page.find("#diagram > g").size, page.find("#diagram").size
        assert drawn["width"] * drawn["height"] > 0.8 * panel["width"] * panel["height"]

        page.shows("#losses", "armed")
        assert re.search(r"Grid at intake 1\d{3} \d+ 4\d\.\d\d 1\d{3} armed .*sports-hall", page.text("#losses"))

        bench.call(bench.hosts["intake"].submit, Command(0, OPERATOR, "inhibit", "car-chargers"))
        bench.advance(1.3)
        bench.call(bench.hosts["halls"].condition, "journal", True, "the disk is full.")
        page.shows("g:has(> [data-bus='intake'])", "INHIBITEVENT")
        assert page.count('[data-row="car-chargers"] .lock') == 1
        page.shows("#alarms", "At every bus The grid was lost")
        shed = next(name for _, name in bench.simulation.bench.plant.open_loads)
        page.shows("#alarms", shed)
        page.shows("#log", "all The grid tie is open.")
        assert "Required 0 kW" not in page.text("#figures")
        page.shows("#alarms", "The disk is full")
        rows = re.findall(r"(HIGH|MEDIUM|LOW) [\d: -]+ · ([\w-]+)", page.text("#alarms"))
        assert sorted(rows[:2]) == [("HIGH", "islanded"), ("HIGH", "shed")]
        assert rows[2:] == [("LOW", "journal"), ("LOW", "slots-missed")]
        page.command("#acknowledge-all", shed)
        page.shows("#alarm-title", " 0 new")
        assert page.errors() == []


def test_an_island_settled_on_droop_is_not_red_and_a_stale_answer_has_no_figures(make_bench, browser):
    bench = make_bench("campus")
    give_answers(bench, stale=True, armed=False, shed_kw=0, nadir_hz=None, reserve_kw=0, loads=[])
    reading = {"frequency_hz": 49.3}
    amend_statuses(bench, lambda bus: reading)
    with bench.console() as console:
        page = Page(browser, console.url)
        page.shows("#losses", "Grid at intake – – – – no Not known at present.")
        assert "high" not in page.text("#trend"), "a limit beyond the scale would be drawn at a false height"
        for hz, red in ((49.3, 0), (48.2, 1), (51.6, 1)):
            reading["frequency_hz"] = hz
            page.shows("#figures", f"{hz}0 Hz")
            assert page.count("#figures .alarm") == red
        page.shows("#trend", "high 51.5")
        overhang = "const t = document.getElementById('trend'), b = t.getBBox(); return b.x + b.width - t.clientWidth"
        assert browser.execute_script(overhang) <= 0


def test_breakers_are_not_drawn_under_the_names_of_another_site_file(make_bench, browser):
    bench = make_bench("campus")
    bench.site = changed(bench.site, {"bus.0.load.1.name": "library"})
    with bench.console() as console:
        page = Page(browser, console.url)
        eventually(lambda: page.count('[data-row="Grid"] .closed'))
        assert page.count('[data-row="library"] .breaker.unknown') == 1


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
