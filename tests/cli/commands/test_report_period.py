"""`fedjoule report` for a period, and `fedjoule plan` with a tariff."""

import csv
import json
import shutil
import time
from contextlib import closing
from datetime import datetime
from itertools import pairwise

import pytest

from fedjoule_orchestrator._ledger.rows import EnergyRow, StandbyRow
from fedjoule_orchestrator._ledger.writer import Ledger
from support.commands import PAPER_SCENARIO, call, call_json
from support.ledgers import AWKWARD_IDS, AWKWARD_NAME, MadeUpRun
from support.programs import REPOSITORY

TARIFF = ("--price", 0.3, "--currency", "EUR", "--carbon", 400)
KILOWATT_HOUR = 3.6e6


@pytest.fixture(autouse=True, scope="module")
def zone_with_summer_time():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def at(text):
    return datetime.fromisoformat(text).timestamp()


def standby(device, start, hours, joules, source="measured"):
    seconds, read = hours * 3600, joules is not None
    times = (at(start), at(start) + seconds, seconds, seconds * read)
    return StandbyRow(int(at(start)), device, "boot", 1, source, *times, joules)


@pytest.fixture(scope="module")
def state(tmp_path_factory, zone_with_summer_time):
    """Each round takes 1 kWh on each of two devices. One run lies across the end of March."""
    folder = tmp_path_factory.mktemp("period")
    runs = [
        ("first", "", "ada", ["2026-03-02 10:00"]),
        ("across", AWKWARD_NAME, "=bo", ["2026-03-31 23:59:59", "2026-04-01 00:00"]),
        ("again", "", "ada", ["2026-03-20 10:00", "2026-03-20 11:00"]),
        ("nobody", "", None, ["2026-04-05 10:00"]),
    ]
    with closing(Ledger(folder)) as ledger:
        for id, name, operator, times in runs:
            run = MadeUpRun(id, 2, len(times), name=name)
            run.row = run.row._replace(operator=operator, started_at=at(times[0]) - 5)
            for round, when in enumerate(times, 1):
                changes = {"joules": KILOWATT_HOUR / 4, "received_at": at(when)}
                rows = run.round(round, source="emulated" if id == "again" else "measured")
                ledger.add(r._replace(**changes) if isinstance(r, EnergyRow) else r for r in rows)
            ledger.commit(run.row._replace(state="completed"))
        ledger.commit(
            standby("pi", "2026-03-10", 24, 3 * KILOWATT_HOUR),
            standby("pi", "2026-04-10", 24, 5 * KILOWATT_HOUR),
            standby(AWKWARD_IDS[0], "2026-03-10", 1, 1 * KILOWATT_HOUR, "modelled"),
            standby("mute", "2026-04-10", 1, None),
        )
    return folder


def kilowatt_hours(entries, key):
    return {e[key]: e["energy_joules"] and e["energy_joules"] / KILOWATT_HOUR for e in entries}


def test_a_month_is_given_by_run_by_operator_and_in_standby(state):
    march = call_json("report", state, "--period", "2026-03", *TARIFF)
    assert (march["since"], march["until"]) == (
        "2026-02-28T23:00:00+00:00",
        "2026-03-31T22:00:00+00:00",
    )
    assert kilowatt_hours(march["runs"], "run_id") == {"first": 2, "again": 4, "across": 2}
    assert kilowatt_hours(march["operators"], "operator") == {"ada": 6, "=bo": 2}
    assert kilowatt_hours(march["standby_devices"], "device") == {"pi": 3, AWKWARD_IDS[0]: 1}
    total = march["total"]
    assert (total["cost"], total["co2_grams"]) == pytest.approx((12 * 0.3, 12 * 400))
    assert total["joules_by_source"] == {
        "emulated": 4 * KILOWATT_HOUR,
        "measured": 7 * KILOWATT_HOUR,
        "modelled": 1 * KILOWATT_HOUR,
    }
    assert (total["energy_source"], total["has_gaps"]) == ("mixed", False)
    assert not march["standby"]["is_prorated"]


def test_a_silent_meter_is_missing_and_an_unknown_operator_is_said_to_be(state):
    april = call_json("report", state, "--period", "2026-04", *TARIFF)
    assert kilowatt_hours(april["operators"], "operator") == {"=bo": 2, None: 2}
    assert kilowatt_hours(april["standby_devices"], "device") == {"pi": 5, "mute": None}
    assert april["standby_devices"][0]["cost"] is None and april["total"]["has_gaps"]
    text = call("report", state, "--period", "2026-04", *TARIFF).stdout
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert "(unknown) 1 7.2 MJ (measured) 2.00 0.600 EUR 800.00 g" in lines
    assert "total 32.4 MJ (measured, has gaps) 9.00 2.70 EUR 3,600.00 g" in lines
    assert AWKWARD_NAME in text and "true total is higher" in text
    assert "nothing in this period" in call("report", state, "--period", "2025").stdout


