import re
from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import fedjoule
from support.planning.rounds import blank_record, controller_for
from support.planning.scenarios import paper_scenario, random_scenario
from support.programs import REPOSITORY


def selecting(scenario, name, **options):
    return replace(scenario, selector=name, selector_options=options)


def choices(scenario, rounds, seed=0, **readings):
    """Who is chosen in each round. `readings` give a column's value for a device's id."""
    controller, chosen = controller_for(scenario, seed=seed), []
    for round in range(1, rounds + 1):
        chosen.append(controller.select(scenario.devices, round - 1.0))
        columns = {name: [read(id) for id in chosen[-1]] for name, read in readings.items()}
        controller.observe(blank_record(round, chosen[-1], **columns))
    return chosen


def alike(count, **keys):
    return fedjoule.Scenario.from_arrays(
        **{"id": list("abcdefgh"[:count]), "rounds": 100, "local_steps": 1, "deadline": "2x"}
        | {"flops_per_sample": 6e6, "update_size": 1e6, "bandwidth": 2e6, "noise": 1e-13}
        | {"samples": 1000, "flops_per_cycle": 16, "max_frequency": 2e9, "capacitance": 3e-31}
        | {"max_power": 2e-3, "gain": 1e-9}
        | keys
    )


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "pipelined-tdma", "governor"])
@pytest.mark.parametrize("name", ["all", "fedcs", "oort", "battery", "energy-budget"])
def test_every_selector_combines_with_a_policy_that_plans_only_for_the_chosen(name, policy):
    options = {} if name == "all" else {"count": 3}
    scenario = selecting(
        random_scenario(4, 6, "mixed").replace(rounds=4, deadline="2x"), name, **options
    )
    records = []
    result = fedjoule.simulate(scenario, policy, on_round=records.append)
    assert result.met_deadline
    assert [len(entry.devices) for entry in result.rounds] == [options.get("count", 6)] * 4
    used = {id for record in records for id in record.ids}
    assert {device.id for device in result.devices if device.planned_joules} == used


def test_fedcs_meets_a_deadline_that_the_whole_fleet_cannot():
    with pytest.raises(fedjoule.InfeasibleError):
        fedjoule.simulate(paper_scenario(130))
    result = fedjoule.simulate(selecting(paper_scenario(130), "fedcs"))
    assert result.met_deadline
    assert [device.id for device in result.rounds[0].devices] == ["near", "middle"]


def test_fedcs_drops_no_device_for_a_rounding_error():
    result = fedjoule.simulate(paper_scenario().replace(deadline="1x"), selector="fedcs")
    assert {len(entry.devices) for entry in result.rounds} == {3}


@pytest.mark.parametrize("seed", range(5))
def test_fedcs_admits_the_most_that_fit_where_only_links_differ(seed):
    scenario = alike(7, gain=10 ** np.random.default_rng(seed).uniform(-11, -8, 7), deadline="0.5x")
    remaining = controller_for(scenario).remaining_scenario(scenario.devices, 0.0)
    room = remaining.period_seconds - scenario.min_compute_seconds.max()
    groups = (g for size in range(1, 8) for g in combinations(scenario.min_upload_seconds, size))
    [chosen] = choices(selecting(scenario, "fedcs"), 1)
    assert len(chosen) == max(len(group) for group in groups if sum(group) <= room)


def test_oort_tries_everyone_and_then_prefers_a_high_loss():
    scenario = selecting(alike(6), "oort", count=2)
    chosen = choices(scenario, 30, loss=lambda id: 3.0 if id in "be" else 0.5)
    assert {id for ids in chosen[:3] for id in ids} == set("abcdef")
    assert {id for id, _ in Counter(id for ids in chosen for id in ids).most_common(2)} == {
        "b",
        "e",
    }


def test_oort_comes_back_to_the_long_unseen_and_avoids_the_slow():
    scenario = alike(4, max_frequency=[2e9, 2e9, 2e9, 1e8], deadline="0.3x")
    later = choices(selecting(scenario, "oort", count=1), 30, loss=lambda id: 1 + (id == "a") / 20)[
        6:
    ]
    assert {id for [id] in later} == {"a", "b", "c"}


