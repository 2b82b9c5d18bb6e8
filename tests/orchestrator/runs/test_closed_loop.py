"""The controller, the newer policies and the selectors, with real agent processes."""

from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow
from support.cluster import IDS, Cluster, saved_weights, write_tiny_scenario
from support.fakes.cuttable_link import CuttableLink

pytestmark = pytest.mark.paced

ROUNDS, SLOW_FROM_ROUND = 12, 6
# Flat out, training takes 0.15 s of the round's 0.45 s.
JOB = {"period": 0.45, "defaults": {"samples": 300}}


def slowdown(round, id):
    return 1.5 if id == "middle" and round >= SLOW_FROM_ROUND else 1


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Agents that follow their specs, until `middle` turns 1.5 times slower."""
    folder = tmp_path_factory.mktemp("closed-loop")
    rows = [
        f"{round},{id},{4e-11 / (1 + row)},{slowdown(round, id)}"
        for round in range(1, ROUNDS + 1)
        for row, id in enumerate(IDS)
    ]
    trace = folder / "trace.csv"
    trace.write_text("\n".join(["round,id,gain,slowdown", *rows]))
    with Cluster(
        folder, write_tiny_scenario(folder / "long.toml", rounds=ROUNDS, **JOB)
    ) as cluster:
        cluster.serve()
        for id in IDS:
            cluster.agent(id, "--emulate-trace", trace)
        cluster.wait_for_devices()
        yield cluster


def parts_of(cluster, result):
    with cluster.ledger() as ledger:
        return list(ledger.rows(DeviceRoundRow, result["run_id"]))


def held_seconds(part):
    """From a grant's start to its end, or to that of the upload if it ended sooner."""
    start = part.upload_start_seconds - part.lateness_seconds
    granted_end = start + part.update_bits / part.granted_rate_bps
    return start, min(granted_end, part.upload_start_seconds + part.upload_seconds)


def short_scenario(tmp_path, **tables):
    """It ends before any device slows down."""
    return write_tiny_scenario(tmp_path / "short.toml", rounds=4, **JOB, **tables)


def test_a_device_slows_down_in_mid_run_and_the_deadline_is_still_met(cluster):
    result = cluster.run("--strict")
    assert result["duration_seconds"] <= result["deadline_seconds"]
    assert [len(entry["devices"]) for entry in result["rounds"]] == [3] * ROUNDS
    parts = {(part.round, part.device): part for part in parts_of(cluster, result)}
    slow = [parts[round, "middle"].slowdown for round in range(SLOW_FROM_ROUND, ROUNDS + 1)]
    assert np.median(slow) == pytest.approx(1.5, rel=0.1)

    def planned_ratio(round):
        middle, near = (parts[round, id].planned_frequency_hertz for id in ("middle", "near"))
        return middle / near

    assert planned_ratio(SLOW_FROM_ROUND) < 1.15
    assert planned_ratio(ROUNDS - 2) > 1.25
    # It got there by pacing, not by running flat out.
    assert result["energy_joules"] < 0.6 * result["flat_out_joules"]


def test_the_papers_fixed_plan_misses_that_deadline(cluster):
    result = cluster.run("--open-loop")
    assert result["duration_seconds"] > 1.15 * result["deadline_seconds"]


@pytest.mark.parametrize("policy", ["pipelined-tdma", "joint-fdma", "fedl", "governor"])
def test_a_policy_beyond_the_papers_steers_real_training(cluster, tmp_path, policy):
    result = cluster.run("--policy", policy, "--strict", scenario=short_scenario(tmp_path))
    assert [(r["policy"], len(r["devices"])) for r in result["rounds"]] == [(policy, 3)] * 4
    assert result["energy_source"] == "emulated"
    assert result["energy_joules"] == pytest.approx(result["planned_joules"], rel=0.25)
    # Four rounds go 15/16 of the way to the mean of the devices' targets, weighted by examples.
    [weights] = saved_weights(result).values()
    assert weights.mean() == pytest.approx(15 / 16 * 35 / 33, abs=0.01)

    parts = parts_of(cluster, result)
    settings = [setting for part in parts for setting in (part.frequency_hertz, part.power_watts)]
    assert {setting is None for setting in settings} == {policy == "governor"}
    if policy != "joint-fdma":
        for round in range(1, 5):
            slots = sorted(held_seconds(part) for part in parts if part.round == round)
            assert all(end <= start + 1e-3 for (_, end), (start, _) in pairwise(slots))


