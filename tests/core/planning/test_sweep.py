import asyncio
import json

import numpy as np
import pandas
import pytest

import fedjoule
from fedjoule import InputError, Plan, Policy
from support.commands import PAPER_SCENARIO

SCENARIO = fedjoule.load_scenario(PAPER_SCENARIO)


class Steady(Policy):
    """One frequency for all."""

    def __init__(self, hertz=2e9):
        self.hertz = hertz

    def plan(self, scenario):
        return Plan.build(scenario, frequency_hertz=self.hertz)


def test_a_sweep_is_a_data_frame_with_infeasible_points_as_rows():
    records = fedjoule.sweep(SCENARIO, ["joint-tdma", "joint-noma"], deadline=[140, 166, 271])
    frame = pandas.DataFrame(records).set_index(["policy", "deadline"])
    assert frame.energy_joules.dtype == float
    assert frame.energy_joules["joint-noma", 271] == pytest.approx(0.210307, abs=1e-6)
    assert frame.energy_joules["joint-tdma", 166] == pytest.approx(0.600310, abs=1e-6)
    refused = frame.loc["joint-tdma", 140]
    assert (refused.status, np.isnan(refused.energy_joules)) == ("infeasible", True)
    assert refused.min_duration_seconds == pytest.approx(149.5674, abs=1e-4)
    assert len({tuple(record) for record in records}) == 1


def test_every_combination_is_the_plan_of_that_scenario():
    distances = np.array([[50, 60, 70], [90, 100, 110]])
    records = fedjoule.sweep(
        SCENARIO, "joint-noma", distance=distances, max_power=["2 mW", 0.01], rounds=np.arange(5, 7)
    )
    assert len(json.loads(json.dumps(records, allow_nan=False))) == 8
    assert len({(str(r["distance"]), r["max_power"], r["rounds"]) for r in records}) == 8
    for record in records:
        point = {key: record[key] for key in ("distance", "max_power", "rounds")}
        alone = fedjoule.plan(SCENARIO.replace(**point), "joint-noma")
        assert record["energy_joules"] == alone.energy_joules


def test_instances_that_are_not_installed_get_a_row_each():
    records = fedjoule.compare(SCENARIO, [Steady(), Steady(1.8e9), Steady(3e9)])
    assert [record["policy"] for record in records] == ["Steady", "Steady #2", "Steady #3"]
    assert records[1]["compute_joules"] == pytest.approx(0.81 * records[0]["compute_joules"])
    assert (records[2]["status"], records[2]["energy_joules"]) == ("failed", None)
    assert "'near'" in records[2]["message"]


def test_a_mapping_gives_the_labels():
    records = fedjoule.compare(SCENARIO, {"mine": Steady, "best": "joint-tdma"})
    assert [record["policy"] for record in records] == ["mine", "best"]


@pytest.mark.parametrize(
    ("policies", "values", "words"),
    [
        ("joint-tdma", {"deadline": 200}, r"deadline=\[200\]"),
        ("joint-tdma", {"deadline": "200 s"}, "list of values"),
        ("joint-tdma", {"deadline": []}, "no values"),
        ("joint-tdma", {"dedline": [200]}, "deadline"),
        ("joint-tdma", {"max_power": [-1]}, "max_power"),
        ("joint", {}, "unknown policy"),
        ([], {}, "no policies"),
        ([3], {}, "not a policy"),
    ],
)
def test_a_mistake_in_the_call_raises(policies, values, words):
    with pytest.raises(InputError, match=words):
        fedjoule.sweep(SCENARIO, policies, **values)


def test_everything_works_inside_a_running_event_loop():
    async def cell():
        policy = Steady()
        assert fedjoule.verify(fedjoule.plan(SCENARIO, policy)) == []
        return fedjoule.compare(SCENARIO, policy)[0], fedjoule.simulate(SCENARIO, policy)

    record, result = asyncio.run(cell())
    assert result.planned_joules == pytest.approx(record["energy_joules"])


def test_jupyter_shows_ids_as_text_and_cuts_a_long_fleet_short():
    ids = ["<b>one</b>", *(f"d{row}" for row in range(99))]
    scenario = SCENARIO.replace(id=ids, distance=100, deadline="2x")
    for shown in (scenario, fedjoule.plan(scenario)):
        html = shown._repr_html_()
        assert "&lt;b&gt;one" in html
        assert "<b>one" not in html
        assert "d98" not in html


def test_selectors_are_compared_by_simulation_and_not_by_plans():
    with pytest.raises(InputError, match="compare selectors with"):
        fedjoule.sweep(SCENARIO, "joint-tdma", selection=["all", "oort"])
    result = fedjoule.simulate(SCENARIO, selector="oort")
    assert {len(round.devices) for round in result.rounds} == {2}