def test_the_seed_decides_oorts_draws():
    scenario = selecting(alike(8), "oort")
    assert (
        choices(scenario, 3, seed=1) == choices(scenario, 3, seed=1) != choices(scenario, 3, seed=2)
    )


def test_a_low_battery_rests_and_is_tried_again_later():
    scenario = selecting(alike(3), "battery", min_level=0.3, retry_rounds=3)
    levels = {"a": 0.9, "b": 0.1, "c": np.nan}
    chosen = choices(scenario, 6, battery_fraction=levels.get)
    assert ["".join(ids) for ids in chosen] == ["abc", "ac", "ac", "ac", "abc", "ac"]


def test_the_fullest_batteries_go_first():
    levels = {"a": 0.4, "b": 0.9, "c": 0.6}
    chosen = choices(selecting(alike(3), "battery", count=2), 4, battery_fraction=levels.get)
    assert chosen[-1] == ["b", "c"]


def test_no_device_overspends_its_budget():
    scenario = paper_scenario(271).replace(energy_budget=[1.0, 0.05, 0.08])
    result = fedjoule.simulate(selecting(scenario, "energy-budget"), fading_db=2, jitter=0.1)
    spent = np.array([device.energy_joules for device in result.devices])
    assert (spent <= [1.0, 0.05, 0.08]).all()
    assert (spent[1:] > [0.025, 0.04]).all()
    assert [device.id for device in result.rounds[-1].devices] == ["near"]


def test_a_run_that_has_spent_every_budget_ends_with_that_cause():
    scenario = selecting(paper_scenario(271).replace(energy_budget=0.03), "energy-budget")
    with pytest.raises(fedjoule.FedjouleError, match="'energy-budget' chose none of the 3"):
        fedjoule.simulate(scenario)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ort", {}, "did you mean 'oort'"),
        ("all", {"count": 2}, "takes no options"),
        ("oort", {"cuont": 2}, "its options are: count, exploration, penalty"),
        ("fedcs", {"count": 0}, "count is 0"),
        ("energy-budget", {"count": True}, "count is True"),
        ("battery", {"min_level": 20}, "min_level is 20; give a number from 0 to 1"),
    ],
)
def test_a_bad_selection_is_refused(name, options, message):
    with pytest.raises(fedjoule.InputError, match=message):
        fedjoule.simulate(selecting(paper_scenario(), name, **options))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: ["nearr"], "chose 'nearr', which is not among"),
        (lambda: "near", "not a list of ids"),
        (lambda: None, "not a list of ids"),
        (list, "chose none"),
        (lambda: 1 / 0, "raised ZeroDivisionError.*test_selectors.py"),
    ],
)
def test_a_faulty_selector_is_blamed(answer, message):
    class Mine(fedjoule.Selector):
        def select(self, scenario, random):
            return answer()

    with pytest.raises(fedjoule.FedjouleError, match=f"selector 'Mine' .*{message}"):
        fedjoule.simulate(paper_scenario(), selector=Mine())


def test_a_choice_holds_until_its_round_ends_less_the_devices_that_left():
    scenario = selecting(alike(8), "oort", count=3)
    controller = controller_for(scenario)
    chosen = controller.select(scenario.devices.ids, 0.0)
    assert controller.select([*scenario.devices.ids, "newcomer"], 0.5) == chosen
    assert (
        controller.select([id for id in scenario.devices.ids if id != chosen[0]], 1.0) == chosen[1:]
    )


def test_the_selector_in_the_docs_works():
    page = (REPOSITORY / "docs/reference/control.md").read_text()
    namespace = {}
    exec(re.search(r"### Writing a selector\n+```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    result = fedjoule.simulate(paper_scenario(), selector=namespace["TakeTurns"](count=1))
    turns = [device.id for entry in result.rounds[:4] for device in entry.devices]
    assert turns == ["near", "middle", "far", "near"]
