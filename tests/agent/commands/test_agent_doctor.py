import threading

import pytest

from fedjoule_agent._config import load_config
from fedjoule_agent._hardware import diagnose, survey_device
from support.fakes.hardware import fake_plug, put
from support.programs import run_command, run_json

pytest_plugins = ["support.fakes.board_fixtures"]


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_full_board_is_described_and_left_untouched(board):
    board.cpufreq(), board.wifi(dbm=31), board.ina2xx(4.25)
    board.vcgencmd(get_throttled="throttled=0x4")
    before = snapshot(board.sys)
    flags = board.flags('[radio]\ndriver = "iw"\nset_power = true')
    found = run_json("fedjoule-agent", "doctor", *flags)
    assert found["cpu"]["frequencies_hertz"] == [6e8, 1e9, 1.5e9]
    assert found["cpu"]["controllable"]
    assert (found["meter"]["kind"], found["meter"]["watts"]) == ("ina2xx", 4.25)
    assert found["radio"]["gain"] == pytest.approx(10**-6.5)
    text = run_command("fedjoule-agent", "doctor", "--no-trials", *flags).stdout
    for phrase in ("600 to 1500 MHz", "4.25 W measured", "Cool it", "Set max_power", "calibrate"):
        assert phrase in text
    assert snapshot(board.sys) == before
    assert not any(" set " in call for call in board.calls("iw"))


def test_what_is_absent_is_null_and_comes_with_advice(board):
    found = run_json("fedjoule-agent", "doctor", *board.flags())
    assert (found["cpu"]["frequencies_hertz"], found["cpu"]["controllable"]) == (None, False)
    assert (found["meter"]["kind"], found["meter"]["watts"], found["radio"]) == (None, None, None)
    assert "no cpufreq" in found["advice"][0]


def test_a_counter_that_stands_still_and_a_damaged_profile_are_named(board):
    board.rapl("intel-rapl:0", "package-0")
    put(board.state, **{"profile.json": "{"})
    found = run_json("fedjoule-agent", "doctor", *board.flags())
    assert (found["meter"]["watts"], found["profile"]) == (None, None)
    assert "stands still" in str(found["advice"])
    assert "profile.json is damaged" in str(found["advice"])


@pytest.mark.parametrize("flag", ["--sysfs", "--config"])
def test_a_missing_path_is_bad_input(tmp_path, flag):
    error = run_json("fedjoule-agent", "doctor", flag, tmp_path / "absent", status=2)
    assert str(tmp_path / "absent") in error["message"]


@pytest.fixture
def findings(board, monkeypatch):
    monkeypatch.setattr("fedjoule_agent._hardware.meter_check._WINDOW_SECONDS", 0.05)

    def examine(config="", prepare=lambda drivers: None, **options):
        survey = survey_device(load_config(board.config(config)), board.sys, None)
        prepare(survey.drivers)
        return diagnose(survey, **options)

    return examine


def test_a_meter_is_held_against_a_load(board, findings):
    sensor, resting_threads = board.ina2xx(3), threading.active_count()

    def follow_load(drivers):
        def read(read=drivers.meter.read):
            is_busy = threading.active_count() > resting_threads
            put(sensor, power1_input=6_000_000 if is_busy else 3_000_000)
            return read()

        drivers.meter.read = read

    assert findings(with_trials=False)["meter"]["loaded_watts"] is None
    stuck = findings()
    assert "read 3.00 W at rest, and 3.00 W with every core busy" in str(stuck["advice"])
    sound = findings(prepare=follow_load)
    assert (sound["meter"]["watts"], sound["meter"]["loaded_watts"]) == (3, 6)
    assert "does not follow" not in str(sound["advice"])


def test_a_coarse_plug_gets_its_own_advice_and_the_wiring_is_not_blamed(findings, monkeypatch):
    monkeypatch.setattr("fedjoule_agent.drivers._plug.Plug.resolution_seconds", 0.1)
    with fake_plug(lambda _: {"StatusSNS": {"ENERGY": {"Power": 3}}}) as address:
        advice = str(findings(f'[meter]\ndriver = "tasmota"\naddress = "{address}"')["advice"])
    assert advice.count("`WattRes 2`") == 1
    assert "supply" not in advice


@pytest.mark.parametrize("is_deaf", [True, False])
def test_a_card_that_shows_a_suspect_power_is_tried(board, findings, is_deaf):
    board.wifi(dbm=3)
    put(board.bin, **{"deaf": ""} if is_deaf else {})
    found = findings('[radio]\ndriver = "iw"\nset_power = true')
    assert found["radio"]["controllable"] is not is_deaf
    assert (found["radio"]["max_power_watts"] is None) is is_deaf
    assert ("transmit power cannot be set: wlan0 ignores" in str(found["advice"])) is is_deaf
    assert (board.txpower_dbm, (board.state / "restore.json").exists()) == (3, False)


def test_a_weak_link_and_narrow_limits_are_named(board, findings):
    board.wifi(signal=-75), board.jetson(mode=1)
    put(board.cpufreq(), scaling_min_freq=1_000_000, scaling_max_freq=1_000_000)
    found = findings('[radio]\ndriver = "iw"\nset_power = true')
    assert (found["power_mode"], found["radio"]["min_power_watts"]) == ("MODE_15W", 0.1)
    for phrase in ("heard at about -75 dBm", "hold the CPU from 1000 to 1000 MHz"):
        assert phrase in str(found["advice"])
