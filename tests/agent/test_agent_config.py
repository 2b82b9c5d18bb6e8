import re

import pytest

from fedjoule import InputError
from support.fakes.hardware import put
from support.programs import REPOSITORY, run_command, run_json

pytest_plugins = ["support.fakes.board_fixtures"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[meter", "line 2"),
        ("version = 2", "Upgrade"),
        ('trainig_user = "a"', "did you mean 'training_user'"),
        ('accept_apps = "no"', "accept_apps must be true or false"),
        ('training_user = "no-such-user"', "there is no user"),
        ("meter = 3", "must be a table"),
        ('[meter]\naddress = "a"', "must name its driver"),
        ('[meter]\ndriver = "shely"', "did you mean 'shelly'"),
        ('[meter]\ndriver = "shelly"', "needs the key 'address'"),
        ('[meter]\ndriver = "shelly"\naddress = 5', "address must be text"),
        ('[meter]\ndriver = "shelly"\naddress = "127.0.0.1:port"', "HOST or HOST:PORT"),
        ('[meter]\ndriver = "rapl"', "no RAPL zone"),
        ('[meter]\ndriver = "ina3221"\nrails = "A"', "a list of names"),
        ('[cpu]\nmax_frequency = "1 MHz"', "leave no frequency"),
        ('[cpu]\nmax_frequency = "2 W"', "not a unit of frequency"),
        ('[radio]\ndriver = "iw"\ninterface = "--help"', "must be a name"),
        ('[radio]\ndriver = "fixed"\ngain = "3 dB"', "at most 1"),
        ('[radio]\ndriver = "iw"\ninterface = "a"\naccess_point_power = 20', "is ambiguous"),
        ("[device]\nmax_power = 20", "max_power: 20 without a unit is ambiguous"),
        ("[device]\nmax_rate = 54", "max_rate: 54 without a unit is ambiguous"),
        ("[device]\nsamples = true", "samples"),
        ("[device]\nsamples = 0", "at least 1"),
        ("[device]\nidle_power = nan", "idle_power"),
        ("[device]\nidle_power = [1]", "idle_power"),
        ("[device]\namplifier_efficiency = 2", "at most 1"),
        ('[device]\ntrains_on = "tpu"', '"cpu" or "gpu"'),
    ],
)
def test_a_bad_configuration_names_its_file_and_its_fault(board, open_board, text, message):
    board.cpufreq()
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        open_board(text)
    assert "agent.toml" in str(caught.value)


def test_only_root_may_train_as_someone_else(open_board, monkeypatch):
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    with pytest.raises(InputError, match="Only root can train as nobody"):
        open_board('training_user = "nobody"')


def test_what_the_owner_knows_is_reported(open_board):
    specs = open_board('[device]\nidle_power = "2.7 W"\nmax_rate = "20 Mbit/s"').reported_specs()
    assert specs == {"idle_power_watts": 2.7, "max_rate_bps": 2e7, "fixed_speed": True}


def test_the_driver_in_the_manual_works_as_an_entry_point(board, tmp_path, monkeypatch):
    manual = (REPOSITORY / "docs/guides/writing-a-driver.md").read_text()
    put(tmp_path, **{"bench_meter.py": re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]})
    entries = "[fedjoule.meters]\nbench = bench_meter:BenchSupply\nbroken = bench_meter:Path"
    metadata = {"METADATA": "Name: bench-meter\nVersion: 1", "entry_points.txt": entries}
    put(tmp_path / "bench_meter-1.dist-info", **metadata)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    put(board.sys / "class/hwmon/hwmon5", power1_input=3_250_000)

    flags = board.flags('[meter]\ndriver = "bench"\nsensor = "hwmon5"')
    meter = run_json("fedjoule-agent", "doctor", *flags)["meter"]
    assert (meter["kind"], meter["watts"], meter["source"]) == ("bench", 3.25, "measured")
    flags = board.flags('[meter]\ndriver = "broken"')
    assert "not a subclass" in run_command("fedjoule-agent", "doctor", *flags, status=1).stderr
