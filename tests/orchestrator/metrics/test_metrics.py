"""What /metrics says in cases that a real run reaches only slowly."""

import asyncio
import functools
import gzip
import math
import re
import socket
import subprocess
import urllib.error

import pytest

from fedjoule_orchestrator import _page
from fedjoule_orchestrator._ledger.rows import EvaluationRow
from fedjoule_proto.v1.agent_pb2 import FromAgent
from support.fakes.staged_orchestrator import staged
from support.programs import REPOSITORY, require_program

HOSTILE_IDS = ['a",phase="x"} 9', "back\\slash\\n", "=1+1", "<b>{{ . }}</b> # é", "ends\\"]


def asynchronous(test):
    @functools.wraps(test)
    def run(*arguments, **keywords):
        asyncio.run(test(*arguments, **keywords))

    return run


@asynchronous
async def test_counters_start_at_zero_and_readings_start_absent(tmp_path):
    async with staged(tmp_path) as stage:
        await stage.connect("pi")
        scrape = await stage.scrape()
    assert scrape("device_energy_joules_total", device="pi", source="measured") == [0] * 5
    assert scrape("device_planned_energy_joules_total", device="pi") == [0] * 3
    assert scrape("rounds_total") == scrape("policy_fallbacks_total") == [0]
    assert scrape("dropped_reports_total") == [0] * 4
    for name in ("device_frequency_hertz", "device_meter_coverage_ratio", "device_battery_ratio"):
        assert scrape(name) == []
    for name in ("model_accuracy", "run_slack_seconds", "last_run_energy_joules"):
        assert scrape(name) == []


@asynchronous
async def test_a_reading_that_goes_missing_is_absent_and_a_silent_meter_shows(tmp_path):
    async with staged(tmp_path) as stage:
        await stage.connect("pi")
        stage.play_round(1, 2.0, frequency_hertz=6e8, throttled=True)
        sound = await stage.scrape()
        stage.play_round(2, None, frequency_hertz=None, throttled=None)
        silent = await stage.scrape()
        stage.play_round(3)
        stage.play_round(4, ...)
        late = await stage.scrape()
        stage.play_round(5, ...)
        unreported = await stage.scrape()
    assert sound("device_frequency_hertz") == [6e8]
    assert sound("device_throttled") == sound("fleet_throttled_devices") == [1]
    assert silent("device_frequency_hertz") == silent("device_throttled") == []
    assert silent("device_energy_joules_total") == [2] * 5
    for name in ("device_meter_coverage_ratio", "fleet_lowest_meter_coverage_ratio"):
        assert [each(name) for each in (sound, silent, late, unreported)] == [[1], [0], [1], [0]]


@asynchronous
async def test_a_report_sent_twice_counts_once_and_a_dropped_one_is_counted_apart(tmp_path):
    async with staged(tmp_path) as stage:
        await stage.connect("pi")
        stage.play_round(1, 2.0)
        stage.report(1, "pi", 2.0)
        stage.ledger.commit()
        stage.registry.note_gain(stage.registry.connected["pi"], -1.0)
        scrape = await stage.scrape()
    assert sum(scrape("device_energy_joules_total")) == 10
    assert sum(scrape("fleet_energy_joules_total")) == 10
    assert scrape("dropped_reports_total", kind="gain") == [1]
    assert scrape("device_channel_gain_ratio") == [1e-9]


@asynchronous
async def test_series_of_a_departed_device_expire_and_no_counter_runs_backwards(tmp_path):
    async with staged(tmp_path) as stage:
        for id in ("stays", "leaves"):
            await stage.connect(id)
        stage.play_round(1, 2.0)
        stage.disconnect("leaves")
        gone = await stage.scrape()
        stage.registry.departed["leaves"] -= 901
        expired = await stage.scrape()
        await stage.connect("leaves")
        back = await stage.scrape()
    assert gone("device_connected", device="leaves") == [0]
    assert gone("fleet_devices", state="gone") == [1]
    assert gone("device_frequency_hertz", device="leaves") == []
    assert '"leaves"' not in expired.text and expired("fleet_devices", state="gone") == [0]
    assert sum(expired("fleet_energy_joules_total")) == 20
    for scrape in (gone, back):
        assert scrape("device_energy_joules_total", device="leaves") == [2] * 5


@asynchronous
async def test_totals_have_as_many_series_for_any_fleet_and_any_number_of_rounds(tmp_path):
    async with staged(tmp_path, metrics_totals=True) as stage:
        await stage.connect("first")
        stage.play_round(1, 1.0)
        small = await stage.scrape()
        for number in range(49):
            await stage.connect(f"pi-{number}")
        for round in range(2, 12):
            stage.play_round(round, 1.0)
        large = await stage.scrape()
    assert len(large.samples) == len(small.samples)
    assert sum(large("fleet_energy_joules_total")) == 5 * (1 + 50 * 10)
    assert large("fleet_devices", state="connected") == [50]


