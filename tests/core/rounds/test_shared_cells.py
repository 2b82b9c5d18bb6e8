"""Several runs in the same cells, on a virtual clock: their grants, and their deadlines."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from support.planning.rounds import first_round
from support.planning.scenarios import paper_scenario, random_scenario
from support.planning.shared_cells import VirtualLab, in_cells, overlapping

POLICIES = ("joint-tdma", "pipelined-tdma", "governor", "joint-noma", "joint-fdma")
LAYOUTS = (("",), ("east",), ("east", "", None), ("", "east"))


def brisk(scenario, round_seconds, rounds=1):
    """With less work and smaller updates, so that a round may take this long."""
    share, devices = round_seconds / scenario.period_seconds, scenario.devices
    devices = devices.with_columns(
        samples=devices.samples * share, update_bits=devices.update_bits * share
    )
    deadline_seconds = rounds * round_seconds
    return replace(scenario, devices=devices, rounds=rounds, deadline_seconds=deadline_seconds)


def test_no_two_runs_ever_have_a_cell_at_once_and_each_run_ends():
    plans = [
        first_round(
            in_cells(brisk(random_scenario(seed, 2 + seed), 0.2 * (1 + seed), 9), *cells), p
        )
        for seed, cells in enumerate(LAYOUTS)
        for p in POLICIES
    ]
    seen = Counter()
    for seed in range(120):
        chance = random.Random(seed)
        lab, runs = VirtualLab(chance), [f"run-{n}" for n in range(chance.randint(2, 4))]
        for run in runs:
            arguments = run, chance.choice(plans), 3, chance.random() < 0.3
            lab.at(chance.uniform(0, 0.5), lab.repeat, *arguments)
            if chance.random() < 0.2:
                lab.at(chance.uniform(0.5, 2), lab.end, run)
        lab.play()
        assert sorted(lab.ended_at) == runs and not lab.airtime.seats, seed
        for one, other in overlapping(lab.slots):
            is_one_cell = one.cell == other.cell is not None
            assert not is_one_cell or (one.run == other.run and one.access != "tdma"), seed
            seen["in one cell" if is_one_cell else "side by side"] += 1
        seen["waited"] += any(lab.waited.values())
    assert min(seen.values()) > 80 and len(seen) == 3


@pytest.mark.parametrize(
    "policies", [POLICIES[:1] * 2, POLICIES[:1] * 3, POLICIES[3:], POLICIES[1:4]]
)
def test_runs_that_share_a_cell_meet_their_deadlines(policies):
    """Alone, each would keep the cell busy for much of every round."""
    for seed in range(3):
        chance, lab, due_at = random.Random(seed), VirtualLab(), {}
        for number, policy in enumerate(policies):
            rounds, start_at = chance.randint(6, 12), chance.uniform(0, 1)
            scenario = brisk(
                paper_scenario().replace(deadline="3x"), chance.uniform(0.5, 1), rounds
            )
            scenario = replace(scenario, deadline_multiple=None)
            lab.at(start_at, lab.steer, number, scenario, policy)
            due_at[number] = start_at + scenario.deadline_seconds
        lab.play()
        assert sum(lab.waited.values()) > 0
        assert all(lab.ended_at[run] <= due_at[run] for run in due_at), seed


def test_a_run_in_no_hurry_speeds_its_uploads_up_only_while_a_brisk_one_is_there():
    slow, lab = brisk(paper_scenario(1660), 10, rounds=4), VirtualLab()
    lab.at(0, lab.steer, "slow", slow)
    lab.at(10, lab.steer, "brisk", brisk(paper_scenario(330), 0.5, rounds=20))
    lab.play()
    assert lab.ended_at["brisk"] <= 20 and lab.ended_at["slow"] <= 40
    seconds = [slot.end - slot.start for slot in lab.slots if slot.run == "slow"]
    before, meanwhile, _, afterwards = (sum(seconds[row : row + 3]) for row in range(0, 12, 3))
    assert meanwhile < 0.5 < min(before, afterwards)
