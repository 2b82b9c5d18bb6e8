import pytest
from even_stretch import EvenStretch

import fedjoule
from fedjoule.testing import assert_conforms

SCENARIO = fedjoule.Scenario.from_arrays(
    rounds=20,
    local_steps=25,
    deadline="2x",
    flops_per_sample="6 MFLOP",
    update_size="4.9 Mbit",
    bandwidth="2 MHz",
    noise="-100 dBm",
    gain=["-90 dB", "-95 dB", "-99 dB"],
    samples=1000,
    flops_per_cycle=16,
    max_frequency="2 GHz",
    capacitance=3e-31,
    max_power="2 mW",
)


def test_the_installed_policy_conforms():
    assert_conforms("even-stretch")


def test_twice_the_time_quarters_the_energy_of_training():
    stretched = fedjoule.plan(SCENARIO, EvenStretch)
    flat_out = fedjoule.plan(SCENARIO, EvenStretch(max_stretch=1))
    assert stretched.duration_seconds == pytest.approx(SCENARIO.deadline_seconds)
    assert stretched.compute_joules == pytest.approx(flat_out.compute_joules / 4)
