import math
from dataclasses import replace

import numpy as np
import pytest

from fedjoule._control.pacing import Pace, Pacer, request_upload
from support.planning.rounds import first_round
from support.planning.scenarios import paper_scenario, random_scenario


def assigned(policy="joint-tdma", deadline_seconds=431, row=1, **options):
    return first_round(paper_scenario(deadline_seconds), policy, **options).assignments[row]


def test_a_device_on_time_keeps_its_planned_frequency():
    assignment = assigned()
    [(hertz, seconds, _)] = assignment.compute
    pacer = Pacer(assignment)
    assert pacer.update(0.0) == Pace(hertz, seconds)
    assert pacer.update(seconds / 2, 0.5).frequency_hertz == pytest.approx(hertz)
    assert pacer.slowdown(seconds) == pytest.approx(1)


def test_a_device_behind_speeds_up_only_as_far_as_time_is_worth():
    assignment = assigned()
    [(hertz, seconds, _)] = assignment.compute
    a_little = Pacer(assignment).update(seconds / 2, 0.47).frequency_hertz
    far_behind = Pacer(assignment).update(seconds / 2, 0.1).frequency_hertz
    assert hertz < a_little < far_behind < 2e9
    assert 2 * 3e-31 * far_behind**3 == pytest.approx(assignment.compute_price_watts)


def test_a_device_ahead_slows_down_but_a_wrong_report_cannot_stop_it():
    assignment = assigned()
    [(hertz, seconds, _)] = assignment.compute
    assert hertz / 2 < Pacer(assignment).update(seconds / 2, 0.55).frequency_hertz < hertz
    pacer = Pacer(assignment)
    pace = pacer.update(0.001, 0.999)
    assert pace.frequency_hertz == pytest.approx(hertz / 2)
    assert pacer.update(pace.until_seconds) == Pace(2e9, None)


def test_without_reports_a_device_that_passes_its_time_goes_flat_out():
    assignment = assigned()
    [(hertz, seconds, _)] = assignment.compute
    pacer = Pacer(assignment)
    assert pacer.update(seconds) == Pace(2e9, None)
    assert pacer.slowdown(seconds + 1) == pytest.approx(1 + 2e9 / (hertz * seconds))


@pytest.mark.parametrize("report", [math.nan, math.inf, -1.0, 0.0])
def test_a_senseless_report_is_ignored(report):
    assignment = assigned()
    assert Pacer(assignment).update(1.0, report) == Pace(*assignment.compute[0])


def test_baselines_and_the_open_loop_stay_what_they_are():
    assert Pacer(assigned("comm-only-tdma")).update(0.1, 0.9).frequency_hertz == 2e9
    assert Pacer(assigned("governor")).update(0.1, 0.9) == Pace(None, None)
    held = assigned(closed_loop=False)
    assert Pacer(held).update(99.0, 0.1).frequency_hertz == held.compute[0].frequency_hertz
    assert request_upload(held, 4.9e6, 9 * held.device.gain).power_watts == held.power_watts
    loud = assigned("comp-only-tdma")
    assert request_upload(loud, 4.9e6, 9 * loud.device.gain).power_watts == 2e-3


@pytest.mark.parametrize("seed", range(10))
def test_a_measured_device_is_only_given_frequencies_that_it_has(seed):
    random = np.random.default_rng(seed)
    for assignment in first_round(random_scenario(seed, 4, True)).assignments:
        table = {point.frequency_hertz for point in assignment.device.operating_points}
        pacer, seconds = Pacer(assignment), sum(step.seconds for step in assignment.compute)
        times, reports = np.sort(random.uniform(0, [[2 * seconds], [1]], (2, 12)))
        for now, report in zip(times.tolist(), reports.tolist(), strict=True):
            pace = pacer.update(now, report)
            assert pace.frequency_hertz in table
            assert pace.until_seconds is None or pace.until_seconds > now


def test_a_mix_of_two_frequencies_is_carried_out():
    rounds = (first_round(random_scenario(seed, 4, True)) for seed in range(20))
    assignment = next(a for r in rounds for a in r.assignments if len(a.compute) == 2)
    (slow, slow_seconds, _), (fast, fast_seconds, _) = assignment.compute
    pacer = Pacer(assignment)
    assert pacer.update(0.0) == Pace(slow, slow_seconds)
    assert pacer.update(slow_seconds) == Pace(fast, slow_seconds + fast_seconds)
    assert pacer.slowdown(slow_seconds + fast_seconds) == pytest.approx(1)


@pytest.mark.parametrize("real_radios", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_tdma_upload_adapts_to_the_best_power_for_its_gain(seed, real_radios):
    scenario = random_scenario(seed, 3, deadline_multiple=3, real_radios=real_radios)
    round_plan = first_round(scenario)
    for assignment in round_plan.assignments:
        device = assignment.device
        for gain in device.gain * np.array([0.2, 1, 5]):
            powers = device.max_power_watts * np.geomspace(1e-4, 1, 4000)
            request = request_upload(assignment, device.update_bits, gain)
            powers[0] = request.power_watts
            rates = device.link_efficiency * 2e6 * np.log2(1 + powers * gain / 1e-13)
            rates = np.minimum(rates, device.max_rate_bps)
            watts = powers / device.amplifier_efficiency + device.circuit_power_watts
            costs = (watts + round_plan.plan.time_price_watts) / rates
            assert request.rate_bps == pytest.approx(rates[0])
            if assignment.time_price_watts and assignment.rate_bps < 0.999 * device.max_rate_bps:
                assert costs[0] <= costs.min() * (1 + 1e-6)


def test_a_noma_upload_keeps_its_received_signal_as_far_as_its_power_allows():
    assignment = assigned("joint-noma")
    gain = assignment.device.gain
    halved = request_upload(assignment, 4.9e6, gain / 2)
    assert halved.power_watts == pytest.approx(2 * assignment.power_watts)
    assert halved.rate_bps == pytest.approx(assignment.rate_bps)
    faded = request_upload(assignment, 4.9e6, gain / 1000)
    assert faded.power_watts == 2e-3
    assert faded.rate_bps < assignment.rate_bps


@pytest.mark.parametrize("gain", [None, 0.0, math.nan, math.inf])
def test_without_a_gain_reading_the_upload_follows_the_plan(gain):
    assignment = replace(assigned(), sets_cpu=False)
    request = request_upload(assignment, 4.9e6, gain)
    assert request[2:] == pytest.approx((assignment.power_watts, assignment.rate_bps))


@pytest.mark.parametrize("adapts", [True, False])
@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "joint-fdma", "comm-only-tdma"])
def test_no_gain_takes_a_request_below_the_floor(policy, adapts):
    scenario = paper_scenario(431).replace(min_power="1 mW")
    assignment = replace(first_round(scenario, policy).assignments[0], adapts=adapts)
    assert assignment.power_watts == pytest.approx(1e-3)
    for factor in (0.5, 1, 2, 1000):
        request = request_upload(assignment, 4.9e6, factor * assignment.device.gain)
        assert 1e-3 <= request.power_watts <= 2e-3
    assert request.power_watts == pytest.approx(1e-3)
