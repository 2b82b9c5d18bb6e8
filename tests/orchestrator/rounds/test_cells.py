"""Cells and wired devices in real runs: side by side within a run, and in turn between runs."""

import threading
import time
from contextlib import ExitStack

import pytest

import fedjoule
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, RoundRow
from fedjoule_proto._channels.channels import Address, Endpoint
from fedjoule_proto.v1.agent_pb2 import LinkLimits
from support.cluster import Cluster, wait_for, write_cell_scenario
from support.fakes.scripted_device import ScriptedDevice
from support.planning.shared_cells import Slot, overlapping

BSSID = "02:00:00:00:00:01"
# Each device gets its grant on its own clock, as well as the orchestrator can tell that.
CLOCK_SECONDS = 0.02


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cells")) as cluster:
        cluster.serve()
        cluster.endpoint = Endpoint(Address.parse(cluster.address, "--listen"))
        yield cluster
        assert "Traceback" not in cluster.orchestrator.log


def start_run(cluster, name, cells, rounds, period):
    scenario = write_cell_scenario(cluster.folder / f"{name}.toml", cells, rounds, period)
    return cluster.start_run("--name", name, scenario=scenario, config={"min-nodes": 1})


def test_two_runs_in_one_cell_never_hold_overlapping_grants(cluster):
    """Their scenarios name the cell differently. All devices ask for their slots at one moment."""
    runs = {
        "red": {"red-1": "annex", "red-2": "annex", "red-3": "hall"},
        "blue": {"blue-1": "upstairs", "blue-2": "upstairs"},
    }
    together, slots = threading.Barrier(5), []

    def script(run, cell):
        def answer(device, task, reply):
            together.wait(120)
            device.ask_for_slot(task, reply, rate_bps=8 * len(reply) / 0.2)
            grant = device.await_grant(task)
            start = grant.start_clock_seconds
            end = start + 8 * len(reply) / grant.rate_bps
            slots.append(Slot(run, cell, "tdma", start, end, grant.power_watts))
            time.sleep(max(end - time.monotonic(), 0))
            device.upload(task.task_id, reply)

        return answer

    with ExitStack() as devices:
        for run, cells in runs.items():
            for id, cell in cells.items():
                point = "hall" if cell == "hall" else BSSID
                link = LinkLimits(access_point=point)
                device = ScriptedDevice(cluster.endpoint, id, script(run, point), link=link)
                devices.enter_context(device)
        started = [start_run(cluster, run, cells, 3, 0.5) for run, cells in runs.items()]
        results = [run.result() for run in started]
    shared = [slot for slot in slots if slot.cell == BSSID]
    assert len(shared) == 12 and min(slot.end - slot.start for slot in shared) > 0.005
    shortest_seconds = min(slot.end - slot.start for slot in shared)
    assert not list(overlapping(shared, min(CLOCK_SECONDS, shortest_seconds / 2)))
    assert "of the cell 'annex', so" in started[0].log and "'hall'" not in started[0].log
    with cluster.ledger() as ledger:
        rounds = [row for result in results for row in ledger.rows(RoundRow, result["run_id"])]
    assert len(rounds) == 6 and sum(row.cell_wait_seconds for row in rounds) > 0


def test_a_run_starts_after_a_long_grant_which_a_crash_frees(cluster):
    granted = threading.Event()

    def crawl(device, task, reply):
        device.ask_for_slot(task, reply, rate_bps=8 * len(reply) / 600)
        device.await_grant(task)
        granted.set()

    endpoint = cluster.endpoint
    with ScriptedDevice(endpoint, "slow", crawl), ScriptedDevice(endpoint, "brisk"):
        # Alone in its cell and ready early, it gets the first slot of a round of an hour at once.
        slow = start_run(cluster, "slow", {"slow": ""}, 1, 3600)
        assert granted.wait(120), slow.log
        brisk = start_run(cluster, "brisk", {"brisk": ""}, 2, 0.5)
        wait_for(lambda: "for an upload of another run" in brisk.log, what="the second run")
        slow.kill()
        assert brisk.result()["rounds_completed"] == 2


def test_emulated_cells_and_a_wire_are_found_and_used(cluster):
    cells = {"near": "", "far": "annex", "rack": None}
    cluster.scenario = write_cell_scenario(cluster.folder / "lab.toml", cells)
    for id in cells:
        cluster.agent(id)
    cluster.wait_for_devices(cells)
    status = {device["id"]: device for device in cluster.command("status")["devices"]}
    assert (status["far"]["access_point"], status["rack"]["link"]) == ("annex", "wired")

    probed = cluster.folder / "probed.toml"
    cluster.command("probe", cluster.app, "--out", probed, "--count", 3, "--probe-rounds", 2)
    scenario = fedjoule.load_scenario(probed)
    devices = scenario.devices
    assert {id: devices.cell_of(row) for row, id in enumerate(devices.ids)} == cells
    assert scenario.cells["annex"].bandwidth_hertz == 200e3

    result = cluster.command("run", cluster.app, "--deadline", "1.5 s", "--patience", "60 s")
    assert result["rounds_completed"] == 3 and not any("gain" in w for w in result["warnings"])
    with cluster.ledger() as ledger:
        parts = [part for part in ledger.rows(DeviceRoundRow, result["run_id"]) if part.round == 1]
    assert {part.device: part.cell for part in parts} == cells
    far, near, rack = sorted(parts, key=lambda part: part.device)
    ends = [p.planned_upload_start_seconds + p.planned_upload_seconds for p in (near, far)]
    assert min(ends) > max(near.planned_upload_start_seconds, far.planned_upload_start_seconds)
    assert (rack.link, rack.granted_rate_bps) == ("wired", pytest.approx(940e6))
    assert rack.gain is rack.power_watts is rack.planned_power_watts is None
    assert cluster.metric("fedjoule_dropped_reports_total") == 0
