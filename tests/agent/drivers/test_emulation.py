"""An emulated device's energy and time come from its own truth, never from the plan."""

import pytest

from fedjoule_orchestrator._ledger.rows import DeviceRoundRow
from support.cluster import Cluster, write_tiny_scenario

POINTS = [
    {"frequency": "600 MHz", "power": "2.5 W", "samples_per_second": 600},
    {"frequency": "1 GHz", "power": "3.2 W", "samples_per_second": 1000},
    {"frequency": "1.5 GHz", "power": "5 W", "samples_per_second": 1400},
]
NOT_CUBIC = dict.fromkeys(["flops_per_cycle", "max_frequency", "capacitance"])


def test_a_device_that_differs_from_its_specs_differs_from_the_plan(tmp_path):
    ids = ("honest", "hungry", "slow")
    scenario = write_tiny_scenario(tmp_path / "specs.toml", ids, rounds=2, period=0.4)
    hungry = write_tiny_scenario(tmp_path / "a.toml", ids, defaults={"capacitance": 3e-27})
    slow = write_tiny_scenario(tmp_path / "b.toml", ids, defaults={"flops_per_cycle": 0.5})
    with Cluster(tmp_path, scenario) as cluster:
        cluster.start(["honest"])
        cluster.agent("hungry", "--emulate-actual", hungry)
        cluster.agent("slow", "--emulate-actual", slow)
        result = cluster.run("--open-loop")
        with cluster.ledger() as ledger:
            parts = {part.device: part for part in ledger.rows(DeviceRoundRow, result["run_id"])}

    ratios = {
        device["id"]: device["phase_joules"]["compute"]
        / (2 * parts[device["id"]].planned_compute_joules)
        for device in result["devices"]
    }
    assert ratios == pytest.approx({"honest": 1, "hungry": 3, "slow": 2}, rel=0.01)
    assert parts["slow"].compute_seconds > 1.99 * parts["slow"].planned_compute_seconds
    assert not result["met_deadline"]


@pytest.mark.paced
def test_a_measured_device_carries_out_a_mix_of_two_frequencies(tmp_path):
    board = {"idle_power": "2 W", "operating_points": POINTS, "samples": 1000, **NOT_CUBIC}
    scenario = write_tiny_scenario(tmp_path / "s.toml", ["board"], 2, 0.85, defaults=board)
    with Cluster(tmp_path, scenario) as cluster:
        result = cluster.start(["board"]).run("--open-loop")
        with cluster.ledger() as ledger:
            part = list(ledger.rows(DeviceRoundRow, result["run_id"]))[-1]
    assert 1.1e9 < part.planned_frequency_hertz < 1.4e9
    assert part.frequency_hertz == pytest.approx(part.planned_frequency_hertz, rel=0.05)
    # The host's own overhead lengthens the run, and the board idles through it at 2 W.
    overhead_joules = 2 * (result["duration_seconds"] - 2 * 0.85)
    planned_joules = result["planned_joules"] + overhead_joules
    assert result["energy_joules"] == pytest.approx(planned_joules, rel=0.1)
    idle_joules = result["energy_joules"] - result["devices"][0]["above_idle_joules"]
    assert idle_joules == pytest.approx(2 * result["duration_seconds"], rel=0.1)
