"""`[cells.NAME]`, `cell` and `link`, in files, in device lists, from Python and on the wire."""

import json
import math
import tomllib
from dataclasses import replace

import jsonschema
import pytest
from pytest import approx

import fedjoule
from fedjoule import Channel, Device, Scenario
from fedjoule._control.round_plan import assign
from fedjoule._files import scenario_from_dict, scenario_schema, scenario_to_dict, write_scenario
from fedjoule._inputs import check_device
from fedjoule._model import link_rate_bps
from fedjoule_proto._wire import (
    assignment_from_wire,
    assignment_to_wire,
    specs_from_wire,
    specs_of,
    specs_to_wire,
)
from support.files import SCENARIO, refusal, saved
from support.planning.cells import LAB, lab_scenario, small_lab

FLOOR = '2nd "floor"'
JOB = {"rounds": 2, "local_steps": 1, "deadline": "2x", "update_size": 1e6, "samples": 100}


def edited(old, new):
    assert old in LAB
    return tomllib.loads(LAB.replace(old, new, 1))


def links(scenario):
    return [(device.cell, device.link) for device in scenario.devices]


def test_each_device_has_the_channel_and_the_path_loss_of_its_cell():
    lab = small_lab()
    assert [lab.devices.cell_of(row) for row in range(6)] == ["", "annex", None, "", "annex", FLOOR]
    assert lab.channel_of(1).bandwidth_hertz == 5e6
    assert lab.channel_of(2) is None
    assert all(cell.scenario.is_one_cell for cell in lab.by_cell())
    expected = [1e-9, 1.25e-10, math.nan, 1.25e-10, 1e-9, 1e-9]
    assert lab.devices.gain == approx(expected, nan_ok=True, abs=0)
    assert lab.min_upload_seconds[2] == approx(4.9 / 940)
    # The annex follows the law of [channel], and the second floor has its own exponent.
    steeper = lab.replace(path_loss_exponent=4).devices.gain
    assert steeper[[1, 5]] == approx([1.25e-10 / 200, 1e-9], abs=0)


def test_wired_devices_need_no_channel_and_get_no_radio_from_a_board():
    device = {"id": "a", "board": "raspberry-pi-4", "link": "wired", "max_rate": "1 Gbit/s"}
    training = {key: value for key, value in JOB.items() if key != "samples"}
    document = {"training": training, "devices": [device | {"samples": 100}]}
    jsonschema.validate(document, scenario_schema())
    scenario = scenario_from_dict(document, "rack")
    assert scenario.devices[0].circuit_power_watts == scenario.devices[0].max_power_watts == 0
    assert "channel" not in scenario_to_dict(scenario)
    assert fedjoule.plan(scenario).rate_bps == approx([1e9])
    assert "channel.bandwidth: missing" in refusal(
        scenario.replace, link="radio", gain=1e-9, max_power=0.1
    )
    assert "no device is on [channel]" in refusal(scenario.replace, noise="-90 dBm")


@pytest.mark.parametrize("scenario", [small_lab(), lab_scenario(2, 9)], ids=["file", "objects"])
def test_what_is_written_or_sent_reads_back_the_same(scenario, tmp_path):
    stored = json.loads(json.dumps(scenario_to_dict(scenario), allow_nan=False))
    jsonschema.validate(stored, scenario_schema())
    read = scenario_from_dict(stored, "stored")
    assert (list(read.devices), read.cells) == (list(scenario.devices), scenario.cells)
    name = next(iter(scenario.cells))
    write_scenario(scenario, path := tmp_path / "lab.toml", {f"cells.{name}.noise": "assumed"})
    assert "# assumed" in path.read_text()
    from_file = fedjoule.load_scenario(path)
    assert links(from_file) == links(scenario)
    assert from_file.min_upload_seconds == approx(scenario.min_upload_seconds)
    for device in scenario.devices:
        assert check_device(device) == []
        assert Device(id=device.id, **specs_from_wire(specs_to_wire(specs_of(device)))) == device


def test_a_wired_assignment_has_a_radio_for_an_agent_that_knows_of_no_wires():
    plan = fedjoule.plan(lab := small_lab())
    message = assignment_to_wire(assign(plan, lab.devices.samples, adapts=True)[2])
    assert assignment_from_wire(message, "rack").device == lab.devices[2]
    message.device.ClearField("wired")
    older = assignment_from_wire(message, "rack")
    band, noise = older.bandwidth_hertz, older.noise_watts
    assert link_rate_bps(older.device, older.power_watts, band, noise) == 940e6


