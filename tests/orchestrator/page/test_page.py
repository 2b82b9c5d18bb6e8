"""The live page and the report, in a real browser."""

import json
import subprocess
import sys

import pytest

from fedjoule_orchestrator._ledger.writer import Ledger
from support.browser import Browser
from support.cluster import Cluster, write_tiny_scenario
from support.commands import call
from support.ledgers import AWKWARD_IDS, AWKWARD_NAME, MadeUpRun

CHARTS = ("timeline", "energy", "learning", "progress", "rounds")
FOREIGN_ELEMENTS = "document.querySelectorAll('main img, main b, header b, main script').length"
IS_NOT_TOO_WIDE = "document.documentElement.scrollWidth <= innerWidth"


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    yield chromium
    assert chromium.problems == []


def report_of(state, *options):
    path = state / "report.html"
    call("report", state, "--out", path, *options)
    return path


def traces(browser, chart):
    return browser.evaluate(f"document.querySelector('#{chart} .chart').data")


def test_the_live_page_follows_a_real_run_and_outlives_the_orchestrator(browser, tmp_path):
    ids = AWKWARD_IDS[:2]
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ids, rounds=4)
    with Cluster(tmp_path, scenario) as cluster:
        cluster.start(ids)
        origin = f"http://{cluster.metrics_address}/"
        browser.open(origin)
        assert "No run yet" in browser.text("#heading")
        browser.wait_for_text("#fleet p", "2 of 2 devices connected")

        result = cluster.run("--name", AWKWARD_NAME)
        browser.wait_for_text("#heading", "completed")
        browser.wait_for_text("#timeline p", "Round 4 of 4")
        browser.wait_for_text("#fleet", "4 of 4")
        assert browser.text("h1") == AWKWARD_NAME
        assert set(browser.texts("#fleet td:first-child")) == set(ids)
        assert set(browser.texts("#timeline .ytick")) == {"=1+1", '<img src…ert(1)">'}
        assert browser.evaluate(FOREIGN_ELEMENTS) == 0
        assert browser.text(".figure:first-child .badge") == "emulated"
        shown = sum(sum(bar["x"]) for bar in traces(browser, "energy") if bar["type"] == "bar")
        assert "mJ (emulated)" in browser.text("#energy .xtitle")
        assert shown == pytest.approx(1e3 * result["energy_joules"], rel=1e-3)

        browser.enter("#round", 1)
        browser.wait_for_text("#timeline p", "Round 2 of 4")
        assert all(url.startswith((origin, "data:")) for url in browser.requests)
        assert browser.problems == []

        cluster.orchestrator.stop()
        browser.wait_for_text("#connection", "Offline")
        assert browser.text("h1") == AWKWARD_NAME
        cluster.serve()
        browser.wait_for_text("#connection", "Live")
        assert all("net::ERR_" in p or "status of 503" in p for p in browser.problems)
        browser.open(report_of(cluster.state))
        assert "this run" in browser.text("#policies")


def test_a_report_shows_a_large_fleet_its_gaps_and_its_cost(browser, tmp_path):
    run = MadeUpRun("big", 200, 5).write(tmp_path, silent=["pi-007"], dead=["pi-100"])
    path = report_of(tmp_path, "--price", "3600000", "--currency", "<b>$", "--carbon", "3600")
    browser.open(path)
    assert [url for url in browser.requests if not url.startswith("data:")] == [path.as_uri()]
    assert all(traces(browser, chart) for chart in CHARTS)
    assert "pi-007 (no reading), pi-100 (no report after round 1)" in browser.text("#notices")
    joules = sum(run.joules.values())
    energy, saving, *_, cost, co2 = browser.texts(".figure .value")
    assert (energy, cost, co2) == (f"{joules:.0f} J", f"{joules:.2f} <b>$", f"{joules:.0f} mg")
    assert saving == "–"
    assert "199 of 200 updates" in browser.text("#timeline p")
    assert "Energy (modelled)" in browser.text("#policies th")

    time_axis = "find('#timeline .chart').layout.xaxis.range"
    browser.drag("#timeline .nsewdrag", 0.7, 0.95)
    browser.wait_for(f"{time_axis}[0] > 0")

    assert browser.texts("#fleet td:first-child")[:2] == ["pi-007", "pi-100"]
    browser.click("#fleet th:nth-child(2) button")
    assert browser.texts("#fleet td:first-child")[0] == max(run.joules, key=run.joules.get)
    browser.click("#next")
    assert browser.text("#shown") == "16–30 of 200"
    browser.enter("#filter", "pi-19")
    assert len(browser.texts("#fleet tbody tr")) == 10

    browser.resize(360, 740)
    browser.wait_for("document.querySelector('#timeline .main-svg').clientWidth < 360")
    # The charts are drawn one after another.
    browser.wait_for(IS_NOT_TOO_WIDE)


