"""However a run ends, its latest model is saved, and its path is printed."""

import errno
import signal

import numpy as np
import pytest
from flwr.app import ArrayRecord

from fedjoule._errors import FedjouleError, ResumableError, RunInterrupted
from fedjoule_proto.v1.operator_pb2 import Notice, RunEvent, Started
from fedjoule_runner._training import ModelKeeper, model_keeper
from support.cluster import Cluster, saved_weights, wait_for, write_tiny_scenario


def model_of(round):
    return ArrayRecord([np.full(3, round)])


def round_in(path):
    return saved_weights({"model_path": path})["0"][0]


@pytest.fixture
def heard():
    return []


@pytest.fixture
def keeper(tmp_path, heard, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "elsewhere"))
    return ModelKeeper(tmp_path / "out", lambda e: heard.append(e.notice.text), can_resume=True)


def fail(keeper, error, rounds, done=0):
    with (
        pytest.raises((type(error), RunInterrupted)) as caught,
        keeper.keeping(Started(run_id="run", rounds_completed=done)),
    ):
        for round in range(1, rounds + 1):
            keeper.offer(model_of(round), round)
        raise error
    return caught.value


def fill_disk(monkeypatch, folder):
    save = model_keeper.save_model

    def save_unless_there(arrays, path):
        if path.is_relative_to(folder):
            raise OSError(errno.ENOSPC, "No space left on device")
        save(arrays, path)

    monkeypatch.setattr(model_keeper, "save_model", save_unless_there)


@pytest.mark.parametrize("error", [FedjouleError("no"), KeyboardInterrupt(), MemoryError()])
def test_any_ending_saves_the_latest_model_and_says_where(keeper, heard, error):
    fail(keeper, error, rounds=5)
    assert round_in(keeper.path) == 5
    assert f"the latest model, of round 5, is saved as {keeper.path}" in heard


def test_a_replay_that_fails_leaves_the_later_model(keeper, tmp_path):
    fail(keeper, FedjouleError("no"), rounds=5)
    again = ModelKeeper(tmp_path / "out", lambda _: None, can_resume=True)
    assert round_in(fail(again, FedjouleError("no"), rounds=2, done=5).model_path) == 5


@pytest.mark.parametrize("has_outgrown", [False, True])
@pytest.mark.parametrize("kind", [ResumableError, KeyboardInterrupt])
def test_resuming_is_advised_only_while_it_works(keeper, kind, has_outgrown):
    keeper.hear(RunEvent(notice=Notice(ends_resuming=has_outgrown)))
    assert ("--resume" in str(fail(keeper, kind("Then"), rounds=1))) != has_outgrown


def test_a_full_disk_sends_the_final_model_elsewhere(keeper, tmp_path, monkeypatch):
    fill_disk(monkeypatch, tmp_path / "out")
    with (
        pytest.raises(FedjouleError, match=r"No space left on device\. It is saved as") as caught,
        keeper.keeping(Started(run_id="run")),
    ):
        keeper.save_final(model_of(9), 9)
    assert "elsewhere" in caught.value.model_path and round_in(caught.value.model_path) == 9


def test_with_every_disk_full_the_last_saved_model_stays(keeper, heard, tmp_path, monkeypatch):
    monkeypatch.setattr(model_keeper, "_rescue_places", lambda: [tmp_path / "elsewhere"])
    with pytest.raises(ResumableError) as caught, keeper.keeping(Started(run_id="run")):
        keeper.offer(model_of(1), 1)
        wait_for(lambda: keeper.path, what="a save in mid-run")
        fill_disk(monkeypatch, tmp_path)
        keeper.save_final(model_of(2), 2)
    assert round_in(caught.value.model_path) == 1 and "of round 1" in heard[-1]
    assert not any((tmp_path / "elsewhere").iterdir())


def test_real_runs_keep_their_model_whatever_ends_them(tmp_path):
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ["near"], rounds=500, period=0.1)
    with Cluster(tmp_path, scenario) as cluster:
        cluster.start(["near"], "--journal-size", "30 kB")
        error = cluster.run(config={"server-fault": "raise"}, status=1)
        assert saved_weights(error)["0"].any()

        run = cluster.start_run()
        wait_for(lambda: "is kept as " in run.log, what="a save in mid-run")
        run.kill()
        path = run.log.partition("is kept as ")[2].splitlines()[0]
        assert saved_weights({"model_path": path})["0"].any()

        run = cluster.start_run("--wait", "1 s")
        wait_for(lambda: "can no longer be resumed" in run.log, what="the journal's cap")
        cluster.agents["near"].kill()
        error = run.result(status=1)
        assert error["message"].endswith("run anew.") and error["model_path"] in run.log
        assert saved_weights(error)["0"].any()

        cluster.agent("near")
        cluster.wait_for_round(run := cluster.start_run(), 2)
        run.send_signal(signal.SIGTERM)
        assert saved_weights(run.result(status=130))["0"].any()
