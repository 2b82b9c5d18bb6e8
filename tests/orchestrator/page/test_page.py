"""The live page and the report, in a real browser."""

import json
import re
import subprocess
import sys
from contextlib import closing

import pytest

from fedjoule_orchestrator._ledger.rows import EventRow
from fedjoule_orchestrator._ledger.writer import Ledger
from support.browser import Browser
from support.cluster import Cluster, wait_for, write_tiny_scenario
from support.commands import call, call_json
from support.fakes.page_server import PageServer, place_of
from support.ledgers import AWKWARD_IDS, AWKWARD_NAME, MadeUpRun

CHARTS = ("timeline", "energy", "learning", "progress", "rounds")
FOREIGN_ELEMENTS = "document.querySelectorAll('main img, main b, header b, main script').length"
IS_NOT_TOO_WIDE = "document.documentElement.scrollWidth <= innerWidth"
ONE_POLICY = ("--policy", "joint-tdma")


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    yield chromium
    assert chromium.problems == []


@pytest.fixture(scope="module")
def page_server(chromium, tmp_path_factory):
    Ledger(state := tmp_path_factory.mktemp("state")).close()
    with PageServer(state) as server:
        yield server


@pytest.fixture
def server(page_server, browser, tmp_path):
    """The live page, with no run yet. Loading it is slow, so tests in a row share a load."""
    page_server.report()
    page_server.is_answering.set()
    if not browser.evaluate("location.href").startswith(page_server.url):
        browser.open(page_server.url)
    go_to(browser, "")
    # Only now that no drawing of the last test's run is under way.
    Ledger(tmp_path).close()
    page_server.state_dir = tmp_path
    browser.evaluate("changeFleet({showsAll: false, sortKey: 'trouble', descending: true})")
    return page_server


def poll(browser):
    browser.evaluate("refresh()")


def go_to(browser, run):
    browser.evaluate(f"location.hash = new URLSearchParams({{run: {json.dumps(run)}}}); refresh()")


def figure(browser, label):
    return next(text for text in browser.texts(".figure") if text.startswith(label))


def column(browser, heading):
    place = browser.texts("#fleet th").index(heading) + 1
    return browser.texts(f"#fleet td:nth-child({place})")


def is_in_sight(browser, selector):
    """Each is there, on the screen and within its card, and none of its text is cut off."""
    return browser.evaluate(
        f"""{{ const all = [...document.querySelectorAll({json.dumps(selector)})];
            all.length > 0 && all.every((each) => {{
              const range = new Range();
              range.selectNodeContents(each);
              const text = range.getBoundingClientRect();
              const card = each.closest("section, .figure, header, main").getBoundingClientRect();
              const right = Math.min(each.getBoundingClientRect().right, card.right, innerWidth);
              return text.width > 0 && text.left >= card.left && text.right <= right + 1;
            }}) }}"""
    )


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
        cluster.serve()
        origin = f"http://{cluster.metrics_address}/"
        browser.open(origin)
        assert "No run yet" in browser.text("#heading")
        run = cluster.start_run("--name", AWKWARD_NAME)
        browser.wait_for_text("#notices", f"Waiting for devices: {ids[0]}, {ids[1]}.")
        assert browser.text("h1") == AWKWARD_NAME

        for id in ids:
            cluster.agent(id)
        result = run.result()
        browser.wait_for_text("#heading", "completed")
        browser.wait_for_text("#timeline p", "Round 4 of 4")
        browser.wait_for_text("#fleet", "4 of 4")
        assert browser.text("h1") == AWKWARD_NAME
        assert set(browser.texts("#fleet .name")) == set(ids)
        assert "Seed0" in browser.text("#details dl")
        assert set(browser.texts("#timeline .ytick")) == {"=1+1", '<img src…ert(1)">'}
        assert browser.evaluate(FOREIGN_ELEMENTS) == 0
        assert browser.text(".figure:first-child .badge") == "emulated"
        shown = sum(sum(bar["x"]) for bar in traces(browser, "energy") if bar["type"] == "bar")
        assert "mJ (emulated)" in browser.text("#energy .xtitle")
        assert shown == pytest.approx(1e3 * result["energy_joules"], rel=1e-3)
        # The command's advice is the page's.
        gains = [gain.partition("%")[0].lstrip("−") for gain in browser.texts(".gain")]
        assert gains and gains == [re.search(r"(\d+)% less", each)[1] for each in result["advice"]]

        browser.enter("#round", 1)
        browser.wait_for_text("#timeline p", "Round 2 of 4")
        assert all(url.startswith((origin, "data:")) for url in browser.requests)
        assert browser.problems == []

        longer = write_tiny_scenario(tmp_path / "longer.toml", ids, rounds=500)
        run = cluster.start_run("--name", "doomed", "--wait", "8 s", scenario=longer)
        cluster.wait_for_round(run, 2)
        for agent in cluster.agents.values():
            agent.kill()
        # Its own polls slow down on a busy machine.
        wait_for(lambda: poll(browser) or "Waiting for devices" in browser.text("#figures"))
        assert all(id in browser.text("#notices") for id in ids)
        run.result(status=1)
        browser.wait_for_text("#heading", "failed")
        assert "has gaps" in figure(browser, "Energy") and "%" not in figure(browser, "Saving")

        cluster.orchestrator.stop()
        browser.wait_for_text("#connection", "Offline")
        assert browser.text("h1") == "doomed"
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
    browser.evaluate("find('#timeline').scrollIntoView()")
    browser.drag("#timeline .nsewdrag", 0.7, 0.95)
    browser.wait_for(f"{time_axis}[0] > 0")

    assert browser.texts("#fleet .name")[:2] == ["pi-007", "pi-100"]
    browser.click("#fleet th:nth-child(2) button")
    assert browser.texts("#fleet .name")[0] == max(run.joules, key=run.joules.get)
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
    assert browser.texts("#comparison td:nth-child(3)") == ["–", f"−{saved:.1%}", "–"]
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


