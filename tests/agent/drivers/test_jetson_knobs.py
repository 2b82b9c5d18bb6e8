"""A Jetson's GPU clock, memory clock and cores, on a fake sysfs."""

import errno
import shutil

import pytest

from fedjoule import InputError, Setting
from fedjoule_agent._config import load_config
from fedjoule_agent._hardware import diagnose, survey_device
from fedjoule_agent.drivers import _system
from support.fakes.hardware import put
from support.fakes.jetson import EMC, GPU, JetsonKernel, devfreq, make_jetson, snapshot

pytest_plugins = ["support.fakes.board_fixtures"]

LOW, HIGH = Setting(8e8, 5e8, 8e8, 3), Setting(2e9, 1.1e9, 2.1e9, 6)


@pytest.fixture(name="kernel")
def jetson_kernel(board, monkeypatch):
    monkeypatch.setattr(_system, "os", kernel := JetsonKernel())
    make_jetson(board, cores=6)
    return kernel


def read(board, path):
    return int((board.sys / path).read_text())


def online(board):
    return [n for n in range(6) if read(board, f"devices/system/cpu/cpu{n}/online")]


def values(hardware):
    return {knob["name"]: knob["values"] for knob in hardware.reported_specs()["knobs"]}


def doctor(board, config=""):
    survey = survey_device(load_config(board.config(config)), board.sys, None)
    return diagnose(survey, with_trials=False)


def test_each_knob_is_set_going_down_and_up_and_all_are_restored(board, open_board):
    found, hardware = snapshot(board), open_board()
    assert snapshot(board) == found
    for setting, cores in [(LOW, [0, 2, 4]), (HIGH, list(range(6))), (LOW, [0, 2, 4])]:
        assert Setting(**hardware.set_setting(setting)) == setting
        assert read(board, f"{GPU}/min_freq") == read(board, f"{GPU}/max_freq") == setting[1]
        assert (read(board, f"{EMC}/rate"), online(board)) == (setting[2], cores)
    assert read(board, f"{EMC}/../../bwmgr/bwmgr_halt") == 1
    hardware.close()
    assert snapshot(board) == found
    assert not (board.state / "restore.json").exists()


def test_a_knob_that_a_setting_does_not_name_is_handed_back(board, open_board):
    hardware = open_board()
    hardware.set_setting(LOW)
    hardware.set_setting(Setting(8e8, 5e8))
    assert (read(board, f"{EMC}/mrq_rate_locked"), len(online(board))) == (0, 6)


def test_the_next_agent_restores_what_a_killed_one_left(board, open_board):
    # As jetson_clocks leaves them.
    put(board.sys / GPU, min_freq=1_300_000_000), put(board.sys / EMC, mrq_rate_locked=1)
    found, killed = snapshot(board), open_board()
    ranges = values(killed)
    killed.set_setting(LOW)
    killed._is_closed = True
    killed.close()
    assert snapshot(board) != found
    assert values(open_board()) == ranges
    assert snapshot(board) == found


def test_the_power_mode_is_never_lifted(board, open_board):
    put(board.sys / GPU, max_freq=700_000_000)
    put(board.sys / "kernel/nvpmodel_clk_cap", emc=1_400_000_000)
    put(board.sys / "devices/system/cpu/cpu5", online=0)
    found, hardware = snapshot(board), open_board()
    tops = {name: table[-1] for name, table in values(hardware).items()}
    assert Setting(**tops) == Setting(**hardware.set_setting(HIGH)) == Setting(2e9, 7e8, 1.4e9, 5)
    hardware.close()
    assert snapshot(board) == found


def test_a_power_mode_that_is_chosen_in_mid_run_holds(board, open_board):
    modes = "< POWER_MODEL ID=1 NAME=15W >\nGPU MAX_FREQ 700000000\nEMC MAX_FREQ 1400000000"
    (hardware := open_board()).set_setting(LOW)
    put(board.root / "etc", **{"nvpmodel.conf": modes})
    put(board.root / "var/lib/nvpmodel", status="pmode:0001")
    assert Setting(**hardware.set_setting(HIGH))[1:3] == (7e8, 1.4e9)
    hardware.close()
    assert (read(board, f"{GPU}/min_freq"), read(board, f"{GPU}/max_freq")) == (3e8, 7e8)


def test_a_power_mode_that_is_lowered_after_a_kill_holds(board, open_board):
    (killed := open_board()).set_setting(LOW)
    killed._is_closed = True
    killed.close()
    put(
        board.root / "etc",
        **{"nvpmodel.conf": "< POWER_MODEL ID=1 NAME=15W >\nGPU MAX_FREQ 700000000"},
    )
    put(board.root / "var/lib/nvpmodel", status="pmode:0001")
    open_board()
    assert read(board, f"{GPU}/max_freq") == 7e8


