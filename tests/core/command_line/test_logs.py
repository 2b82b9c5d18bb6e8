"""The logs of `fedjoule serve` and `fedjoule-agent run`."""

import json
import os
import re
import socket
import subprocess
import sys
from datetime import datetime

import pytest

from support.programs import run_command

LOG_A_FORGERY = r"""
import logging, sys
from fedjoule._command_line import LogFormat, start_logging
start_logging(LogFormat(sys.argv[1]))
logging.getLogger("fedjoule_agent._runtime.link").warning("%s", "one\n2030-01-01 INFO \x1b[2Jtwo")
"""


def logged(log_format):
    command = [sys.executable, "-c", LOG_A_FORGERY, log_format]
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr


def test_text_cannot_pose_as_an_entry_or_steer_the_terminal():
    first, second = logged("text").splitlines()
    assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d WARNING one", first)
    assert second == r"    2030-01-01 INFO \x1b[2Jtwo"


def test_a_json_entry_is_one_line():
    (line,) = logged("json").splitlines()
    entry = json.loads(line)
    assert datetime.fromisoformat(entry.pop("time")).tzinfo
    assert entry == {
        "version": 1,
        "level": "warning",
        "logger": "fedjoule_agent",
        "message": "one\n2030-01-01 INFO \x1b[2Jtwo",
    }


@pytest.mark.parametrize(("busy", "free"), [("--metrics", "--listen"), ("--listen", "--metrics")])
def test_a_port_in_use_is_named_in_the_log(tmp_path, busy, free):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        options = ["--state", tmp_path, busy, address, free, "127.0.0.1:0", "--insecure"]
        done = run_command("fedjoule", "serve", *options, "--log-format", "json", status=1)
    entry = [json.loads(line) for line in done.stderr.splitlines()][-1]
    assert entry["level"] == "error"
    assert f"{busy}: cannot listen on {address}: Address already in use" in entry["message"]


def test_the_agent_takes_its_format_from_the_environment(tmp_path):
    options = ["--id", "pi", "--app", tmp_path / "absent", "--insecure"]
    env = {**os.environ, "FEDJOULE_LOG_FORMAT": "json"}
    done = run_command("fedjoule-agent", "run", *options, status=2, env=env)
    assert "absent" in json.loads(done.stderr)["message"]