def test_only_fresh_news_of_a_moving_run_says_on_track(browser, server, tmp_path):
    run = MadeUpRun("run", AWKWARD_IDS, 20).write(tmp_path, done=4, state="running")
    ids, watts = list(AWKWARD_IDS), dict.fromkeys(AWKWARD_IDS, 2.0)
    server.report(place_of(run), watts=watts)
    poll(browser)
    assert "On track" in browser.text("#figures .good") and "%" in figure(browser, "Saving")

    late_seconds = run.row.deadline_seconds * 0.9
    for words, place, away in [
        ("Waiting for devices", place_of(run), ids),
        ("Waiting for devices", place_of(run, awaited_devices=ids[1:]), ids[1:]),
        ("Short of devices", place_of(run), ids[2:]),
        ("No round for", place_of(run, elapsed_seconds=late_seconds), []),
        ("Waiting for its command", place_of(run, "away"), []),
    ]:
        server.report(place, away=away)
        poll(browser)
        assert words in figure(browser, "Deadline") and not browser.texts("#figures .good")
        assert all(id in browser.text("#notices") for id in away)
        assert browser.evaluate(FOREIGN_ELEMENTS) == 0

    # An orchestrator that hangs refuses nothing.
    server.report(place_of(run), watts=watts)
    browser.resize(390, 800)
    poll(browser)
    assert "6.00 W now (emulated)" in browser.text("#power")
    server.is_answering.clear()
    browser.wait_for_text("#connection", "Offline")
    assert "has not answered since" in browser.text("#notices")
    assert "Unknown" in figure(browser, "Deadline") and "%" not in figure(browser, "Saving")
    assert not browser.texts("main .good") and " W" not in browser.text("#power, #figures")
    assert is_in_sight(browser, "#connection")
    server.is_answering.set()
    browser.resize(1280, 900)
    browser.wait_for_text("#figures", "On track")


def test_a_run_that_failed_has_gaps_and_no_saving(browser, server, tmp_path):
    MadeUpRun("raised", 2).write(tmp_path, done=4, state="failed", error="the app raised")
    MadeUpRun("lost", 2).write(tmp_path, done=4, state="failed", error="nobody came back")
    with closing(Ledger(tmp_path)) as ledger:
        ledger.commit(EventRow("lost", 5, 9.0, "short", "device 'pi-001' left: it was silent"))
    go_to(browser, "lost")
    assert "higher: pi-001 (no report after round 4)." in browser.text("#notices")
    for run, has_gaps in (("lost", True), ("raised", False)):
        go_to(browser, run)
        assert ("has gaps" in figure(browser, "Energy")) == has_gaps
        assert figure(browser, "Saving") == "Savingmodelled–None: the run did not complete"
        assert figure(browser, "Rounds") == "Rounds4 of 6Round 5 is not complete"


