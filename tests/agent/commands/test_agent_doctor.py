import pytest

from support.fakes.hardware import put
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
    text = run_command("fedjoule-agent", "doctor", *flags).stdout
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
