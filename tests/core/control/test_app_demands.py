"""A plan respects what the app shows of itself."""

from dataclasses import replace

import numpy as np
import pytest

import fedjoule
from fedjoule._control import AppDemands, Pacer, request_upload
from fedjoule._control.pacing import fit_to_slot
from support.planning.rounds import as_planned, controller_for, first_round
from support.planning.scenarios import paper_scenario

SCENARIO = paper_scenario(2000)
DEVICES = SCENARIO.devices


def planned(scenario=SCENARIO, closed_loop=True, **demands):
    controller = controller_for(scenario, closed_loop=closed_loop)
    return controller.plan_round(DEVICES, 0.0, AppDemands(**demands))


@pytest.mark.parametrize("closed_loop", [True, False])
def test_a_round_stays_inside_the_strategys_timeout(closed_loop):
    assert planned(closed_loop=closed_loop).plan.round_seconds > 90
    hurried = planned(closed_loop=closed_loop, timeout_seconds=40)
    assert hurried.plan.round_seconds == pytest.approx(30)
    assert fedjoule.verify(hurried.plan) == [] and not hurried.deadline_lost


def test_a_timeout_that_nothing_can_keep_gives_the_shortest_round():
    plan = planned(timeout_seconds=0).plan
    assert plan.duration_seconds == pytest.approx(plan.min_duration_seconds, rel=1e-5)


def test_the_first_plan_takes_the_size_of_each_message_that_differs_clearly():
    listed = DEVICES.update_bits[0]
    sizes = planned(update_bits=[20 * listed, 1.1 * listed, 0]).plan.scenario.devices.update_bits
    assert sizes.tolist() == [20 * listed, listed, listed]


def test_only_the_scenarios_own_figures_refuse_a_run():
    assert planned(update_bits=[1e12] * 3).deadline_lost
    hopeless = replace(SCENARIO, deadline_seconds=1.0)
    assert planned(hopeless, trusts_specs=False).deadline_lost
    with pytest.raises(fedjoule.InfeasibleError):
        planned(hopeless)


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-fdma"])
def test_a_grant_is_sized_to_the_real_reply(policy):
    part = first_round(SCENARIO, policy).assignments[0]
    bits, most_watts = part.device.update_bits, part.device.max_power_watts

    def fitted(growth):
        return fit_to_slot(part, request_upload(part, growth * bits, None))

    assert fitted(1.2) == request_upload(part, 1.2 * bits, None)
    assert 3 * bits / fitted(3).rate_bps == pytest.approx(bits / part.rate_bps)
    assert part.power_watts < fitted(3).power_watts < most_watts
    assert fitted(1e6).power_watts == pytest.approx(most_watts)


def test_work_that_was_only_guessed_speeds_up_by_steps_until_a_round_has_shown_it():
    controller, guessing = controller_for(SCENARIO), AppDemands(guesses_speeds=True)
    first = controller.plan_round(DEVICES, 0.0, guessing)
    pacer, (hertz, seconds, _) = Pacer(first.assignments[0]), first.assignments[0].compute[0]
    paces = [pacer.update(share * seconds).frequency_hertz for share in (0, 1.1, 1.6, 2.1, 9)]
    top = DEVICES.max_frequency_hertz[0]
    assert paces == pytest.approx([hertz, 2 * hertz, 4 * hertz, top, top])

    controller.observe(as_planned(first, 0.0, slowdown=np.full(3, 2.0)))
    second = controller.plan_round(DEVICES, 100.0, guessing).assignments[0]
    assert second.adapts and len(second.compute) == 1 and second.slowdown == 2