def test_only_the_selected_devices_are_planned_for_and_train(cluster, tmp_path):
    scenario = short_scenario(tmp_path, selection={"name": "oort", "count": 2})
    result = cluster.run("--strict", scenario=scenario)
    chosen = [{device["id"] for device in entry["devices"]} for entry in result["rounds"]]
    assert [len(ids) for ids in chosen] == [2] * 4
    assert chosen[0] | chosen[1] == set(IDS)
    parts = parts_of(cluster, result)
    assert [{part.device for part in parts if part.round == n} for n in range(1, 5)] == chosen
    assert all(part.loss is not None for part in parts)


def test_idle_power_counts_only_in_the_rounds_that_a_device_takes_part_in(cluster, tmp_path):
    result = cluster.run(scenario=short_scenario(tmp_path), config={"fraction-train": 0.4})
    with cluster.ledger() as ledger:
        metered = list(ledger.rows(EnergyRow, result["run_id"]))
    taken_part = {(part.round, part.device) for part in parts_of(cluster, result)}
    assert len({device for _, device in taken_part}) > 1
    assert {(row.round, row.device) for row in metered} == taken_part
    # One device a round, so between them they are metered for as long as the run.
    metered_seconds = sum(row.seconds for row in metered)
    assert metered_seconds == pytest.approx(result["duration_seconds"], rel=0.15)


def test_a_link_far_slower_than_its_model_gets_smaller_chunks(tmp_path):
    channel = {"bandwidth": "1 GHz", "noise": "-100 dBm"}
    scenario = write_tiny_scenario(tmp_path / "fast.toml", ["near"], 1, 60, channel=channel)
    with Cluster(tmp_path, scenario) as cluster:
        cluster.serve("--lease", "1 s")
        # The largest chunk takes longer than the lease.
        with closing(CuttableLink(cluster.address, bytes_per_second=7e5)) as link:
            cluster.agent("near", address=link.address)
            result = cluster.run("--policy", "min-delay-tdma", config={"weights": 300_000})
    assert [len(round["devices"]) for round in result["rounds"]] == [1]


def test_where_the_strategy_samples_only_its_sample_is_planned_for(cluster, tmp_path):
    result = cluster.run(scenario=short_scenario(tmp_path), config={"fraction-train": 0.4})
    trained = [(r["round"], device["id"]) for r in result["rounds"] for device in r["devices"]]
    assert len(trained) == 4
    assert [(part.round, part.device) for part in parts_of(cluster, result)] == trained


def test_a_selection_too_small_for_the_strategy_ends_with_that_cause(cluster, tmp_path):
    scenario = short_scenario(tmp_path, selection={"name": "fedcs", "count": 1})
    error = cluster.start_run(scenario=scenario, config={"min-nodes": 2}).result(2, timeout=30)
    assert "the strategy needs 2 devices, but the selector 'fedcs' chose 1 of 3" in error["message"]


def test_a_link_that_falls_short_of_shannon_is_learnt_from_its_uploads(tmp_path):
    job = {"ids": ["near"], "rounds": 7, "period": 0.5, "training": {"update_size": "16 kB"}}
    reported = write_tiny_scenario(tmp_path / "reported.toml", **job)
    actual = write_tiny_scenario(tmp_path / "actual.toml", defaults={"link_efficiency": 0.6}, **job)
    with Cluster(tmp_path, reported) as cluster:
        cluster.serve()
        cluster.agent("near", "--emulate-actual", actual)
        result = cluster.run("--strict", config={"weights": 4000})
        overruns = [p.upload_seconds / p.planned_upload_seconds for p in parts_of(cluster, result)]
    assert overruns[0] > 1.5
    assert np.median(overruns[2:]) == pytest.approx(1, abs=0.15)
