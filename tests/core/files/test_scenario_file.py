import codecs

import pytest

import fedjoule
from fedjoule._files import scenario_to_dict
from support.files import DEVICES, SCENARIO, edited, refusal, saved
from support.planning.scenarios import paper_scenario
from support.programs import run_command, run_json

TEXT = edited(SCENARIO, ('"near"', '"café"'))
BOARD = """id = "far"
idle_power = "2.7 W"
operating_points = [
  { frequency = "1.5 GHz", power = "4.9 W", samples_per_second = 5200 },
  { frequency = "2.4 GHz", power = "7.4 W", samples_per_second = 6800 },
]"""


@pytest.fixture
def load(tmp_path):
    return lambda content: fedjoule.load_scenario(saved(tmp_path / "job.toml", content))


@pytest.mark.parametrize("devices", [None, DEVICES])
def test_the_sample_is_the_papers_scenario(devices):
    scenario, paper = fedjoule.load_scenario(SCENARIO, devices), paper_scenario()
    assert (scenario.rounds, scenario.local_steps, scenario.deadline_seconds) == (20, 25, 166)
    assert vars(scenario.channel) == pytest.approx(vars(paper.channel), rel=1e-15, abs=0)
    assert scenario.devices.gain == pytest.approx(paper.devices.gain, rel=1e-15, abs=0)
    assert list(scenario.devices.with_columns(gain=paper.devices.gain)) == list(paper.devices)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("é", "e\u0301"),
        TEXT.replace('"-', '"−'),
        TEXT.replace(" = ", "\xa0=\xa0"),
        TEXT.replace("version = 1", ""),
        TEXT.replace("version = 1", 'version = "1"').replace("= 20", '= "20"'),
    ],
    ids=lambda _: "",
)
def test_a_file_as_editors_save_it_reads_as_the_clean_one(load, content):
    assert scenario_to_dict(load(content)) == scenario_to_dict(load(TEXT))
    assert load(content).devices.ids[0] == "café"


def test_a_device_overrides_the_defaults_and_fleets_may_mix(load):
    text = edited(SCENARIO, ('id = "far"', BOARD), ('id = "near"', 'id = "near"\nsamples = 7'))
    near, middle, far = load(text).devices
    assert (near.samples, middle.samples, middle.max_frequency_hertz) == (7, 1000, 2e9)
    assert far.operating_points == ((1.5e9, 4.9, 5200), (2.4e9, 7.4, 6800))
    assert (far.idle_power_watts, near.idle_power_watts, near.operating_points) == (2.7, 0, ())


def test_a_multiple_is_of_the_shortest_tdma_run(load):
    scenario = load(edited(SCENARIO, ('"166 s"', '"1.5x"')))
    shortest = fedjoule.plan(scenario, "min-delay-tdma").duration_seconds
    assert scenario.deadline_seconds == pytest.approx(1.5 * shortest)