def test_a_report_compares_runs_and_keeps_their_text_as_text(browser, tmp_path):
    slow = MadeUpRun("a", AWKWARD_IDS, name=AWKWARD_NAME, policy="comm-only-tdma").write(tmp_path)
    lean = MadeUpRun("b", AWKWARD_IDS, name="lean").write(tmp_path)
    MadeUpRun("c", AWKWARD_IDS).write(tmp_path, done=2, state="failed", error="<img src=x>")
    browser.open(report_of(tmp_path), width=360, scheme="dark")
    assert browser.text("#notices") == "The run failed: <img src=x>"
    assert "the 2 of 6 rounds done" in browser.text("#policies p")

    browser.enter("#runs", "a")
    browser.wait_for_text("#comparison .own", AWKWARD_NAME)
    saved = 1 - sum(lean.joules.values()) / sum(slow.joules.values())
    assert browser.texts("#comparison td:last-child") == ["–", f"−{saved:.1%}", "–"]
    assert len(traces(browser, "comparison")) == 3
    assert browser.evaluate("document.title") == f"{AWKWARD_NAME} · fedjoule"
    for row, id in enumerate(sorted(AWKWARD_IDS, key=slow.joules.get, reverse=True)):
        browser.evaluate(
            f"Plotly.Fx.hover(find('#energy .chart'), [{{curveNumber: 0, pointNumber: {row}}}])"
        )
        browser.wait_for_text("#energy .hovertext", id)
    assert browser.evaluate(FOREIGN_ELEMENTS) == 0
    assert browser.evaluate(IS_NOT_TOO_WIDE)

    text_colour = "getComputedStyle(document.body).color"
    bar_colour = "find('#energy .chart').data[0].marker.color"
    in_the_dark = browser.evaluate(text_colour), browser.evaluate(bar_colour)
    browser.click("#theme")
    browser.wait_for(f"{bar_colour} !== {json.dumps(in_the_dark[1])}")
    assert browser.evaluate(text_colour) != in_the_dark[0]


def test_a_report_shows_what_there_is(browser, tmp_path):
    Ledger(tmp_path).close()
    browser.open(report_of(tmp_path))
    assert "No run yet" in browser.text("#heading")
    assert browser.problems == []

    MadeUpRun("unmetered").write(tmp_path, silent=["pi-000", "pi-001", "pi-002"])
    MadeUpRun("unbegun").write(tmp_path, done=0, state="interrupted")
    browser.open(report_of(tmp_path))
    assert "interrupted after 0 rounds of 6" in browser.text("#notices")
    assert browser.text("#timeline p") == "No round has been completed."
    browser.enter("#runs", "unmetered")
    browser.wait_for_text("#timeline p", "Round 6 of 6")
    assert browser.texts(".figure .value")[0] == "–"
    assert not any(word in browser.text("main") for word in ("NaN", "undefined", "null", " 0 J"))


def test_serving_the_charts_does_not_import_plotly():
    script = (
        "import sys; from fedjoule_orchestrator._page import respond\n"
        "assert b'plotly.js v' in respond(None, {}, '/plotly.js', {})[2][:100]\n"
        "assert respond(None, {}, '/', {})[0] == 200 and 'plotly' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