def test_a_swap_is_marked_where_it_took_hold_and_both_policies_are_named(browser, server, tmp_path):
    MadeUpRun("other").write(tmp_path)
    run, both = MadeUpRun("run", rounds=8), "joint-tdma, then fedl"
    server.report(place_of(run.write(tmp_path, done=3, state="running")))
    with closing(Ledger(tmp_path)) as ledger:
        ledger.commit(EventRow("run", 4, 9.0, "policy", "the policy is fedl from round 5"))
    poll(browser)
    run.write(tmp_path, done=4, state="running").swap_to("fedl")
    run.write(tmp_path)
    poll(browser)
    assert browser.evaluate("find('#rounds .chart').layout.shapes.map((s) => s.x0)") == [4.5]
    assert all(both in browser.text(where) for where in ("#heading", "#runs", "#details"))


def test_a_run_shows_its_own_devices_as_they_were(browser, server, tmp_path):
    old, new = MadeUpRun("old", 20).write(tmp_path), ["x", "y", "z"]
    MadeUpRun("new", new).write(tmp_path)
    server.report(latest="new", connected=new, away=old.joules, watts={"x": 1.5, "y": 0.0})
    poll(browser)
    assert browser.texts("#fleet .name") == new
    go_to(browser, "old")
    assert browser.texts("#fleet .name") == list(old.joules)[:15]
    assert "20 devices in this run" in browser.text("#fleet p")
    assert "away" not in browser.text("#fleet") and "Link" not in browser.texts("#fleet th")

    browser.click("#of-all")
    assert browser.text("#fleet p") == "3 of 23 devices connected"
    assert browser.texts("#fleet .name")[:3] == new
    assert column(browser, "Power now")[:3] == ["1.50 W", "0 W", "no reading"]
    assert browser.text("#power") == "1.50 W now (emulated, 2 of 3 devices)"


def test_a_device_far_over_its_plan_comes_first(browser, server, tmp_path):
    run = MadeUpRun("run", 20)
    # Even so it is not the one that used the most.
    frugal = run.scenario.devices.ids[15 + run.plan.round_above_idle_joules[15:].argmin()]
    run.write(tmp_path, greedy=[frugal])
    go_to(browser, "run")
    assert browser.texts("#fleet .name")[0] == browser.texts("#energy .ytick")[0] == frugal
    (note,) = browser.texts("#fleet .note")
    assert re.fullmatch(r"(79|80|81)\d% over its plan", note)
    assert browser.text("#notices") == f"{frugal} is {note}."
    assert len(set(browser.texts("#energy .ytick")) & set(run.joules)) == 12


def test_focus_outlasts_rounds_and_sorting(browser, server, tmp_path):
    run, focus = MadeUpRun("run", rounds=9), "document.activeElement.textContent"
    server.report(place_of(run.write(tmp_path, done=0, state="running")))
    poll(browser)
    browser.evaluate("find('#fleet th[data-key=connected] button').focus()")
    browser.press("Tab")
    # The first round brings new columns on both sides.
    for done in (1, 2):
        server.report(place_of(run.write(tmp_path, done, state="running")))
        poll(browser)
        assert column(browser, "Updates")[0] == f"{done} of {done}"
        assert browser.evaluate(focus) == "Updates"
    for _ in ("Steps", "Sent", "Received", "Clock"):
        browser.press("Tab")
    orders = []
    for direction in ("descending", "ascending"):
        browser.press("Enter")
        assert browser.evaluate(focus) == "Clock"
        assert browser.evaluate("document.activeElement.parentNode.ariaSort") == direction
        orders.append(browser.texts("#fleet .name"))
    assert orders[0] == orders[1][::-1]


def write_namesakes(state):
    for id, name, age_days in (("a", AWKWARD_NAME, 3), ("b", AWKWARD_NAME, 2), ("c", "a", 1)):
        MadeUpRun(id, rounds=2, name=name, age_days=age_days).write(state)


def check_addresses(browser):
    # An id comes before a name, and a name means its latest run.
    for wanted, id in (("a", "a"), (AWKWARD_NAME, "b")):
        go_to(browser, wanted)
        assert browser.texts("#details dd")[0] == browser.evaluate("find('#runs').value") == id
    go_to(browser, "<img src=x>")
    assert browser.text("h1") == "No such run" and "<img src=x>" in browser.text("#heading p")
    assert not browser.texts(".figure, section:not([hidden])")
    assert browser.evaluate(FOREIGN_ELEMENTS) == 0
    browser.evaluate("history.back()")
    browser.wait_for_text("h1", AWKWARD_NAME)
    browser.wait_for("!find('#timeline').hidden")


