import json
import math

import pytest

from fedjoule_agent.drivers import DriverError
from support.fakes.hardware import put

pytest_plugins = ["support.fakes.board_fixtures"]

WIFI = '[radio]\ndriver = "iw"\nset_power = true\n'


def test_gain_is_the_signal_over_the_access_points_power(board, open_board):
    board.wifi(dbm=5, signal=-47)
    radio = open_board(WIFI + 'access_point_power = "23 dBm"').radio
    assert radio.read_gain() == pytest.approx(1e-7)
    put(board.bin, link="Connected", station="Station x\n\tsignal:  \t-37 [-43, -43] dBm")
    assert radio.read_gain() == pytest.approx(1e-6)
    for link in ("Not connected.", "\tsignal: 0 dBm", "\tsignal: -256 dBm"):
        put(board.bin, link=link, station="")
        assert radio.read_gain() is None


@pytest.mark.parametrize(("watts", "dbm"), [(0.01, 10), (0.011, 11), (1e-6, 0), (0.1, 20)])
def test_power_is_rounded_up_to_whole_dbm(board, open_board, watts, dbm):
    board.wifi()
    assert open_board(WIFI).set_power(watts) == pytest.approx(10 ** (dbm / 10) / 1e3)
    assert board.txpower_dbm == dbm


@pytest.mark.parametrize(("found", "automatic", "last"), [(20, 20, "auto"), (15, 20, "fixed 1500")])
def test_the_power_that_was_found_comes_back(board, open_board, found, automatic, last):
    board.wifi(found, automatic)
    hardware = open_board(WIFI)
    hardware.set_power(0.002)
    hardware.close()
    assert board.txpower_dbm == found
    assert [call for call in board.calls("iw") if " set " in call][-1].endswith(last)


def test_a_pis_bogus_31_dbm_is_neither_reported_nor_written_back(board, open_board):
    board.wifi(dbm=31)
    hardware = open_board(WIFI)
    assert "max_power_watts" not in hardware.reported_specs()
    hardware.set_power(0.01)
    hardware.close()
    changes = [call.partition("txpower ")[2] for call in board.calls("iw") if " set " in call]
    assert changes == ["fixed 1000", "auto"]


def test_too_much_power_is_refused(board, open_board):
    board.wifi()
    with pytest.raises(DriverError, match=r"0.2 W is outside this radio's range, up to 0.1 W"):
        open_board(WIFI).set_power(0.2)
    assert board.txpower_dbm == 20


def test_a_card_that_refuses_gives_a_warning_and_no_value(board, open_board, caplog):
    board.wifi()
    put(board.bin, refusal="")
    assert open_board(WIFI).set_power(0.01) is None
    assert "Operation not permitted" in caplog.text
    assert "could not be restored" not in caplog.text
    assert not (board.state / "restore.json").exists()


def test_a_card_that_shows_no_power_keeps_its_record_until_it_is_restored(board, open_board):
    board.wifi()
    hardware, record = open_board(WIFI), board.state / "restore.json"
    script = 'if [ -e refusal ] && [ "$3" = set ]; then exit 255; fi; /bin/cat link'
    board.program("iw", script)
    hardware.set_power(0.01)
    put(board.bin, refusal="")
    hardware.restore()
    assert record.exists()
    (board.bin / "refusal").unlink()
    hardware.restore()
    assert not record.exists()


@pytest.mark.parametrize(
    ("read_gain", "cause"),
    [
        (lambda: None, "no signal reading"),
        (lambda: -60, "gave -60, not a plain power ratio"),
        (lambda: {}["signal"], "raised KeyError"),
    ],
)
def test_a_gain_that_cannot_be_read_is_missing_with_one_warning(
    board, open_board, caplog, read_gain, cause
):
    board.wifi()
    hardware = open_board(WIFI)
    hardware.radio.read_gain = read_gain
    assert [hardware.read_gain(), hardware.read_gain()] == [None, None]
    assert caplog.text.count(cause) == 1


def test_wifi_is_left_alone_when_the_route_is_wired(board, open_board):
    board.wifi()
    put(board.sys / "class/net/eth0", device="")
    put(board.root / "proc/net", route="Iface\neth0 00000000 0101A8C0 0003 0 0 100 00000000 0 0 0")
    assert open_board().radio.read_gain() is None
    assert board.calls("iw") == []


def test_a_wired_link_has_the_configured_gain(open_board):
    hardware = open_board('[radio]\ndriver = "fixed"\ngain = "-60 dB"')
    assert hardware.radio.read_gain() == pytest.approx(1e-6)
    assert hardware.set_power(0.1) is None