def test_periods_that_follow_each_other_add_up_to_the_whole(state):
    ends = ["2026-01-01", "2026-03-10 06:00", "2026-03-20T09:00Z", "2026-04-01", "2027-01-01"]
    parts = [call_json("report", state, "--since", a, "--until", b) for a, b in pairwise(ends)]
    assert [part["total"]["energy_joules"] / KILOWATT_HOUR for part in parts] == [3.75, 2.25, 6, 9]
    assert [part["standby"]["is_prorated"] for part in parts] == [True, True, False, False]
    assert call_json("report", state, "--period", "all")["total"]["energy_joules"] == 21 * 3.6e6


def test_files_hold_the_same_figures_and_no_formula(state, tmp_path):
    files = ["--out", tmp_path / "p.json", "--csv", tmp_path / "tables"]
    usage = call_json("report", state, "--period", "all", *TARIFF, *files)
    assert json.loads((tmp_path / "p.json").read_text()) == usage
    rows = list(csv.DictReader((tmp_path / "tables/period.csv").read_text().splitlines()))

    def cost(kind):
        return sum(float(row["cost"] or 0) for row in rows if row["kind"] == kind)

    assert cost("run") == pytest.approx(cost("operator")) == pytest.approx(12 * 0.3)
    assert cost("in_runs") + cost("standby_device") == pytest.approx(cost("total"))
    assert not [cell for row in rows for cell in row.values() if cell.startswith("=")]


def test_periods_that_are_counted_from_now(state):
    def ends(*options):
        usage = call_json("report", state, *options)
        return [usage[end] and at(usage[end]) for end in ("since", "until")]

    assert ends("--period", "7 d") == [pytest.approx(time.time() - 7 * 86400, abs=600), None]
    assert ends("--until", "1h ago") == [None, pytest.approx(time.time() - 3600, abs=600)]
    for earlier, present in (("last-month", "this-month"), ("yesterday", "today")):
        since, until = ends("--period", present)
        assert ends("--period", earlier)[1] == since <= time.time() < until


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--period", "march"], "--period 'march' is not understood. Give a month such as"),
        (["--period", "2026-13"], "--period '2026-13' is not understood"),
        (["--period", "9999"], "not understood"),
        (["--period", ""], "not understood"),
        (["--since", "7"], "--since '7' is not understood"),
        (["--since", "1e12 d"], "not understood"),
        (["--until", "2026-02-30"], "--until '2026-02-30' is not understood"),
        (["--since", "2026-04", "--until", "2026-03"], "must come after"),
        (["--period", "all", "--since", "2026"], "not both"),
        (["--period", "all", "--last", 1], "leave out --run"),
        (["--period", "all", "--out", "report.html"], "must end in .json or .csv"),
    ],
)
def test_a_bad_period_is_named(state, options, message):
    assert message in " ".join(call("report", state, *options, status=2).stderr.split())


def test_runs_of_the_first_release_count_on_the_day_on_which_they_ran(tmp_path):
    state = shutil.copytree(REPOSITORY / "tests/project/stored/1/state", tmp_path / "state")
    runs = call_json("runs", state)["runs"]
    usage = call_json("report", state, "--period", "2026-12-25")
    assert {run["run_id"]: run["energy_joules"] for run in usage["runs"]} == pytest.approx(
        {run["run_id"]: run["energy_joules"] for run in runs}
    )
    assert usage["standby"]["energy_joules"] is None
    assert call_json("report", state, "--period", "2026-12-24")["runs"] == []


def test_a_plan_gives_its_cost_and_its_carbon():
    plain, priced = call_json("plan", PAPER_SCENARIO), call_json("plan", PAPER_SCENARIO, *TARIFF)
    share = plain["energy_joules"] / KILOWATT_HOUR
    assert (priced["cost"], priced["co2_grams"]) == pytest.approx((0.3 * share, 400 * share))
    assert priced.keys() - plain.keys() == {"tariff", "cost", "co2_grams"}
    text = call("plan", PAPER_SCENARIO, "--price", 3.6e6, "--currency", "EUR").stdout
    assert f"{plain['energy_joules']:.3f} EUR modelled" in text and "CO2" not in text
    assert "--price: -1 is out" in call("plan", PAPER_SCENARIO, "--price", -1, status=2).stderr
