"""A plan's steps, config and downloads, on their way to an app and back to the ledger."""

import json

import pytest

from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow
from support.cluster import IDS, Cluster, write_tiny_scenario
from support.counting import COUNTING_APP, changes, install_work_policies

# Flat out, a step takes 0.2 s at 1 W above idle.
JOB = {
    "training": {"local_steps": 2, "flops_per_sample": "2 MFLOP", "update_size": "2.7 kB"},
    "defaults": {"idle_power": 0.5, "circuit_power": 0.8},
    "rounds": 2,
    "period": 3,
}
STEP_JOULES = 0.2


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The device `far` is four times slower than it says."""
    folder = tmp_path_factory.mktemp("work")
    scenario = write_tiny_scenario(folder / "scenario.toml", **JOB)
    (folder / "trace.csv").write_text("round,id,gain,slowdown\n1,far,1e-11,4\n2,far,1e-11,4\n")
    with Cluster(folder, scenario, COUNTING_APP, install_work_policies(folder)) as cluster:
        cluster.start(IDS[:2]).agent("far", "--emulate-trace", folder / "trace.csv")
        yield cluster


def rows_of(cluster, result, round=1):
    with cluster.ledger() as ledger:
        rows = [r for r in ledger.rows(DeviceRoundRow, result["run_id"]) if r.round == round]
    return sorted(rows, key=lambda row: IDS.index(row.device))


def training_joules(device):
    """Above idle, apart from the few millijoules that an upload takes."""
    return pytest.approx(device["above_idle_joules"], abs=0.08)


def test_an_unchanged_app_gets_its_own_epochs_and_config_or_sits_out(cluster):
    result = cluster.run("--policy", "uneven", "--quorum", 1)
    assert changes(result) == ([60, 20, 0], [10, 0, 0])
    for entry in result["rounds"]:
        assert {d["id"]: d["local_steps"] for d in entry["devices"]} == {"near": 3, "middle": 1}
    rows = rows_of(cluster, result)
    assert [(r.planned_local_steps, r.local_steps) for r in rows] == [(3, 3), (1, 1), (0, 0)]
    assert json.loads(rows[0].planned_config_json) == {"bonus": 5}
    near, middle, far = result["devices"]
    assert [training_joules(near), training_joules(middle)] == [6 * STEP_JOULES, 2 * STEP_JOULES]
    # It waits through both rounds, and that is no failure.
    assert far["above_idle_joules"] == pytest.approx(0, abs=1e-6)
    assert far["energy_joules"] > 0.5 * 1.2
    assert not result["short_of_devices"] and "gaps" not in str(result["warnings"])
    assert cluster.metric("fedjoule_updates_total", outcome="failed") == 0


def test_the_idle_energy_of_a_round_sat_out_stays_in_that_round(cluster):
    result = cluster.run("--policy", "late", "--quorum", 1)
    with cluster.ledger() as ledger:
        rows = [row for row in ledger.rows(EnergyRow, result["run_id"]) if row.device == "far"]
    assert {row.round for row in rows if row.phase == "compute"} == {2}
    # The others trained for 0.4 s meanwhile.
    assert sum(row.joules for row in rows if row.round == 1) > 0.5 * 0.35


def test_with_batches_a_device_does_part_of_an_epoch_and_a_slow_one_stops_on_time(cluster):
    result = cluster.run("--policy", "parts", config={"style": "batches"})
    near, middle, far = rows_of(cluster, result)
    assert (near.local_steps, middle.local_steps) == pytest.approx((2.4, 0.5))
    assert 0.5 <= far.local_steps <= 0.8 and far.batches_per_step == 10
    done = [sum(e["devices"][row]["local_steps"] for e in result["rounds"]) for row in range(3)]
    assert changes(result)[0] == pytest.approx([10 * steps for steps in done])
    assert 4 * done[2] * STEP_JOULES == training_joules(result["devices"][2])


def test_uneven_work_is_corrected_before_the_strategy_sees_it(cluster):
    result = cluster.run("--policy", "corrected")
    assert [row.local_steps for row in rows_of(cluster, result)] == [2, 2, 1]
    assert changes(result)[0] == [40, 40, 40]


def test_the_emulator_charges_for_the_epochs_that_an_app_says_it_did(cluster):
    result = cluster.run("--policy", "min-delay-tdma", config={"style": "half"})
    assert [(r.planned_local_steps, r.local_steps) for r in rows_of(cluster, result)] == [
        (2, 1)
    ] * 3
    assert training_joules(result["devices"][0]) == 2 * STEP_JOULES


def test_downloads_take_turns_and_are_metered(cluster, tmp_path):
    channel = {"bandwidth": "200 kHz", "noise": "-100 dBm", "download_rate": "100 kbit/s"}
    scenario = write_tiny_scenario(tmp_path / "s.toml", **JOB, channel=channel)
    result = cluster.run("--policy", "uneven", scenario=scenario)
    rows = rows_of(cluster, result, round=2)[:2]
    assert all(row.download_seconds >= 0.2 for row in rows)
    assert min(row.upload_start_seconds for row in rows) >= 0.4
    for device, row in zip(result["devices"], rows, strict=False):
        assert row.planned_download_joules == pytest.approx(0.21 * (0.5 + 0.4), rel=0.1)
        assert device["phase_joules"]["download"] >= 0.9 * 2 * row.planned_download_joules
    assert result["devices"][2]["phase_joules"].get("download", 0) == 0
