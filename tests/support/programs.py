"""Run the installed commands, and find the system programs that a test needs."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent
REPOSITORY = Path(__file__).parents[2]


def run_command(program, *arguments, status=0, timeout=120, **options):
    """Run `fedjoule` or `fedjoule-agent`, and check its exit status and its manners."""
    command = [str(BIN / program), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def run_json(program, *arguments, **options):
    return json.loads(run_command(program, *arguments, "--json", **options).stdout)


def unavailable(reason):
    """Skip on a developer's machine; in CI, fail."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require_program(name):
    return shutil.which(name) or unavailable(f"needs the program {name}")


def require_root():
    if os.geteuid() != 0:
        unavailable("needs root")
