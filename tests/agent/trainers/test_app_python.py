"""`--python`. `make python310` sets up a real Python 3.10 with Flower 1.30."""

import asyncio
import shutil
import sys
import venv
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, RecordDict

from fedjoule import InputError
from fedjoule_agent._trainers import AppEnvironment, Worker
from fedjoule_compat._app import decode_content, encode_content
from fedjoule_proto._wire import config_to_wire
from fedjoule_proto.v1.agent_pb2 import Prepare, Task
from support.cluster import TINY_APP, Cluster, saved_weights, write_tiny_scenario
from support.programs import REPOSITORY, run_command, run_json, unavailable

# Before the tiny app's own code: it notes where it runs, as a data loader's process would too.
WITNESS = """
import importlib.util, multiprocessing, sys
import fedjoule, flwr

def note_place():
    import fedjoule._progress
    context = multiprocessing.get_context("spawn")
    (child := context.Process(target=fedjoule.progress, args=[0.5])).start()
    child.join()
    has_ours = bool(importlib.util.find_spec("fedjoule_proto"))
    with open("places", "a") as file:
        print(*sys.version_info[:2], flwr.__version__, has_ours, child.exitcode, file=file)

if sys.version_info < (3, 11):
    note_place()
"""


@pytest.fixture(scope="module")
def python310():
    if not (REPOSITORY / ".python310/installed").exists():
        unavailable("needs Python 3.10 with Flower 1.30: run `make python310`")
    return REPOSITORY / ".python310/bin/python"


def test_an_app_trains_to_the_same_weights_under_python_310(python310, tmp_path):
    app = shutil.copytree(TINY_APP, tmp_path / "app")
    source = app / "tiny/client_app.py"
    source.write_text(WITNESS + source.read_text())
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ["near"], period=0.15)
    # Large enough for the payload's own layout.
    config = {"weights": 20_000, "fraction-evaluate": 1.0}

    def run_plain_and_compressed(cluster):
        options = ("--patience", "60 s", "--compression")
        return [cluster.run(*options, mode, config=config) for mode in ("none", "auto")]

    with Cluster(tmp_path, scenario, app) as cluster:
        cluster.start(["near"])
        here = run_plain_and_compressed(cluster)
        cluster.agents["near"].stop()
        cluster.agent("near", "--python", python310)
        there = run_plain_and_compressed(cluster)
    assert set((tmp_path / "places").read_text().splitlines()) == {"3 10 1.30.0 False 0"}
    for ours, theirs in zip(here, there, strict=True):
        assert saved_weights(ours)["0"].any()
        assert saved_weights(theirs)["0"].tobytes() == saved_weights(ours)["0"].tobytes()
        assert theirs["accuracy"] == ours["accuracy"] is not None
    assert there[1]["upload_bytes"] < there[0]["upload_bytes"] / 4


def test_batches_stop_at_the_planned_work_and_report_progress_under_python_310(python310):
    app = TINY_APP.with_name("counting_app")
    worker = Worker(app, AppEnvironment(python=python310), ["partition-id=0"])
    run = Prepare(run_id="run", run_config=config_to_wire({"style": "batches", "local-epochs": 1}))
    envelope = {"message_id": "1", "message_type": "train", "ttl_seconds": 600}
    work = {"steps": 0.4, "most_steps": 0.4, "steps_key": "local-epochs", "config_json": "{}"}
    content = {"arrays": ArrayRecord([np.zeros((1, 2))]), "config": ConfigRecord()}
    reported = []

    async def train():
        try:
            await worker.prepare(run)
            task = Task(run_id="run", envelope=envelope, work=work)
            return await worker.answer(task, encode_content(RecordDict(content)), reported.append)
        finally:
            await worker.close()

    reply = asyncio.run(train())
    assert decode_content(reply.payload)["arrays"].to_numpy_ndarrays()[0].tolist() == [[4, 0]]
    assert (reply.steps, reply.batches_per_step) == (pytest.approx(0.4), 10)
    assert reported == pytest.approx([0.25, 0.5, 0.75])


def test_calibration_runs_in_the_python_that_the_configuration_names(python310, tmp_path):
    app = shutil.copytree(TINY_APP, tmp_path / "app")
    for source in app.glob("tiny/*_app.py"):
        source.write_text(f"import sys\nassert sys.version_info < (3, 11)\n{source.read_text()}")
    (tmp_path / "agent.toml").write_text(f'python = "{python310.parents[1]}"')
    options = ["--emulate", write_tiny_scenario(tmp_path / "scenario.toml", ["near"])]
    options += ["--config", tmp_path / "agent.toml", "--out", tmp_path / "profile.json"]
    options += ["--app", app, "--points=2", "--seconds=0.05"]
    assert len(run_json("fedjoule-agent", "calibrate", *options)["points"]) == 2


def test_a_missing_python_is_named_at_the_start(tmp_path):
    options = ["--id=near", "--app", TINY_APP, "--insecure", "--orchestrator", "127.0.0.1:0"]
    options += ["--emulate", write_tiny_scenario(tmp_path / "scenario.toml")]
    done = run_command("fedjoule-agent", "run", *options, "--python", tmp_path / "none", status=2)
    assert f"--python {tmp_path / 'none'}: there is no" in done.stderr


def test_a_python_without_flower_or_with_an_old_one_is_named(tmp_path):
    venv.create(tmp_path, symlinks=True)
    with pytest.raises(InputError, match=f"{tmp_path}/bin/python has no Flower. Run: .* pip"):
        AppEnvironment(python=tmp_path)
    (packages,) = tmp_path.glob("lib/*/site-packages")
    (packages / "flwr-1.9.0.dist-info").mkdir()
    (packages / "flwr-1.9.0.dist-info/METADATA").write_text("Name: flwr\nVersion: 1.9.0\n")
    with pytest.raises(InputError, match=r"has Flower 1\.9, which is too old"):
        AppEnvironment(python=tmp_path)


@pytest.mark.parametrize(
    ("script", "mode", "complaint"),
    [
        (
            f"#!{sys.executable}\nimport sys\nsys.version_info = (3, 8, 10)\nexec(sys.argv[2])",
            0o755,
            r"is Python 3\.8, which is too old\. An app needs 3\.10",
        ),
        ("#!/bin/sh\necho no libpython >&2", 0o755, "is not a Python.* It said: no libpython"),
        ("", 0o644, "cannot be run: Permission denied"),
    ],
)
def test_a_program_that_is_no_usable_python_is_named(tmp_path, script, mode, complaint):
    (program := tmp_path / "python").write_text(script)
    program.chmod(mode)
    with pytest.raises(InputError, match=complaint):
        AppEnvironment(python=program)


def test_a_python_is_found_by_name_and_stays_in_its_environment(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent))
    assert AppEnvironment(python=Path("python")).python == Path(sys.executable).with_name("python")
