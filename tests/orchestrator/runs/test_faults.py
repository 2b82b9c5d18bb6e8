"""Kill, pause and partition real processes at seeded moments, with real drivers on fake boards.

FEDJOULE_FAULT_SCHEDULES sets how many schedules run.
"""

import math
import os
import random
import re
import signal
import subprocess
import time
from collections import defaultdict
from contextlib import ExitStack, closing

import pytest

from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow, EventRow, RoundRow
from fedjoule_orchestrator._ledger.writer import Ledger, StorageError
from support.cluster import IDS, Cluster, saved_weights, wait_for, write_tiny_scenario
from support.fakes.cuttable_link import CuttableLink
from support.fakes.hardware import FakeBoard, settings_of
from support.programs import require_program, require_root, unavailable

SCHEDULES = int(os.environ.get("FEDJOULE_FAULT_SCHEDULES", 3))
ROUNDS = 40
FAULTS_IN_A_SCHEDULE = 4
# Enough that a reply goes to disk in several chunks.
WEIGHTS = 20_000
SERVE_OPTIONS = ("--lease", "1 s")
CLEAR_REASONS = re.compile(r"quorum needs|did not come back|did not connect")
REPORT_LINE = re.compile(r"run (\S+), round \d+, report (\d+): (?:(\S+) J|no reading)")


class Lab:
    def __init__(self, folder, stack):
        scenario = write_tiny_scenario(
            folder / "scenario.toml",
            rounds=ROUNDS,
            period=0.1,
            training={"update_size": 32 * WEIGHTS},
            channel={"bandwidth": "20 MHz", "noise": "-100 dBm"},
        )
        self.boards = {id: FakeBoard(folder / id) for id in IDS}
        self.clocks = [board.cpufreq() for board in self.boards.values()]
        self.as_found = self.settings()
        # With this PATH the host's own iw is out of reach.
        environment = {"PATH": str(self.boards["near"].bin)}
        self.cluster = stack.enter_context(Cluster(folder, scenario, env=environment))
        self.cluster.serve(*SERVE_OPTIONS)
        self.links = {id: CuttableLink(self.cluster.address) for id in IDS}
        self.agents, self.run = [], None
        for place, (id, board) in enumerate(self.boards.items()):
            stack.enter_context(closing(self.links[id]))
            board.ina2xx(2.0 + place)
            self.start_agent(id)

    def start_agent(self, id):
        flags = self.boards[id].flags()
        agent = self.cluster.agent(id, *flags, emulate=False, address=self.links[id].address)
        self.agents.append((id, agent))

    def settings(self):
        return [settings_of(clock) for clock in self.clocks]

    def kill_agent(self, id, seconds):
        self.cluster.agents[id].kill()
        self.cluster.agents[id].wait()
        time.sleep(seconds)
        self.start_agent(id)

    def pause_agent(self, id, seconds):
        pause(self.cluster.agents[id], seconds)

    def partition_agent(self, id, seconds):
        self.links[id].cut()
        time.sleep(seconds)
        self.links[id].heal()

    def kill_orchestrator(self, _, seconds):
        self.cluster.orchestrator.kill()
        self.cluster.orchestrator.wait()
        time.sleep(seconds)
        self.cluster.serve(*SERVE_OPTIONS)

    def pause_orchestrator(self, _, seconds):
        pause(self.cluster.orchestrator, seconds)

    def partition_orchestrator(self, _, seconds):
        for link in self.links.values():
            link.cut()
        time.sleep(seconds)
        for link in self.links.values():
            link.heal()

    def slow_link(self, id, seconds):
        self.links[id].bytes_per_second = 50_000
        time.sleep(seconds)
        self.links[id].bytes_per_second = math.inf

    def cut_download(self, id, seconds):
        self.links[id].after("down", seconds * WEIGHTS, self.links[id].reset)

    def cut_upload(self, id, seconds):
        self.links[id].after("up", seconds * WEIGHTS, self.links[id].reset)

    def stall_upload(self, id, seconds):
        self.links[id].after("up", WEIGHTS, lambda: self.links[id].stall(seconds))

    def kill_run(self, _, seconds):
        if self.run.poll() is None and f"round {ROUNDS - 5}/" not in self.run.log:
            self.run.kill()
            self.run.wait()
            time.sleep(seconds)
            self.run = self.cluster.start_run("--resume")


FAULTS = [name for name in vars(Lab) if re.match("kill|pause|partition|slow|cut|stall", name)]


def pause(process, seconds):
    process.send_signal(signal.SIGSTOP)
    time.sleep(seconds)
    process.send_signal(signal.SIGCONT)


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with ExitStack() as stack:
        yield Lab(tmp_path_factory.mktemp("faults"), stack)


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    # A schedule that failed must not keep the devices from the next one.
    shared_lab.run.stop()