def test_an_address_gives_its_run_or_says_that_there_is_none(browser, server, tmp_path):
    write_namesakes(tmp_path)
    server.report(latest="c")
    check_addresses(browser)


def test_each_press_moves_one_round_and_a_waiting_run_takes_the_page(browser, server, tmp_path):
    MadeUpRun("run", rounds=9).write(tmp_path)
    server.report(latest="run")
    poll(browser)
    server.is_answering.clear()
    for button in ["#earlier"] * 5 + ["#later"]:
        browser.click(button)
    server.is_answering.set()
    poll(browser)
    assert "Round 5 of 9" in browser.text("#timeline p")

    waiting = place_of(MadeUpRun("next"), "starting", awaited_devices=["pi-002"])
    server.report(waiting, latest="run")
    poll(browser)
    assert browser.text("h1") == "next" and not browser.texts(".figure")
    assert browser.text("#notices") == "Waiting for devices: pi-002."


def test_several_runs_and_the_queue_are_listed_and_a_stopped_run_says_so(browser, server, tmp_path):
    first = MadeUpRun("a", 2, name=AWKWARD_NAME).write(tmp_path, done=2, state="running")
    second = MadeUpRun("b", ["x", "y"]).write(tmp_path, done=3, state="running")
    queued = place_of(MadeUpRun("c", name="later"), "queued", awaited_devices=AWKWARD_IDS)
    watts = {"pi-000": 1, "pi-001": 2, "x": 4, "y": 8}
    server.report(place_of(first, rounds_completed=2), place_of(second), queued, watts=watts)
    poll(browser)
    assert browser.texts(".place strong") == [AWKWARD_NAME, "b", "later"]
    assert browser.texts(".place .badge") == ["running", "running", "queued"]
    assert "2 of 6 rounds" in browser.texts(".place")[0]
    assert "number 1 in the queue" in browser.texts(".place")[2]
    assert browser.text("h1") == "b" and "Now 12.0 W (emulated)" in figure(browser, "Energy")
    assert "15.0 W" in browser.text("#power")

    browser.click(".place")
    browser.wait_for_text("h1", AWKWARD_NAME)
    assert "Now 3.00 W" in figure(browser, "Energy")
    go_to(browser, "later")
    assert all(text in browser.text("#notices") for text in ("its turn", *AWKWARD_IDS))
    assert column(browser, "Run") == [AWKWARD_NAME] * 2 + ["b"] * 2
    assert browser.evaluate(FOREIGN_ELEMENTS) == 0

    first.row = first.row._replace(ended="stopped")
    first.write(tmp_path, done=2)
    server.report(place_of(second))
    go_to(browser, "a")
    assert browser.text("#heading .badge") == "stopped" and not browser.texts("#figures .good")
    assert browser.text("#notices") == "The run was stopped after 2 rounds of 6."
    go_to(browser, "")
    assert not browser.texts(".place")


def test_work_bytes_cells_and_the_target_are_shown(browser, server, tmp_path):
    cell = "<b>annex</b>"
    channel = {"bandwidth": "5 MHz", "noise": "-100 dBm", "download_rate": "1 Mbit/s"}
    keys = {"cells": {cell: channel}, "cell": [cell, None, cell, None], "target_accuracy": 0.85}
    keys |= {"link": ["radio"] * 3 + ["wired"], "max_rate": "9 Mbit/s", "download_rate": "1 Mbit/s"}
    runs = [MadeUpRun(name, 4, policy=name, **keys) for name in ("governor", "joint-tdma")]
    for run in runs:
        run.row = run.row._replace(ended="target")
        run.write(tmp_path)
    go_to(browser, "joint-tdma")
    labels = browser.texts("#timeline .annotation")
    assert labels == ["1 step · 25.0 kB"] * 4 + [f"cell {cell}", "default cell", "wired"]
    assert browser.texts("#timeline .ytick")[2:] == ["pi-001", "pi-003"]
    assert column(browser, "Cell") == [f"cell {cell}", "default cell", f"cell {cell}", "wired"]
    assert (column(browser, "Steps"), column(browser, "Sent")) == (["6"] * 4, ["150 kB"] * 4)
    bars = {bar.get("name"): bar for bar in traces(browser, "timeline")}
    download, training = bars["download"], bars["compute"]
    assert sorted(download["base"][:2]) == pytest.approx([0, 0.2], abs=0.02)
    ends = [start + seconds for start, seconds in zip(download["base"], download["x"], strict=True)]
    assert training["base"] == pytest.approx(ends)
    assert browser.evaluate(FOREIGN_ELEMENTS) == 0

    assert "Target of 85.0% reached" in figure(browser, "Accuracy")
    assert traces(browser, "learning")[1]["y"] == [0.85, 0.85]
    flat_out, planned = (sum(run.joules.values()) for run in runs)
    assert f"emulated{1 - planned / flat_out:.0%} in totalThe run governor" in figure(
        browser, "Sav"
    )


