import errno
import shutil
from urllib.parse import parse_qs, urlsplit

import pytest

from fedjoule import InputError
from fedjoule_agent.drivers import DriverError
from support.fakes.hardware import fake_plug, put

pytest_plugins = ["support.fakes.board_fixtures"]

PMIC = """\
   3V3_SYS_A current(1)=0.10000000A
  VDD_CORE_A current(7)=2.00000000A
  VDD_CORE_V volt(15)=0.90000000V
   3V3_SYS_V volt(9)=3.30000000V
     EXT5V_V volt(24)=5.06788000V"""


@pytest.mark.parametrize(
    ("config", "joules", "covers"),
    [("", 10 + 2 + 20, "cpu"), ('[meter]\ndriver = "rapl"\ndomain = "psys"', 50, "board")],
)
def test_nested_rapl_domains_are_never_added(board, open_board, config, joules, covers):
    zones = {
        board.rapl("intel-rapl:0", "package-0"): 10,
        board.rapl("intel-rapl:0:0", "core"): 6,
        board.rapl("intel-rapl:0:1", "uncore"): 1,
        board.rapl("intel-rapl:0:2", "dram"): 2,
        board.rapl("intel-rapl:1", "package-1"): 20,
        board.rapl("intel-rapl:2", "psys"): 50,
        board.rapl("intel-rapl-mmio:0", "package-0"): 10,
    }
    meter = open_board(config).meter
    before = meter.read().joules
    for zone, step in zones.items():
        put(zone, energy_uj=step * 10**6)
    assert (meter.read().joules - before, meter.covers) == (joules, covers)


@pytest.mark.parametrize(("second_die", "joules"), [(5, 1), (9_000_000, 2)])
def test_dies_that_mirror_one_counter_count_once(board, open_board, second_die, joules):
    starts = [5, second_die]
    dies = [board.rapl(f"intel-rapl:{n}", f"package-0-die-{n}", starts[n]) for n in (0, 1)]
    meter = open_board().meter
    for die, start in zip(dies, starts, strict=True):
        put(die, energy_uj=start + 10**6)
    assert meter.read().joules == joules


def test_a_rapl_counter_wraps_and_a_step_of_unknown_size_is_dropped(board, open_board):
    zone = board.rapl("intel-rapl:0", "package-0", 262_143_328_850 - 10**6)
    meter = open_board().meter
    put(zone, energy_uj=2 * 10**6)
    assert meter.read().joules == 3
    (zone / "max_energy_range_uj").unlink()
    put(zone, energy_uj=0)
    with pytest.raises(DriverError, match="ran backwards"):
        meter.read()
    put(zone, energy_uj=10**6)
    assert meter.read().joules == 4


def test_root_only_rapl_is_named_and_energy_is_labelled_modelled(board, kernel, open_board, caplog):
    board.rapl("intel-rapl:0", "package-0")
    kernel.unreadable["energy_uj"] = errno.EACCES
    assert open_board().meter.source == "modelled"
    assert "energy_uj: Permission denied. Run the agent as root" in caplog.text


def test_an_ina219_that_vanishes_is_found_again_under_another_number(board, open_board):
    put(board.sys / "class/hwmon/hwmon0", name="cpu_thermal", power1_input=1)
    sensor = board.ina2xx(4.5)
    meter = open_board().meter
    assert meter.read().watts == 4.5
    shutil.rmtree(sensor)
    for _ in range(2):
        with pytest.raises(DriverError):
            meter.read()
    board.ina2xx(3.0, number=7)
    assert meter.read().watts == 3.0


@pytest.mark.parametrize("text", ["0", "-5", "", "<unknown>"])
def test_a_senseless_reading_is_an_error_and_not_zero(board, open_board, text):
    sensor = board.ina2xx(4.5)
    meter = open_board().meter
    put(sensor, power1_input=text)
    with pytest.raises(DriverError, match="power1_input"):
        meter.read()


def test_one_of_several_sensors_must_be_named(board, open_board, caplog):
    board.ina2xx(1.0, 1, "1-0040"), board.ina2xx(2.0, 2, "1-0041")
    assert open_board().meter.source == "modelled"
    assert "sensors at 1-0040, 1-0041" in caplog.text
    assert open_board('[meter]\ndriver = "ina2xx"\ndevice = "1-0041"').meter.read().watts == 2