def test_a_modem_is_polled_only_while_the_agent_runs(board, open_board):
    def report(rsrp):
        signal = {"refresh": {"rate": "0"}, "5g": {"rsrp": "--"}, "lte": {"rsrp": rsrp}}
        put(board.bin, report=json.dumps({"modem": {"signal": signal}}))

    put(board.sys / "class/net/wwan0")
    board.program("mmcli", "/bin/cat report")
    report("-95.00")
    hardware = open_board()
    assert hardware.radio.read_gain() == pytest.approx(1e-11, rel=1e-9, abs=0)
    report("--")
    assert hardware.radio.read_gain() is None
    hardware.close()
    assert [call[-1] for call in board.calls("mmcli") if "setup" in call] == ["5", "0"]


@pytest.mark.parametrize("idle_leg", ["-32768.00", "-32768,00", "0", "--"])
def test_a_modems_valid_leg_is_used_in_any_locale(board, open_board, monkeypatch, idle_leg):
    monkeypatch.setenv("LC_ALL", "de_DE.UTF-8")
    signal = {"5g": {"rsrp": idle_leg}, "lte": {"rsrp": "-95,00"}}
    put(board.bin, report=json.dumps({"modem": {"signal": signal}}))
    put(board.sys / "class/net/wwan0")
    board.program("mmcli", 'echo "$LC_ALL" > locale; /bin/cat report')
    assert open_board().read_gain() == pytest.approx(1e-11, rel=1e-9, abs=0)
    assert (board.bin / "locale").read_text() == "C\n"


@pytest.mark.parametrize("shown_dbm", [3, 12])
@pytest.mark.parametrize("signal", [-45, -60, -75])
@pytest.mark.parametrize("stated", ["", 'max_power = "20 dBm"'])
def test_a_card_that_ignores_its_setting_is_found_out_and_planned_as_fixed(
    board, open_board, caplog, shown_dbm, signal, stated
):
    board.wifi(shown_dbm, signal=signal)
    put(board.bin, deaf="")
    hardware = open_board(WIFI + stated)
    hardware.tend()
    assert f"still shows {shown_dbm} dBm. It is planned at a fixed power" in caplog.text
    assert hardware.reported_specs().get("max_power_watts") == (0.1 if stated else None)
    assert hardware.link_limits().min_power_watts == math.inf
    assert hardware.set_power(0.001) is None
    assert not (board.state / "restore.json").exists()


def test_a_card_that_obeys_is_tried_once_and_left_as_it_was(board, open_board):
    board.wifi()
    hardware = open_board(WIFI)
    hardware.tend(), hardware.tend()
    assert board.calls("iw").count("dev wlan0 set txpower fixed 1700") == 1
    assert (hardware.radio.controllable, board.txpower_dbm) == (True, 20)


@pytest.mark.parametrize("is_killed", [False, True])
def test_an_automatic_power_that_moves_in_mid_run_stays_automatic(board, open_board, is_killed):
    board.wifi()
    hardware, record = open_board(WIFI), board.state / "restore.json"
    hardware.set_power(0.002)
    left = record.read_text()
    put(board.bin, automatic=17)
    hardware.close()
    if is_killed:
        record.write_text(left), put(board.bin, txpower=4)
        open_board(WIFI)
    assert board.txpower_dbm == 17
    assert [call for call in board.calls("iw") if "txpower" in call][-1].endswith("auto")


def test_a_roam_before_the_first_slot_leaves_the_power_automatic(board, open_board):
    board.wifi()
    (hardware := open_board(WIFI)).begin_slots()
    put(board.bin, automatic=17, txpower=17)
    hardware.set_power(0.002)
    hardware.close()
    assert board.txpower_dbm == 17
    assert [call for call in board.calls("iw") if "txpower" in call][-1].endswith("auto")


@pytest.mark.parametrize("found", ["on", "off"])
def test_power_saving_is_off_until_the_run_ends(board, open_board, found):
    board.wifi()
    put(board.bin, power_save=found)
    hardware = open_board(WIFI)
    hardware.begin_slots(), hardware.set_power(0.002), hardware.end_slot()
    assert (board.power_save, board.txpower_dbm) == ("off", 20)
    hardware.restore()
    assert board.power_save == found


def test_a_radio_that_may_only_be_read_is_never_set(board, open_board):
    board.wifi()
    hardware = open_board('[radio]\ndriver = "iw"\nset_power = false')
    hardware.tend(), hardware.begin_slots(), hardware.set_power(0.01), hardware.end_slot()
    hardware.close()
    assert not any(" set " in call for call in board.calls("iw"))


def test_the_uplink_is_followed_from_a_wire_to_wifi(board, open_board):
    board.wifi()
    put(board.sys / "class/net/wlan0", operstate="down")
    wire = put(board.sys / "class/net/eth0", device="", operstate="up")
    hardware = open_board()
    assert hardware.read_gain() is None
    put(wire, operstate="down"), put(board.sys / "class/net/wlan0", operstate="up")
    hardware.tend()
    assert hardware.read_gain() == pytest.approx(10**-6.5)
