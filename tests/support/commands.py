"""Run `fedjoule` inside the test's process: the real entry point, without the start-up time."""

import gc
import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest import mock

import pytest

from fedjoule_cli._main import main
from support.programs import REPOSITORY

PAPER_SCENARIO = REPOSITORY / "examples" / "paper" / "scenario.toml"


class Printed(NamedTuple):
    stdout: str
    stderr: str


def call(*arguments, status=0):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["fedjoule", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    # The command takes whatever exists for its libraries, which it never frees.
    gc.unfreeze()
    assert ended.value.code == status, out.getvalue() + err.getvalue()
    return Printed(out.getvalue(), err.getvalue())


def call_json(*arguments, status=0):
    return json.loads(call(*arguments, "--json", status=status).stdout)


def write_policy(directory, body):
    """A policy file whose `plan` has these lines. Returns what `--policy` takes."""
    path = directory / "mine.py"
    path.write_text(
        "from fedjoule import Plan, Policy\n"
        "class Mine(Policy):\n"
        '    """Mine."""\n'
        "    def plan(self, scenario):\n" + "".join(f"        {line}\n" for line in body)
    )
    return f"{path}:Mine"


def svg_texts(path):
    """The words of a figure: matplotlib writes each as a comment beside its outlines."""
    from xml.etree import ElementTree

    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    comments = ElementTree.parse(path, parser).iter(ElementTree.Comment)
    return {comment.text.strip() for comment in comments}
