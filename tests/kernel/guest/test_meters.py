"""The meters, against the kernel's own hwmon and power-supply drivers."""

import os
import time

import pytest
from machine import SYS, bound, ina219_in_a_pi, run, set_register, write

from fedjoule_agent._hardware import diagnose
from fedjoule_agent._metering.phase_meter import PhaseMeter
from fedjoule_agent.drivers import DriverError

INA219 = '[meter]\ndriver = "ina2xx"\nshunt = "100 mohm"'


def test_a_chip_that_is_not_bound_comes_with_the_way_to_bind_it(open_board, caplog):
    assert open_board().meter.source == "modelled"
    assert "echo ina219 0x40 | sudo tee /sys/bus/i2c/devices/i2c-1/new_device" in caplog.text


def test_the_kernels_default_shunt_is_not_called_measured(open_board):
    with ina219_in_a_pi():
        hardware = open_board()
        found = diagnose(hardware.survey)
        hardware.close()
        assert (found["meter"]["source"], found["meter"]["watts"]) == ("modelled", None)
        assert "30.6 W is not trusted. The kernel assumes its default shunt" in str(found["advice"])
        assert open_board(INA219).meter.read().watts == pytest.approx(3.06)


def test_a_sensor_at_the_end_of_its_range_gives_no_reading(open_board):
    with ina219_in_a_pi():
        meter = open_board(INA219).meter
        set_register(0x40, 1, 32_000)
        with pytest.raises(DriverError, match="at its limit of 320 mV"):
            meter.read()


def test_an_ina3221s_shunt_is_allowed_for(open_board):
    # 5.12 V, and 60 mV over the shunt: 0.6 A through 100 mΩ.
    for register, value in [(0, 0x7127), (1, 60_000 // 40 << 3), (2, 5120 // 8 << 3)]:
        set_register(0x41, register, value)
    config = '[meter]\ndriver = "ina3221"\nrails = ["in1"]\n'
    with bound("ina3221", 0x41):
        with pytest.raises(DriverError, match=r"30\.7 W is not trusted"):
            (hardware := open_board(config)).meter.read()
        hardware.close()
        meter = open_board(config + 'shunt = "100 mohm"').meter
        assert meter.read().watts == pytest.approx(3.072)


def test_a_battery_is_read_while_it_discharges(open_board):
    run("modprobe", "test_power")
    try:
        parameters = SYS / "module/test_power/parameters"
        write(parameters / "battery_voltage", 12_000_000)
        write(parameters / "battery_current", -500_000)
        hardware = open_board()
        assert (hardware.meter.kind, hardware.meter.read().watts) == ("battery", 6)
        assert hardware.battery_fraction() == 0.5
        write(parameters / "battery_status", "charging")
        with pytest.raises(DriverError, match="only while it discharges"):
            hardware.meter.read()
    finally:
        run("rmmod", "test_power")


@pytest.mark.parametrize(
    "pause",
    ["kill -STOP {pid}; sleep 5; kill -CONT {pid}", "rtcwake --mode mem --seconds 6"],
    ids=["stopped", "suspended"],
)
def test_time_without_readings_is_a_gap(open_board, pause):
    with ina219_in_a_pi():
        meter = PhaseMeter(open_board(INA219).meter, None)
        meter.start()
        time.sleep(1)
        run("sh", "-c", pause.format(pid=os.getpid()))
        time.sleep(1)
        report = meter.take(60)
        meter.stop()
    seconds = sum(report.seconds.values())
    assert seconds * (1 - report.coverage) > 3
    assert report.total_joules == pytest.approx(3.06 * seconds * report.coverage)