def test_python_takes_the_same_keys():
    scenario = Scenario.from_arrays(
        **JOB,
        board="raspberry-pi-4",
        cells={"annex": {"bandwidth": "5 MHz", "noise": "-94 dBm"}, 7: Channel(1e6, 1e-13)},
        cell=["annex", 7, "annex"],
        link=[None, "radio", "wired"],
        max_rate=[None, None, "1 Gbit/s"],
        gain="-80 dB",
    )
    assert links(scenario) == [("annex", "radio"), ("7", "radio"), ("", "wired")]
    assert links(scenario.replace(cell="7", samples=5))[:2] == [("7", "radio")] * 2
    assert "unknown cell '7'" in refusal(scenario.replace, cells={"annex": Channel(1e6, 1e-13)})
    assert "unknown cell 'annex'" in refusal(fedjoule.plan, replace(scenario, cells={}))


def test_a_device_list_names_cells_and_links(tmp_path):
    lab = saved(tmp_path / "lab.toml", LAB)
    rows = "id;Cell;Link;distance (m);max rate\na;;;100;\nb; annex ;WiFi;90;\nc;;Wired;5;1 Gbit/s\n"
    scenario = fedjoule.load_scenario(lab, saved(tmp_path / "fleet.csv", rows))
    assert links(scenario) == [("", "radio"), ("annex", "radio"), ("", "wired")]
    wrong = saved(tmp_path / "fleet.csv", rows.replace("annex", "anex").replace("Wired", "wierd"))
    message = refusal(fedjoule.load_scenario, lab, wrong)
    assert "line 3, cell: unknown cell 'anex'" in message
    assert (
        'line 4, link: must be "radio" or "wired", not \'wierd\'. Did you mean "wired"' in message
    )


def test_a_list_with_columns_of_its_own_by_those_names_is_read_as_before(tmp_path, caplog):
    rows = "id,distance,cell,link,cells\na,100,A3,wifi,4\nb,90,B1,lte,2\n"
    assert fedjoule.load_scenario(SCENARIO, saved(tmp_path / "fleet.csv", rows)).is_one_cell
    assert "the scenario has no table [cells.NAME]" in caplog.text
    assert "column 'link': this column is ignored" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'cell = "annex"',
            'cell = "Annex"',
            "device 2 (b), cell: unknown cell 'Annex'. The cells are 'annex', '2nd \"floor\"'. "
            "Did you mean 'annex'?",
        ),
        ("[defaults]", '[defaults]\ncell = "roof"', "defaults.cell: unknown cell 'roof'"),
        ('cell = "annex"', "cell = true", "device 2 (b), cell: must be text in quotes"),
        ('link = "wired"', 'link = "fibre"', 'link: must be "radio" or "wired", not \'fibre\''),
        ('max_rate = "940 Mbit/s"', "", "(rack), max_rate: missing, and a wired device needs it"),
        ('bandwidth = "5 MHz"', "", "cells.annex.bandwidth: missing"),
        ('noise = "-94 dBm"', "noise = -94", "cells.annex.noise: -94 without a unit"),
        ("[cells.annex]", "[cells.annex]\nnose = 1", "cells.annex.nose: unknown key. Did you mean"),
        ("[cells.annex]", "[cells]\nroof = 3\n[cells.annex]", "cells.roof: must be a table"),
        ("[cells.annex]", '[cells." "]\n[cells.annex]', "a cell's name is empty"),
        ('noise = "-100 dBm"', "", "channel.noise: missing"),
    ],
)
def test_a_fault_is_named_once_with_its_place(old, new, message):
    refused = refusal(scenario_from_dict, edited(old, new), "lab.toml")
    assert message in refused
    assert "\n" not in refused


def test_a_distance_in_a_cell_needs_a_law_of_path_loss():
    refused = refusal(scenario_from_dict, edited("path_loss_exponent = 3", ""), "lab.toml")
    assert "cells.annex.path_loss_exponent: missing, and distances need it" in refused
    assert "floor" not in refused
