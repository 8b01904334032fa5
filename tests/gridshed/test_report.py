import csv
import json
from datetime import UTC

import comtrade
import numpy as np
import pytest

from grid_models.site.site_file import load_site
from gridshed.report import write_report
from gridshed.report.chart import thinned
from gridshed.report.comtrade_export import comtrade_files
from gridshed.report.page import cautions, verdict
from gridshed.report.panels import discovery_errors
from hil.bench.scenario import Scenario
from hil.runs.recorded import read_recorded
from hil.virtual.simulation import simulate
from tests.gridshed.recorded_runs import LOAD_NAME, SITE_NAME, SOURCE_NAME, field_run, run, staged_run  # noqa: F401

# ruff: noqa: F811
PANELS = {
    *("frequency", "shed", "close-up", "required", "discovery", "data-age", "voltage", "balance", "generation"),
    *("utilisation-bus", "utilisation-grade", "shed-grade", "shed-bus"),
}


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].filter(e => !e.hidden).map(e => e.textContent)"
    return browser.execute_script(script, selector)


def drawn(browser):
    return set(browser.execute_script("return [...document.querySelectorAll('figure:has(svg)')].map(e => e.id)"))


def test_the_page_in_a_browser(browser, gridshed, run, staged_run):
    result = gridshed("report", run, "--compare", f"<i>relays={staged_run}", "--json")
    assert json.loads(result.out)["report"] == str(run / "report.html")
    assert comtrade.load(json.loads(result.out)["comtrade"]).total_samples == 451
    browser.get_log("browser")
    browser.get((run / "report.html").as_uri())
    summary, staged = (json.loads((folder / "summary.json").read_text()) for folder in (run, staged_run))

    assert drawn(browser) == PANELS
    assert f"{summary['nadir_hz']:.2f} Hz" in texts(browser, "#verdict")[0]
    assert texts(browser, "#comparison td:nth-child(5)") == [f"{summary['shed_kw']:g}", f"{staged['shed_kw']:g}"]
    assert texts(browser, "#buses td:nth-child(3)") == [f"{kw:g}" for kw in summary["shed_by_bus_kw"].values()]
    assert sum(map(float, texts(browser, "#buses td:nth-child(6)"))) == summary["shed_by_grade_kw"][2]

    assert texts(browser, "h1") == [SITE_NAME]
    assert SOURCE_NAME in texts(browser, "#generation .legend li")
    assert "<i>relays" in texts(browser, "#frequency .legend li")
    assert [row for row in texts(browser, "#timeline tbody tr") if LOAD_NAME in row]
    assert [cell for cell in texts(browser, "#trips .text") if LOAD_NAME in cell]
    assert sum(map(float, texts(browser, "#trips td:nth-child(3)"))) == pytest.approx(summary["shed_kw"], rel=0.02)
    assert browser.execute_script("return [window.hacked, document.images.length]") == [None, 0]

    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")
    assert browser.get_log("browser") == []

    browser.find_element("id", "kind").send_keys("trip")
    browser.find_element("id", "bus").send_keys("3")
    trips = json.loads(gridshed("events", run, "--kind", "trip", "--bus", "3", "--json").out)["events"]
    assert len(texts(browser, "#timeline tbody tr")) == len(trips) > 0


def test_journals_alone_give_every_panel_and_nearly_the_plants_figures(browser, run, field_run):
    true, metered = read_recorded(run).figures, read_recorded(field_run).figures
    assert metered["nadir_hz"] == pytest.approx(true["nadir_hz"], abs=0.02)
    assert metered["shed_by_grade_kw"] == true["shed_by_grade_kw"]
    browser.get(write_report(field_run).as_uri())
    assert drawn(browser) == PANELS


def test_one_buss_journal_says_what_is_missing(field_run):
    assert "Journals of 1 of the site&#39;s 6 buses" in write_report(field_run / "3").read_text()


