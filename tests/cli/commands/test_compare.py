import pytest

from support.commands import PAPER_SCENARIO, call, call_json, svg_texts, write_policy


def test_every_policy_is_compared():
    records = call_json("compare", PAPER_SCENARIO)["policies"]
    joules = {record["policy"]: record["energy_joules"] for record in records}
    assert list(joules) == [policy["name"] for policy in call_json("policies")]
    assert joules["joint-noma"] == pytest.approx(0.482437, abs=1e-6)
    assert joules["min-delay-tdma"] == pytest.approx(0.786635, abs=1e-6)


def test_the_table_ranks_plans_and_then_explains_the_rest(tmp_path):
    names = ("joint-tdma", "min-delay-noma", write_policy(tmp_path, ["1 / 0"]), "joint-noma")
    options = [part for name in names for part in ("--policy", name)]
    printed = call("compare", PAPER_SCENARIO, "--deadline", "140 s", *options)
    rows = [line.split() for line in printed.stdout.splitlines()[4:8]]
    assert [row[0] for row in rows] == ["joint-noma", "min-delay-noma", "joint-tdma", "Mine"]
    assert [row[1] for row in rows[2:]] == ["infeasible", "failed"]
    assert "149.5674 s" in printed.stdout
    assert "ZeroDivisionError" in printed.stdout
    assert printed.stderr == ""


def test_a_deadline_that_no_policy_meets_gives_the_shortest_run_of_any():
    options = ("--policy", "joint-tdma", "--policy", "joint-noma", "--deadline", "10 s")
    error = call_json("compare", PAPER_SCENARIO, *options, status=3)
    assert error["min_duration_seconds"] == pytest.approx(124.0284, abs=1e-4)
    assert "149.6 s" in call("compare", PAPER_SCENARIO, *options, status=3).stdout


def test_it_fails_if_every_policy_does(tmp_path):
    policy = write_policy(tmp_path, ["1 / 0"])
    assert "ZeroDivision" in call("compare", PAPER_SCENARIO, "--policy", policy, status=1).stderr


def test_a_mistyped_policy_is_bad_input():
    assert "joint-noma" in call("compare", PAPER_SCENARIO, "--policy", "jont-noma", status=2).stderr


def test_the_plot_has_a_curve_for_each_policy(tmp_path):
    figure = tmp_path / "energy.svg"
    options = ("--policy", "joint-tdma", "--policy", "min-delay-noma", "--plot", figure)
    call("compare", PAPER_SCENARIO, *options)
    labels = {"Deadline (s)", "Modelled energy above idle (J)", "this deadline"}
    assert {"joint-tdma", "min-delay-noma", *labels} <= svg_texts(figure)
