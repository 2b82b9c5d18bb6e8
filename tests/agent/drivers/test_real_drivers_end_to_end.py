"""Real processes and the real drivers, on a fake board."""

import pwd
import shutil
import signal
import site
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow
from support.cluster import Cluster, wait_for, write_tiny_scenario
from support.fakes.board_app import IDLE_WATTS, seen_by_app, write_board_app
from support.fakes.hardware import FakeBoard, put, settings_of
from support.fakes.orchestrator import FakeOrchestrator
from support.programs import require_root, unavailable

FOUND = ("ondemand", "600000", "1500000"), 20
WIFI = '[radio]\ndriver = "iw"\nset_power = true\n'
# The scenario's narrow channel is heard far below Wi-Fi's levels. This gives a floor of 8 dBm.
CONFIG = WIFI + 'min_signal = "-110 dBm"\n[device]\nidle_power = "2 W"\nmax_rate = "54 Mbit/s"'
WIDE_CHANNEL = {"bandwidth": "20 MHz", "noise": "-94 dBm"}


class Bench:
    """A fake board, and a cluster whose one device it is."""

    def __init__(self, folder):
        self.board = board = FakeBoard(folder / "board")
        self.policy, self.sensor = board.cpufreq(), board.ina2xx(IDLE_WATTS)
        board.wifi(signal=-84)
        defaults = {"flops_per_cycle": 0.5, "max_frequency": "1.5 GHz"}
        scenario = write_tiny_scenario(folder / "scenario.toml", ["pi"], 4, 0.4, defaults=defaults)
        # The host's own iw or vcgencmd must never be reached.
        self.cluster = Cluster(folder, scenario, write_board_app(board), {"PATH": str(board.bin)})

    def agent(self, config=CONFIG, **options):
        return self.cluster.agent("pi", *self.board.flags(config), emulate=False, **options)

    def settings(self):
        # A plain file is empty for a moment as it is written.
        with suppress(ValueError):
            return settings_of(self.policy), self.board.txpower_dbm

    def run_until_call(self, calls, *options):
        """Start a run, and hold the app in that call of it. Returns the run and the latch."""
        call = len(seen_by_app(self.board)) + calls
        latch = put(self.board.root, **{f"hold-{call}": ""}) / f"hold-{call}"
        run = self.cluster.start_run("--open-loop", *options)
        wait_for(lambda: len(seen_by_app(self.board)) == call or run.poll() is not None)
        assert run.poll() is None, run.log
        return run, latch

    def rows(self, kind, result):
        with self.cluster.ledger() as ledger:
            return list(ledger.rows(kind, result["run_id"]))


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    with bench.cluster:
        yield bench


@pytest.mark.paced
def test_assignments_are_written_metered_and_undone(bench):
    bench.cluster.serve()
    agent = bench.agent()
    run, latch = bench.run_until_call(2, "--require-measured", "--patience", "60 s")
    shutil.rmtree(bench.sensor)
    latch.unlink()
    result = run.result()
    assert bench.settings() == FOUND
    assert not (bench.board.state / "restore.json").exists()

    parts, seen = bench.rows(DeviceRoundRow, result), seen_by_app(bench.board)
    assert [part.planned_frequency_hertz for part in parts] == pytest.approx([6e8] * 4)
    assert [part.frequency_hertz for part in parts] == pytest.approx([6e8] * 4)
    assert [(call["governor"], call["khz"]) for call in seen] == [("userspace", 600_000)] * 4
    assert [part.granted_power_watts for part in parts] == pytest.approx([10**-2.2] * 4)
    assert [part.power_watts for part in parts] == pytest.approx([10**-2.2] * 4)
    assert bench.board.calls("iw").count("dev wlan0 set txpower fixed 800") == 4
    assert [call["dbm"] for call in seen] == ["20"] * 4

    (device,) = result["devices"]
    assert (result["energy_source"], device["meter_covers"]) == ("measured", "board")
    assert sum(device["phase_joules"].values()) == pytest.approx(result["energy_joules"])
    assert "download" in device["unresolved_phases"]
    first = [row for row in bench.rows(EnergyRow, result) if row.round == 1]
    seconds, joules = sum(row.seconds for row in first), sum(row.joules for row in first)
    assert IDLE_WATTS < joules / seconds <= 2.72
    assert sum(row.above_idle_joules for row in first) == pytest.approx(
        joules - 2 * seconds, abs=0.01
    )

    # The sensor vanished in the second round.
    assert [entry["devices"][0]["energy_joules"] for entry in result["rounds"][2:]] == [None, None]
    assert 0 < device["meter_coverage"] < 0.6
    assert "energy is missing" in agent.log
    assert "readings are missing from 'pi'" in str(result["warnings"])


@pytest.mark.paced
def test_hardware_comes_back_after_a_lapsed_lease_sigkill_and_sigterm(bench):
    cluster, log = bench.cluster, bench.board.root / "seen/log"
    orchestrator = cluster.serve("--lease", "1 s")
    agent = bench.agent()
    run, _ = bench.run_until_call(2, "--patience", "60 s")
    # Every later call is held too, so each agent is caught in the middle of training.
    put(bench.board.root, **{f"hold-{call}": "" for call in range(3, 9)})
    assert bench.settings()[0][0] == "userspace"
    assert bench.board.power_save == "off"

    orchestrator.send_signal(signal.SIGSTOP)
    wait_for(lambda: bench.settings() == FOUND)
    wait_for(lambda: bench.board.power_save == "on")
    assert agent.poll() is None
    assert "transmit power of 8 dBm. For an hour, the power stays at 14 dBm" in agent.log
    run.kill()
    orchestrator.kill()
    orchestrator.wait()

    with FakeOrchestrator() as fake:
        agent.stop()
        for ending in (signal.SIGUSR1, signal.SIGKILL, signal.SIGTERM):
            before = log.read_text()
            agent = bench.agent(address=fake.address)
            fake.accept()
            assert bench.settings() == FOUND
            fake.assign([1e9], 0.01)
            wait_for(lambda before=before: log.read_text() != before)
            assert seen_by_app(bench.board)[-1]["khz"] == 1_000_000
            agent.send_signal(ending)
            agent.wait(30)
            assert (bench.settings() == FOUND) is (ending != signal.SIGKILL)
    assert "Restored the cpu" in agent.log


