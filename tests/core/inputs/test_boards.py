import re
import tomllib

import jsonschema
import pytest

import fedjoule
from fedjoule._files import scenario_from_dict, scenario_schema, scenario_to_dict
from fedjoule._inputs import BOARDS, check_device
from support.commands import PAPER_SCENARIO, call, call_json
from support.programs import REPOSITORY

PAGE = (REPOSITORY / "docs/reference/boards.md").read_text()
EXAMPLE = tomllib.loads(re.search(r"```toml\n(.*?)```", PAGE, re.S)[1])
CUBIC = {"flops_per_sample": 1, "flops_per_cycle": 1, "max_frequency": 1e9, "capacitance": 1e-27}


def fleet_of(*devices, **defaults):
    entries = [{"id": f"d{row}", **device} for row, device in enumerate(devices)]
    document = EXAMPLE | {"devices": entries, "defaults": EXAMPLE["defaults"] | defaults}
    return scenario_from_dict(document, "lab.toml").devices


def test_the_example_plans_and_is_stored_as_figures():
    jsonschema.validate(EXAMPLE, scenario_schema())
    scenario = scenario_from_dict(EXAMPLE, "example")
    pi, pi_5 = scenario.devices
    assert (pi.idle_power_watts, pi_5.idle_power_watts) == (2.04, 2.7)
    assert pi.operating_points == ((1.5e9, 4.45, pytest.approx(1314 / 259.5)),)
    speeds = [point.samples_per_second for point in pi_5.operating_points]
    assert (speeds[0], speeds[-1]) == pytest.approx((40 * 14.564 / 19.027, 40))
    assert fedjoule.plan(scenario).energy_joules > 0
    stored = scenario_to_dict(scenario)
    assert "board" not in str(stored)
    assert list(scenario_from_dict(stored, "ledger").devices) == [pi, pi_5]


def test_each_board_is_sound_and_is_listed_with_its_source():
    listed, text = call_json("boards")["boards"], call("boards").stdout
    assert [board["name"] for board in listed] == list(BOARDS)
    for board in listed:
        (device,) = fleet_of({"board": board["name"]})
        assert check_device(device) == []
        assert [tuple(p.values()) for p in board["points"]] == list(device.operating_points)
        top, clocks = device.operating_points[-1], len(board["points"])
        row = (
            f"| `{board['name']}` | {device.idle_power_watts} W | {top.power_watts} W | {clocks} |"
        )
        assert row in PAGE and re.search(r"https://\S+", board["source"])[0] in PAGE
        assert board["workload"] in text and board["source"] in text


def test_the_nearest_value_counts():
    own, shared, cubic = fleet_of(
        {"board": "Jetson Nano"},
        {},
        {"board": "raspberry-pi-4", **CUBIC},
        board="raspberry-pi-5",
        idle_power="1 W",
        max_power="50 mW",
    )
    assert (own.idle_power_watts, len(own.operating_points)) == (2.47, 1)
    assert (shared.idle_power_watts, len(shared.operating_points)) == (1, 4)
    assert (cubic.idle_power_watts, cubic.operating_points) == (2.04, ())
    assert {device.max_power_watts for device in (own, shared, cubic)} == {0.05}
    board, plain = fleet_of({"board": "odroid-hc2"}, {"max_power": 1}, **CUBIC)
    assert (board.max_power_watts, board.circuit_power_watts) == (0.1, 0.7)
    assert (plain.idle_power_watts, plain.circuit_power_watts, plain.capacitance) == (0, 0, 1e-27)


def test_a_board_replaces_the_cpu_of_an_existing_fleet():
    paper = fedjoule.load_scenario(PAPER_SCENARIO)
    mixed = paper.replace(board=["raspberry-pi-4", None, "jetson-nano"])
    assert mixed.devices.idle_power_watts.tolist() == [2.04, 0, 2.47]
    assert mixed.devices[1] == paper.devices[1]
    same = mixed.replace(board="raspberry-pi-5", samples_per_second=[1, 2, 4], idle_power=1)
    assert same.min_compute_seconds.tolist() == pytest.approx(paper.work_samples / [1, 2, 4])
    assert same.devices.idle_power_watts.tolist() == [1, 1, 1]


def test_a_device_list_names_boards_or_keeps_its_own_labels(tmp_path, caplog):
    def load(*rows):
        (tmp_path / "fleet.csv").write_text("\n".join(["id,gain,Board,samples per second", *rows]))
        return fedjoule.load_scenario(PAPER_SCENARIO, tmp_path / "fleet.csv").devices

    named = load("a,-70 dB,raspberry-pi-5,10", "b,-70 dB,,")
    assert named.is_measured.tolist() == [True, False]
    assert named[0].operating_points[-1].samples_per_second == pytest.approx(10)
    assert not load("a,-70 dB,shelf 3,10").is_measured.any()
    assert "ignored" in caplog.text
    with pytest.raises(fedjoule.InputError, match="line 3, board: unknown board 'shelf 3'"):
        load("a,-70 dB,raspberry-pi-5,", "b,-70 dB,shelf 3,")


@pytest.mark.parametrize(
    ("device", "words"),
    [
        ({"board": "rasberry-pi-4"}, 'Did you mean "raspberry-pi-4"?'),
        ({"board": 4}, "(d0), board: unknown board 4. The boards are jetson-nano, odroid-hc2"),
        ({"board": "jetson-nano", "samples_per_second": 0}, "must be above zero"),
        ({"board": "jetson-nano", "idle_power": "9 W"}, "is below the idle_power"),
        ({"samples_per_second": 5, "max_power": 1, **CUBIC}, "Name a board, or leave it out"),
    ],
)
def test_a_mistake_is_one_fault_with_its_place(device, words):
    with pytest.raises(fedjoule.InputError, match=re.escape(words)) as raised:
        fleet_of(device)
    assert str(raised.value).startswith("lab.toml: device 1")