@pytest.mark.parametrize("seed", range(SCHEDULES))
def test_a_run_completes_or_says_why_and_loses_nothing(lab, seed, record_property):
    draw, cluster = random.Random(seed), lab.cluster
    options = "--name", f"seed-{seed}", "--compression", ("none", "auto", "lossless")[seed % 3]
    lab.run = cluster.start_run(*options, config={"fraction-evaluate": 1.0, "weights": WEIGHTS})
    cluster.wait_for_round(lab.run, 1)
    for _ in range(FAULTS_IN_A_SCHEDULE):
        time.sleep(draw.uniform(0, 0.8))
        fault = draw.choice(FAULTS), draw.choice(IDS), draw.uniform(0, 2)
        print(*fault)
        getattr(lab, fault[0])(*fault[1:])

    status = lab.run.wait(120)
    outcome = lab.run.result(status)
    with cluster.ledger() as ledger:
        run = ledger.find_run(f"seed-{seed}")
        rounds = [row.round for row in ledger.rows(RoundRow, run.run_id)]
        parts = list(ledger.rows(DeviceRoundRow, run.run_id))
    record_property("state", run.state)
    if status == 0:
        assert (run.state, len(rounds)) == ("completed", ROUNDS)
    else:
        assert (status, run.state) == (1, "failed")
        assert CLEAR_REASONS.search(outcome["message"]), outcome
    assert rounds == list(range(1, len(rounds) + 1))
    assert {part.round for part in parts if part.failure is None} == set(rounds)
    assert any(part.frequency_hertz for part in parts)

    wait_for(lambda: not unmatched_reports(lab, run.run_id), 20, "the ledger to match the meters")
    wait_for(lambda: lab.settings() == lab.as_found, 20, "the clocks to be restored")
    for _, agent in lab.agents:
        assert agent.poll() in (None, -signal.SIGKILL) and "Traceback" not in agent.log, agent.log
    assert "Traceback" not in cluster.orchestrator.log, cluster.orchestrator.log


def unmatched_reports(lab, run_id):
    """Compare the ledger with what each agent process logged as it read its meter.

    One that was killed may have had reports that it could not yet send: those are its last.
    """
    recorded = defaultdict(lambda: defaultdict(float))
    with lab.cluster.ledger() as ledger:
        for row in ledger.rows(EnergyRow, run_id):
            recorded[row.device, row.boot_id][row.number] += row.joules or 0.0
    unmatched = []
    for id, agent in lab.agents:
        lines = REPORT_LINE.findall(agent.log)
        metered = {int(n): float(joules or 0) for run, n, joules in lines if run == run_id}
        for (device, boot), reports in recorded.items():
            kept = len(metered) if agent.poll() is None else len(reports)
            if device == id and reports == pytest.approx(dict([*metered.items()][:kept]), 1e-5):
                del recorded[device, boot]
                break
        else:
            if metered and agent.poll() is None:
                unmatched.append(id)
    return unmatched + list(recorded)


@pytest.fixture
def small_disk(tmp_path):
    require_root()
    folder = tmp_path / "state"
    folder.mkdir()
    mount = [require_program("mount"), "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True).returncode:
        unavailable("needs leave to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_full_disk_stops_the_run_with_the_ledger_whole(tmp_path, small_disk):
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ["near"], rounds=30, period=0.1)
    with Cluster(tmp_path, scenario) as cluster:
        run = cluster.start(["near"]).start_run()
        cluster.wait_for_round(run, 2)
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(8 * 2**20))
        error = run.result(status=1)
        assert "cannot write to" in error["message"] and saved_weights(error)["0"].any()
        with cluster.ledger() as ledger:
            assert ledger.query("PRAGMA integrity_check").fetchone() == ("ok",)
            (stopped,) = ledger.runs()
            assert stopped.state == "failed"
            assert 2 <= ledger.rounds_completed(stopped.run_id) < 30
        (small_disk / "filler").unlink()
        assert cluster.run("--resume")["rounds_completed"] == 30


def test_a_device_with_a_full_disk_trains_on_until_its_app_needs_the_disk(tmp_path, small_disk):
    board, notes = FakeBoard(tmp_path / "near"), tmp_path / "notes"
    board.state.symlink_to(small_disk)
    clock = board.cpufreq()
    as_found = settings_of(clock)
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ["near"], rounds=9000, period=0.1)
    environment = {"PATH": str(board.bin), "TINY_NOTES": str(notes)}
    with Cluster(tmp_path, scenario, env=environment) as cluster:
        cluster.state = tmp_path / "server-state"
        cluster.serve()
        agent = cluster.agent("near", *board.flags(), emulate=False)
        cluster.wait_for_devices(["near"])
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(9 * 2**20))
        run = cluster.start_run("--compression", "auto", config={"weights": WEIGHTS})
        cluster.wait_for_round(run, 2)
        # A clock that could not be written down for a restore is left alone.
        assert "No space left on device" in agent.log and settings_of(clock) == as_found

        (tmp_path / "link").symlink_to(small_disk / "notes")
        (tmp_path / "link").replace(notes)
        error = run.result(status=1)
        assert re.search("device 'near'.*No space left on device", error["message"]), error
        assert saved_weights(error)["0"].any() and agent.poll() is None


def test_a_failed_commit_leaves_the_room_for_a_runs_ending(small_disk):
    with closing(Ledger(small_disk)) as ledger:
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(8 * 2**20))
        ledger.add([EventRow("run", 1, 0.0, "warning", "x" * 100_000)])
        # The commits between rounds fail quietly, and are tried again.
        for _ in range(2):
            with pytest.raises(StorageError):
                ledger.commit()
        ledger.give_up_spare()
        ledger.commit()
        assert len(list(ledger.rows(EventRow, "run"))) == 1