def test_a_weak_link_is_planned_at_full_power_and_at_wifis_own_rate(bench):
    bench.board.hear(-78)
    write_tiny_scenario(bench.board.root / "wide.toml", ["pi"], 2, 5, channel=WIDE_CHANNEL)
    bench.cluster.scenario = bench.board.root / "wide.toml"
    bench.cluster.serve()
    bench.agent(WIFI)
    parts = bench.rows(DeviceRoundRow, bench.cluster.run("--patience", "60 s"))
    assert [part.planned_power_watts for part in parts] == pytest.approx([0.1] * 2)
    assert parts[0].granted_rate_bps == pytest.approx(1e6)
    changes = {call.partition("txpower ")[2] for call in bench.board.calls("iw")}
    assert changes == {"", "auto", "fixed 2000"}


def test_a_cap_that_passes_between_runs_is_no_longer_planned_with(bench):
    put(bench.policy, scaling_max_freq=600_000)
    bench.cluster.serve()
    agent = bench.agent()
    wait_for(lambda: "is connected" in agent.log)
    put(bench.policy, scaling_min_freq=1_000_000, scaling_max_freq=1_500_000)
    wait_for(lambda: "registers anew" in agent.log)
    parts = bench.rows(DeviceRoundRow, bench.cluster.run("--open-loop", "--patience", "60 s"))
    assert parts[0].planned_frequency_hertz == pytest.approx(1e9)


def test_require_measured_refuses_modelled_energy(bench):
    shutil.rmtree(bench.sensor)
    bench.cluster.serve()
    bench.agent()
    error = bench.cluster.run("--require-measured", status=2)
    assert "'pi' is modelled" in error["message"]
    assert seen_by_app(bench.board) == []


def test_an_assignment_outside_the_limits_is_refused_and_a_mix_is_carried_out(bench):
    with FakeOrchestrator() as fake:
        bench.agent(address=fake.address)
        fake.accept()
        for hertz, watts, reason in [([6e8, 3e9], 0.01, "3000 MHz"), ([6e8], 5.0, "5 W")]:
            fake.assign(hertz, watts)
            assert f"{reason} is outside" in fake.wait_for("outcome").failure.reason
        assert (bench.settings(), seen_by_app(bench.board)) == (FOUND, [])

        put(bench.board.root, **{"hold-1": ""})
        fake.assign([6e8, 1.5e9], 0.01)
        for khz in ("600000\n", "1500000\n"):
            wait_for(lambda khz=khz: (bench.policy / "scaling_setspeed").read_text() == khz)


def test_root_trains_as_a_user_who_cannot_touch_the_hardware(shared_folder):
    bench, nobody = Bench(shared_folder), pwd.getpwnam("nobody")
    python = python_for(nobody, shared_folder)
    with bench.cluster, FakeOrchestrator() as fake:
        bench.agent(f'training_user = "nobody"\n{CONFIG}', address=fake.address, prefix=[python])
        fake.accept()
        fake.assign([1e9], 0.01)
        fake.wait_for("ready")
    (seen,) = seen_by_app(bench.board)
    assert (seen["uid"], seen["may_set"], seen["khz"]) == (nobody.pw_uid, False, 1_000_000)


def test_an_app_that_the_probe_sends_runs_as_the_training_user(shared_folder):
    bench, nobody = Bench(shared_folder), pwd.getpwnam("nobody")
    cluster, config = bench.cluster, f'training_user = "nobody"\naccept_apps = true\n{CONFIG}'
    source = cluster.app / "board_app.py"
    # The app finds the board by its own file, which now lies elsewhere.
    text = source.read_text().replace("__file__", repr(str(source)))
    source.write_text(f"{text}\nassert not (os.geteuid() and os.access(__file__, os.W_OK))\n")
    with cluster:
        cluster.serve()
        bench.agent(config, app=False, prefix=[python_for(nobody, shared_folder)])
        options = ["--count=1", "--probe-rounds=2", "--out", shared_folder / "probed.toml"]
        cluster.command("probe", cluster.app, *options)
    assert {seen["uid"] for seen in seen_by_app(bench.board)} == {nobody.pw_uid}


@pytest.fixture
def shared_folder():
    """pytest's own folders are closed to other users."""
    require_root()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


def python_for(user, folder):
    """This Python, or if it lies in root's home, the system's with the same packages."""
    version = f"python{sys.version_info.major}.{sys.version_info.minor}"
    home = put(folder / "venv", **{"pyvenv.cfg": "home = /usr/bin"})
    (system_python := put(home / "bin") / "python").symlink_to(f"/usr/bin/{version}")
    packages = f"import site; site.addsitedir({site.getsitepackages()[0]!r})"
    put(home / f"lib/{version}/site-packages", **{"ours.pth": packages})
    for python in (sys.executable, system_python):
        with suppress(OSError, subprocess.CalledProcessError):
            subprocess.run([python, "-c", "import fedjoule_agent"], user=user.pw_uid, check=True)
            return python
    return unavailable(f"needs a {version} that other users can run")
