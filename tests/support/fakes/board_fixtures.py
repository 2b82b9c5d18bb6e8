"""Fixtures for tests of the drivers. A test module names this in its `pytest_plugins`."""

import os
from contextlib import ExitStack, closing

import pytest

from fedjoule_agent._hardware.real import open_hardware
from fedjoule_agent.drivers import _system
from support.fakes.hardware import FakeBoard, FakeKernel


@pytest.fixture(name="board")
def board_fixture(tmp_path, monkeypatch):
    board = FakeBoard(tmp_path / "board")
    # The host's own iw or vcgencmd must never be reached.
    monkeypatch.setenv("PATH", os.fspath(board.bin))
    return board


@pytest.fixture(name="kernel")
def kernel_fixture(monkeypatch):
    monkeypatch.setattr(_system, "os", kernel := FakeKernel())
    return kernel


@pytest.fixture(name="open_board")
def open_board_fixture(board, kernel):
    """Open the board as an agent would, with this configuration."""
    with ExitStack() as opened:
        yield lambda config="", app=None: opened.enter_context(
            closing(open_hardware(board.config(config), app or board.root, board.sys))
        )
