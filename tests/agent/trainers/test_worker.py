import asyncio
import time

import psutil
import pytest
from flwr.app import ConfigRecord, RecordDict

from fedjoule import InputError
from fedjoule_agent._trainers import AppEnvironment, TaskError, Worker
from fedjoule_compat import _identity
from fedjoule_compat._app import encode_content
from fedjoule_proto._wire import FailureCode
from fedjoule_proto.v1.agent_pb2 import Prepare, Task
from support.cluster import are_gone, wait_for

MANIFEST = """
[project]
name = "job"
version = "1.0.0"
[tool.flwr.app]
publisher = "fedjoule"
[tool.flwr.app.components]
serverapp = "job:app"
clientapp = "job:app"
"""
APP = """
import os, pathlib, subprocess
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp

import neighbour

app = ClientApp()

@app.train()
def train(message, context):
    match message.content["config"]["do"]:
        case "standard library":
            pathlib.Path("missing.csv").read_text()  # standard library
        case "numpy":
            np.linalg.inv(np.zeros((2, 2)))  # numpy
        case "compiled":
            np.random.default_rng().choice(0)  # compiled
        case "checked out":
            neighbour.fail()  # checked out
        case "flower":
            RecordDict({"a": 1})  # flower
        case "requests":
            import sys
            assert "urllib3" not in sys.modules
            import requests.adapters
            assert sys.modules["flwr.supercore.utils"].requests.Session is requests.Session
        case "die":
            pool = ProcessPoolExecutor(1)
            pool.submit(abs, -1).result()
            pids = [*pool._processes, subprocess.Popen(["sleep", "600"]).pid]
            pathlib.Path(__file__).with_name("pids").write_text(" ".join(map(str, pids)))
            os.kill(os.getpid(), 9)
    return Message(RecordDict(), reply_to=message)
"""


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    app, library = tmp_path_factory.mktemp("app"), tmp_path_factory.mktemp("library")
    (app / "pyproject.toml").write_text(MANIFEST)
    (app / "job.py").write_text(APP)
    (library / "neighbour.py").write_text("def fail():\n    raise ValueError('no')\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(library))
        yield app


@pytest.fixture(scope="module")
def runner():
    with asyncio.Runner() as runner:
        yield runner


@pytest.fixture(scope="module")
def worker(app, runner):
    worker = Worker(app, AppEnvironment(single_threaded=True))
    yield worker
    runner.run(worker.close())


async def ask(worker, action):
    task = Task(envelope={"message_id": "1", "message_type": "train", "ttl_seconds": 600})
    payload = encode_content(RecordDict({"config": ConfigRecord({"do": action})}))
    async with asyncio.timeout(90):
        return await worker.answer(task, payload, lambda _: None)


@pytest.mark.parametrize(
    "library", ["standard library", "numpy", "compiled", "checked out", "flower"]
)
def test_an_error_in_a_library_names_the_apps_own_line(app, runner, worker, library):
    line = 1 + [text.endswith(f"# {library}") for text in APP.split("\n")].index(True)
    with pytest.raises(TaskError) as caught:
        runner.run(ask(worker, library))
    assert f" at {app / 'job.py'}:{line}: " in str(caught.value)
    assert f'job.py", line {line}, in train' in caught.value.traceback


def test_requests_is_left_unloaded_until_the_app_or_flower_uses_it(runner, worker):
    assert runner.run(ask(worker, "requests")).size_bytes == 0


def test_a_missing_import_names_its_line(tmp_path, runner):
    (tmp_path / "pyproject.toml").write_text(MANIFEST)
    (tmp_path / "job.py").write_text("import os\nimport no_such_library\n")
    with pytest.raises(InputError, match=r"job\.py:2: .*no_such_library"):
        runner.run(Worker(tmp_path, AppEnvironment()).start())


def test_a_death_is_seen_though_children_hold_the_socket_and_they_are_ended(app, runner, worker):
    with pytest.raises(TaskError, match="ended with status -9") as caught:
        runner.run(ask(worker, "die"))
    assert caught.value.failure_code == FailureCode.APP_CRASHED
    pids = [int(pid) for pid in (app / "pids").read_text().split()]
    assert len(pids) == 2
    children = [process for process in psutil.process_iter() if process.pid in pids]
    wait_for(lambda: are_gone(children), what="the app's children to end")
    assert runner.run(ask(worker, "answer")).size_bytes == 0


def test_the_event_loop_turns_while_the_apps_folder_is_read(runner, worker, monkeypatch):
    list_files, turns, turns_meanwhile = _identity.python_files, [], []

    def list_slowly(directory):
        before, give_up_at = len(turns), time.monotonic() + 10
        while len(turns) < before + 3 and time.monotonic() < give_up_at:
            time.sleep(0.01)
        turns_meanwhile.append(len(turns) - before)
        return list_files(directory)

    async def prepare():
        preparing = asyncio.create_task(worker.prepare(Prepare(run_id="next")))
        while not preparing.done():
            turns.append(await asyncio.sleep(0.01))
        await preparing

    monkeypatch.setattr(_identity, "python_files", list_slowly)
    runner.run(prepare())
    assert turns_meanwhile and min(turns_meanwhile) >= 3
