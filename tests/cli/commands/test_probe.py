"""From `fedjoule probe` to a run, with nothing typed in about the devices."""

import json
import re
import shutil
import tomllib

import pytest

import fedjoule
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow
from support.cluster import TINY_APP, Cluster, wait_for
from support.fakes.board_app import IDLE_WATTS, seen_by_app, true_watts, write_board_app
from support.fakes.hardware import FakeBoard, settings_of
from support.programs import run_command

BOARDS = """
training = {rounds = 1, local_steps = 1, deadline = "2x", update_size = "1 kbit"}
channel = {bandwidth = "20 MHz", noise = "-94 dBm"}
defaults = {samples = 300, gain = "-110 dB", max_power = "100 mW", idle_power = "2.7 W"}

[[devices]]
id = "pi.5"
operating_points = [
  { frequency = "2.4 GHz", power = "7.4 W", samples_per_second = 1500 },
  { frequency = "1.5 GHz", power = "4 W", samples_per_second = 1000 },
]

[[devices]]
id = "slow"
link_efficiency = 1
operating_points = [
  { frequency = "1.5 GHz", power = "5 W", samples_per_second = 2000 },
  { frequency = "600 MHz", power = "3 W", samples_per_second = 800 },
]
"""


def notes_of(path):
    """Each value's note, by device or table and then by key. A value without one is an error."""
    notes, table = {}, None
    for line in path.read_text().splitlines():
        if line.startswith(("[", "id = ")):
            table = line.removeprefix("id = ").strip('[]"')
        elif table and re.match(r"\w+ = ", line):
            key, note = re.fullmatch(
                r"(\w+) = .*  # ((?:measured|reported|assumed).*)", line
            ).groups()
            notes.setdefault(table, {})[key] = note
    return notes


def run_as_probed(cluster, path, **options):
    """The result of a run that has met its deadline, and the parts that devices had in it."""
    result = cluster.run(scenario=path, **options)
    assert result["met_deadline"] and not result["short_of_devices"]
    with cluster.ledger() as ledger:
        return result, list(ledger.rows(DeviceRoundRow, result["run_id"]))


@pytest.mark.paced
def test_emulated_boards_meet_the_probed_deadline_though_one_is_worse_than_it_reports(tmp_path):
    (specs := tmp_path / "boards.toml").write_text(BOARDS)
    worse = BOARDS.replace("link_efficiency = 1", "link_efficiency = 0.25\nsamples = 600")
    (actual := tmp_path / "actual.toml").write_text(worse)
    path, config = tmp_path / "probed.toml", {"weights": 50_000, "fraction-evaluate": 1.0}
    given = "num-server-rounds=6 weights=50000 fraction-evaluate=1.0"
    with Cluster(tmp_path, specs) as cluster:
        cluster.serve()
        for id in ("pi.5", "slow"):
            cluster.agent(id, "--emulate-actual", actual)
        found = cluster.command(
            "probe", TINY_APP, "--out", path, "--count", 2, "--run-config", given
        )
        result, parts = run_as_probed(cluster, path, config=config)

    scenario, notes = fedjoule.load_scenario(path), notes_of(path)
    assert (scenario.rounds, result["rounds_completed"]) == (6, 6)
    assert min(part.frequency_hertz for part in parts if part.device == "pi.5") < 2e9
    for probed, board in zip(scenario.devices, fedjoule.load_scenario(specs).devices, strict=True):
        assert set(probed.operating_points) == set(board.operating_points)
        assert (probed.samples, probed.link_efficiency) == (300, 1)
        assert probed.update_bits == pytest.approx(32 * 50_000, rel=0.01)
    assert notes["pi.5"]["operating_points"] == "reported"
    assert notes["pi.5"]["update_size"] == "measured"
    assert 1.9 < float(re.search(r"took (\S+) times", notes["slow"]["samples"])[1]) < 2.5
    assert 15 < int(re.search(r"(\d+)% of Shannon", notes["slow"]["link_efficiency"])[1]) <= 25
    # Flat out, the slow board trains for 0.3 s, and then sends for 0.18 s.
    assert found["round_seconds"] > 0.47 and found["overhead_seconds"] > 0
    least_seconds = 6 * (1.5 * found["round_seconds"] + found["overhead_seconds"])
    assert least_seconds < scenario.deadline_seconds == found["deadline_seconds"]
    assert scenario.deadline_seconds < least_seconds + 1.5 * found["first_use_seconds"] + 1.2