def test_options_reach_the_scenario(load):
    tables = '[policies.fedl]\ntime_price = "2 mW"\n[selection]\nname = "oort"\ncount = 2\n'
    scenario = load(f'{TEXT}{tables}[app]\nsteps_key = "epochs"\n')
    assert scenario.policy_options == {"fedl": {"time_price": "2 mW"}}
    assert (scenario.selector, scenario.selector_options) == ("oort", {"count": 2})
    assert (scenario.app.steps_key, scenario.app.accuracy_key) == ("epochs", "accuracy")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("bandwidth", "bandwith", "channel.bandwith: unknown key. Did you mean bandwidth?"),
        ("[channel]", "[chanel]", "chanel: unknown key. Did you mean channel?"),
        (
            "distance =",
            "distanse =",
            "device 1 (near), distanse: unknown key. Did you mean distance?",
        ),
        ("samples = 1000", "rounds = 3", "defaults.rounds: this key belongs in [training]"),
        ("rounds = 20", "", "training.rounds: missing. Add rounds = 20"),
        ("samples = 1000", "", "every device, samples: missing. Add samples = 1000 to [defaults]"),
        ("path_loss_exponent = 3", "", "channel.path_loss_exponent: missing, and distances need"),
        ('"far"', '"near"', "device 3 (near), id: duplicate id 'near', first used at device 1"),
        ('"far"', '"far"\ngain = "-90 dB"', "device 3 (far), gain: both a distance and a gain"),
        ('id = "far"', "", "device 3, id: missing"),
        ('"far"', "007", 'line 33: id needs its value in quotes. Write id = "007"'),
        ('"2 GHz"', "2 GHz  # it’s ‘fast’", "line 20: max_frequency needs its value in quotes"),
        ('"2 GHz"', "“2 GHz”", "line 20: curly quotes"),
        ("rounds = 20", "rounds = 20\nrounds = 30", "line 6: duplicate key"),
        ("[channel]", "[channel", "line 11: not valid TOML"),
        ("version = 1", "version = 2", "version: this fedjoule reads version 1, not 2. Upgrade"),
        ("version = 1", "[policies]\nfedl = 3", "policies.fedl: must be a table of options"),
        ("version = 1", "[selection]\ncount = 3", "selection.name: missing"),
        ('id = "far"', BOARD.replace("2.7", "5"), "device 3 (far), operating_points: a power of"),
        ('id = "far"', BOARD.replace("2.4", "1.5"), "device 3 (far), operating_points: duplicate"),
        ('id = "far"', BOARD.replace("idle", "circuit"), "device 3 (far), idle_power: missing"),
        ('id = "far"', f"{BOARD}\ncapacitance = 1e-30", "device 3 (far), operating_points: a meas"),
    ],
)
def test_a_fault_names_the_file_the_place_and_the_fix(load, old, new, expected):
    assert f"job.toml: {expected}" in refusal(load, edited(SCENARIO, (old, new)))


def test_all_faults_of_both_files_come_at_once(tmp_path):
    changes = ('"166 s"', "166 s"), ("= 25", "= 25\nlocal_steps = 2"), ('"2 mW"', '"2 MW"')
    scenario = saved(tmp_path / "job.toml", edited(SCENARIO, *changes))
    devices = saved(tmp_path / "fleet.csv", "id,gain,samples\na,-90 dB,x\na,-90,1\n")
    lines = refusal(fedjoule.load_scenario, scenario, devices).splitlines()
    assert lines[0] == "6 faults:"
    assert [
        ": ".join(line.split("/")[-1].split(": ")[:2]).split(" in ")[0] for line in lines[1:]
    ] == [
        "job.toml: line 7",
        "job.toml: line 8",
        "job.toml: defaults.max_power",
        "fleet.csv: line 2, samples",
        "fleet.csv: line 3, gain",
        "fleet.csv: line 3, id",
    ]


def test_what_is_not_a_text_file_is_named(load, tmp_path):
    assert "No such file" in refusal(fedjoule.load_scenario, tmp_path / "absent.toml")
    assert "Is a directory" in refusal(fedjoule.load_scenario, tmp_path)
    assert "workbook" in refusal(load, b"PK\x03\x04\x14\0")
    assert "not text" in refusal(load, b"\x89PNG\r\n\x1a\n\0\0\0\0")


def test_a_files_text_cannot_steer_the_terminal(load):
    message = refusal(load, edited(SCENARIO, ('"near"', r'"\u001b[2J"'), ("noise", r'"\u0007"')))
    assert message.replace("\n", "").isprintable()
    assert r"\x1b[2J" in message


def test_the_command_exits_with_2_on_a_fault(tmp_path):
    path = saved(tmp_path / "job.toml", edited(SCENARIO, ('"2 mW"', '"2 MW"')))
    error = run_json("fedjoule", "plan", path, status=2)
    assert error["error"] == "bad-input"
    assert f"{path}: defaults.max_power" in error["message"]


def test_the_command_gives_notices_on_standard_error(tmp_path):
    path = saved(tmp_path / "fleet.csv", "id,distance,owner\nonly,100 m,lab\n")
    done = run_command("fedjoule", "plan", SCENARIO, "--devices", path, "--json")
    assert "column 'owner': this extra column is ignored" in " ".join(done.stderr.split())
    assert '"only"' in done.stdout and "owner" not in done.stdout


def test_devices_in_single_brackets_are_not_called_duplicates(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text('[devices]\nid = "a"\n[devices]\nid = "b"\n')
    with pytest.raises(fedjoule.InputError, match=r"line 3: head each device \[\[devices]]"):
        fedjoule.load_scenario(path)
