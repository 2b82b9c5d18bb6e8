import os
import subprocess
from importlib.metadata import version

import pytest

from support.programs import BIN, run_command

PROGRAMS = ["fedjoule", "fedjoule-agent"]


@pytest.mark.parametrize("program", PROGRAMS)
def test_version_and_help(program):
    assert run_command(program, "--version").stdout == f"{program} {version('fedjoule')}\n"
    text = run_command(program, "run", "--help").stdout
    assert "Examples:" in text and "\\[" not in text and "\x1b" not in text


@pytest.mark.parametrize(("words", "expected"), [("sim", "simulate"), ("run --ins", "--insecure")])
def test_bash_completes_commands_and_options(words, expected):
    request = {
        "_FEDJOULE_COMPLETE": "complete_bash",
        "COMP_WORDS": f"fedjoule {words}",
        "COMP_CWORD": str(len(words.split())),
    }
    assert run_command("fedjoule", env=os.environ | request).stdout.split() == [expected]


def test_a_reader_that_has_gone_ends_a_command_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([BIN / "fedjoule", "schema"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert done.returncode != 0 and done.stderr == b""
