import tomllib

import numpy as np
import pytest

import fedjoule
from fedjoule_cli._starter.app.digits import data, network
from support.commands import call, call_json


def test_the_starter_is_a_scenario_and_a_flower_app(tmp_path):
    lab = tmp_path / "new" / "my lab"
    assert f"fedjoule plan '{lab}/scenario.toml'" in call("init", lab).stdout
    scenario = fedjoule.load_scenario(lab / "scenario.toml")
    assert list(scenario.devices.ids) == ["near", "middle", "far"]
    assert 10 <= scenario.rounds <= 20
    assert 15 <= scenario.deadline_seconds <= 30
    app = tomllib.loads((lab / "app" / "pyproject.toml").read_text())["tool"]["flwr"]["app"]
    assert app["config"][scenario.app.rounds_key] == scenario.rounds
    assert app["config"][scenario.app.steps_key] == scenario.local_steps
    for component in app["components"].values():
        assert (lab / "app" / (component.partition(":")[0].replace(".", "/") + ".py")).is_file()
    model_bits = 8 * sum(array.nbytes for array in network.initial_weights())
    assert scenario.devices.update_bits == pytest.approx(model_bits, rel=1e-3)


@pytest.mark.parametrize("devices", [1, 3, 10, 50])
def test_any_fleet_can_be_planned_and_has_energy_to_save(tmp_path, devices):
    call("init", tmp_path, "--devices", devices, "--rounds", 5)
    scenario = fedjoule.load_scenario(tmp_path / "scenario.toml")
    assert (len(scenario.devices), scenario.rounds) == (devices, 5)
    assert set(scenario.devices.samples) == {len(data.partition(0, devices).labels)}
    records = call_json("compare", tmp_path / "scenario.toml")["policies"]
    assert {record["status"] for record in records} == {"ok"}
    joules = {record["policy"]: record["energy_joules"] for record in records}
    assert max(joules["joint-tdma"], joules["joint-noma"]) < 0.6 * joules["min-delay-tdma"]


@pytest.mark.parametrize("name", ["scenario.toml", "app"])
def test_nothing_is_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert "already exists" in call("init", tmp_path, status=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "options", [("--devices", 0), ("--devices", 4001), ("--rounds", 0), ("--rounds", 1_000_001)]
)
def test_a_bad_count_writes_nothing(tmp_path, options):
    assert f"not {options[1]}" in call("init", tmp_path / "lab", *options, status=2).stderr
    assert not (tmp_path / "lab").exists()


def test_a_file_in_the_way_is_named(tmp_path):
    (tmp_path / "lab").touch()
    assert "not a directory" in call("init", tmp_path / "lab", status=2).stderr


def test_devices_share_no_digit_with_each_other_or_the_test_set():
    shares = [data.held_out(), *(data.partition(index, 4) for index in range(4))]
    images = [image.tobytes() for share in shares for image in share.images]
    assert len(set(images)) == len(images) == 5000
    assert all(len(set(share.labels)) == 10 for share in shares)


def test_a_training_step_follows_the_gradient():
    digits = data.partition(0, 200)
    before = [array.astype(np.float64) for array in network.initial_weights()]
    after = [array.copy() for array in before]
    rate = 1e-7
    network.train(after, digits, steps=1, learning_rate=rate)
    for layer, (old, new) in enumerate(zip(before, after, strict=True)):
        moved = [*before[:layer], new, *before[layer + 1 :]]
        fall = network.evaluate(before, digits)[0] - network.evaluate(moved, digits)[0]
        assert fall == pytest.approx(((new - old) ** 2).sum() / rate, rel=1e-2)
