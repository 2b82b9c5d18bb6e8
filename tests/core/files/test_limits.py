import os

import pytest

import fedjoule
from fedjoule._files.trace import load_trace
from fedjoule._inputs import limits
from support.files import SCENARIO, edited, fleet_from, refusal, saved, scenario_with


def test_a_huge_file_is_refused_unread(tmp_path):
    path = saved(tmp_path / "huge", "")
    os.truncate(path, limits.MAX_SCENARIO_BYTES + 1)
    assert "limit of 32 MiB" in refusal(fedjoule.load_scenario, path)
    os.truncate(path, limits.MAX_TABLE_BYTES + 1)
    assert "limit of 1,024 MiB" in refusal(fedjoule.load_scenario, SCENARIO, path)


@pytest.mark.parametrize("ending", "\n\r")
def test_too_many_rows_are_refused_unread(tmp_path, ending):
    text = "id" + f"{ending}a" * (limits.MAX_DEVICES + 2)
    assert refusal(fleet_from, tmp_path, text).endswith("more than the limit of 5,000,000 rows.")


def test_too_long_a_trace_is_refused(tmp_path):
    path = saved(tmp_path / "t.csv", "round,id,gain,slowdown" + "\n" * (limits.MAX_TRACE_ROWS + 2))
    assert "limit of 20,000,000" in refusal(load_trace, path, fedjoule.load_scenario(SCENARIO))


@pytest.mark.parametrize(
    "line",
    [
        "a = " + "[" * 20 + "]" * 20,
        "a = " + "[" * 100_000,
        "a = " + "{a = " * 100_000,
        "a." * 100_000 + "a = 1",
        "[" + '"a".' * 100_000 + "a]",
    ],
    ids=lambda line: line[:6] + str(len(line)),
)
def test_deep_nesting_is_refused(tmp_path, line):
    path = saved(tmp_path / "deep.toml", f"{edited(SCENARIO)}[policies.mine]\n{line}\n")
    assert "limit of 16 levels" in refusal(fedjoule.load_scenario, path)


def test_each_limit_is_reached_but_not_passed(tmp_path):
    def points(count):
        return [(1e6 * (1 + row), 1, 1) for row in range(count)]

    paper = fedjoule.load_scenario(SCENARIO)
    assert scenario_with("training", "rounds", 10**6).rounds == 10**6
    assert "at most 1000000" in refusal(scenario_with, "training", "rounds", 10**6 + 1)
    assert scenario_with("devices", "id", "x" * 200).devices.ids[0] == "x" * 200
    assert "limit of 200" in refusal(scenario_with, "devices", "id", "x" * 201)
    board = paper.replace(operating_points=points(20_000), idle_power=0)
    assert len(board.devices.points_of(0)) == 20_000
    assert "limit of 20,000" in refusal(
        paper.replace, operating_points=points(20_001), idle_power=0
    )
    assert len(fleet_from(tmp_path, f"id,distance{',' * 998}\na,9\n")) == 1
    assert "1,000 columns" in refusal(fleet_from, tmp_path, f"id,distance{',' * 999}\na,9\n")
    assert len(fleet_from(tmp_path, "\n" * 100 + "id,distance\na,9\n")) == 1
    assert "no header" in refusal(fleet_from, tmp_path, "\n" * 101 + "id,distance\na,9\n")