@pytest.mark.parametrize(
    ("chips", "watts"),
    [
        ([{"VDD_IN": 7, "VDD_CPU_GPU_CV": 3, "VDD_SOC": 2}], 7),
        (
            [
                {"VDD_GPU_SOC": 5, "VDD_CPU_CV": 2, "VIN_SYS_5V0": 4},
                {"NC": 9, "VDDQ_VDD2_1V8AO": 1},
            ],
            11,
        ),
    ],
)
def test_a_jetsons_rails_are_not_counted_twice(board, open_board, chips, watts):
    for number, rails in enumerate(chips):
        board.ina3221(number, **rails)
    assert open_board().meter.read().watts == pytest.approx(watts)


def test_jetpack_4_gives_milliwatts(board, open_board):
    chip = board.sys / "bus/i2c/drivers/ina3221x/6-0040/iio:device0"
    put(chip, rail_name_0="POM_5V_IN", in_power0_input=3200)
    put(chip, rail_name_1="POM_5V_CPU", in_power1_input=900)
    assert open_board().meter.read().watts == pytest.approx(3.2)


def test_unknown_rails_must_be_named(board, open_board, caplog):
    board.ina3221(A=1, B=2, C=4)
    assert open_board().meter.source == "modelled"
    assert "rails are A, B, C" in caplog.text
    meter = open_board('[meter]\ndriver = "ina3221"\nrails = ["A", "C"]').meter
    assert meter.read().watts == pytest.approx(5)


@pytest.mark.parametrize(("label", "source"), [("VDD_CPU_CV", "modelled"), ("supply", "measured")])
def test_a_lone_rail_is_the_board_unless_it_is_part_of_a_jetson(board, open_board, label, source):
    board.ina3221(**{label: 1})
    assert open_board().meter.source == source


def test_rails_of_one_name_on_two_chips_are_told_apart(board, open_board, caplog):
    for number, watts in enumerate([1, 2]):
        chip = put(board.sys / f"devices/i2c/1-004{number}")
        (board.ina3221(number, main=watts) / "device").symlink_to(chip)
    assert open_board().meter.source == "modelled"
    assert "rails are 1-0040/main, 1-0041/main" in caplog.text
    meter = open_board('[meter]\ndriver = "ina3221"\nrails = ["1-0040/main", "1-0041/main"]').meter
    assert meter.read().watts == pytest.approx(3)


def test_a_pmic_that_the_user_may_not_read_comes_with_advice(board, open_board, caplog):
    board.program("vcgencmd", 'echo "Can\'t open device file: /dev/vcio"; exit 255')
    assert open_board().meter.source == "modelled"
    assert "/dev/vcio. Run the agent as root" in caplog.text


def test_the_pi_5s_rails_are_paired_by_name(board, open_board):
    board.vcgencmd(pmic_read_adc=PMIC)
    meter = open_board('[meter]\ndriver = "pi-pmic"\nscale = 2\noffset = "0.5 W"').meter
    assert meter.read().watts == pytest.approx(2 * (0.33 + 1.8) + 0.5)
    put(board.bin, pmic_read_adc=PMIC.partition("\n")[2])
    with pytest.raises(DriverError, match="left out the rails 3V3_SYS"):
        meter.read()


def test_an_older_pi_has_no_pmic(board, open_board, caplog):
    board.vcgencmd()
    assert open_board().meter.source == "modelled"
    assert "pi-pmic" not in caplog.text


@pytest.mark.parametrize(
    "files", [{"power_now": 6_000_000}, {"voltage_now": 12_000_000, "current_now": -500_000}]
)
def test_a_battery_reads_only_while_it_discharges(board, open_board, files):
    battery = board.battery(energy_now=30, energy_full=40, **files)
    board.battery("mouse", scope="Device", power_now=10**6, energy_now=0, energy_full=40)
    hardware = open_board()
    assert (hardware.meter.read().watts, hardware.battery_fraction()) == (6, 0.75)
    put(battery, status="Charging")
    with pytest.raises(DriverError, match="only while it discharges"):
        hardware.meter.read()


def test_a_shelly_gives_the_power_at_the_wall(open_board):
    answers = {"/rpc/Switch.GetStatus?id=1": {"id": 1, "apower": 4.2, "aenergy": {"total": 14.0}}}
    with fake_plug(answers.get) as address:
        meter = open_board(f'[meter]\ndriver = "shelly"\naddress = "{address}"\nchannel = 1').meter
        assert (meter.read().watts, meter.covers, meter.source) == (4.2, "wall", "measured")


