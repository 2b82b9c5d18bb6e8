"""The agent never turns the transmit power down so far that the link suffers."""

import math

import pytest

from fedjoule import InputError
from fedjoule_agent._hardware.power_floor import PowerFloor
from support.fakes.hardware import put

pytest_plugins = ["support.fakes.board_fixtures"]

WIFI = '[radio]\ndriver = "iw"\nset_power = true\n'


def watts(dbm):
    return 10 ** (dbm / 10) / 1e3


@pytest.mark.parametrize(
    ("signal", "config", "dbm"),
    [
        (-45, "", 0),
        (-60, "", 12),
        (-75, "", 20),
        (-75, 'margin = "3 dB"', 16),
        (-60, 'min_signal = "-90 dBm"', 4),
        (-60, 'access_point_power = "23 dBm"', 15),
        (-45, '[device]\nmin_power = "5 dBm"', 5),
    ],
)
def test_the_floor_is_what_the_access_point_needs(board, open_board, signal, config, dbm):
    board.wifi(signal=signal)
    hardware = open_board(WIFI + config)
    assert hardware.set_power(1e-6) == pytest.approx(watts(dbm))
    assert board.txpower_dbm == dbm
    assert max(hardware.link_limits().min_power_watts, 1e-3) == pytest.approx(watts(dbm))
    hardware.end_slot()
    assert board.txpower_dbm == 20


def test_the_floor_follows_the_signal_and_without_one_the_power_stays_up(board, open_board):
    board.wifi(signal=-50)
    hardware, set_dbm = open_board(WIFI), []
    for signal in (-50, -64, 0):
        board.hear(signal)
        hardware.read_gain(), hardware.set_power(1e-6)
        set_dbm.append(board.txpower_dbm)
    assert set_dbm == [2, 16, 20]


def test_each_lost_lease_raises_the_floor_and_names_the_power(board, open_board, caplog):
    board.wifi(signal=-50)
    hardware, set_dbm = open_board(WIFI), []
    # Nothing had been turned down, so this loss has another cause.
    hardware.note_lost_lease()
    for _ in range(5):
        hardware.set_power(1e-6)
        set_dbm.append(board.txpower_dbm)
        hardware.end_slot(), hardware.note_lost_lease(), hardware.restore()
    assert set_dbm == [2, 8, 14, 20, 20]
    assert caplog.text.count("The link was lost") == 3
    assert "transmit power of 2 dBm. For an hour, the power stays at 8 dBm" in caplog.text


def test_a_back_off_ends_after_an_hour(board, open_board):
    board.wifi(signal=-50)
    hardware, now = open_board(WIFI), [0.0]
    hardware.floor = PowerFloor(lambda: now[0])
    hardware.set_power(1e-6), hardware.note_lost_lease()
    for now[0], dbm in [(3599, 8), (3601, 2)]:
        assert hardware.set_power(1e-6) == pytest.approx(watts(dbm))


def test_no_trial_takes_a_link_below_its_floor(board, open_board):
    board.wifi(signal=-67)
    open_board(WIFI).tend()
    assert not any(" set " in call for call in board.calls("iw"))


@pytest.mark.parametrize(
    ("signal", "mbps"),
    [(-48, 29), (-58, 11), (-68, 4.8), (-73, math.sqrt(4.8)), (-78, 1), (-83, 0.1), (-99, 0.01)],
)
def test_the_expected_rate_falls_off_wifis_cliff(board, open_board, signal, mbps):
    board.wifi(signal=signal)
    hardware = open_board(WIFI)
    hardware.read_gain()
    assert hardware.link_limits().expected_rate_bps == pytest.approx(1e6 * mbps)


def test_a_wire_has_no_floor_and_no_cliff(board, open_board):
    put(board.sys / "class/net/eth0", device="", operstate="up")
    assert open_board().link_limits() == (0, None)


@pytest.mark.parametrize("line", ['margin = "-3 dB"', 'margin = "10"', "min_signal = -82"])
def test_a_margin_or_level_that_could_be_misread_is_refused(board, open_board, line):
    board.wifi()
    with pytest.raises(InputError, match=line.split()[0]):
        open_board(WIFI + line)
