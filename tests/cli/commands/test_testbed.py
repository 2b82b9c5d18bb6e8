"""Training across shaped, lossy and partitioned links, in namespaces that the command makes."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EventRow, RoundRow
from support.cluster import (
    TINY_APP,
    Cluster,
    are_gone,
    descendants,
    wait_for,
    write_tiny_scenario,
)
from support.programs import require_program, require_root, run_command, run_json

PAIR = ("near", "far")
# 100 kB, over a channel that carries 20 Mbit/s and more.
LARGE_MODEL = ("--run-config", "weights=25000")
WIDE_CHANNEL = {"bandwidth": "5 MHz", "noise": "-100 dBm"}


class Bed(Cluster):
    """Starts testbeds whose scratch folders no other test can see."""

    def __init__(self, folder):
        # Longer than a socket's path may be.
        self.scratch = folder / ("scratch" * 16)
        self.scratch.mkdir()
        super().__init__(folder, env={"TMPDIR": str(self.scratch)})

    def start(self, *options, ids=PAIR, **scenario):
        write_tiny_scenario(self.scenario, ids, **scenario)
        job = ["--app", self.app, "--scenario", self.scenario]
        return self.spawn("testbed", "fedjoule", "testbed", *job, *options, "--json")

    def order(self, *arguments, status=0):
        return run_json("fedjoule", "testbed", *arguments, status=status, env=self.env)

    def rows(self, kind, result):
        with read_ledger(self.state) as ledger:
            return list(ledger.rows(kind, result["run_id"]))


@pytest.fixture
def bed(tmp_path):
    require_root()
    for program in ("ip", "tc", "nft", "nsenter"):
        require_program(program)
    with Bed(tmp_path) as bed:
        yield bed


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def inside(pid, *command):
    return output_of("nsenter", f"--target={pid}", "--net", *command)


def namespace_of(process):
    return Path(f"/proc/{process.pid}/ns/net").readlink()


def host_network():
    commands = ("ip -brief address", "ip route", "tc qdisc", "nft --stateless list ruleset")
    return [output_of(*command.split()) for command in commands]


def updates_by_round(run):
    return "".join(re.findall(r"(\d)/\d updates", run.log))


@pytest.mark.paced
def test_the_controller_learns_a_shaped_links_top_rate_and_meets_the_deadline(bed):
    top_bps = 2e6
    run = bed.start(
        *("--rate", "far=2Mbit/s", "--out", bed.folder, *LARGE_MODEL),
        rounds=10,
        period=0.9,
        training={"update_size": "100 kB"},
        defaults={"samples": 300},
        channel=WIDE_CHANNEL,
    )
    result = run.result()
    far = [part for part in bed.rows(DeviceRoundRow, result) if part.device == "far"]
    assert far[0].granted_rate_bps > 2 * top_bps
    reached = sorted(part.update_bits / part.upload_seconds for part in far)
    assert reached[len(reached) // 2] == pytest.approx(top_bps, rel=0.15)
    assert far[-1].granted_rate_bps == pytest.approx(top_bps, rel=0.2)
    assert result["met_deadline"] and not result["short_of_devices"]


@pytest.mark.paced
def test_lost_packets_lose_no_update_and_nothing_leads_out(bed):
    before = host_network()
    run = bed.start(
        *("--loss", "3%", "--loss", "near=0%", *LARGE_MODEL),
        rounds=8,
        period=0.5,
        training={"update_size": "100 kB"},
        channel=WIDE_CHANNEL,
    )
    bed.wait_for_round(run, 5)
    processes = [psutil.Process(run.pid), *descendants(run)]
    namespaces = set(map(namespace_of, processes))
    assert len(namespaces) == 3 and namespace_of(psutil.Process()) not in namespaces
    rules = inside(run.pid, "nft", "list", "ruleset")
    [(interface, lost)] = re.findall(r'iifname "(\w+)" .* packets (\d+)', rules)
    assert interface == "device2" and int(lost) > 0
    routes = json.loads(inside(run.pid, "ip", "-json", "route"))
    assert [route["dst"] for route in routes] == ["10.77.0.2", "10.77.0.3"]
    assert host_network() == before

    result = run.result()
    assert [len(round["devices"]) for round in result["rounds"]] == [2] * 8
    assert are_gone(processes) and not any(bed.scratch.iterdir())


@pytest.mark.paced
def test_a_partitioned_device_is_noticed_rejoins_and_keeps_its_energy(bed):
    run = bed.start("--out", bed.folder, rounds=24, period=0.5)
    bed.wait_for_round(run, 2)
    assert "The testbed has: near, far" in bed.order("partition", "fra", status=2)["message"]
    order = bed.spawn("order", "fedjoule", "testbed", "partition", "far", "--json")
    wait_for(lambda: "'far' is partitioned" in run.log)
    cut_at = time.monotonic()
    wait_for(lambda: "device 'far' left: it was silent" in run.log)
    assert time.monotonic() - cut_at < 5
    assert [link["partitioned"] for link in order.result()["links"]] == [False, True]
    wait_for(lambda: "1" in updates_by_round(run))
    # The rounds that remain must not run out while it is away.
    (near,) = (process for process in descendants(run) if "--id=near" in process.cmdline())
    near.suspend()
    assert not any(link["partitioned"] for link in bed.order("heal")["links"])
    try:
        wait_for(lambda: "device 'far' has joined" in run.log)
    finally:
        near.resume()

    result = run.result()
    assert re.fullmatch("2+1[12]*2", updates_by_round(run))
    assert [row.round for row in bed.rows(RoundRow, result)] == list(range(1, 25))
    assert any("'far' left" in event.text for event in bed.rows(EventRow, result))
    for number, device in enumerate(result["devices"], 1):
        log = (bed.folder / "logs" / f"agent-{number}.log").read_text()
        metered = sum(map(float, re.findall(r"report \d+: (\S+) J", log)))
        assert device["energy_joules"] == pytest.approx(metered, rel=1e-5)


def test_nothing_is_left_after_ctrl_c_or_sigkill(bed):
    killed, interrupted = (bed.start(ids=["near"], rounds=1000) for _ in range(2))
    for run in (killed, interrupted):
        bed.wait_for_round(run, 1)
    assert "give --pid" in bed.order("heal", status=2)["message"]
    assert bed.order("heal", "--pid", killed.pid)["links"][0]["id"] == "near"
    processes = [*descendants(killed), *descendants(interrupted)]
    killed.kill()
    os.killpg(interrupted.pid, signal.SIGINT)
    assert interrupted.wait(30) == 130 and "Traceback" not in interrupted.log
    # A namespace without a name ends with its last process.
    wait_for(lambda: are_gone(processes), what="the processes to end")
    assert len(list(bed.scratch.iterdir())) == 1

    bystander = bed.scratch / "fedjoule-testbed-notes"
    bystander.mkdir()
    assert "no device" in bed.start("--rate", "nobody=1Mbit/s").result(2)["message"]
    assert list(bed.scratch.iterdir()) == [bystander]
    assert "no testbed is running" in bed.order("heal", status=1)["message"]


def test_an_app_that_a_device_cannot_load_is_named_at_once(bed):
    bed.app = shutil.copytree(TINY_APP, bed.folder / "app")
    (bed.app / "tiny" / "client_app.py").write_text("import absent_module\n")
    message = bed.start(ids=["near"]).result(2)["message"]
    assert "device 'near'" in message and "absent_module" in message


def has_netem():
    probe = ["unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem"]
    return subprocess.run(probe, capture_output=True).returncode == 0


def test_a_delay_holds_each_way_and_nothing_of_it_outlives_a_kill(bed):
    if not has_netem():
        require_program("wirefilter")
    run = bed.start("--delay", "150ms", "--out", bed.folder, ids=["near"], rounds=1000)
    bed.wait_for_round(run, 2)
    processes = descendants(run)
    sockets = inside(run.pid, "ss", "--tcp", "--info", "dst", "10.77.0.2")
    run.kill()
    wait_for(lambda: are_gone(processes), what="the processes to end")
    # The kernel's own figure: the quickest round trip that it has seen.
    assert 299 <= float(re.search(r"minrtt:([\d.]+)", sockets)[1]) < 450


def test_a_delay_that_nothing_can_give_is_refused(bed):
    (programs := bed.folder / "bin").mkdir()
    for name in ("ip", "tc", "nft", "nsenter"):
        (programs / name).symlink_to(require_program(name))
    bed.env["PATH"] = str(programs)
    run = bed.start("--delay", "50ms", "--out", bed.folder, ids=["near"], rounds=1)
    if has_netem():
        assert bed.rows(RoundRow, run.result())[0].setup_seconds > 0.1
    else:
        assert re.search("netem.*wirefilter", run.result(2)["message"])


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--rate", "5 W"], "--rate: "),
        (["--loss", "far=2"], "give 0% to 90%"),
        (["--rounds", "3"], "for the demo's app"),
    ],
)
def test_bad_options_are_named(bed, options, complaint):
    assert complaint in bed.start(*options).result(2)["message"]


def test_without_root_it_says_so():
    # The user is changed after the imports, which another user may not be allowed to read.
    script = (
        "import os, fedjoule_cli._testbed.control, fedjoule._command_line.signals\n"
        "import fedjoule._extensions.discovery, fedjoule_cli._starter\n"
        "from fedjoule_cli._commands.testbed import command\n"
        "from fedjoule_cli._main import main\n"
        "os.geteuid() or os.seteuid(65534)\n"
        "main()"
    )
    done = run_command(sys.executable, "-c", script, "testbed", status=1)
    assert "needs root" in done.stderr
