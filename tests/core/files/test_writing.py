import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest

import fedjoule
from fedjoule._files import scenario_from_dict, scenario_to_dict, write_scenario
from fedjoule._files.spreadsheet import write_csv
from fedjoule._files.text import replacing
from fedjoule._fleet.devices import COLUMNS
from support.files import SCENARIO, refusal
from support.planning.scenarios import random_scenario

PAPER = fedjoule.load_scenario(SCENARIO)
UNUSUAL = PAPER.replace(
    id=['a "b" \\ #c', "007", "Zoë.[x]"],
    deadline="1.25x",
    objective="total",
    max_power=[20 * 1e-3, "40 W", "-50 dBm"],
    max_frequency="500 Hz",
    energy_budget=[0, None, "5 Wh"],
    accuracy_key="top-1",
    policies={"my.policy": {"weights": [1, 2.5], "deep": {"on": True}}, "bare": {}},
    selection={"name": "oort", "count": 2},
)
SCENARIOS = [
    PAPER,
    UNUSUAL,
    *(
        random_scenario(seed, 1 + seed, kind)
        for seed in range(4)
        for kind in (False, True, "mixed")
    ),
]


def assert_same(new, old, rel):
    for name in ("rounds", "local_steps", "objective", "app", "deadline_multiple", "selector"):
        assert getattr(new, name) == getattr(old, name)
    assert (new.policy_options, new.selector_options) == (old.policy_options, old.selector_options)
    assert new.deadline_seconds == pytest.approx(old.deadline_seconds, rel=rel, abs=0)
    assert vars(new.channel) == pytest.approx(vars(old.channel), rel=rel, abs=0)
    assert tuple(new.devices.ids) == tuple(old.devices.ids)
    for name in (*COLUMNS, "operating_points", "distance_meters"):
        np.testing.assert_allclose(getattr(new.devices, name), getattr(old.devices, name), rel)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_scenario_survives_json_exactly(scenario):
    data = json.loads(json.dumps(scenario_to_dict(scenario), allow_nan=False))
    assert data["version"] == 1
    assert_same(scenario_from_dict(data, "wire"), scenario, rel=0)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_written_file_reads_back(scenario, tmp_path):
    write_scenario(scenario, tmp_path / "out.toml")
    assert_same(fedjoule.load_scenario(tmp_path / "out.toml"), scenario, rel=1e-9)


def test_a_gain_that_has_left_its_distance_is_what_is_kept():
    faded = PAPER.with_devices(PAPER.devices.with_columns(gain=np.array([1e-9, 2e-9, 3e-9])))
    read = scenario_from_dict(scenario_to_dict(faded), "wire")
    assert read.devices.gain.tolist() == [1e-9, 2e-9, 3e-9]


def test_data_of_a_newer_version_or_another_shape_is_refused():
    newer = scenario_to_dict(PAPER) | {"version": 2}
    assert "wire: version: this fedjoule reads version 1" in refusal(
        scenario_from_dict, newer, "wire"
    )
    assert "must be a table" in refusal(scenario_from_dict, [], "wire")


def test_notes_mark_each_value(tmp_path):
    scenario = PAPER.replace(operating_points=[(1.5e9, 4.9, 5200)], idle_power=2.7)
    notes = {
        "channel.noise": "assumed",
        "training.update_size": "measured",
        "defaults.amplifier_efficiency": "assumed",
        "defaults.samples": "assumed",
        "devices.far.samples": "measured\nrounds = 1",
        "devices.far.operating_points": "measured",
    }
    write_scenario(
        scenario, path := tmp_path / "out.toml", notes, heading="From a probe.\nEdit it."
    )
    lines = path.read_text("utf-8").splitlines()
    assert lines[:3] == ["# From a probe.", "# Edit it.", "version = 1"]
    assert [line for line in lines[3:] if "#" in line] == [
        'update_size = "4.9 Mbit"  # measured',
        'noise = "-100 dBm"  # assumed',
        "amplifier_efficiency = 1  # assumed",
        *["samples = 1000  # assumed"] * 2,
        r"samples = 1000  # measured\nrounds = 1",
        "operating_points = [  # measured",
    ]
    assert_same(fedjoule.load_scenario(path), scenario, rel=1e-9)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.toml").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("out.toml", "old")]
    assert "cannot be written" in refusal(write_scenario, PAPER, path / "below.toml")


def written(tmp_path, rows):
    write_csv(tmp_path / "out.csv", rows)
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", "\r=1", "＝1", Path("=1")]
)
def test_text_that_a_spreadsheet_would_run_stays_text(tmp_path, text):
    assert written(tmp_path, [{text: text}]) == [[f"'{text}"], [f"'{text}"]]


def test_other_cells_are_written_as_they_are(tmp_path):
    rows = [
        {"id": 'Zoë, "a"\nb', "joules": np.float64(-0.1), "late": True},
        {"id": "007", "joules": math.nan, "cause": None, "seed": np.int64(-3)},
        {"joules": np.float32("nan")},
    ]
    assert written(tmp_path, iter(rows)) == [
        ["id", "joules", "late", "cause", "seed"],
        ['Zoë, "a"\nb', "-0.1", "True", "", ""],
        ["007", "", "", "", "-3"],
        [""] * 5,
    ]
