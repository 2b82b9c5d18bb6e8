"""Every policy's JSON, on fleets that differ in every key, passes a check that shares no code."""

import copy
import random

import pytest

from support.commands import call_json
from support.planning.audit import audit, job_to_toml, random_job, shortest_run_seconds

POLICIES = [row["name"] for row in call_json("policies") if row["package"] == "fedjoule"]


def planned(tmp_path, job, policy, status=0):
    path = tmp_path / "scenario.toml"
    path.write_text(job_to_toml(job))
    return call_json("plan", path, "--policy", policy, status=status)


def job_with_deadline(seed, count, measured_share, multiple):
    job = random_job(random.Random(seed), count, measured_share)
    job["training"]["deadline"] = multiple * shortest_run_seconds(job, "tdma")
    return job


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    "case", [(1, 1, 0, 1.3), (2, 4, 0, 1.05), (3, 5, 1, 1.5), (4, 6, 0.5, 3), (5, 3, 0.5, 1e6)]
)
def test_a_plan_obeys_the_physics_and_costs_what_it_says(tmp_path, policy, case):
    job = job_with_deadline(*case)
    audit(job, planned(tmp_path, job, policy))


@pytest.mark.parametrize("access", ["tdma", "noma"])
@pytest.mark.parametrize("seed", range(3))
def test_the_shortest_run_is_exactly_the_limit(tmp_path, access, seed):
    job = random_job(random.Random(seed), 6, 0.3)
    job["training"]["deadline"] = shortest = shortest_run_seconds(job, access)
    audit(job, planned(tmp_path, job, f"joint-{access}"))
    job["training"]["deadline"] *= 1 - 1e-6
    refusal = planned(tmp_path, job, f"joint-{access}", status=3)
    assert refusal["error"] == "infeasible"
    assert refusal["min_duration_seconds"] == pytest.approx(shortest, rel=1e-9)


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "joint-fdma"])
def test_the_audit_notices_a_wrong_figure(tmp_path, policy):
    job = job_with_deadline(2, 4, 0, 1.5)
    plan = planned(tmp_path, job, policy)
    for field in ("power_watts", "rate_bps", "upload_start_seconds", "upload_seconds"):
        wrong = copy.deepcopy(plan)
        wrong["devices"][1][field] *= 0.999
        with pytest.raises(AssertionError):
            audit(job, wrong)
