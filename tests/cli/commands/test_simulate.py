import pytest

from support.commands import PAPER_SCENARIO, call, call_json, write_policy
from support.programs import run_json

TRACE = PAPER_SCENARIO.with_name("trace.csv")
ROOMY = (PAPER_SCENARIO, "--deadline", "1.5x")


def test_the_result_has_the_documented_keys():
    result = run_json("fedjoule", "simulate", *ROOMY, "--trace", TRACE)
    assert (result["policy"], result["rounds_completed"]) == ("joint-tdma", 20)
    assert (result["accuracy"], result["energy_source"]) == (None, "modelled")
    assert result["duration_seconds"] <= result["deadline_seconds"]
    assert result["energy_joules"] == pytest.approx(result["planned_joules"], rel=0.15)
    assert [entry["round"] for entry in result["rounds"]] == list(range(1, 21))
    assert [device["id"] for device in result["rounds"][0]["devices"]] == ["near", "middle", "far"]


def test_the_open_loop_gives_the_papers_figure():
    result = call_json("simulate", PAPER_SCENARIO, "--open-loop", "--policy", "joint-noma")
    assert result["energy_joules"] == pytest.approx(0.482437, abs=1e-6)


def test_a_late_run_warns_and_fails_only_when_strict():
    late = ("simulate", *ROOMY, "--trace", TRACE, "--open-loop")
    printed = call(*late)
    assert "missed" in printed.stdout
    assert "after its deadline" in printed.stderr
    call(*late, "--strict", status=1)


def test_each_option_changes_the_run():
    weather = ("--fading-db", 3, "--jitter", 0.1)
    options = [(), ("--seed", 1), ("--correlation", 0.2), ("--no-progress-reports",)]
    options += [("--overhead", "0.5 s"), ("--selector", "oort")]
    results = [call_json("simulate", *ROOMY, *weather, *option) for option in options]
    assert len({result["energy_joules"] for result in results}) == len(options)


def test_a_policy_file_may_print(tmp_path):
    policy = write_policy(tmp_path, ["print('thinking')", "return Plan.build(scenario)"])
    assert call_json("simulate", *ROOMY, "--policy", policy)["policy"] == "Mine"


def test_an_impossible_deadline_exits_with_3():
    error = call_json("simulate", PAPER_SCENARIO, "--deadline", "100 s", status=3)
    assert error["error"] == "infeasible"
    assert error["min_duration_seconds"] == pytest.approx(149.5674, abs=1e-4)


@pytest.mark.parametrize(
    ("line", "message"),
    [("", "a gap: round 2 of device"), ("2,nearby,1e-9,1\n", "unknown device")],
)
def test_a_bad_trace_is_refused_with_its_line(tmp_path, line, message):
    lines = TRACE.read_text().splitlines(keepends=True)
    trace = tmp_path / "trace.csv"
    trace.write_text("".join([*lines[:4], line, *lines[5:]]))
    error = call_json("simulate", *ROOMY, "--trace", trace, status=2)["message"]
    assert message in error
    assert "line 5" in error or "line 6" in error


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--overhead", "3 W", "--overhead"),
        ("--jitter", "-1", "jitter is -1"),
        ("--selector", "best", "Choose from: all, battery, energy-budget, fedcs, oort"),
        ("--trace", "absent.csv", "absent.csv"),
    ],
)
def test_a_bad_option_exits_with_2(option, value, message):
    assert message in call("simulate", *ROOMY, option, value, status=2).stderr
