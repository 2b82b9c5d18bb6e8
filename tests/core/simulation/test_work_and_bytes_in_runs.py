"""Downloads, coding, devices that sit out, and outages, on the virtual clock."""

import numpy as np
import pytest

import fedjoule
from fedjoule._extensions.discovery import policy_names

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
