"""A simulation leaves its caller's garbage collector as it found it."""

import gc

import pytest

import fedjoule
from support.planning.scenarios import random_scenario


class Watching(fedjoule.Policy):
    name = "watching"

    def __init__(self):
        self.seen = []

    def plan(self, scenario):
        self.seen.append(gc.get_threshold())
        return fedjoule.plan(scenario, "joint-tdma")


@pytest.fixture(params=[(700, 10, 10), (0, 10, 10), (10**6, 3, 4)], ids=str)
def thresholds(request):
    before = gc.get_threshold()
    gc.set_threshold(*request.param)
    yield gc.get_threshold()
    gc.set_threshold(*before)


def test_within_a_round_only_a_low_threshold_is_raised(thresholds):
    scenario = random_scenario(0, 3, "mixed").replace(rounds=2, deadline="2x")
    fedjoule.simulate(scenario, policy := Watching())
    first = {700: 50_000, 0: 0, 10**6: 10**6}[thresholds[0]]
    assert policy.seen[-1] == (first, *thresholds[1:])


def test_its_thresholds_hold_between_rounds_and_afterwards(thresholds):
    seen, scenario = [], random_scenario(0, 3, "mixed").replace(rounds=2, deadline="2x")
    fedjoule.simulate(scenario, on_round=lambda _: seen.append(gc.get_threshold()))
    assert [*seen, gc.get_threshold()] == [thresholds] * 3


def test_they_hold_after_a_round_that_fails(thresholds):
    scenario = random_scenario(0, 3, "mixed").replace(rounds=2, deadline="2x")
    with pytest.raises(fedjoule.FedjouleError, match="quorum"):
        fedjoule.simulate(scenario, dropout=0.999, quorum=1.0)
    assert gc.get_threshold() == thresholds