@pytest.mark.parametrize("command", ["Status 10", "Status 8"])
def test_old_and_new_tasmota_take_a_password_as_text(open_board, command):
    def answer(path):
        query = parse_qs(urlsplit(path).query)
        if query["password"] != ["a&cmnd=b c"]:
            return {"WARNING": "Need user=<username>&password=<password>"}
        known = query["cmnd"] == [command]
        return {"StatusSNS": {"ENERGY": {"Power": 4}}} if known else {"Command": "Unknown"}

    with fake_plug(answer) as address:
        config = f'[meter]\ndriver = "tasmota"\naddress = "{address}"\npassword = '
        with pytest.raises(DriverError, match="asks for a login"):
            (refused := open_board(config + '"wrong"')).meter.read()
        refused.close()
        assert open_board(config + '"a&cmnd=b c"').meter.read().watts == 4


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"id": 0}, "reports no power"),
        ([], "reports no power"),
        ({"apower": 0}, "reads 0 W"),
        ({"apower": None}, "reads None W"),
        (b"<html>", "did not answer in JSON"),
        (401, "asks for a login"),
        (404, "answered 404"),
    ],
)
def test_a_plugs_bad_answer_is_an_error(open_board, answer, message):
    with fake_plug(lambda _: answer) as address, pytest.raises(DriverError, match=message):
        open_board(f'[meter]\ndriver = "shelly"\naddress = "{address}"').meter.read()


@pytest.mark.parametrize(
    ("status", "channel"),
    [
        ({"pm1:0": {"id": 0, "apower": 4.2}, "wifi": {}}, 0),
        ({"switch:1": {"output": True}, "em1:0": {"act_power": 9}, "em1:1": {"act_power": 4.2}}, 1),
        ({"em:0": {"total_act_power": 4.2}}, 0),
    ],
)
def test_a_shellys_metering_component_is_found(open_board, status, channel):
    asked = []

    def answer(path):
        asked.append(path)
        return status if path == "/rpc/Shelly.GetStatus" else 404

    with fake_plug(answer) as address:
        config = f'[meter]\ndriver = "shelly"\naddress = "{address}"\nchannel = {channel}'
        meter = open_board(config).meter
        assert [meter.read().watts, meter.read().watts] == [4.2, 4.2]
    assert len(asked) == 3


@pytest.mark.parametrize(("power", "is_coarse"), [("4", True), ("4.00", False), ("180", False)])
def test_a_tasmotas_whole_watts_are_noticed(open_board, power, is_coarse):
    answer = b'{"StatusSNS":{"ENERGY":{"Power":%s}}}' % power.encode()
    with fake_plug(lambda _: answer) as address:
        meter = open_board(f'[meter]\ndriver = "tasmota"\naddress = "{address}"').meter
        assert meter.read().watts == float(power)
    assert (meter.is_coarse, "WattRes 2" in str(meter.caveat)) == (is_coarse, is_coarse)


@pytest.mark.parametrize("shunt", ['"100 mohm"', '"0.1 Ω"', '"100 mΩ"', '"100000 µΩ"', "0.1"])
def test_a_shunt_may_be_written_in_any_usual_way(board, open_board, shunt):
    put(board.ina2xx(30.6), shunt_resistor=10_000)
    meter = open_board(f'[meter]\ndriver = "ina2xx"\nshunt = {shunt}').meter
    assert (meter.read().watts, meter.caveat) == (pytest.approx(3.06), None)


@pytest.mark.parametrize("shunt", ["100", '"100 ohm"', '"R100"', '"0 ohm"', "-0.1", "nan"])
def test_a_shunt_that_cannot_be_is_refused(board, open_board, shunt):
    board.ina2xx(3)
    with pytest.raises(InputError, match="shunt must be a resistance"):
        open_board(f'[meter]\ndriver = "ina2xx"\nshunt = {shunt}')


def test_a_default_shunt_is_named_and_dropped_once_it_reads_high(board, open_board, caplog):
    sensor = put(board.ina2xx(5), shunt_resistor=10_000)
    meter = open_board().meter
    assert "default shunt of 10 mΩ" in caplog.text
    assert meter.read().watts == 5
    for microwatts in (12_000_000, 5_000_000):
        put(sensor, power1_input=microwatts)
        with pytest.raises(DriverError, match=r"12\.0 W is not trusted"):
            meter.read()


def test_a_shunt_that_the_device_tree_states_is_trusted(board, open_board):
    sensor = put(board.ina2xx(18), shunt_resistor=10_000)
    (put(sensor / "device/of_node") / "shunt-resistor").write_bytes((10_000).to_bytes(4))
    meter = open_board().meter
    assert (meter.read().watts, meter.caveat) == (18, None)


@pytest.mark.parametrize(("model", "source"), [("Raspberry Pi 4", "modelled"), ("X", "measured")])
def test_more_than_the_boards_supply_can_give_is_not_measured(board, open_board, model, source):
    board.ina2xx(45)
    put(board.sys / "firmware/devicetree/base", model=model)
    assert open_board().meter.source == source