def test_journals_that_gave_out_mid_event_claim_no_more_than_they_hold(tmp_path):
    faults = ("kill=3@2.1", "restart=2@2.1", "meter=5:nan@1")
    truth = simulate(load_site("case2"), Scenario(150, duration_s=4, faults=faults), tmp_path).summary
    killed, restarted, unmetered = (read_recorded(tmp_path / "buses" / bus) for bus in "325")
    assert verdict(killed)[0] == "unknown"
    assert f"{truth['shed_by_bus_kw']['3']:g} kW was tripped at bus 3 and never read back" in cautions(killed)[1]
    assert restarted.figures["shed_kw"] == truth["shed_by_bus_kw"]["2"] > 0
    assert unmetered.figures["nadir_hz"] == pytest.approx(truth["nadir_hz"], abs=0.05)
    assert "not trusted" in cautions(unmetered)[-1]


def test_exact_discovery_shows_no_error_although_load_is_shed(run, field_run):
    for folder in (run, field_run):
        errors, _ = discovery_errors(read_recorded(folder))
        assert len(errors) == 6
        assert np.nanmax(np.abs(errors)) < 1


def test_comtrade_reads_back_as_the_trace(run):
    for suffix, text in zip(("cfg", "dat"), comtrade_files(read_recorded(run)), strict=True):
        (run / f"record.{suffix}").write_bytes(text.encode("ascii"))
    record = comtrade.load(str(run / "record.cfg"), str(run / "record.dat"))
    with (run / "trace.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    channels = dict(zip(record.analog_channel_ids, record.analog, strict=True))
    assert len(channels) == len(rows[0]) - 1
    assert list(record.time) == pytest.approx([float(row["t_s"]) for row in rows], abs=1e-5)
    for name, within in (("frequency_hz", 1e-4), ("voltage_pu", 1e-4), ("shed_kw", 1e-3), ("generation_kw", 0.01)):
        assert list(channels[name]) == pytest.approx([float(row[name]) for row in rows], abs=within)
    assert list(record.status[0]) == [float(row["frequency_hz"]) < 49.5 for row in rows]
    start_s = json.loads((run / "summary.json").read_text())["utc_start_s"]
    assert record.start_timestamp.replace(tzinfo=UTC).timestamp() == pytest.approx(start_s, abs=1e-3)
    assert (record.trigger_time, record.frequency) == (pytest.approx(2), 50)
    assert record.station_name.startswith("'=")


def test_a_quiet_run_and_its_empty_journals_still_give_reports(tmp_path):
    simulate(load_site("case1"), Scenario(0, duration_s=1), tmp_path)
    assert "stayed above the 49.5 Hz trigger; no load was shed" in write_report(tmp_path).read_text()
    assert "No event is recorded" in write_report(tmp_path / "buses").read_text()


@pytest.mark.parametrize("name", ["mine.html", "mine.cfg", "mine.dat"])
def test_a_users_file_is_not_replaced(gridshed, run, tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = gridshed("report", run, "--out", tmp_path / "mine.html")
    assert result.code == 2
    assert name in result.err
    assert [path.read_text() for path in tmp_path.glob("mine.*")] == ["mine"]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "t_s,frequency_hz,shed_kw\n",
        "t_s,frequency_hz,shed_kw\n0,fifty,0\n",
        "t_s,frequency_hz,shed_kw\n0,50,0\n#REF!,50,0\n",
    ],
)
def test_a_bad_trace_is_named(gridshed, run, text):
    (run / "trace.csv").write_text(text)
    result = gridshed("report", run)
    assert result.code == 2
    assert "trace.csv" in result.err


def test_a_trace_that_a_spreadsheet_has_saved_reads_the_same(run):
    clean = read_recorded(run).columns
    with (run / "trace.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    with (run / "trace.csv").open("w", encoding="utf-8-sig", newline="") as file:
        rows = [[cell.replace(".", ",") for cell in row] + ["checked"] for row in rows]
        csv.writer(file, delimiter=";").writerows([[*header, "note"], *rows])
    again = read_recorded(run).columns
    assert {name: list(curve) for name, curve in again.items()} == {name: list(curve) for name, curve in clean.items()}


def test_thinning_keeps_a_one_row_dip():
    t_s, hz = np.arange(360_001) / 100, np.full(360_001, 50.0)
    hz[123_457] = 47.0
    few_s, few_hz = thinned(t_s, hz)
    assert len(few_s) < 3000
    assert (few_s[few_hz.argmin()], few_hz.min(), few_s[-1]) == (1234.57, 47.0, 3600)