@asynchronous
async def test_the_last_run_survives_a_restart_and_takes_in_a_late_report(tmp_path):
    async with staged(tmp_path) as stage:
        await stage.connect("pi")
        stage.set_run("running")
        stage.play_round(1, 2.0)
        assert (await stage.scrape())("last_run_outcome") == []
        stage.set_run("completed")
        assert (await stage.scrape())("last_run_energy_joules", source="measured") == [10]
        stage.report(2, "pi", 1.0)
        stage.ledger.commit()
        before = await stage.scrape()
    async with staged(tmp_path) as stage:
        after = await stage.scrape()
        await stage.connect("pi")
        stage.set_run("running", "second")
        stage.play_round(1, None, "second")
    async with staged(tmp_path) as stage:
        cut_off = await stage.scrape()

    def last(scrape):
        return [sample for sample in scrape.samples if sample.name.startswith("fedjoule_last_")]

    assert before("runs_total", outcome="completed") == [1]
    assert last(after) == last(before)
    assert after("last_run_energy_joules") == [15] and after("last_run_duration_seconds") == [80]
    assert cut_off("last_run_outcome", outcome="interrupted") == [1]
    assert cut_off("last_run_energy_joules") == []
    assert cut_off("last_run_meter_coverage_ratio") == [0]
    assert cut_off("last_success_timestamp_seconds") == before("last_run_end_timestamp_seconds")


@asynchronous
async def test_runs_whose_commits_interleave_are_each_counted_once(tmp_path):
    async with staged(tmp_path) as stage:
        for run_id, accuracy in [("first", 0.1), ("second", 0.7), ("first", 0.2)]:
            stage.set_run("running", run_id)
            stage.ledger.commit(EvaluationRow(run_id, 1, accuracy, None))
        for state, run_id in [("failed", "first"), ("running", "second")] * 2:
            stage.set_run(state, run_id)
        stage.set_run("completed", "second")
        scrape = await stage.scrape()
    assert scrape("runs_total") == [1, 1, 0]
    assert scrape("model_accuracy") == [0.7]
    assert scrape("active_runs") == [0] * 5 and scrape("active_run_info") == []


@asynchronous
async def test_power_is_absent_unless_it_is_known_and_standby_is_apart_from_runs(tmp_path):
    def hear(id, **body):
        stage.registry.receive(stage.registry.connected[id], FromAgent(**body))

    report = {"id": {"boot_id": "boot", "number": 1}, "source": "measured", "seconds": 2}
    async with staged(tmp_path) as stage:
        await stage.connect("first-release")
        await stage.connect("pi", meters_standby=True)
        fresh = await stage.scrape()
        hear("pi", heartbeat={"power_watts": 2.5})
        hear("pi", standby=report | {"read_seconds": 2, "joules": 5})
        stage.registry.standby.commit()
        sound = await stage.scrape()
        for watts in (None, 0, -1, math.nan, math.inf):
            hear("pi", heartbeat={"power_watts": watts})
            silent = await stage.scrape()
            assert silent("device_power_watts") == silent("fleet_power_watts") == []
            assert silent("fleet_silent_meters") == [1]
        hear("pi", heartbeat={"power_watts": 2.5})
        stage.disconnect("pi")
        gone = await stage.scrape()
    assert fresh("device_standby_energy_joules_total") == [0]
    assert sound("device_power_watts", device="pi", source="measured") == [2.5]
    assert sound("fleet_power_watts") == [2.5] and sound("fleet_silent_meters") == [0]
    assert sum(sound("device_energy_joules_total") + sound("fleet_energy_joules_total")) == 0
    assert gone("device_power_watts") == []
    assert gone("device_standby_energy_joules_total", device="pi", source="measured") == [5]
    assert gone("fleet_standby_energy_joules_total", source="measured") == [5]


@asynchronous
async def test_hostile_ids_stay_text_and_promtool_finds_no_fault(tmp_path):
    async with staged(tmp_path) as stage:
        for id in HOSTILE_IDS:
            await stage.connect(id)
        stage.play_round(1)
        stage.set_run("completed")
        scrape = await stage.scrape()
    labels = [each.labels for each in scrape.samples if each.name == "fedjoule_device_connected"]
    assert labels == [{"device": id} for id in HOSTILE_IDS]
    command = [require_program("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=scrape.text, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@asynchronous
async def test_the_manual_lists_every_metric_and_alert_and_no_other(tmp_path):
    async with staged(tmp_path) as stage:
        exported = re.findall(r"# TYPE (fedjoule_\w+) (\w+)", (await stage.scrape()).text)
    manual = (REPOSITORY / "docs/reference/metrics.md").read_text()
    listed = re.findall(r"^\| `(fedjoule_\w+)[^`]*` \| (\w+) \|", manual, re.MULTILINE)
    assert sorted(listed) == sorted(exported)
    alerts = re.findall(r"alert: (\w+)", (REPOSITORY / "deploy/prometheus/alerts.yml").read_text())
    assert re.findall(r"^\| `(Fedjoule\w+)`", manual, re.MULTILINE) == alerts


@asynchronous
async def test_other_paths_go_to_the_page_and_nothing_there_stops_a_scrape(tmp_path, monkeypatch):
    def respond(state_dir, live, path, query):
        assert path == "/a b"
        return 200, {}, repr((state_dir, live["rounds_completed"], query)).encode()

    monkeypatch.setattr(_page, "respond", respond)
    async with staged(tmp_path) as stage:
        with socket.create_connection(stage.address) as stalled:
            stalled.sendall(b"GET /met")
            body = await asyncio.to_thread(stage.get, "/a%20b?run=x%26y")
            assert body.decode() == repr((tmp_path, 0, {"run": "x&y"}))
            with pytest.raises(urllib.error.HTTPError, match="500"):
                await asyncio.to_thread(stage.get, "/broken")
            packed = await asyncio.to_thread(stage.get, "/metrics", **{"Accept-Encoding": "gzip"})
    assert b"\nfedjoule_rounds_total 0" in gzip.decompress(packed)
