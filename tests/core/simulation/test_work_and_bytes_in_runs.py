"""Downloads, coding, devices that sit out, and outages, on the virtual clock."""

import numpy as np
import pytest

import fedjoule
from fedjoule._control import AppDemands
from fedjoule._extensions.discovery import policy_names
from fedjoule._files import Trace
from fedjoule._simulation import VirtualRun, conditions
from fedjoule._simulation.apps import ModelledApp

# A step takes 1, 2 and 4 s. An upload takes 1 s, and a download half of that.
JOB = fedjoule.Scenario.from_arrays(
    id=["a", "b", "c"],
    rounds=6,
    local_steps=1,
    deadline="2x",
    samples=[100, 200, 400],
    update_size="1 Mbit",
    bandwidth="10 MHz",
    noise="-100 dBm",
    gain="-90 dB",
    max_power="200 mW",
    max_rate="1 Mbit/s",
    download_rate="2 Mbit/s",
    circuit_power="0.8 W",
    idle_power="1 W",
    operating_points=[("1 GHz", "3 W", 100)],
)


class LastSitsOut(fedjoule.Policy):
    def plan(self, scenario):
        return fedjoule.Plan.build(scenario, local_steps=[3, 1, 0])


def test_downloads_take_their_turns_and_are_metered():
    result = fedjoule.simulate(JOB, "governor")
    # The slowest has the model first, at 0.5 s, and uploads from 4.5 s.
    assert result.duration_seconds == pytest.approx(6 * 5.5)
    assert result.energy_joules == pytest.approx(fedjoule.plan(JOB, "governor").energy_joules)
    assert result.devices[0].phase_joules["download"] == pytest.approx(6 * 0.5 * 1.4)
    assert result.upload_bytes == result.download_bytes == 18 * 125_000


@pytest.mark.parametrize("policy", policy_names())
@pytest.mark.parametrize("compression", ["none", "auto"])
def test_every_policy_meets_the_deadline_with_downloads(policy, compression):
    result = fedjoule.simulate(JOB.replace(compression=compression), policy, jitter=0.02)
    assert result.met_deadline and not result.short_of_devices
    assert result.plain_upload_bytes / result.upload_bytes == (40 if compression == "auto" else 1)
    for device in result.devices:
        assert sum(device.phase_joules.values()) == pytest.approx(device.energy_joules)


def test_a_device_that_sits_out_idles_and_is_not_missed():
    result = fedjoule.simulate(JOB, LastSitsOut(), quorum=1)
    assert [(d.id, d.local_steps) for d in result.rounds[0].devices] == [("a", 3), ("b", 1)]
    assert result.devices[2].energy_joules == pytest.approx(result.duration_seconds)
    assert result.download_bytes == 12 * 125_000 and not result.short_of_devices


@pytest.mark.parametrize(
    "policy", ["joint-tdma", "joint-noma", "joint-fdma", "governor", "balanced"]
)
@pytest.mark.parametrize("decibels", [-200, -185])
def test_a_device_in_an_outage_misses_that_round_alone(tmp_path, policy, decibels):
    gain = np.full((6, 3), -90)
    gain[2, 1] = decibels
    rows = (f"{r + 1},{id},{gain[r, k]} dB" for r in range(6) for k, id in enumerate("abc"))
    (trace := tmp_path / "no-slowdown.csv").write_text("\n".join(["round,id,gain", *rows]))
    result = fedjoule.simulate(JOB, policy, trace=trace)
    assert [len(each.devices) for each in result.rounds] == [3, 3, 2, 3, 3, 3]
    assert result.met_deadline and result.short_of_devices
    assert result.flat_out_joules < 2 * result.energy_joules
    needed = fedjoule.simulate(JOB.replace(compression="none"), policy, trace=trace, quorum=1)
    assert "on device 'b', its link was too weak" in needed.warnings[0]
    assert needed.duration_seconds < 2 * JOB.deadline_seconds


def test_an_app_that_needs_every_device_gets_a_plan_in_which_none_sits_out():
    run = VirtualRun(JOB, LastSitsOut(), conditions(JOB))
    record = run.play_round(run.select(), ModelledApp(JOB, True), AppDemands(needs_all=True))
    assert (record.policy, record.local_steps.tolist()) == ("joint-tdma", [1, 1, 1])
    assert "work that the app cannot take" in run.result().warnings[0]


def test_on_rough_links_time_is_kept_for_a_long_fade_at_the_end():
    scenario = fedjoule.Scenario.from_arrays(
        id=["a", "b"],
        rounds=20,
        local_steps=1,
        deadline="1.3x",
        samples=1000,
        flops_per_sample="20 MFLOP",
        flops_per_cycle=2,
        max_frequency="1.5 GHz",
        capacitance=1e-27,
        update_size="20 Mbit",
        bandwidth="10 MHz",
        noise="-97 dBm",
        max_power="200 mW",
        gain="-115 dB",
    )
    decibels = -115 + np.array([-5, -9, -3, 3, 8, 2, 7, 1, 6, 0, 5, 1, 6, 0] + [-9] * 6)
    trace = Trace(10 ** (np.c_[decibels, decibels] / 10), np.ones((20, 2)))
    flat_out = fedjoule.simulate(scenario, "min-delay-tdma", trace=trace)
    assert 0.93 < flat_out.duration_seconds / scenario.deadline_seconds < 1
    assert fedjoule.simulate(scenario, "joint-tdma", trace=trace).met_deadline