def test_the_joules_are_split_by_use_with_what_would_save_most(browser, server, tmp_path):
    slow = AWKWARD_IDS[1]
    keys = {"flops_per_cycle": [1, 0.1, 1], "policy": "pipelined-tdma"}
    MadeUpRun("run", AWKWARD_IDS, **keys).write(tmp_path)
    MadeUpRun("best", 1, idle_power=500, objective="total").write(tmp_path)
    (exported,) = call_json("report", tmp_path, *ONE_POLICY, "--run", "run")["runs"]
    go_to(browser, "run")
    phases, total = exported["phase_joules"], exported["energy_joules"]
    assert browser.texts(".use .label") == ["Training", "Transfers", "Waiting"]
    shares = [text.partition(" ")[0] for text in browser.texts(".share")]
    assert shares[::2] == [f"{phases[phase] / total:.0%}" for phase in ("compute", "idle")]
    assert browser.texts("#joules .badge") == ["emulated", "modelled"]
    assert browser.texts(".change strong")[0] == f"Leaving out {slow!r}"
    assert f"−{exported['advice']['changes'][0]['saving']:.0%}" in browser.texts(".gain")[0]
    assert browser.evaluate(FOREIGN_ELEMENTS) == 0
    go_to(browser, "best")
    assert browser.text("#changes") == "No change that the model tried would save 3% or more."


@pytest.fixture(scope="module")
def report_file(tmp_path_factory):
    state = tmp_path_factory.mktemp("reported")
    write_namesakes(state)
    MadeUpRun("dead", rounds=20).write(state, done=4, state="running")
    swapped = MadeUpRun("swapped").write(state, done=4, state="running")
    swapped.swap_to("fedl")
    swapped.write(state)
    ids = [f"raspberry-pi-in-the-far-corner-of-room-{number}" for number in range(3)]
    MadeUpRun("wide", ids, name="a-very-long-name-" * 8).write(state, dead=ids[:1])
    charges = ("--price", "0.0003", "--currency", "Euro-cents", "--carbon", "380")
    return report_of(state, *ONE_POLICY, *charges, "--last", "9")


@pytest.fixture
def phone(browser, report_file):
    """That report, 390 pixels wide."""
    if not browser.evaluate("location.href").startswith(report_file.as_uri()):
        browser.open(report_file, width=390)
    return browser


def test_a_phone_shows_the_status_the_cost_and_the_energy(phone):
    go_to(phone, "wide")
    assert "0.0000000" in figure(phone, "Cost")
    energies = (f"#{table} td:nth-child(2)" for table in ("fleet", "comparison", "policies"))
    for selector in ("#connection", ".dot.badge", ".value", ".share", ".gain", *energies):
        assert is_in_sight(phone, selector), selector
    assert phone.texts("#fleet th")[1] == phone.texts("#comparison th")[1] == "Energy"
    assert phone.evaluate(IS_NOT_TOO_WIDE)


def test_a_report_of_a_dead_run_is_not_on_track(phone):
    go_to(phone, "dead")
    assert "unfinished" in phone.text("#heading") and "partial" in phone.text("#notices")
    assert not phone.texts("#figures .good") and "%" not in figure(phone, "Saving")


def test_a_report_names_both_policies(phone):
    go_to(phone, "swapped")
    assert "joint-tdma, then fedl" in phone.text("#comparison .own")
    marked = sorted(phone.texts("#policies .own td:first-child"))
    assert marked == [f"{policy} part of this run" for policy in ("fedl", "joint-tdma")]


def test_a_reports_address_gives_its_run_too(phone):
    check_addresses(phone)


def test_serving_the_charts_does_not_import_plotly():
    script = (
        "import sys; from fedjoule_orchestrator._page import respond\n"
        "assert b'plotly.js v' in respond(None, {}, '/plotly.js', {})[2][:100]\n"
        "assert respond(None, {}, '/', {})[0] == 200 and 'plotly' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
