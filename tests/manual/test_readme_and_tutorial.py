"""Every command of the README and the tutorial, in order, in a fresh clone of the last commit.

`make test-manual` runs this. It installs from the package index, and needs root for the boards.
"""

import csv
import os
import re
import shlex
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from support.fakes.hardware import FakeBoard, put
from support.fakes.jetson import make_jetson
from support.fakes.remote_board import booted, service_log, write_ssh
from support.programs import REPOSITORY, require_program, require_root

pytestmark = pytest.mark.timeout(1500)
BOARDS = {"# On the Pi\n": "pi", "# On the Jetson\n": "jetson"}
SHELL_ENVIRONMENT = {"PIP_NO_COMPILE": "1", "MAKEFLAGS": "", "COLUMNS": "200"}
RAILS = "VDD_CORE_A current(7)=3.00000000A\nVDD_CORE_V volt(15)=0.90000000V"


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reader") / "fedjoule"
    subprocess.run(["git", "clone", "--quiet", REPOSITORY, folder], check=True)
    return folder


def as_typed(block):
    """A board's commands run in a terminal there, in which the reader answers yes."""
    for heading, host in BOARDS.items():
        if block.startswith(heading):
            terminal = ["script", "--quiet", "--return", "--command", f"set -e\n{block}"]
            return f"echo y | ssh {host} {shlex.quote(shlex.join([*terminal, '/dev/null']))}\n"
    # CI runs the whole of `make test` by itself.
    block = block.replace("make test", "make test ARGS=tests/project/test_layout.py")
    return block.replace("0.0.0.0", "127.0.0.1")


def follow(page, clone, **environment):
    blocks = re.findall(r"^ *```sh\n(.*?)^ *```", (clone / page).read_text(), re.M | re.S)
    script = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"
    log = clone.parent / f"{Path(page).stem}.log"
    with log.open("w") as file:
        shell = subprocess.Popen(
            ["bash", "-exo", "pipefail", "-c", script + "".join(map(as_typed, blocks))],
            cwd=clone,
            env=os.environ | SHELL_ENVIRONMENT | environment,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        shell.wait()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGTERM)
        print(output := log.read_text())
    assert shell.returncode == 0
    assert "Traceback" not in output
    return output


def summary(folder):
    with (folder / "summary.csv").open() as file:
        return {row["policy"]: row for row in csv.DictReader(file)}


def test_the_readme(clone):
    output = follow("README.md", clone)
    assert re.search(r"times less", output)
    assert "1 passed" in output


def test_the_tutorial(clone, tmp_path):
    require_root()
    for program in ("unshare", "nsenter", "script", "/usr/bin/python3.11"):
        require_program(program)
    # The tutorial uses the default ports, and must not reach a server that is not its own.
    for port in (9400, 9401):
        socket.create_server(("127.0.0.1", port)).close()
    pi, jetson = FakeBoard(tmp_path / "pi"), FakeBoard(tmp_path / "jetson")
    put(pi.sys / "firmware/devicetree/base", model="Raspberry Pi 5 Model B Rev 1.0\0")
    pi.cpufreq()
    pi.vcgencmd(pmic_read_adc=RAILS, get_throttled="throttled=0x0")
    make_jetson(jetson)
    with booted(pi), booted(jetson):
        try:
            path = f"{write_ssh(tmp_path)}{os.pathsep}{os.environ['PATH']}"
            output = follow("docs/tutorial.md", clone, PATH=path)
        finally:
            print(service_log(pi), service_log(jetson))

    modelled = summary(clone / "tutorial/fedjoule-experiment")
    joules = {name: float(row["mean_joules"]) for name, row in modelled.items()}
    assert joules["balanced"] < min(joules["governor"], joules["three-epochs"]) / 3
    assert "The policy is balanced from round" in output
    shares = re.search(r"(\d+) rounds: (\d+) of governor, (\d+) of balanced", output)
    assert shares and int(shares[2]) + int(shares[3]) == int(shares[1])
    assert (clone / "tutorial/report.html").stat().st_size > 10_000
    measured = summary(clone / "tutorial/measured")
    assert {row["energy_source"] for row in measured.values()} == {"measured"}
    assert set(measured) == {"balanced", "governor"}
