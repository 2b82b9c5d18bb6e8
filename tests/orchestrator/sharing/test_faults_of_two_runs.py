"""The seeded faults of `runs/test_faults.py`, with two runs at once and a third in the queue.

FEDJOULE_FAULT_SCHEDULES sets how many schedules run.
"""

import os
import random
import signal
import time
from contextlib import ExitStack, suppress

import psutil
import pytest

from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EventRow, RoundRow
from orchestrator.runs.test_faults import (
    CLEAR_REASONS,
    FAULTS,
    WEIGHTS,
    Lab,
    unmatched_reports,
)
from support.cluster import IDS, TINY_APP, descendants, saved_weights, wait_for, write_tiny_scenario
from support.commands import call_json
from support.sharing.alone import weights_alone

SCHEDULES = int(os.environ.get("FEDJOULE_FAULT_SCHEDULES", 1))
DEVICES = {"pair": ("near", "middle"), "single": ("far",), "queued": ("middle", "far")}
LENGTHS = {"pair": 50, "single": 100, "queued": 3}
CONFIG = {"fraction-evaluate": 1.0, "weights": WEIGHTS}
FAULTS_OF_ALL = 3


class SharedLab(Lab):
    def __init__(self, folder, stack):
        super().__init__(folder, stack)
        self.runs, self.seed, self.spared = {}, 0, None
        self.scenarios = {
            name: write_tiny_scenario(
                folder / f"{name}.toml",
                ids,
                LENGTHS[name],
                period=0.1,
                training={"update_size": 32 * WEIGHTS},
                channel={"bandwidth": "20 MHz", "noise": "-100 dBm"},
            )
            for name, ids in DEVICES.items()
        }

    def start(self, name, *options):
        options += ("--name", f"{name}-{self.seed}", "--queue")
        scenario = self.scenarios[name]
        self.runs[name] = self.cluster.start_run(*options, scenario=scenario, config=CONFIG)
        return self.runs[name]

    def policy_processes(self):
        found = []
        for child in descendants(self.cluster.orchestrator):
            with suppress(psutil.Error):
                found += [child] * ("_policy_host" in " ".join(child.cmdline()))
        return sorted(found, key=lambda process: (process.create_time(), process.pid))

    def kill_policy(self, *_):
        for process in self.policy_processes():
            with suppress(psutil.NoSuchProcess):
                if process != self.spared:
                    process.kill()

    def await_callers(self):
        wait_for(lambda: all(run.log for run in self.runs.values()), what="the runs' first words")

    def kill_orchestrator(self, *arguments):
        # A `fedjoule run` that has never reached it gives up soon, as it should.
        self.await_callers()
        super().kill_orchestrator(*arguments)

    def kill_run(self, id, seconds):
        run = self.runs[name := "single" if id == "far" else "pair"]
        if run.poll() is None and f"round {LENGTHS[name] - 9}/" not in run.log:
            run.kill()
            run.wait()
            time.sleep(seconds)
            self.start(name, "--resume")

    def events(self, name):
        with self.cluster.ledger() as ledger:
            return list(ledger.rows(EventRow, ledger.find_run(f"{name}-{self.seed}").run_id))


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with ExitStack() as stack:
        yield SharedLab(tmp_path_factory.mktemp("two-runs"), stack)


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    for run in shared_lab.runs.values():
        run.stop()


@pytest.mark.timeout(600)
@pytest.mark.parametrize("seed", range(SCHEDULES))
def test_each_run_completes_or_says_why_and_harms_no_other(lab, seed, record_property):
    draw, cluster, lab.seed = random.Random(seed), lab.cluster, seed

    def inflict(faults, ids):
        time.sleep(draw.uniform(0, 0.4))
        fault = draw.choice(faults), draw.choice(ids), draw.uniform(0, 2)
        print(*fault)
        getattr(lab, fault[0])(*fault[1:])

    compression = ("none", "auto", "lossless")[seed % 3]
    for run in (lab.start("single"), lab.start("pair", "--compression", compression)):
        cluster.wait_for_round(run, 1)
    # Each policy's process was started when its run's turn came.
    both = call_json("status", "--orchestrator", cluster.address, "--insecure")["runs"]
    policies = dict(zip((run["name"] for run in both), lab.policy_processes(), strict=False))
    lab.spared = policies.get(f"single-{seed}")

    # First one run's policy crashes, and then the run itself. The other must not notice.
    for fault in ("kill_policy", "kill_run"):
        inflict([fault], DEVICES["pair"])
    assert not [event for event in lab.events("single") if event.kind in ("fallback", "resumed")]
    lab.await_callers()
    lab.start("queued")
    lab.spared = None
    for _ in range(FAULTS_OF_ALL):
        inflict([*FAULTS, "kill_policy"], IDS)

    for name, process in lab.runs.items():
        outcome = process.result(status := process.wait(240))
        record_property(name, status)
        if status:
            assert status == 1 and CLEAR_REASONS.search(outcome["message"]), outcome
        elif name == "single":
            scenario, rounds = lab.scenarios[name], LENGTHS[name]
            alone = weights_alone(TINY_APP, scenario, DEVICES[name], rounds, run_config=CONFIG)
            assert saved_weights(outcome)["0"].tolist() == alone
        check_ledger(lab, name, status)
    wait_for(lambda: lab.settings() == lab.as_found, 20, "the clocks to be restored")
    for _, agent in lab.agents:
        assert agent.poll() in (None, -signal.SIGKILL) and "Traceback" not in agent.log, agent.log
    assert "Traceback" not in cluster.orchestrator.log, cluster.orchestrator.log


def check_ledger(lab, name, status):
    with lab.cluster.ledger() as ledger:
        run = ledger.find_run(f"{name}-{lab.seed}")
        rounds = [row.round for row in ledger.rows(RoundRow, run.run_id)]
        parts = list(ledger.rows(DeviceRoundRow, run.run_id))
    assert run.state == ("failed" if status else "completed")
    assert rounds == list(range(1, (len(rounds) if status else LENGTHS[name]) + 1))
    assert {part.round for part in parts if part.failure is None} == set(rounds)
    assert {part.device for part in parts} <= set(DEVICES[name])
    wait_for(lambda: not unmatched_reports(lab, run.run_id), 20, "the ledger to match the meters")
