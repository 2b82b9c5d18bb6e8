import json
import random

import pytest

from fedjoule_agent._hardware.profile import (
    Point,
    Profile,
    describe_hardware,
    present_conditions,
    save_profile,
)
from support.fakes.board_app import write_board_app
from support.fakes.hardware import put

pytest_plugins = ["support.fakes.board_fixtures"]


@pytest.fixture
def saved(board, open_board):
    board.cpufreq(), board.ina2xx(2.0)
    hardware, path = open_board(), board.state / "profile.json"
    machine = describe_hardware(board.sys)
    setting = present_conditions(write_board_app(board), machine, hardware.cpu, hardware.meter)
    points = (Point(6e8, 600, 2.7), Point(1.5e9, 1500, 6.5))
    save_profile(Profile(setting=setting, trains_on_gpu=False, idle_watts=2, points=points), path)
    hardware.close()
    return path


@pytest.fixture
def reported(board, open_board):
    def reported_points():
        hardware = open_board(app=board.root / "app")
        hardware.close()
        return hardware.reported_specs().get("operating_points")

    return reported_points


def test_a_saved_profile_is_reported(saved, reported, caplog):
    assert reported() == ((6e8, 2.7, 600), (1.5e9, 6.5, 1500))
    assert "calibrate" not in caplog.text


@pytest.mark.parametrize(
    ("edit", "lack"),
    [
        (lambda data: data["points"].pop(0), "has one frequency"),
        (lambda data: data["setting"].update(meter=None), "was made without a meter"),
    ],
)
def test_a_profile_from_when_the_device_could_do_less_is_named(saved, reported, caplog, edit, lack):
    edit(data := json.loads(saved.read_text()))
    saved.write_text(json.dumps(data))
    assert reported() is not None
    assert f"{saved} {lack}" in caplog.text


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda board: put(board.root / "app", **{"more.py": ""}), "code of the app"),
        (lambda board: board.cpufreq(khz=(600_000, 1_800_000)), "frequency table has changed"),
        (lambda board: put(board.sys / "firmware/devicetree/base", model="Pi 9"), "this is Pi 9"),
        (lambda board: board.ina3221(VDD_IN=5), "made with the ina2xx meter"),
    ],
)
def test_a_stale_profile_is_named_and_not_used(board, saved, reported, caplog, change, reason):
    change(board)
    assert reported() is None
    assert f"{saved} is stale" in caplog.text
    assert reason in caplog.text


@pytest.mark.parametrize("value", [None, "1", -1, 0, True, float("nan"), float("inf"), 10**400, []])
def test_a_damaged_number_is_named_and_not_used(saved, reported, caplog, value):
    data = json.loads(saved.read_text())
    data["points"][0]["samples_per_second"] = value
    saved.write_text(json.dumps(data))
    assert reported() is None
    assert f"{saved} is damaged" in caplog.text


def test_no_damage_stops_the_agent_or_gives_a_senseless_table(saved, reported):
    chance, whole = random.Random(2), saved.read_bytes()
    for _ in range(150):
        at = chance.randrange(len(whole))
        insert = chance.choice([b"", b"-", b"null", b"[]", b'"', b"\xff", b"0"])
        saved.write_bytes(whole[:at] + insert + whole[at + chance.randint(0, 9) :])
        assert all(value > 0 for point in reported() or () for value in point)


def test_cores_that_are_offline_make_a_profile_stale(board, open_board, request, reported, caplog):
    cores = [put(board.sys / f"devices/system/cpu/cpu{n}", online=1) for n in range(12)]
    request.getfixturevalue("saved")
    for core in cores[4:]:
        put(core, online=0)
    assert reported() is None
    assert "12 cores, 4 online" in caplog.text


def test_a_profile_holds_for_one_power_mode(board, open_board, request, reported, caplog):
    board.jetson(mode=0)
    request.getfixturevalue("saved")
    running = open_board(app=board.root / "app")
    running.tend()
    assert "operating_points" in running.reported_specs()
    board.jetson(mode=1)
    running.tend()
    assert "operating_points" not in running.reported_specs()
    running.close()
    assert reported() is None
    assert "power mode MAXN, and this is" in caplog.text


def test_a_jetsons_profile_that_names_no_mode_is_still_used(board, request, reported):
    board.jetson(mode=0)
    saved = request.getfixturevalue("saved")
    saved.write_text(saved.read_text().replace(", power mode MAXN", ""))
    assert reported() is not None
