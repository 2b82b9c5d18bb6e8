"""The Wi-Fi driver, against the kernel's own Wi-Fi stack and an access point that listens."""

import pytest
from machine import (
    AUTOMATIC_DBM,
    FLOOR_DBM,
    RADIO,
    connect,
    is_saving_power,
    iw,
    listening,
    ping,
    txpower_dbm,
)

from fedjoule_agent._hardware import diagnose


# First, as nothing has connected yet.
def test_wifi_that_is_down_at_the_start_is_named_and_then_used(access_point, open_board):
    hardware = open_board()
    assert "wlan0 is disconnected" in str(diagnose(hardware.survey)["advice"])
    assert hardware.read_gain() is None
    assert hardware.set_power(0.01) is None
    connect(access_point)
    assert hardware.read_gain() == pytest.approx(1e-5)
    assert hardware.reported_specs()["max_power_watts"] == pytest.approx(0.1)
    assert hardware.set_power(0.01) == pytest.approx(0.01)


def test_the_access_point_hears_each_power_and_none_below_the_floor(wifi, open_board):
    hardware = open_board(RADIO)
    with listening() as heard_dbm:
        hardware.tend(), hardware.begin_slots()
        for watts in (0.02, 1e-6):
            hardware.set_power(watts), ping()
            hardware.end_slot(), ping()
    assert min(heard_dbm) == FLOOR_DBM
    assert 14 in heard_dbm
    assert heard_dbm[-1] == AUTOMATIC_DBM
    assert hardware.radio.controllable


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize(("setting", "dbm"), [(["auto"], AUTOMATIC_DBM), (["fixed", 1500], 15)])
def test_the_power_and_power_saving_come_back(wifi, open_board, kill, setting, dbm, is_killed):
    iw("set", "txpower", *setting)
    hardware = open_board(RADIO)
    hardware.begin_slots(), hardware.set_power(1e-6)
    assert (txpower_dbm(), is_saving_power()) == (FLOOR_DBM, False)
    if is_killed:
        kill(hardware)
        hardware = open_board()
    hardware.close()
    assert (txpower_dbm(), is_saving_power()) == (dbm, True)