def test_a_thermal_cap_is_not_taken_for_the_users_limit(board, open_board):
    put(board.sys / "class/thermal/cooling_device3", type="devfreq-17000000.gpu", cur_state=2)
    put(board.sys / GPU, max_freq=700_000_000)
    hardware = open_board()
    hardware.set_setting(LOW)
    hardware.close()
    assert read(board, f"{GPU}/max_freq") == 1_300_000_000


def test_a_memory_clock_without_a_table_takes_what_the_firmware_rounds_to(board, open_board):
    (board.sys / EMC / "../../emc/possible_rates").unlink()
    hardware, wanted = open_board(), LOW._replace(memory_frequency_hertz=9.6e8)
    assert wanted in hardware.settings(trains_on_gpu=True)
    actual = hardware.set_setting(wanted)
    assert (actual["memory_frequency_hertz"], hardware.holds(wanted, actual)) == (1.4e9, True)


@pytest.mark.parametrize("model", ["Nano", "Thor"])
def test_other_models_have_their_memory_clock_elsewhere(board, open_board, model):
    shutil.rmtree(debug := board.sys / "kernel/debug")
    if model == "Nano":
        put(debug / "tegra_bwmgr", emc_min_rate=200_000_000, emc_max_rate=1_600_000_000)
        put(debug / "clk/emc", clk_possible_rates="200000 800000 1600000 (kHz)")
        top = 1_600_000_000
        folder = put(debug / "clk/override.emc", clk_rate=top, clk_update_rate=top, clk_state=0)
    else:
        folder = devfreq(board.sys / "class/devfreq/bwmgr", "bwmgr", [200_000_000, 800_000_000])
    found, hardware = snapshot(board), open_board()
    assert hardware.set_setting(LOW)["memory_frequency_hertz"] == 8e8
    assert read(board, folder / ("clk_state" if model == "Nano" else "min_freq")) in (1, 8e8)
    hardware.close()
    assert snapshot(board) == found


def test_an_absent_or_read_only_knob_is_left_out_and_doctor_says_why(board, open_board):
    shutil.rmtree(board.sys / "kernel/debug")
    (board.sys / GPU / "max_freq").chmod(0o444)
    assert values(open_board()).keys() == {"frequency_hertz", "cores"}
    findings = doctor(board)
    knobs, advice = findings["knobs"], "\n".join(findings["advice"])
    assert [role for role, knob in knobs.items() if knob["controllable"]] == ["cores"]
    assert f"The GPU's clock cannot be set: {board.sys / GPU}/max_freq cannot be written" in advice
    assert "The memory's clock cannot be set: there is no memory clock under" in advice
    assert "power limit" not in advice


def test_a_refused_knob_is_left_out_and_doctor_says_why(board, kernel, open_board, caplog):
    found, hardware = snapshot(board), open_board()
    kernel.unwritable["rate"] = errno.EINVAL
    assert "memory_frequency_hertz" not in hardware.set_setting(LOW)
    assert read(board, f"{GPU}/max_freq") == 5e8
    assert "memory_frequency_hertz" not in values(hardware)
    assert all(each.memory_frequency_hertz is None for each in hardware.settings(True))
    hardware.close()
    assert snapshot(board) == found
    assert "Invalid argument" in doctor(board)["knobs"]["memory_frequency"]["problem"]
    assert "The memory's clock cannot be set" in caplog.text

    kernel.unwritable.clear()
    (hardware := open_board()).set_setting(LOW)
    hardware.close()
    assert doctor(board)["knobs"]["memory_frequency"]["controllable"]


def test_the_configuration_chooses_the_knobs(board, open_board):
    hardware = open_board(config := '[device]\nknobs = ["gpu_frequency"]')
    assert values(hardware).keys() == {"frequency_hertz", "gpu_frequency_hertz"}
    assert hardware.settings(trains_on_gpu=False) == []
    findings = doctor(board, config)
    assert "configuration" in findings["knobs"]["cores"]["problem"]
    assert "cores" not in str(findings["advice"])
    with pytest.raises(InputError, match=r"no knob 'gpu_frequncy'.*gpu_frequency"):
        open_board('[device]\nknobs = ["gpu_frequncy"]')


def test_another_board_keeps_its_cores(board, open_board):
    shutil.rmtree(board.sys / "kernel"), shutil.rmtree(board.sys / "firmware")
    assert "knobs" not in open_board().reported_specs()


def test_an_agx_xaviers_rails_are_added(board, open_board):
    board.ina3221(1, GPU=4, CPU=2, SOC=1), board.ina3221(2, CV=0.5, VDDRQ=0.25, SYS5V=2)
    assert open_board().meter.read().watts == pytest.approx(9.75)
