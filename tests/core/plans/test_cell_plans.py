"""`Plan.build`, the verifier and the JSON, on several cells and on wired devices."""

import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from fedjoule import Plan, verify
from fedjoule._plans import flat_out, plan_json
from support.commands import call, svg_texts
from support.planning.cells import LAB, lab_scenario, small_lab

RACK = 2


def changed(plan, name, row, value):
    column = getattr(plan, name).copy()
    column[row] = value
    return replace(plan, **{name: column})


@pytest.mark.parametrize(
    ("access", "decisions"),
    [
        ("tdma", {}),
        ("tdma", {"pipelined": True}),
        ("noma", {}),
        ("noma", {"upload_seconds": 30.0}),
        ("fdma", {}),
    ],
)
def test_each_cell_is_built_as_it_would_be_alone(access, decisions):
    scenario = lab_scenario(0, 40, cells=5, wired=3)
    cells = {name: replace(c, download_rate_bps=1e7) for name, c in scenario.cells.items()}
    scenario = replace(scenario, cells=cells, deadline_seconds=1e9)
    rng = np.random.default_rng(0)
    steps, turn = rng.integers(0, 4, 40), rng.random(40)

    def built(part, rows):
        order = {"order": turn[rows].argsort()} if access == "tdma" else {}
        return Plan.build(part, access, local_steps=steps[rows], **order, **decisions)

    plan = built(scenario, slice(None))
    assert verify(flat_out(plan)) == []
    for _, rows, cell in scenario.by_cell():
        alone = built(cell, rows)
        for name in ("upload_start_seconds", "upload_seconds", "power_watts", "bandwidth_hertz"):
            assert getattr(plan, name)[rows] == approx(getattr(alone, name), rel=1e-12)
        assert plan.download_start_seconds[rows] == approx(alone.download_start_seconds)
    wired = scenario.devices.is_wired & (steps > 0)
    at_top_rate = scenario.devices.update_bits / scenario.devices.max_rate_bps
    assert plan.download_seconds[wired] == approx(at_top_rate[wired])
    assert plan.upload_seconds[wired] == approx(at_top_rate[wired])
    assert not plan.download_start_seconds[wired].any()


def test_a_wired_device_pays_its_circuit_power_for_its_time_on_the_wire():
    plan = Plan.build(small_lab(), power_watts=1e-3, upload_seconds=3.0)
    assert plan.round_upload_joules[RACK] == approx(0.3 * 4.9 / 940)


@pytest.mark.parametrize(
    ("access", "name", "row", "value", "constraint", "words"),
    [
        ("tdma", "upload_start_seconds", 4, 4.7, "overlap", "'b'.*in the cell 'annex'"),
        ("tdma", "upload_start_seconds", 3, 4.7, "overlap", r"'a'.*in the cell of \[channel\]"),
        ("tdma", "bandwidth_hertz", 0, 5e6, "bandwidth", "above the channel's 2000000 Hz"),
        ("fdma", "bandwidth_hertz", 1, 3e6, "bandwidth", "add up to 5500000 Hz.*'annex'"),
        ("noma", "power_watts", 1, 1e-3, "rate", "group of 'b'.*'annex'"),
        ("noma", "bandwidth_hertz", 1, 2e6, "bandwidth", "too narrow.*'annex'"),
        ("tdma", "upload_seconds", RACK, 1.0, "wired", "too slow"),
        ("tdma", "upload_seconds", RACK, 1e-3, "top-rate", "above its top rate"),
        ("tdma", "power_watts", RACK, 1e-3, "power", "above its maximum of 0 W"),
        ("fdma", "bandwidth_hertz", RACK, 1e3, "wired", "has a band"),
        ("tdma", "power_watts", 0, 0.0, "value", "above zero"),
    ],
)
def test_a_fault_is_found_in_its_own_cell(access, name, row, value, constraint, words):
    plan = Plan.build(small_lab(), access)
    assert verify(plan) == []
    (violation,) = verify(changed(plan, name, row, value))
    assert violation.constraint == constraint
    assert re.search(words, violation.message)


def test_the_json_names_each_cell_and_link():
    plan = pickle.loads(pickle.dumps(Plan.build(small_lab(), "noma")))
    data = json.loads("".join(plan_json(plan)))
    assert data == plan.to_dict()
    assert [(entry["cell"], entry["link"]) for entry in data["devices"][:3]] == [
        ("", "radio"),
        ("annex", "radio"),
        (None, "wired"),
    ]
    for name, rows, _ in plan.scenario.by_cell():
        shares = [each for each in data["decoding"] if each["cell"] == name]
        assert sum(each["share"] for each in shares) == approx(1)
        assert sorted(shares[0]["order"]) == [plan.scenario.devices.ids[row] for row in rows]
    assert "rack · (wired)" in plan._repr_html_()
    assert "in 2nd &quot;floor&quot;" in plan.scenario._repr_html_()


def test_the_commands_show_the_cells(tmp_path):
    (path := tmp_path / "lab.toml").write_text(LAB)
    printed = call("plan", path, "--policy", "joint-noma", "--timeline", tmp_path / "round.svg")
    rows = [line.split() for line in printed.stdout.splitlines()]
    assert "6 devices (3 cells, 1 wired)" in printed.stdout
    assert ["annex", "2"] in [row[:2] for row in rows]
    assert any(row[:2] == ["rack", "(wired)"] and "940" in row for row in rows)
    assert "in annex: d, b" in printed.stdout
    assert {"annex", "[channel]", "(wired)"} <= svg_texts(tmp_path / "round.svg")
    assert "(3 cells, 1 wired)" in call("compare", path, "--policy", "fedl").stdout