@pytest.mark.paced
def test_real_drivers_from_a_calibrated_board_to_a_bare_wired_one(tmp_path):
    boards = {id: FakeBoard(tmp_path / id) for id in ("bare", "calibrated", "metered")}
    apps = {id: write_board_app(board) for id, board in boards.items()}
    for id in ("calibrated", "metered"):
        policy = boards[id].cpufreq(khz=(600_000, 1_500_000))
        boards[id].ina2xx(IDLE_WATTS)
    boards["metered"].wifi(signal=-60)
    configs = {"metered": '[radio]\ndriver = "iw"\nset_power = true'}
    path, config = tmp_path / "probed.toml", {"first-use-seconds": 1.5}
    given = "num-server-rounds=4 local-epochs=6 first-use-seconds=1.5"

    with Cluster(tmp_path, path, apps["bare"]) as cluster:
        cluster.serve()
        for id, board in boards.items():
            # The host's own iw or vcgencmd must never be reached.
            cluster.env = {**cluster.env, "PATH": str(board.bin)}
            flags = board.flags(configs.get(id, ""))
            if id == "calibrated":
                options = ["--app", apps[id], "--seconds", "0.2", *flags]
                run_command("fedjoule-agent", "calibrate", *options, env=cluster.env)
            cluster.agent(id, *flags, emulate=False, app=apps[id])
        found = cluster.command(
            "probe", apps["bare"], "--out", path, "--count", 3, "--run-config", given, "--slack", 3
        )
        assert {call["khz"] for call in seen_by_app(boards["metered"])} == {1_500_000}
        assert settings_of(policy) == ("ondemand", "600000", "1500000")
        # With the idle power of three boards counted, flat out is best and no clock would move.
        path.write_text(path.read_text().replace('objective = "total"', 'objective = "above-idle"'))
        _, parts = run_as_probed(cluster, path, config=config)

    scenario, notes = fedjoule.load_scenario(path), notes_of(path)
    bare, calibrated, metered = scenario.devices
    # Each trains for 0.4 s flat out, and loads its data for 1.5 s on first use.
    assert all(0.39 < seconds < 0.6 for seconds in scenario.min_compute_seconds)
    assert 1.3 < found["first_use_seconds"] < 3
    assert all(0.7 < part.slowdown < 1.4 for part in parts if part.round > 1)
    assert 600e6 in {round(part.frequency_hertz or 0) for part in parts}

    assert notes["bare"]["operating_points"] == "measured speed, assumed power, assumed frequency"
    assert (len(bare.operating_points), bare.samples) == (1, 100)
    assert (bare.link, notes["bare"]["link"]) == ("wired", "assumed: it reports no radio")
    assert "gain" not in notes["bare"] and "max_rate" in notes["bare"]
    assert "device 'bare': there is no meter" in str(found["warnings"])

    assert (
        notes["calibrated"]["operating_points"] == notes["calibrated"]["idle_power"] == "reported"
    )
    assert [point.frequency_hertz for point in sorted(calibrated.operating_points)] == [6e8, 1.5e9]

    origins = found["devices"][2]["origins"]
    assert {origins[key] for key in ("gain", "max_power", "max_frequency")} == {"reported"}
    assert {origins[key] for key in ("capacitance", "idle_power", "update_size")} == {"measured"}
    assert metered.idle_power_watts == pytest.approx(IDLE_WATTS, rel=0.15)
    watts = metered.idle_power_watts + metered.capacitance * 1.5e9**3
    assert watts == pytest.approx(true_watts(1.5e9), rel=0.25)
    assert "device 'metered': power at lower clocks" in str(found["warnings"])


def test_an_app_with_its_own_keys_that_samples_few_devices_and_a_file_that_exists(tmp_path):
    app = shutil.copytree(TINY_APP, tmp_path / "app")
    for path in (app / "pyproject.toml", app / "tiny/server_app.py"):
        text = path.read_text().replace("num-server-rounds", "num_rounds")
        path.write_text(text.replace("local-epochs", "epochs"))
    (path := tmp_path / "mine.toml").write_text("mine")
    with Cluster(tmp_path, app=app) as cluster:
        cluster.start().wait_for_devices()
        reach = ["--orchestrator", cluster.address, "--insecure", "--out", path]
        few = ["--probe-rounds", 2, "--run-config", "fraction-train=0.1", "--bandwidth", "2 MHz"]
        done = run_command("fedjoule", "probe", app, *reach, *few, "--force")
        error = cluster.command(
            "probe", app, "--out", tmp_path / "other.toml", "--count", 4, "--wait", "0 s", status=1
        )
        long = ["--probe-rounds", 100, "--wait", "4 s", "--force", "--json"]
        cut_off = cluster.spawn("probe", "fedjoule", "probe", app, *reach, *long)
        wait_for(lambda: cluster.orchestrator.log.count("is in progress") == 2, what="the probe")
        cluster.agents["far"].kill()
        assert "then probe again" in cut_off.result(status=1)["message"]
    assert f"Wrote {path}: 3 rounds within" in done.stdout
    assert "never sampled" in done.stderr
    assert "only devices 'far', 'middle', 'near' connected" in error["message"]
    written, notes = tomllib.loads(path.read_text()), notes_of(path)
    assert (written["app"]["rounds_key"], written["app"]["steps_key"]) == ("num_rounds", "epochs")
    assert written["training"]["objective"] == "total"
    assert written["channel"] == {"bandwidth": "2 MHz", "noise": "-104 dBm"}
    assert any(notes[id]["update_size"].startswith("assumed") for id in ("near", "middle", "far"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "scenario.toml already exists"),
        (["--out", ".", "--force"], "is a folder"),
        (["--out", "scenario.toml/inside"], "nothing can be written"),
        (["--force", "--slack", "nan"], "--slack"),
        (["--force", "--bandwidth", "20"], "--bandwidth"),
        (["--force", "--steps-key", "passes"], "no key 'passes'"),
        (["--force", "--run-config", "local-epochs=0.5"], "local-epochs = 0.5"),
    ],
)
def test_bad_input_is_refused_before_anything_is_run_or_written(tmp_path, options, words):
    (tmp_path / "scenario.toml").write_text("mine")
    # Nothing can listen on port 0, should a refusal fail to come.
    arguments = ["probe", TINY_APP, "--orchestrator", "127.0.0.1:0", "--insecure", "--json"]
    done = run_command("fedjoule", *arguments, *options, status=2, cwd=tmp_path)
    assert words in json.loads(done.stdout)["message"]
    assert (tmp_path / "scenario.toml").read_text() == "mine"
