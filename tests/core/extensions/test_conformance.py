import numpy as np
import pytest

from fedjoule import InfeasibleError, InputError, Plan, Policy
from fedjoule._extensions.discovery import policy_names
from fedjoule.testing import assert_conforms, check_policy


@pytest.mark.parametrize("name", policy_names())
def test_every_built_in_policy_passes_every_check(name):
    assert [check for check in check_policy(name) if check.status != "passed"] == []


class Sound(Policy):
    """Flat out."""

    access = "tdma"

    def plan(self, scenario):
        return Plan.build(scenario)

    def min_duration_seconds(self, scenario):
        return Plan.build(scenario).duration_seconds


def wrong(**members):
    return type("Wrong", (Sound,), {"__doc__": "Wrong in one way.", **members})


def too_loud(self, scenario):
    return Plan.build(scenario, power_watts=2 * scenario.devices.max_power_watts)


def all_at_once(self, scenario):
    return Plan.build(scenario, upload_start_seconds=scenario.min_compute_seconds.max())


def skips_work(self, scenario):
    seconds = scenario.min_compute_seconds / 2
    hertz = Plan.build(scenario).frequency_hertz[:, 0]
    return Plan.build(scenario, frequency_hertz=hertz, compute_seconds=seconds)


def needs_two_devices(self, scenario):
    return Plan.build(scenario) if scenario.devices[1] else None


def unseeded(self, scenario):
    share = np.random.default_rng().uniform(0.9, 1)
    return Plan.build(scenario, power_watts=share * scenario.devices.max_power_watts)


def edits_the_scenario(self, scenario):
    scenario.policy_options["seen"] = {}
    return Plan.build(scenario)


def trusts_the_history(self, scenario):
    for record in scenario.history:
        int(record.gain.sum())
    return Plan.build(scenario)


def forgets_after_five_rounds(self, scenario):
    [0, 1, 2, 3, 4][len(scenario.history)]
    return Plan.build(scenario)


def spends_all(self, scenario):
    seconds = (
        scenario.period_seconds
        - scenario.min_upload_seconds.sum()
        - scenario.min_compute_seconds.max()
    )
    return Plan.build(scenario, compute_seconds=seconds)


def gives_up(self, scenario):
    raise InfeasibleError("too hard")


@pytest.mark.parametrize(
    ("policy", "check", "reason"),
    [
        (wrong(plan=too_loud), "plans three devices", "'device-0'.*power"),
        (wrong(plan=all_at_once), "plans three devices", "overlap"),
        (wrong(plan=skips_work), "plans three devices", "samples"),
        (wrong(plan=lambda self, scenario: None), "plans three devices", "returned None"),
        (wrong(plan=gives_up), "plans three devices", "refused a deadline of 6 times"),
        (wrong(plan=needs_two_devices), "plans one device", "IndexError.*test_conformance.py"),
        (wrong(plan=unseeded), "gives the same plan again", "power_watts differed"),
        (wrong(plan=edits_the_scenario), "leaves the scenario unchanged", "policy_options"),
        (wrong(plan=trusts_the_history), "plans a run in progress", "NaN"),
        (wrong(plan=forgets_after_five_rounds), "steers a simulated run", "IndexError"),
        (wrong(access="noma"), "uses the access that it declares", "'noma'.*'tdma'"),
        (wrong(__doc__=None), "has a summary", "no docstring"),
        (wrong(__init__=lambda self: 1 / 0), "loads", "ZeroDivisionError"),
        (wrong(min_duration_seconds=lambda *_: None), "plans or refuses", "InfeasibleError"),
        (wrong(plan=spends_all, min_duration_seconds=lambda *_: None), "refuses an", "above zero"),
        (wrong(min_duration_seconds=lambda *_: 1.0), "meets the shortest run", "reports 1 s"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_policy_fails_with_the_reason(policy, check, reason):
    with pytest.raises(AssertionError, match=f"\n- {check}[^\n]*(\n  [^\n]*)?{reason}"):
        assert_conforms(policy)


def test_the_policy_that_the_wrong_ones_derive_from_conforms():
    assert {check.status for check in check_policy(wrong())} == {"passed"}


def test_a_policy_may_decline_measured_boards_but_not_the_papers_devices():
    def declining(kind):
        def plan(self, scenario):
            if (scenario.devices.is_measured == kind).any():
                raise InputError("not my kind")
            return Plan.build(scenario)

        return {check.name: check.status for check in check_policy(wrong(plan=plan))}

    assert declining(True)["plans measured boards"] == "skipped"
    assert "failed" not in declining(True).values()
    assert declining(False)["plans three devices"] == "failed"


def test_a_policy_for_one_cell_conforms_without_the_checks_of_cells():
    def plan(self, scenario):
        return Plan.build(scenario, bandwidth_hertz=scenario.channel.bandwidth_hertz)

    checks = {c.name: c for c in check_policy(wrong(plan=plan))}
    assert checks["plans three devices"].status == "passed"
    assert checks["plans two cells and a wired device"].status == "skipped"
    assert "one cell only" in checks["plans two cells and a wired device"].detail
